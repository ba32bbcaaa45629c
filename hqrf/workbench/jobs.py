"""Training, predicting and measuring in another process, which can be stopped at any moment.

The process reads its `Order` from standard input, and ends when that closes. It reports on
standard output, with one `Report` a line.
"""

import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct, structs

from hqrf.core.errors import HqrfError
from hqrf.core.notices import logger
from hqrf.core.parallel import progress_logger
from hqrf.core.words import counted
from hqrf.io.images.hashing import file_hash
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.run import read_run
from hqrf.workbench.overview import score_rows

Kind = Literal["train", "predict", "measure"]

_MOST_MESSAGES = 100
_NICENESS = 10  # so that drawing stays quick


class Order(Struct, frozen=True):
    """A job to do. `cases` are those to adopt again before training, or those to predict."""

    kind: Kind
    config: str
    folder: str
    cases: list[str]
    split_sides: bool


class Report(Struct, frozen=True, rename="camel"):
    """The state of a job. `result` says in words how it ended."""

    kind: Kind
    outcome: Literal["running", "done", "failed", "cancelled"] = "running"
    stage: str = "starting"
    done: int = 0
    total: int | None = None
    warnings: tuple[str, ...] = ()
    result: str = ""
    scores: tuple[dict[str, Any], ...] = ()


def table_path(config: Config) -> Path:
    return config.path.with_name("table.csv")


class Job:
    """A running process, and its last `report`."""

    def __init__(self, order: Order) -> None:
        self.report = Report(order.kind)
        command, pipe = [sys.executable, "-P", "-m", "hqrf.cli.job"], subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
        self._is_cancelled = False
        threading.Thread(target=self._follow, args=[order], daemon=True).start()

    def cancel(self) -> None:
        """Kill the process. That is safe, as every file is written atomically."""
        self._is_cancelled = True
        self._process.kill()

    def _follow(self, order: Order) -> None:
        report = self.report
        with suppress(OSError), self._process as process:
            assert process.stdin and process.stdout
            process.stdin.write(msgspec.json.encode(order) + b"\n")
            process.stdin.flush()
            for line in process.stdout:
                with suppress(msgspec.DecodeError):  # a library's own output
                    self.report = report = msgspec.json.decode(line, type=Report)
        if report.outcome == "running" and self._is_cancelled:
            self.report = structs.replace(report, outcome="cancelled", result="Cancelled.")
        elif report.outcome == "running":
            cause = "It ended early, perhaps for lack of memory. The terminal may say why."
            self.report = structs.replace(report, outcome="failed", result=cause)


class _Reporter(logging.Handler):
    def __init__(self, kind: Kind) -> None:
        super().__init__()
        self._report = Report(kind)

    def emit(self, record: logging.LogRecord) -> None:
        text, warnings = record.getMessage(), self._report.warnings
        if record.name == progress_logger.name and isinstance(record.args, tuple):
            self.send(**dict(zip(("stage", "done", "total"), record.args, strict=True)))
        elif text.startswith("Compiling"):
            self.send(stage="compiling, which only the first run does", done=0, total=None)
        elif text.startswith("Kept the masks"):
            return  # the workbench always keeps drawn masks, and has no --overwrite
        elif record.levelno >= logging.WARNING and len(warnings) < _MOST_MESSAGES:
            self.send(warnings=tuple(dict.fromkeys([*warnings, text])))

    def send(self, **changes: Any) -> None:
        self._report = structs.replace(self._report, **changes)
        sys.stdout.buffer.write(msgspec.json.encode(self._report) + b"\n")
        sys.stdout.flush()


def work() -> None:
    """Read an order and carry it out. This is the main function of a job's process."""
    order = msgspec.json.decode(sys.stdin.buffer.readline(), type=Order)
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    logger.addHandler(reporter := _Reporter(order.kind))
    logger.setLevel(logging.INFO)
    progress_logger.setLevel(logging.DEBUG)
    try:
        reporter.send(outcome="done", **_carry_out(order, read_config(order.config)))
    except (HqrfError, OSError, MemoryError) as error:
        reporter.send(outcome="failed", result=str(error) or "There is not enough memory.")


def _carry_out(order: Order, config: Config) -> dict[str, Any]:
    from hqrf.io.model_folder import MODEL_FILE
    from hqrf.measuring.measure import measure
    from hqrf.predicting.predict import predict
    from hqrf.training.adopt import adopt
    from hqrf.training.train import train_and_score

    folder, cases = order.folder, config.data
    if order.kind == "train":
        if order.cases:
            adopt(folder, cases, case=order.cases, config=config.path)
        trained = train_and_score(config.path)
        return {"result": "The model is trained.", "scores": tuple(score_rows(trained.scores))}
    if order.kind == "predict":
        model, run = config.output / MODEL_FILE, read_run(Path(folder))
        channel = run.channel if run and run.model_hash == file_hash(model) else {}
        found = predict(model, cases, folder, case=order.cases, channel=channel)
        failures = found.failures
        words = f"Predicted {counted(len(found.masks) - len(found.kept), 'scan')}."
    else:
        options = {"config": config.path, "use_labels": True, "split_sides": order.split_sides}
        table = measure(folder, cases, table_path(config), **options)  # type: ignore[arg-type]
        failures = table.failures
        words = f"Wrote {counted(len(table.rows), 'row')} to {table.table_file.name}."
    lacking = "failed" if order.kind == "predict" else "could not be measured, or had no mask"
    return {"result": words + (f" {counted(len(failures), 'case')} {lacking}." if failures else "")}
