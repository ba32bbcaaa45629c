"""A study's DICOM segmentations and structure sets, as a mask per structure for each case."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from hqrf.core.arrays import Array, Mask, Shape
from hqrf.core.errors import InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import some_of
from hqrf.imaging.boxes import box_shape, box_start
from hqrf.importing import imports
from hqrf.importing.naming import as_file_name
from hqrf.importing.plan import PlannedCase, StudyPlan
from hqrf.importing.roles import SKIP, RoleAssignment, Rules
from hqrf.importing.stations import Acquisition
from hqrf.io.atomic import Staging
from hqrf.io.cache import key_of
from hqrf.io.guards import set_aside
from hqrf.io.images.dicom.labels.objects import LabelObject, gather
from hqrf.io.images.digests import voxel_digest
from hqrf.io.images.named_masks import join_masks
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.redaction import redact
from hqrf.io.images.series import Series

_NAME_LENGTH = 64  # DICOM's own limit

_Masks = dict[str, Array]
"""The flat indices of each structure's voxels, by its name."""


@dataclass(frozen=True)
class StudyLabels:
    """The masks on each station of a `plan`."""

    plan: StudyPlan
    masks: Sequence[_Masks] = ()

    @classmethod
    def read(
        cls, study: Sequence[Series], plan: StudyPlan, rules: Rules, assignment: RoleAssignment
    ) -> Self:
        """Read the labels drawn on the plan's series. Others are marked skipped in `assignment`."""
        found: dict[Series, list[tuple[LabelObject, list[_Masks]]]] = {}
        for series in (one for one in study if one.label_files):
            if rules.role_of(series) == SKIP:
                assignment.skip(series, "is left out by --role")
                continue
            try:
                files = map(LabelObject.read, series.label_files)
                found[series] = [(one, _on_stations(one, plan.stations, rules)) for one in files]
            except InputError as error:
                assignment.skip(series, f"holds labels, but {error}", is_missed=True)
        try:
            masks = _gathered([pair for own in found.values() for pair in own], plan.stations)
        except InputError as error:
            for series in found:
                assignment.skip(series, f"holds labels, but {error}", is_missed=True)
            return cls(plan)
        for series in found:
            del assignment.reasons[series]
        return cls(plan, masks)

    def names(self, case: PlannedCase) -> list[str]:
        """The structures that were drawn in a case."""
        return sorted({name for masks in self._of(case).values() for name in masks})

    def describe(self, case: PlannedCase) -> str:
        names = self.names(case)
        return f"{case}; labels of {some_of(names)}" if names else str(case)

    def write(self, folder: Path, earlier: Mapping[str, str]) -> dict[str, str]:
        """Write each case's masks, and return their digests by case.

        Masks on disk may have been edited. They stay, unless an `earlier` digest shows that the
        export's have changed.
        """
        digests = dict(earlier)
        for case in filter(self.names, self.plan.cases):
            place = folder / imports.labels_path(case.name)
            with Staging() as staging:
                parts = []
                for name, mask in self._volumes(case):
                    write_volume(place / f"{name}.nii.gz", mask, case.grid, staging.writing)
                    parts.append(voxel_digest(mask, case.grid, name))
                digests[case.name] = digest = key_of(parts)
                kept = imports.labels_in(folder, case.name)
                if kept and earlier.get(case.name, digest) == digest:
                    continue
                if moved := [set_aside(path, folder) for path in kept]:
                    warn(f"The earlier labels of {case.name} are in {moved[0].parent}.")
                staging.publish_all()
            inform(f"case {case.name}: imported the labels of {some_of(self.names(case))}.")
            if len(self._of(case)) < len(case.stations):
                warn(f"case {case.name}: only some stations have labels; the rest is background.")
        return digests

    def _of(self, case: PlannedCase) -> dict[int, _Masks]:
        """The masks of a case's labelled stations, by station index."""
        return {at: own for at, own in enumerate(self.masks) if own and case.place in (None, at)}

    def _volumes(self, case: PlannedCase) -> Iterator[tuple[str, Mask]]:
        assert self.plan.layout
        for name in self.names(case):
            volume = np.zeros(case.grid.shape, bool)
            for place, masks in self._of(case).items():
                station = self.plan.layout.stations[place]
                own = np.zeros(station.grid.shape, bool)
                own.flat[masks.get(name, [])] = True
                if case.place is None:
                    to_own = station.to_own.copy()
                    to_own[:3, 3] = apply_affine(station.to_own, box_start(station.box))
                    volume[station.box] |= resample_labels(own, to_own, box_shape(station.box))
                else:
                    volume = own
            yield name, volume


def resample_labels(labels: Array, to_labels: Array, shape: Shape) -> Array:
    """Resample by nearest neighbour. `to_labels` maps the result's indices to those of `labels`."""
    matrix = to_labels[:3, :3]
    offset = to_labels[:3, 3] + 0.01  # so that rounding noise does not decide between two voxels
    return np.asarray(
        ndimage.affine_transform(labels, matrix, offset, shape, order=0, mode="grid-constant")
    )


def _on_stations(
    labels: LabelObject, stations: Sequence[Acquisition], rules: Rules
) -> list[_Masks]:
    """One file's masks on each station, keyed by the name of the file to write.

    A station gets no masks if the labels refer only to other series.
    """
    if not stations:
        raise InputError("no images are imported with them. Export them with their series.")
    if labels.is_predicted:
        raise InputError("a model of hqrf's made them. 'hqrf adopt' takes masks that you accept.")
    grids = {
        place: station.grid
        for place, station in enumerate(stations)
        if not labels.series_uids
        or any(one.uid.partition(" ")[0] in labels.series_uids for one in station.series.values())
    }
    if not grids:
        raise InputError("they were drawn on another series than those that are imported.")
    wanted = [one for one in labels.structures if not rules.skips_structure(one.name)]
    found: list[_Masks] = [{} for _ in stations]
    placed = replace(labels, structures=wanted).voxels_on(list(grids.values()))
    for place, masks in zip(grids, placed, strict=True):
        if len(grids) == 1 or any(map(len, masks.values())):
            for name, voxels in masks.items():
                file_name = as_file_name(redact(name, *labels.patient), _NAME_LENGTH) or "_"
                gather(found[place], {file_name: voxels}, labels.source)
    return found


def _gathered(
    files: Sequence[tuple[LabelObject, Sequence[_Masks]]], stations: Sequence[Acquisition]
) -> list[_Masks]:
    """The masks of all files on each station. Too large an overlap is refused."""
    gathered: list[_Masks] = [{} for _ in stations] if files else []
    for place, masks in enumerate(gathered):
        for labels, own in files:
            gather(masks, own[place], labels.source)
        overlap = max(labels.overlap for labels, _ in files)
        join_masks(masks.items(), stations[place].grid.shape, f"on {stations[place]}", overlap)
    return gathered
