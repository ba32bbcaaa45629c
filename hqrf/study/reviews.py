"""What `report` keeps in ``records/report``: its random samples, and the last verdicts it read."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeVar

from hqrf.core.errors import InputError
from hqrf.core.records import Record, value, values
from hqrf.io.tables import write_json
from hqrf.study.case_records import RECORDS_FOLDER
from hqrf.study.qc_file import Verdict
from hqrf.study.run import read_object

SAMPLES_FILE = Path(RECORDS_FOLDER, "report", "samples.json")
VERDICTS_FILE = SAMPLES_FILE.with_name("verdicts.json")

_Content = TypeVar("_Content")


@dataclass(frozen=True)
class Draw:
    """A case, with the digests of its mask as it was drawn and the verdicts on those voxels.

    Both go by class name, which is empty for the whole case. A case without a mask has no digests.
    """

    case: str
    digests: Mapping[str, Sequence[str]] = field(default_factory=dict)
    verdicts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Sample:
    """All the cases that could be drawn, in the order of drawing. The first `size` were."""

    model: str
    split: str
    size: int
    draws: Sequence[Draw]


@dataclass(frozen=True)
class VerdictFile:
    """The rows of a file of verdicts, one for each case and class, and when it was saved."""

    name: str = ""
    saved_at: float = 0.0
    rows: Sequence[Verdict] = ()


def read_samples(folder: Path) -> list[Sample]:
    """The samples of a folder of masks, the oldest first."""

    def parse(content: Record) -> list[Sample]:
        return [
            Sample(
                value(one, "model", str),
                value(one, "split", str),
                value(one, "size", int),
                list(map(_parse_draw, values(one, "draws", dict))),
            )
            for one in values(content, "samples", dict)
        ]

    return _read(folder / SAMPLES_FILE, parse) or []


def write_samples(folder: Path, samples: Sequence[Sample]) -> None:
    write_json(folder / SAMPLES_FILE, {"samples": list(map(asdict, samples))})


def read_last_verdicts(folder: Path) -> VerdictFile | None:
    def parse(content: Record) -> VerdictFile:
        rows = list(map(_parse_row, values(content, "rows", dict)))
        return VerdictFile(value(content, "name", str), value(content, "saved_at", float), rows)

    return _read(folder / VERDICTS_FILE, parse)


def write_last_verdicts(folder: Path, file: VerdictFile) -> None:
    write_json(folder / VERDICTS_FILE, asdict(file))


def _parse_draw(stored: Record) -> Draw:
    digests, verdicts = value(stored, "digests", dict), value(stored, "verdicts", dict)
    return Draw(
        value(stored, "case", str),
        {name: values(digests, name, str) for name in digests},
        {name: value(verdicts, name, str) for name in verdicts},
    )


def _parse_row(stored: Record) -> Verdict:
    texts = {key: value(stored, key, str) for key in ("case", "name", "verdict", "note", "mask")}
    return Verdict(**texts, is_by_date=value(stored, "is_by_date", bool))


def _read(path: Path, parse: Callable[[Record], _Content]) -> _Content | None:
    try:
        return parse(read_object(path)) if os.path.lexists(path) else None
    except ValueError as error:
        raise InputError(f"{path} is damaged or not hqrf's ({error}). Remove it.") from None
