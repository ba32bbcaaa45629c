"""BIDS file names, and the metadata files that apply to an image by inheritance.

The rules are those of the specification's "Common principles" and "Derivatives: imaging data".
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self

from hqrf.core.case import SESSION_COLUMN
from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.core.notices import warn
from hqrf.core.words import comparable, is_blank, tidy
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import image_stem
from hqrf.io.tables import read_json, unescape
from hqrf.io.text import read_text

DERIVATIVES = "derivatives"
NOT_RAW = (DERIVATIVES, "sourcedata")
LABEL = r"(?:[^\W_]|\+)+"
"""The pattern of an entity's value."""
SCAN_KEYS = ("task", "acq", "ce", "rec", "run", "chunk")
"""The entities that identify a scan within a session, in BIDS's order. Derivatives repeat them."""

_KEYS = ("participant_id", "session_id")
_MAX_DEPTH = 3  # sub-01/ses-1/anat
_MAX_ENTITIES = 6  # every subset of them names a file to look for


@dataclass(frozen=True)
class BidsName:
    """A name such as ``sub-01_ses-1_acq-fat_T1w``."""

    entities: Mapping[str, str]
    """The whole ``key-value`` text by key, as in ``{"sub": "sub-01"}``, in the name's order."""
    suffix: str

    @classmethod
    def parse(cls, file_name: str) -> Self | None:
        *parts, suffix = image_stem(file_name).removesuffix(".seg").split("_")
        if not parts or not re.fullmatch(f"sub-{LABEL}", parts[0]):
            return None
        return cls({part.partition("-")[0]: part for part in parts if "-" in part}, suffix)

    @property
    def visit(self) -> tuple[str, str]:
        """The subject, and the session if there is one."""
        return self.entities["sub"], self.entities.get("ses", "")

    @property
    def repeats(self) -> dict[str, str]:
        """The ``run`` and ``chunk`` entities, which distinguish repeated scans in a session."""
        return {key: text for key, text in self.entities.items() if key in ("run", "chunk")}


def shared_entities(images: Sequence[BidsName]) -> dict[str, str]:
    """The entities of `SCAN_KEYS` that all these images have in common, by key."""
    values = {key: {image.entities.get(key, "") for image in images} for key in SCAN_KEYS}
    return {key: min(own) for key, own in values.items() if len(own) == 1 and all(own)}


def describing_files(image: Entry, ending: str, suffix: str | None = None) -> list[Entry]:
    """The files with this ending that apply to an image, from the most general to its own.

    One applies if it has the image's suffix, and no entity that the image lacks.
    """
    if (name := BidsName.parse(image.name)) is None:
        return []
    found, depth = [], _depth(image, name)
    folders = image.folders[len(image.folders) - depth :]
    for level in range(depth, -1, -1):
        needed = [one for one in name.visit if one in folders[: depth - level]]
        optional = [one for one in name.entities.values() if one not in needed][:_MAX_ENTITIES]
        for count in range(len(optional) + 1):
            for chosen in combinations(optional, count):
                stem = "_".join((*needed, *chosen, suffix or name.suffix))
                found.append(image.beside(stem + ending, level))
    return [entry for entry in found if entry.stamp()]


def class_names(labels: Entry) -> dict[int, str]:
    """The name of each label value in the nearest ``dseg.tsv``; empty if there is none."""
    names = {}
    for table in describing_files(labels, ".tsv", "dseg")[-1:]:
        for row in _read_table(table, "index", "name"):
            if not row["index"].isdecimal() or is_blank(row["name"]):
                raise InputError(
                    f"{table} has the index '{row['index']}' with the name '{row['name']}'; "
                    "expected a whole number and a name."
                )
            names[int(row["index"])] = row["name"]
    return names


def is_by_hqrf(labels: Entry) -> bool:
    """Whether the derivative data set that holds this file says that hqrf made it."""
    if (name := BidsName.parse(labels.name)) is None:
        return False
    try:
        description = read_json(labels.beside("dataset_description.json", _depth(labels, name)))
        return any(program["Name"] == "hqrf" for program in description["GeneratedBy"])
    except (InputError, KeyError, TypeError):
        return False


@dataclass
class VisitTables:
    """``participants.tsv`` and the sessions files. Each is read once."""

    _rows: dict[Entry, list[dict[str, str]]] = field(default_factory=dict)

    def cells(self, image: Entry) -> dict[str, str]:
        """The tables' non-empty cells for an image's subject and session, by column."""
        if (name := BidsName.parse(image.name)) is None:
            return {}
        (subject, session), depth = name.visit, _depth(image, name)
        tables = [(image.beside("participants.tsv", depth), "participant_id")]
        if session and depth:
            tables.append((image.beside("sessions.tsv", depth), "session_id"))
            tables.append((image.beside(f"{subject}_sessions.tsv", depth - 1), "session_id"))
        cells = {SESSION_COLUMN: session}
        for table, key in tables:
            own = [row for row in self._read(table, key) if _is_about(row, subject, session)]
            for column in (c for c in next(iter(own), ()) if c not in _KEYS):
                values = {row[column] for row in own if not is_blank(row[column])}
                if len(values) > 1:
                    warn(f"{table} gives {subject} several values of '{column}'.")
                elif values:
                    cells[column] = values.pop()
        return {column: text for column, text in cells.items() if text}

    def _read(self, table: Entry, key: str) -> list[dict[str, str]]:
        if table not in self._rows:
            self._rows[table] = []
            try:
                self._rows[table] = list(_read_table(table, key)) if table.stamp() else []
            except InputError as error:
                warn(f"{error} Its columns are left out.")
        return self._rows[table]


def _is_about(row: Mapping[str, str], subject: str, session: str) -> bool:
    """Whether a row is for this visit. A spreadsheet may have saved ``sub-01`` as ``1``."""

    def label(text: str) -> str:
        return re.sub(r"^(sub-|ses-)?0*", "", text)

    pairs = zip(_KEYS, (subject, session), strict=True)
    return all(label(row[key]) == label(own) for key, own in pairs if own and key in row)


def _depth(image: Entry, name: BidsName) -> int:
    """How many folders deep the image lies in its data set."""
    upwards = image.folders[::-1][:_MAX_DEPTH]
    return upwards.index(name.visit[0]) + 1 if name.visit[0] in upwards else 0


def _read_table(table: Entry, *needed: str) -> Iterator[dict[str, str]]:
    """The rows, with their headings in lower case. A spreadsheet may have put commas for tabs."""
    text = read_text(table, MAX_TABLE_BYTES).strip("\n")
    separator = next((one for one in "\t;," if one in text.partition("\n")[0]), "\t")
    try:
        header, *rows = [*csv.reader(io.StringIO(text), delimiter=separator, strict=True)] or [[]]
    except csv.Error as error:
        raise InputError(f"{table} is not a valid table: {error}. Is a quote left open?") from None
    header = list(map(comparable, header))
    if missing := [column for column in needed if column not in header]:
        raise InputError(f"{table} has no column '{missing[0]}'.")
    for cells in filter(any, rows):
        if any(cells[len(header) :]):
            raise InputError(f"{table} has a row with more cells than headings: {cells[0]}.")
        padded = (unescape(tidy(cell)) for cell in (*cells, *[""] * len(header)))
        yield {column: cell for column, cell in zip(header, padded, strict=False) if column}
