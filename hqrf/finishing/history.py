"""A case's rounds of finishing: reading their masks, and adding one."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array, Labels
from hqrf.core.classes import Classes, smallest_type
from hqrf.core.geometry import Geometry
from hqrf.finishing.advice import Advice
from hqrf.finishing.work import Version, Work
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_labels
from hqrf.methods.finishing.drawing import Drawn, Plane, along
from hqrf.methods.finishing.finish import Completion
from hqrf.study.finishes import PLANES, Round, Slices, kept_mask_path, write_rounds
from hqrf.study.verdicts import of_present, structure_digests


@dataclass(frozen=True)
class History:
    """The `rounds` of the case of this `name`, read as indices of `classes` on its scan's grid.

    `values` is the label value with which each class is written for this case.
    """

    folder: Path
    name: str
    rounds: Sequence[Round]
    grid: Geometry
    classes: Classes
    values: Mapping[int, int]

    def versions(self) -> list[tuple[Version, Round]]:
        """The given and the finished mask of each round, from the last to the first.

        A round on another grid was of an earlier scan, and is left out.
        """
        rounds = [one for one in self.rounds if np.allclose(one.grid, self._grid_numbers, 0, 0.01)]
        starts = {one.start: self._read(one, one.start) for one in rounds}
        found = []
        for one in reversed(rounds):
            rest = (starts[one.start], self._drawn(one), one.start_is_known)
            found += [(Version(self._read(one, d), *rest), one) for d in (one.finished, one.given)]
        return found

    def advice(self, one: Round) -> Advice:
        errors = one.by_index(one.volume_errors, self.classes)
        next_slice = next(iter(_planes(one.next_slice)), None)
        return Advice.of(self.grid, self.classes.names, self._drawn(one), errors, next_slice)

    def add(self, work: Work, found: Completion, model: str) -> Round:
        """Keep copies of a round's masks, and then record it."""
        names, masks = self.classes.names, work.masks
        one = Round(
            start=self._keep(masks.start),
            given=self._keep(masks.given),
            finished=self._keep(found.labels),
            grid=self._grid_numbers,
            classes={value: names[index] for index, value in sorted(self.values.items()) if index},
            drawn={names[index]: _slices(planes) for index, planes in work.drawn.items()},
            start_is_known=masks.start_is_known,
            volume_errors={names[index]: error for index, error in found.errors.items()},
            next_slice=_slices(filter(None, [found.next_slice])),
            estimated=self._estimated(work, found.labels),
            model=model,
        )
        write_rounds(self.folder, self.name, [*(own for own in self.rounds if own != one), one])
        return one

    def to_values(self, labels: Labels) -> Array:
        table = [self.values.get(index, 0) for index in range(len(self.classes.names))]
        return np.array(table, smallest_type(0, max(table)))[labels]

    @property
    def _grid_numbers(self) -> list[float]:
        return [*map(float, self.grid.shape), *self.grid.affine[:3].ravel().tolist()]

    def _keep(self, labels: Labels) -> str:
        digest = voxel_digest(values := self.to_values(labels), self.grid)
        write_volume(kept_mask_path(self.folder, self.name, digest), values, self.grid)
        return digest

    def _read(self, one: Round, digest: str) -> Labels:
        stored = read_labels(kept_mask_path(self.folder, self.name, digest), self.grid)
        index = self.classes.index_of(one.classes, exact=True)
        return self.classes.to_indices(stored.values, stored.source, index)

    def _drawn(self, one: Round) -> Drawn:
        by_index = one.by_index(one.drawn, self.classes)
        return {index: _planes(slices) for index, slices in by_index.items()}

    def _estimated(self, work: Work, finished: Labels) -> list[str]:
        """The digests of the structures that have voxels on a slice that nobody drew them on."""
        undrawn = []
        for index, name in enumerate(self.classes.names[1:], start=1):
            rest = finished == index
            for axis, place in work.drawn.get(index, ()):
                np.moveaxis(rest, axis, 0)[place] = False
            if rest.any():
                undrawn.append(name)
        digests = structure_digests(finished, self.grid, self.classes.names)
        return sorted(of_present(digests[name] for name in undrawn))


def _planes(slices: Slices) -> frozenset[Plane]:
    return frozenset(Plane(PLANES.index(name), at) for name, own in slices.items() for at in own)


def _slices(planes: Iterable[Plane]) -> Slices:
    planes = list(planes)
    return {name: own for axis, name in enumerate(PLANES) if (own := along(planes, axis))}
