"""The copies of masks that serve as labels: what a new one holds, and where it goes."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.geometry import Geometry
from hqrf.io.atomic import Staging
from hqrf.io.guards import publish_keeping_earlier
from hqrf.io.images.digests import has_digest, labels_digest, voxel_digest
from hqrf.io.images.formats import image_files
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_labels
from hqrf.study.adoptions import Adoption, Adoptions, copy_ending, copy_mask
from hqrf.study.mask import Mask
from hqrf.study.verdicts import structure_digests


@dataclass(frozen=True)
class Copy:
    """An adopted file, with its record."""

    path: Path
    adoption: Adoption

    def has_changed(self) -> bool:
        """Whether somebody has changed its voxels since it was adopted."""
        return self.path.exists() and not has_digest(self.path, self.adoption.copy_digest)


def classes_by_model(
    adoption: Adoption, path: Path, labels: Labels, grid: Geometry, classes: Classes
) -> list[str]:
    """The classes of the adopted `labels`, read from `path`, that no person has drawn on."""
    if adoption.kind == "accepted" and has_digest(path, adoption.copy_digest):
        return list(classes.names[1:])
    digests = structure_digests(labels, grid, classes.names)
    return [name for name, digest in digests.items() if digest in adoption.model_structures]


@dataclass(frozen=True)
class CopyContent:
    """What a copy will hold: the mask's own bytes or, if there are any, these `values` as NIfTI."""

    mask: Mask
    values: Array | None
    digest: str
    unnamed_classes: Mapping[int, str]
    """The names, by label value, that the copy will not state itself."""

    @classmethod
    def of(cls, mask: Mask) -> Self:
        """Convert a mask only if it is several files, or numbers the classes in another way."""
        if mask.path.is_dir():
            return cls(mask, None, labels_digest(mask.path), {})
        values, stored = mask.values(), read_labels(mask.path, mask.grid)
        names = mask.classes.foreground
        if image_files(mask.path) != [mask.path] or not np.array_equal(values, stored.values):
            return cls(mask, values, voxel_digest(values, mask.grid), names)
        named = {value for value, name in stored.names.items() if not is_placeholder(name)}
        unnamed = {value: name for value, name in names.items() if value not in named}
        return cls(mask, None, labels_digest(mask.path), unnamed)

    def is_in(self, path: Path) -> bool:
        return has_digest(path, self.digest)

    def write(self, path: Path) -> None:
        if self.values is None:
            copy_mask(self.mask.path, path)
            return
        with Staging() as staging:
            write_volume(path, self.values, self.mask.grid, staging.writing)
            publish_keeping_earlier(staging, path)


@dataclass(frozen=True)
class AdoptedFolder:
    """The folder ``adopted``, with the records of its copies by file name."""

    path: Path
    records: Adoptions

    def holds(self, file: Path) -> bool:
        return file.parent.resolve() == self.path.resolve()

    def copy_of(self, case: Case, mask: Path, stored_name: str) -> Copy | None:
        """The copy that is the case's labels, or else an earlier copy of this very `mask`."""
        if case.labels and case.labels.name in self.records and self.holds(case.labels):
            return Copy(case.labels, self.records[case.labels.name])
        for name, adoption in self.records.items():
            if adoption.case in (case.name, stored_name) and has_digest(mask, adoption.mask_digest):
                return Copy(self.path / name, adoption)
        return None

    def path_for(self, case: Case, earlier: Copy | None, content: CopyContent) -> Path:
        """Replace nothing but the case's own copy: any other file may be some case's labels."""
        ending = copy_ending(content.mask.path) if content.values is None else ".nii.gz"
        if earlier and copy_ending(earlier.path) == ending:
            return earlier.path
        stems = itertools.chain([case.name], (f"{case.name}.{n}" for n in itertools.count(2)))
        return next(
            path
            for path in (self.path / f"{stem}{ending}" for stem in stems)
            if not os.path.lexists(path) or (path.name not in self.records and content.is_in(path))
        )
