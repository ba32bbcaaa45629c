"""The copies of masks that serve as labels: what a new one holds, and where it goes."""

import itertools
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from hqrf.core.arrays import IGNORE, Array
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder
from hqrf.core.errors import DataError
from hqrf.io.atomic import Staging
from hqrf.io.guards import publish_keeping_earlier
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_labels
from hqrf.io.results.adoptions import Adoption, Adoptions, copy_ending, copy_mask
from hqrf.pipeline.masks.mask import Mask


@dataclass(frozen=True)
class Copy:
    path: Path
    adoption: Adoption

    def is_corrected(self) -> bool:
        """Whether somebody has changed the copy since it was made."""
        return self.path.exists() and file_hash(self.path) != self.adoption.labels


@dataclass(frozen=True)
class CopyContent:
    """What a copy will hold: the mask's own bytes or, if there are any, these `values` as NIfTI."""

    mask: Mask
    values: Array | None
    unnamed_classes: Mapping[int, str]
    """The names, by label value, that the copy will not state itself."""

    @classmethod
    def of(cls, mask: Mask, classes: Classes) -> Self:
        """Convert a mask only if it is several files, or numbers the classes in another way."""
        if mask.path.is_dir():
            return cls(mask, None, {})
        is_ignored, stored = mask.labels == IGNORE, read_labels(mask.path, mask.grid)
        values = classes.to_values(np.where(is_ignored, 0, mask.labels))
        if is_ignored.any():
            values = np.where(is_ignored, np.int32(classes.ignore or 0), values)
        if image_files(mask.path) != [mask.path] or not np.array_equal(values, stored.values):
            return cls(mask, values, classes.foreground)
        named = {value for value, name in stored.names.items() if not is_placeholder(name)}
        return cls(mask, None, {v: n for v, n in classes.foreground.items() if v not in named})

    def is_in(self, path: Path) -> bool:
        with suppress(DataError):
            if self.values is None:
                return file_hash(path) == file_hash(self.mask.path)
            return np.array_equal(read_labels(path, self.mask.grid).values, self.values)
        return False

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

    def copy_of(self, case: Case, mask_hash: str) -> Copy | None:
        """The copy that is the case's labels, or else an earlier copy of this very mask."""
        if case.labels and case.labels.name in self.records and self.holds(case.labels):
            return Copy(case.labels, self.records[case.labels.name])
        for name, adoption in self.records.items():
            if (adoption.case, adoption.mask) == (case.name, mask_hash):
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
