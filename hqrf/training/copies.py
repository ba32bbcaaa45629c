"""The content and the path of a mask's adopted copy."""

import itertools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.case import Case
from hqrf.core.classes import is_placeholder
from hqrf.io.atomic import Staging
from hqrf.io.guards import copy_image, publish_keeping_earlier
from hqrf.io.images.digests import has_digest, labels_digest, voxel_digest
from hqrf.io.images.formats import image_files, image_stem, is_folder, structure_files
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_labels
from hqrf.study.adopted import AdoptedFolder
from hqrf.study.events import Adoption
from hqrf.study.mask import Mask
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Copy:
    """An adopted file, with the adoption that wrote it."""

    path: Path
    adoption: Adoption

    @classmethod
    def find(cls, folder: AdoptedFolder, case: Case, working: WorkingCopy) -> Self | None:
        """The copy that is the case's labels, or else an earlier copy of its present mask."""
        if case.labels and folder.holds(case.labels):
            own = folder.copies.get(folder.path / case.labels.name)
            if own:
                return cls(case.labels, own)
        for path, adoption in folder.copies.items():
            if adoption.case in (case.name, working.history.case) and working.has_digest(
                adoption.mask_digest
            ):
                return cls(path, adoption)
        return None

    def has_changed(self) -> bool:
        """Whether somebody has changed its voxels since it was adopted."""
        return self.path.exists() and not has_digest(self.path, self.adoption.copy_digest)


@dataclass(frozen=True)
class CopyContent:
    """The content of a copy: `values` written as NIfTI or, if `None`, the mask's own bytes."""

    mask: Mask
    values: Array | None
    digest: str
    unnamed_classes: dict[int, str]
    """The class names, by label value, that the copy's header will lack."""

    @classmethod
    def of(cls, mask: Mask) -> Self:
        """Convert a mask only if it is DICOM or several files, or numbers the classes otherwise."""
        if structure_files(mask.path):
            return cls(mask, None, labels_digest(mask.path), {})
        values, stored = mask.values(), read_labels(mask.path, mask.grid)
        names = mask.classes.foreground
        is_one_file = image_files(mask.path) == [mask.path] and not stored.is_by_name
        if not is_one_file or not np.array_equal(values, stored.values):
            return cls(mask, values, voxel_digest(values, mask.grid), names)
        named = {value for value, name in stored.names.items() if not is_placeholder(name)}
        unnamed = {value: name for value, name in names.items() if value not in named}
        return cls(mask, None, labels_digest(mask.path), unnamed)

    def is_in(self, path: Path) -> bool:
        return has_digest(path, self.digest)

    def path_in(self, folder: AdoptedFolder, case: Case, earlier: Copy | None) -> Path:
        """The copy's path. Only the case's own copy is replaced: other files may be in use."""
        ending = _ending(self.mask.path) if self.values is None else ".nii.gz"
        if earlier and _ending(earlier.path) == ending:
            return earlier.path
        stems = itertools.chain([case.name], (f"{case.name}.{n}" for n in itertools.count(2)))
        return next(
            path
            for path in (folder.path / f"{stem}{ending}" for stem in stems)
            if not os.path.lexists(path) or (path not in folder.copies and self.is_in(path))
        )

    def write(self, path: Path) -> None:
        if self.values is None:
            copy_image(self.mask.path, path)
            return
        with Staging() as staging:
            write_volume(path, self.values, self.mask.grid, staging.writing)
            publish_keeping_earlier(staging, path)


def _ending(mask: Path) -> str:
    """The ending that a copy keeps, such as ``.seg.nrrd``. A folder has none."""
    stem = image_stem(mask.name).removesuffix(".seg")
    return "" if is_folder(mask) else mask.name[len(stem) :]
