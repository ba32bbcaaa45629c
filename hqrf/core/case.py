"""Cases and data sets, whichever layout they were read from."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hqrf.core.errors import ConfigError
from hqrf.core.words import suggestion

SPLITS = ("train", "val", "test")
SESSION_COLUMN = "session"

NO_FILE = Path()
"""The path of an image that a case lacks. Reading it fails that case alone."""

NOT_ON_WINDOWS = re.compile(r'(?i)[:*?"<>|]|[. ]$|^(con|prn|aux|nul|(com|lpt)[1-9¹²³])(?= *(\.|$))')
"""The parts of a file name that Windows forbids, or reserves for a device."""

_MAX_NAME_BYTES = 200  # leaves room for endings within a file name's 255


@dataclass(frozen=True)
class Case:
    """One scan and what is known about it."""

    name: str
    images: tuple[Path, ...]
    """One file per channel, or a single file that holds them all."""
    channels: tuple[str, ...]
    labels: Path | None = None
    split: str | None = None
    subject: str = ""
    """The person who was scanned; by default the case's name."""
    extra: Mapping[str, str] = field(default_factory=dict, hash=False)
    """The manifest's other columns."""
    stored_channels: tuple[str, ...] = ()
    """The names of a 4-D file's volumes, if they differ from `channels` or its order."""
    order_is_assumed: bool = False
    """Whether nothing states the order of a 4-D file's volumes."""
    labelled: str = ""
    """The classes that were drawn, as the manifest lists them; empty for all."""

    def __post_init__(self) -> None:
        if not self.subject:
            object.__setattr__(self, "subject", self.name)


@dataclass(frozen=True)
class Fold:
    """The case names of one fold of nnU-Net's ``splits_final.json``."""

    train: tuple[str, ...]
    val: tuple[str, ...]


@dataclass(frozen=True)
class DataSet:
    """Cases, with the class names and folds that came with them."""

    path: Path
    cases: tuple[Case, ...]
    channels: tuple[str, ...]
    classes: dict[int, str] | None = None
    ignore: int | None = None
    folds: tuple[Fold, ...] | None = None
    warnings: tuple[str, ...] = ()
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """A manifest's columns that hold no paths: by the heading as typed, then by case."""

    def select(self, split: str | None) -> tuple[Case, ...]:
        """The cases of one split, or all. A case without a split counts as ``train``."""
        if split is None:
            return self.cases
        if split not in SPLITS:
            raise ConfigError(f"there is no split '{split}'. {suggestion(split, SPLITS)}")
        return tuple(case for case in self.cases if (case.split or "train") == split)


def case_name_problem(name: str) -> str | None:
    """Why this cannot be the name of a case and of its output files, or `None` if it can."""
    if not name:
        return "is empty"
    if "/" in name or "\\" in name or name.startswith("."):
        return "has a slash or starts with a dot, so it cannot name a file"
    if any(character < " " or "\ud800" <= character <= "\udfff" for character in name):
        return "has a line break or another character that cannot be written"
    if sys.platform == "win32" and (found := NOT_ON_WINDOWS.search(name)):
        return f"cannot name a file on Windows, because of its '{found[0]}'"
    if len(name.encode()) > _MAX_NAME_BYTES:
        return f"is longer than {_MAX_NAME_BYTES} bytes"
    return None
