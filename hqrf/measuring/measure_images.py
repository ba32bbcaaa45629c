"""Volumes and fat fractions of one mask in memory."""

from collections.abc import Mapping
from dataclasses import replace

from nibabel.spatialimages import SpatialImage

from hqrf.core.classes import Classes, default_name, values_in
from hqrf.core.flags import about
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.measuring.columns import Cells
from hqrf.measuring.fat import scan_tissue
from hqrf.measuring.measurer import FatOptions, Measurer
from hqrf.predicting.segment import Segmentation


def measure_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage] | None = None,
    *,
    classes: Mapping[int, str] | None = None,
    erode_mm: float = 0.0,
    fatty_above: float | None = None,
) -> tuple[Cells, ...]:
    """One row per structure, with the columns of `measure` apart from ``case`` and ``source``.

    `images` are the scan's channels by name. `classes` names the label values; a `Segmentation`
    brings its own, and its confidence and flags.
    """
    options = FatOptions(erode_mm, fatty_above)
    scan = scan_from_images(images) if images else None
    labels = labels_from_image(mask, scan.geometry if scan else None)
    found = mask if isinstance(mask, Segmentation) else None
    unnamed = {value: default_name(value) for value in values_in(labels.values)}
    known = Classes.from_names(classes or (found.classes if found else unnamed))
    measurer = Measurer(*scan_tissue(scan), labels.geometry, options)
    options.check_fat(measurer.has_fat)
    # The result of `segment` names its values, so that other `classes` cannot exchange them.
    index = known.index_of(found.classes if found else None)
    indices = known.to_indices(labels.values, "the mask", index)
    rows = []
    for at, region in enumerate(measurer.regions(indices, len(known.names)), start=1):
        row = measurer.row(known.values[at], known.names[at], region)
        flags, confidence = labels.doubts + row.flags, None
        if found:
            merged = [name for value, name in found.classes.items() if index.get(value) == at]
            flags += tuple(flag for name in merged or [""] for flag in about(name, found.flags))
            confidence = found.confidence[merged[0]] if len(merged) == 1 else None
        rows.append(replace(row, flags=flags, confidence=confidence).cells())
    return tuple(rows)
