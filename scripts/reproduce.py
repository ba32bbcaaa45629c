"""Run the paper's protocol, and print its table of hyperparameters and times beside ours."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import click
from phantom_files import write_phantoms

from hqrf import HqrfError, __version__
from hqrf.core.case import DataSet
from hqrf.core.parallel import workers
from hqrf.io.cache import key_of
from hqrf.io.images.hashing import file_hash
from hqrf.io.tables import read_json, write_csv, write_json
from hqrf.measuring.evaluate import evaluate
from hqrf.methods.paper.settings import PaperSettings
from hqrf.phantom import CLASSES
from hqrf.predicting.predict import predict
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN
from hqrf.study.config.config_file import Config, new_config, read_config, write_config
from hqrf.training.extract import extract, pyramid
from hqrf.training.train import MODEL_FILE, train
from hqrf.training.tune import TUNED_FILE, tune, validation_subjects

Figures = dict[str, float]

_PHANTOMS = (12, 4)  # to train on, and to test
_PAPER_MINUTES = {"pyramid": 2.7, "features": 150, "smote": 15, "trees": 38}

_log = logging.getLogger("hqrf.reproduce")


class Steps:
    """Runs steps that are out of date, and remembers the figures of the others."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._done = read_json(path) if path.exists() else {}

    def run(self, name: str, inputs: object, result: Path, step: Callable[[], object]) -> Figures:
        """The step's seconds, with the figures that it returns as a dictionary, if it does."""
        key = key_of(__version__, inputs)
        if self._done.get(name, {}).get("key") == key and result.exists():
            _log.info("%s: up to date", name)
        else:
            _log.info("%s", name)
            started = time.perf_counter()
            outcome = step()
            figures = outcome if isinstance(outcome, dict) else {}
            figures["seconds"] = time.perf_counter() - started
            self._done[name] = {"key": key, "figures": figures}
            write_json(self._path, self._done)
        return dict(self._done[name]["figures"])


def reproduce(data: Path | None, folder: Path, minutes: float) -> list[tuple[str, str, str]]:
    """Bring `folder` up to date, and return the table's rows."""
    steps = Steps(folder / "steps.json")
    if data is None:
        data = folder / "phantoms" / "cases.csv"
        steps.run("phantoms", _PHANTOMS, data, partial(write_phantoms, data.parent, *_PHANTOMS))
        dataset = replace(read_cases(data), classes=CLASSES)
    else:
        dataset = read_cases(data)
    config = _configure(dataset, folder)
    files = [path for case in dataset.cases for path in (*case.images, case.labels) if path]
    inputs = [file_hash(path) for path in (config.path, config.data, *files) if path.is_file()]

    cache, tuned, model = (folder / name for name in ("cache", TUNED_FILE, MODEL_FILE))
    building = steps.run("pyramid", inputs, cache, partial(pyramid, config.path))
    extraction = steps.run("extract", inputs, cache, partial(extract, config.path))
    search = steps.run(
        "tune", (inputs, minutes), tuned, partial(tune, config.path, minutes=minutes)
    )
    training = steps.run("train", (inputs, file_hash(tuned)), model, partial(_train, tuned))
    seconds = {**training, "pyramid": building["seconds"], "features": extraction["seconds"]}

    rows = [("", "paper", "ours"), *_hyperparameters(read_config(tuned).sections["paper"])]
    rows += [(f"{k} (min)", f"{v:g}", f"{seconds[k] / 60:.2f}") for k, v in _PAPER_MINUTES.items()]
    rows.append(("search (min)", "in the above", f"{search['seconds'] / 60:.2f}"))
    for refine in ("none", "graph"):
        masks = folder / f"masks-{refine}"
        test = partial(_test, model, config.data, masks, refine)
        scores = steps.run(
            f"test {refine}", (inputs, file_hash(model)), masks / "summary.json", test
        )
        rows.append((f"test Dice, refine {refine}", "not given", f"{scores['dice']:.3f}"))
    return rows


def _configure(dataset: DataSet, folder: Path) -> Config:
    has_test = any(case.labels for case in dataset.select("test"))
    config = new_config(
        path=folder / "paper.yaml",
        data=dataset.path if has_test else _with_test_split(dataset, folder / "cases.csv"),
        output=folder,
        channels=dataset.channels,
        method="paper",
        classes=dataset.classes,
        ignore=dataset.ignore,
    )
    write_config(config.path, config)
    return config


def _with_test_split(dataset: DataSet, path: Path) -> Path:
    """A manifest of the labelled cases, with a quarter of the subjects marked as ``test``."""
    cases = [case for case in dataset.cases if case.labels]
    test = validation_subjects([replace(case, split=None) for case in cases], seed=0)
    in_one_file = len(cases[0].images) < len(dataset.channels)
    images = [ALL_CHANNELS_COLUMN] if in_one_file else dataset.channels
    rows = (
        [c.name, *c.images, c.labels, "test" if c.subject in test else c.split, c.subject]
        for c in cases
    )
    write_csv(path, ["case", *images, "labels", "split", "subject"], rows)
    return path


def _train(config: Path) -> Figures:
    with _logged_timings() as timings:
        train(config)
    return timings


@contextmanager
def _logged_timings() -> Iterator[Figures]:
    """The seconds of the paper's four steps, which training attaches to a log record."""
    timings: Figures = {}

    def note(record: logging.LogRecord) -> bool:
        if hasattr(record, "timings"):
            timings.update(asdict(record.timings))
        return True

    logger = logging.getLogger("hqrf")
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    try:
        yield timings
    finally:
        logger.removeFilter(note)
        logger.setLevel(logging.NOTSET)


def _test(model: Path, cases: Path, masks: Path, refine: str) -> Figures:
    predictions = predict(model, cases, masks, split="test", refine=refine)
    evaluation = evaluate(masks, cases, split="test")
    if failed := sorted({*predictions.failures, *evaluation.failures}):
        raise click.ClickException(f"these test cases failed: {', '.join(failed)}.")
    return {"dice": evaluation.foreground_mean["dice"]}


def _hyperparameters(ours: PaperSettings) -> list[tuple[str, str, str]]:
    names = ["d1", "g", *(f"lambda {layer}" for layer in range(5, 0, -1))]
    papers, own = ((s.depth, s.min_impurity, *s.penalties) for s in (PaperSettings(), ours))
    return [(name, f"{a:g}", f"{b:g}") for name, a, b in zip(names, papers, own, strict=True)]


@click.command(help=__doc__)
@click.option("--data", type=Path, help="A manifest or a data set's folder; by default, phantoms.")
@click.option("-o", "--output", type=Path, help="By default, a folder in runs/reproduce.")
@click.option("--minutes", default=10.0, show_default=True, help="The search's time budget.")
@click.option("--jobs", type=int, help="Cores to use.")
def main(data: Path | None, output: Path | None, minutes: float, jobs: int | None) -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hqrf").setLevel(logging.INFO)
    name = "phantom"
    if data is not None:
        data = data.expanduser().resolve()
        name = f"{(data if data.is_dir() else data.parent).name}-{key_of(data)[:6]}"
    try:
        with workers(jobs):
            rows = reproduce(data, (output or Path("runs", "reproduce", name)).absolute(), minutes)
    except HqrfError as error:
        raise click.ClickException(str(error)) from None
    for name, paper, ours in rows:
        click.echo(f"{name:<26}{paper:>13}{ours:>9}")
    click.echo("The paper's times are for 50 scans on four cores.")


if __name__ == "__main__":
    main()
