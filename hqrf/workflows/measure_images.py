"""Volumes and fat fractions of one mask in memory."""

from collections.abc import Mapping

from nibabel.spatialimages import SpatialImage

from hqrf.analysis.measurements import measure_structures
from hqrf.core.arrays import Floats
from hqrf.core.classes import Classes, default_name, values_in
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.pipeline.measuring import Row, check_erosion, contents, figures, judgement
from hqrf.pipeline.segment import Segmentation


def measure_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage] | None = None,
    *,
    classes: Mapping[int, str] | None = None,
    erode_mm: float = 0.0,
) -> tuple[Row, ...]:
    """One row per structure, with the columns of `measure` apart from ``case``.

    `images` are the scan's channels by name. `classes` names the label values; a `Segmentation`
    brings its own, and its confidence and flags.
    """
    check_erosion(erode_mm)
    scan = scan_from_images(images) if images else None
    labels = labels_from_image(mask, scan.geometry if scan else None)
    judged = mask if isinstance(mask, Segmentation) else None
    unnamed = {value: default_name(value) for value in values_in(labels.values)}
    known = Classes.from_names(classes or (judged.classes if judged else unnamed))
    nothing: tuple[None, list[Floats]] = None, []
    fractions, channels = contents(scan) if scan else nothing
    structures = measure_structures(
        known.to_indices(labels.values, "the mask"),
        len(known.names),
        labels.geometry.spacing_mm,
        fat_fraction=fractions,
        channels=channels,
        erode_mm=erode_mm,
    )
    averaged = list(images or ()) if fractions is None else None
    return tuple(
        {
            "label": label,
            "name": name,
            **figures(structure, labels.geometry, averaged),
            **(judgement(judged.confidence.get(name), judged.flags) if judged else {}),
        }
        for (label, name), structure in zip(known.foreground.items(), structures, strict=True)
    )
