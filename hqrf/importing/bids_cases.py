"""What a BIDS folder adds to its cases: labels, the names of their classes, and further columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hqrf.core.case import SESSION_COLUMN
from hqrf.core.channels import ROLES, find_channel, word_role
from hqrf.core.classes import spelling, values_in
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import some_of
from hqrf.importing import imports
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import images_in
from hqrf.io.images.volumes import read_labels
from hqrf.io.scanner import bids
from hqrf.io.scanner.bids import SCAN_KEYS, BidsName, VisitTables, shared_entities
from hqrf.io.scanner.index import ExportIndex
from hqrf.io.text import path_text
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN, LABELLED_COLUMN

_LABEL_SUFFIX = re.compile(r"(d?seg|mask|labels?)(-.*)?")  # people also write seg-manual
_OWN_SPACES = ("", "orig", "native", "individual", "scanner")

_TAKEN = (
    *("case", "cases", "label", "labels", "labeled", "subjects", "channels"),
    *(ALL_CHANNELS_COLUMN, LABELLED_COLUMN, *ROLES),
    *(column for column in imports.COLUMNS if column != SESSION_COLUMN),
)


def derived_labels(files: Iterable[Path]) -> list[Path]:
    """The derivative files that hold labels, without the masks that hqrf made."""
    labels = [path for path in files if (n := _name(path)) and _LABEL_SUFFIX.fullmatch(n.suffix)]
    if own := [path for path in labels if bids.is_by_hqrf(Entry(path))]:
        inform(f"These masks are not used as labels, as hqrf made them: {some_of(own, 2)}.")
    return sorted(set(labels).difference(own))


def labels_by_case(
    scans: Mapping[str, Sequence[BidsName]], labels: Iterable[Path]
) -> dict[str, list[Path]]:
    """Each case's best-matching label files, by BIDS entities. It has several if they tie."""
    by_visit = defaultdict(list)
    for case, images in scans.items():
        by_visit[images[0].visit].append(case)
    found, unused = defaultdict(list), []
    for path in labels:
        name = _name(path)
        cases = _fitting(name, {c: scans[c] for c in by_visit[name.visit]}) if name else []
        if name and len(cases) == 1:
            found[cases[0]].append((_rank(name, scans[cases[0]]), _whole_labels(path)))
        else:
            unused.append(path)
    _warn_of_unused(unused)
    return {
        case: sorted({path for rank, path in own if rank == min(own)[0]})
        for case, own in found.items()
    }


def _warn_of_unused(labels: Sequence[Path]) -> None:
    if labels:
        warn(f"These label files are not used, as each fits no case or several: {some_of(labels)}.")


def table_cells(image: Entry, tables: VisitTables, channels: Sequence[str] = ()) -> dict[str, str]:
    """A case's cells from the BIDS tables. A heading that hqrf uses gets the prefix ``bids_``."""
    taken = [*_TAKEN, *channels]
    return {
        column if find_channel(column, taken) is None else f"bids_{column}": text
        for column, text in tables.cells(image).items()
    }


@dataclass(frozen=True)
class ImportCells:
    """The further `columns` and the `labels` that BIDS gives an import, by study key."""

    folder: Path
    columns: Mapping[str, Mapping[str, str]]
    labels: Mapping[str, Sequence[Path]]

    @classmethod
    def of(cls, index: ExportIndex, folder: Path) -> Self:
        tables, labels = VisitTables(), defaultdict(list)
        columns = {key: table_cells(image, tables) for key, image in index.bids_images.items()}
        names = ((key, BidsName.parse(image.name)) for key, image in index.bids_images.items())
        keys = {name.visit: key for key, name in names if name}
        for path in derived_labels(index.derived_labels):
            labels[keys.get(name.visit, "") if (name := _name(path)) else ""].append(path)
        _warn_of_unused(labels.pop("", []))  # the labels of visits that are not in the export
        return cls(folder, columns, labels)

    def of_study(self, key: str, images: Iterable[str]) -> dict[str, str]:
        """A study's further cells, given its images' file names. Labels are linked, not copied."""
        cells, names = dict(self.columns.get(key, {})), [*filter(None, map(BidsName.parse, images))]
        found = labels_by_case({key: names}, self.labels.get(key, ())).get(key, []) if names else []
        if len(found) > 1:
            warn(
                f"These label files are not used, as they all fit one case: {some_of(found)}. Name "
                "one of them in the column 'labels'."
            )
        elif found:
            cells["labels"] = path_text(found[0], self.folder)
        return cells


def named_classes(labels: Iterable[Path]) -> dict[int, str]:
    """The names that ``dseg.tsv`` files give to the values that occur in these label files."""
    tables = {path: names for path in labels if (names := bids.class_names(Entry(path)))}
    classes: dict[int, str] = {}
    first_files: dict[int, Path] = {}
    for path, names in tables.items():
        new = {value for value, name in names.items() if value and classes.get(value) != name}
        for value in sorted(new & _values(path) if new else ()):
            if classes.setdefault(value, names[value]) != names[value]:
                raise InputError(
                    f"the label value {value} is '{classes[value]}' in {first_files[value]}, but "
                    f"'{names[value]}' in {path}. Renumber one of them, and its dseg.tsv."
                )
            first_files[value] = path
    counts = Counter(map(spelling, classes.values()))  # equal names would merge
    return {
        value: name if counts[spelling(name)] == 1 else f"{name}_{value}"
        for value, name in sorted(classes.items())
    }


def _values(labels: Path) -> set[int]:
    with suppress(InputError):  # `check` lists the files that cannot be read
        return set(values_in(read_labels(labels).values))
    return set()


def _name(path: Path) -> BidsName | None:
    return BidsName.parse(path.name)


def _fitting(labels: BidsName, scans: Mapping[str, Sequence[BidsName]]) -> list[str]:
    """The cases that match the labels' entities. Those with no further entities are preferred."""
    stated = {key: text for key, text in labels.entities.items() if key in SCAN_KEYS}

    def has(image: BidsName, key: str) -> bool:
        own = image.entities.get(key, stated[key] if key in labels.repeats else "")
        return own == stated[key] or bool(word_role(own.removeprefix(stated[key])))  # acq-preFat

    def has_further(images: Sequence[BidsName]) -> bool:
        return not shared_entities(images).keys() <= stated.keys()

    cases = [
        case
        for case, images in scans.items()
        if any(all(has(image, key) for key in stated) for image in images)
    ]
    return [case for case in cases if not has_further(scans[case])] or cases


def _rank(labels: BidsName, images: Sequence[BidsName]) -> tuple[bool, ...]:
    """A sort key that prefers labels in the scan's own space, and then a dseg to a mask."""
    space = labels.entities.get("space", "").removeprefix("space-")
    is_own = space.casefold() in _OWN_SPACES or any(space == image.suffix for image in images)
    return not is_own, labels.suffix != "dseg", bool(space)


def _whole_labels(path: Path) -> Path:
    """The file, or its folder if that holds a mask for each structure, as in ``label-liver``."""
    names = [_name(file) for file in images_in(path.parent)]
    are_masks = all(name and "label" in name.entities and name.suffix != "dseg" for name in names)
    is_one_scan = len({name.visit for name in names if name}) == 1
    return path.parent if are_masks and is_one_scan else path
