"""Finishing one mask in memory."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.nifti1 import Nifti1Image
from nibabel.spatialimages import SpatialImage

from hqrf.core.classes import Classes, default_name, values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.parallel import workers
from hqrf.finishing.advice import Advice
from hqrf.finishing.named_slices import SliceNumbers, checked_slices
from hqrf.finishing.strokes import Strokes
from hqrf.finishing.work import Version, find_work, refuse_strokes
from hqrf.io.images.nifti import to_image
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.methods.finishing.evidence import Evidence, SlicePart
from hqrf.predicting.segment import Segmentation
from hqrf.study.events import Part


@dataclass(frozen=True)
class FinishedImage:
    """A finished mask as an `image` on the scan's grid, the names of its values, and `advice`.

    The other fields are for the next round. `start` is the mask before any drawing, or the first
    given mask if `start_is_known` is false. `marks` is not 0 where a person set a voxel, and
    `confirmed` has the parts of slices that are right, by label value.
    """

    image: Nifti1Image
    classes: dict[int, str]
    advice: Advice
    start: Nifti1Image
    start_is_known: bool
    marks: Nifti1Image
    confirmed: Mapping[int, frozenset[Part]]


def finish_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage],
    *,
    before: SpatialImage | FinishedImage | None = None,
    slices: SliceNumbers = (),
    classes: Mapping[int, str] | None = None,
    ignore: int | None = None,
    strokes: bool = False,
    jobs: int | None = None,
) -> FinishedImage:
    """Keep what is drawn in `mask`, and estimate the rest from the scan's `images`.

    `before` is what was drawn in: a model's mask, or an earlier result of this function. Without
    it, `mask` must hold the drawn slices alone, or `slices` must name those that are right.
    `classes` names the label values; by default they have the names of `before`. Voxels with the
    value `ignore` are unknown.

    With `strokes`, the voxels that differ from `before` are strokes, each of which corrects a
    region. Without `before`, 0 is untouched, and a class named ``background`` marks the outside.
    """
    scan, named = scan_from_images(images), checked_slices(slices, strokes)
    grid = scan.geometry
    values = labels_from_image(mask, grid).values
    earlier = [before.image, before.start] if isinstance(before, FinishedImage) else [before] * 2
    arrays = [labels_from_image(image, grid).values for image in earlier if image is not None]
    names = {value: default_name(value) for one in (values, *arrays) for value in values_in(one)}
    names |= before.classes if isinstance(before, Segmentation | FinishedImage) else {}
    known = Classes.from_names(classes or names, ignore)

    base = None
    if arrays:
        labels, start = (known.to_indices(array, "`before`") for array in arrays)
        base = Version.undrawn(labels)
        if isinstance(before, FinishedImage):
            base = Version(labels, start, _evidence(before, known, grid), before.start_is_known)
    given = known.to_indices(values, "the mask")
    outside = (values != 0) & (given == 0)
    work = Strokes.find(given, outside, base) if strokes else find_work(given, grid, base, named)
    if work is None:
        if base is None:
            refuse_strokes(given, scan)
        raise InputError(
            "nothing is drawn in the mask. Give the mask that was corrected as `before`, or name "
            "the slices that are right in `slices`."
        )
    with workers(jobs):
        start, found = work.finish(scan)
    advice = Advice.of(
        grid,
        known.names,
        drawn=found.drawn,
        confirmed=work.evidence.confirmed,
        doubts=work.doubts,
        errors=found.errors,
        next_slice=found.next_slice,
    )
    return FinishedImage(
        to_image(known.to_values(found.labels), grid),
        known.foreground,
        advice,
        to_image(known.to_values(start), grid),
        work.masks.start_is_known,
        to_image(work.evidence.marks, grid),
        {known.values[index]: own for index, own in work.evidence.confirmed.items()},
    )


def _evidence(earlier: FinishedImage, classes: Classes, grid: Geometry) -> Evidence:
    index, marks = classes.index_of(), labels_from_image(earlier.marks, grid).values
    confirmed = {
        index[value]: frozenset(SlicePart(*part) for part in own)
        for value, own in earlier.confirmed.items()
        if index.get(value)
    }
    return Evidence(marks.astype(np.uint8), confirmed)
