"""What a BIDS folder adds to its cases: labels, the names of their classes, and further columns."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from hqrf.core.case import SESSION_COLUMN
from hqrf.core.channels import ROLES, find_channel
from hqrf.core.classes import values_in
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import some_of
from hqrf.importing import imports
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import images_in
from hqrf.io.images.volumes import read_labels
from hqrf.io.scanner import bids
from hqrf.io.scanner.bids import BidsName, VisitTables
from hqrf.io.scanner.index import ExportIndex
from hqrf.io.text import path_text
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN, LABELLED_COLUMN

_LABEL_SUFFIX = re.compile(r"(d?seg|mask|labels?)(-.*)?")  # people also write seg-manual

_TAKEN = (
    *("case", "cases", "label", "labels", "labeled", "subjects", "channels"),
    *(ALL_CHANNELS_COLUMN, LABELLED_COLUMN, *ROLES),
    *(column for column in imports.COLUMNS if column != SESSION_COLUMN),
)


def derived_labels(files: Iterable[Path]) -> list[Path]:
    """Those of a data set's derived files that hold labels, unless they are hqrf's own masks."""
    labels = [path for path in files if (n := _name(path)) and _LABEL_SUFFIX.fullmatch(n.suffix)]
    if own := [path for path in labels if bids.is_by_hqrf(Entry(path))]:
        inform(f"Not taken for labels, as hqrf made them: {some_of(own, 2)}.")
    return sorted(set(labels).difference(own))


def labels_by_case(scans: Mapping[str, BidsName], labels: Iterable[Path]) -> dict[str, list[Path]]:
    """Each case's best label files. It has several if nothing tells which is meant."""
    by_visit = defaultdict(list)
    for case, scan in scans.items():
        by_visit[scan.visit].append(case)
    found, unused = defaultdict(list), []
    for path in labels:
        name = _name(path)
        cases = [c for c in by_visit[name.visit] if _fits(name, scans[c])] if name else []
        if name and len(cases) == 1:
            found[cases[0]].append((_rank(name), _whole_labels(path)))
        else:
            unused.append(path)
    if unused:
        warn(f"Not used, as they belong to no one case: {some_of(unused)}.")
    return {
        case: sorted({path for rank, path in own if rank == min(own)[0]})
        for case, own in found.items()
    }


def table_cells(image: Entry, tables: VisitTables, channels: Sequence[str] = ()) -> dict[str, str]:
    """A case's session and further cells. A heading that hqrf uses itself gains ``bids_``."""
    taken = [*_TAKEN, *channels]
    return {
        column if find_channel(column, taken) is None else f"bids_{column}": text
        for column, text in tables.cells(image).items()
    }


def import_cells(index: ExportIndex, folder: Path) -> dict[str, dict[str, str]]:
    """The cells of each BIDS study, by its key. Its labels are named where they lie."""
    tables = VisitTables()
    cells = {key: table_cells(image, tables) for key, image in index.bids_images.items()}
    names = ((key, BidsName.parse(image.name)) for key, image in index.bids_images.items())
    visits = {key: name.of_visit() for key, name in names if name}
    found = labels_by_case(visits, derived_labels(index.derived_labels))
    if rivals := [path for paths in found.values() if len(paths) > 1 for path in paths]:
        warn(
            f"Not used, as their case has several label files: {some_of(rivals)}. Name one of each "
            "in the column 'labels'."
        )
    for key, (path, *others) in found.items():
        if not others:
            cells[key]["labels"] = path_text(path, folder)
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
    return dict(sorted(classes.items()))


def _values(labels: Path) -> set[int]:
    with suppress(InputError):  # `check` lists the files that cannot be read
        return set(values_in(read_labels(labels).values))
    return set()


def _name(path: Path) -> BidsName | None:
    return BidsName.parse(path.name)


def _fits(labels: BidsName, scan: BidsName) -> bool:
    return all(scan.repeats.get(key, text) == text for key, text in labels.repeats.items())


def _rank(name: BidsName) -> tuple[bool, bool]:
    """Labels on the scan's grid go before those in another space, and a dseg before a mask."""
    return "space" in name.entities, name.suffix != "dseg"


def _whole_labels(path: Path) -> Path:
    """The file, or its folder if that holds a mask for each structure, as in ``label-liver``."""
    names = [_name(file) for file in images_in(path.parent)]
    are_masks = all(name and "label" in name.entities and name.suffix != "dseg" for name in names)
    is_one_scan = len({name.visit for name in names if name}) == 1
    return path.parent if are_masks and is_one_scan else path
