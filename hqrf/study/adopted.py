"""The folder ``adopted`` beside a manifest: copies of masks that now serve as labels.

Each copy has a log of its adoptions in ``records/adoptions``, so that it outlives the folder of
masks that it came from. An adoption is logged before its copy is written.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from msgspec import structs

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.geometry import Geometry
from hqrf.io.event_log import add_to_log, read_log
from hqrf.io.images.digests import has_digest
from hqrf.io.images.formats import is_folder, visible_entries
from hqrf.io.images.volumes import read_labels
from hqrf.methods.finishing.evidence import Evidence, SlicePart
from hqrf.study.events import Adoption
from hqrf.study.history import RECORDS_FOLDER
from hqrf.study.migrate import old_adoptions
from hqrf.study.structures import structure_digests

ADOPTED_FOLDER = "adopted"

_LOGS = Path(RECORDS_FOLDER, "adoptions")


@dataclass(frozen=True)
class AdoptedFolder:
    path: Path

    @cached_property
    def _old(self) -> Mapping[str, Adoption]:
        return old_adoptions(self.path)

    @cached_property
    def copies(self) -> dict[Path, Adoption]:
        """The adoption record of each copy, by the copy's path."""
        logs = self.path / _LOGS
        names = [log.name for log in visible_entries(logs)] if is_folder(logs) else []
        found = {self.path / name: self.adoption_of(name) for name in [*self._old, *names]}
        return {path: adoption for path, adoption in found.items() if adoption}

    def adoption_of(self, name: str) -> Adoption | None:
        """The adoption that wrote this file, or the last one if the file was edited since.

        A job may have died before its copy was written. So the result lists the `model_structures`
        of all the file's adoptions.
        """
        logged: list[Adoption] = [*filter(None, [self._old.get(name)])]
        logged += (adoption for save in self._saves(name) for adoption in save)
        if len(logged) < 2:
            return next(iter(logged), None)
        last = next(
            (a for a in logged[::-1] if has_digest(self.path / name, a.copy_digest)), logged[-1]
        )
        by_model = {digest for one in logged for digest in one.model_structures}
        return structs.replace(last, model_structures=tuple(sorted(by_model)))

    def has_log(self, name: str) -> bool:
        return os.path.lexists(self.path / _LOGS / name)

    def log(self, name: str, adoption: Adoption) -> None:
        saves = self._saves(name)
        if saves[-1:] != [[adoption]]:
            add_to_log(self.path / _LOGS / name, len(saves) + 1, [adoption])

    def marks_path(self, adoption: Adoption) -> Path:
        """The file that marks the voxels of a copy which a person set or stroked, if any did."""
        return self.path / RECORDS_FOLDER / "marks" / f"{adoption.marks}.nii.gz"

    def holds(self, file: Path) -> bool:
        return file.parent.resolve() == self.path.resolve()

    def _saves(self, name: str) -> Sequence[list[Adoption]]:
        return read_log(self.path / _LOGS / name, Adoption)


def read_adoptions(cases: Iterable[Case]) -> dict[str, Adoption]:
    """The adoption record of each case whose labels are an adopted copy."""
    folder = cache(AdoptedFolder)
    found = {c.name: folder(c.labels.parent).adoption_of(c.labels.name) for c in cases if c.labels}
    return {case: adoption for case, adoption in found.items() if adoption}


def misnumbered(adoption: Adoption, classes: Classes) -> dict[int, str]:
    """The classes of an adopted copy that have another label value in `classes`."""
    index, pairs = classes.index_of(), adoption.classes.items()
    return {v: name for v, name in pairs if classes.find(name) not in (None, index.get(v))}


def untouched_classes(
    adoption: Adoption, path: Path, labels: Labels, grid: Geometry, classes: Classes
) -> list[str]:
    """The classes of the adopted `labels`, read from `path`, that no person has drawn on."""
    if adoption.kind == "accepted" and has_digest(path, adoption.copy_digest):
        return list(classes.names[1:])
    digests = structure_digests(labels, grid, classes.names)
    return [name for name, digest in digests.items() if digest in adoption.model_structures]


def adopted_evidence(case: Case, labels: Labels, grid: Geometry, classes: Classes) -> Evidence:
    """What a person drew of the adopted classes that were otherwise estimated.

    Each such class has an entry in `confirmed`, which is empty if no confirmed slice shows it.
    """
    adoption, evidence = read_adoptions([case]).get(case.name), Evidence.none(labels.shape)
    if not (case.labels and adoption and adoption.confirmed):
        return evidence
    found = {}
    for index, digest in enumerate(structure_digests(labels, grid, classes.names).values(), 1):
        parts = frozenset(SlicePart(*part) for part in adoption.confirmed.get(digest, ()))
        if any((labels[part.box] == index).any() for part in parts):
            found[index] = parts
        elif digest in adoption.confirmed and (adoption.marks or adoption.kind == "finished"):
            found[index] = frozenset()
    marks = AdoptedFolder(case.labels.parent).marks_path(adoption)
    return Evidence(read_labels(marks, grid).values if marks.exists() else evidence.marks, found)
