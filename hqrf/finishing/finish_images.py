"""Finishing one mask in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nibabel.nifti1 import Nifti1Image
from nibabel.spatialimages import SpatialImage

from hqrf.core.classes import Classes, default_name, values_in
from hqrf.core.errors import InputError
from hqrf.core.geometry import PLANES, Geometry
from hqrf.core.parallel import workers
from hqrf.finishing.advice import Advice
from hqrf.finishing.work import Version, checked_slices, find_work, plane_of
from hqrf.io.images.nifti import to_image
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.methods.finishing.drawing import Drawn
from hqrf.methods.finishing.finish import complete
from hqrf.predicting.segment import Segmentation


@dataclass(frozen=True)
class FinishedImage:
    """A finished mask as an `image` on the scan's grid, the names of its values, and `advice`.

    `start` is the mask before any drawing. Unless `start_is_known`, the first given one stood in.
    """

    image: Nifti1Image
    classes: dict[int, str]
    advice: Advice
    start: Nifti1Image
    start_is_known: bool


def finish_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage],
    *,
    before: SpatialImage | FinishedImage | None = None,
    slices: Sequence[int] = (),
    classes: Mapping[int, str] | None = None,
    jobs: int | None = None,
) -> FinishedImage:
    """Keep the slices that are drawn in `mask`, and mend the others from the scan's `images`.

    `before` is what was drawn in: a model's mask, or an earlier result of this function. Without
    it, `mask` must hold the drawn slices alone, or `slices` must name those that are right.
    `classes` names the label values; by default they have the names of `before`.
    """
    scan = scan_from_images(images)
    grid = scan.geometry
    given = labels_from_image(mask, grid).values
    earlier = [before.image, before.start] if isinstance(before, FinishedImage) else [before] * 2
    arrays = [labels_from_image(image, grid).values for image in earlier if image is not None]
    names = {value: default_name(value) for one in (given, *arrays) for value in values_in(one)}
    names |= before.classes if isinstance(before, Segmentation | FinishedImage) else {}
    known = Classes.from_names(classes or names)

    versions = []
    if arrays:
        labels, start = (known.to_indices(array, "`before`") for array in arrays)
        versions = [Version(labels, start)]
        if isinstance(before, FinishedImage):
            versions = [Version(labels, start, _drawn(before, known, grid), before.start_is_known)]
    work = find_work(known.to_indices(given, "the mask"), grid, versions, checked_slices(slices))
    if work is None:
        raise InputError(
            "nothing is drawn in the mask. Give the mask that was corrected as `before`, or name "
            "the slices that are right in `slices`."
        )
    work.check()
    with workers(jobs):
        found = complete(scan.channels, grid.spacing_mm, work.masks, work.drawn)
    return FinishedImage(
        to_image(known.to_values(found.labels), grid),
        known.foreground,
        Advice.of(grid, known.names, work.drawn, found.errors, found.next_slice),
        to_image(known.to_values(work.masks.start), grid),
        work.masks.start_is_known,
    )


def _drawn(earlier: FinishedImage, classes: Classes, grid: Geometry) -> Drawn:
    index, drawn = classes.index_of(), earlier.advice.drawn
    return {
        index[value]: frozenset(plane_of(grid, PLANES.index(one.plane), one.number) for one in own)
        for value, name in earlier.classes.items()
        if index.get(value) and (own := drawn.get(name))
    }
