"""Volumes and fat fractions of one mask in memory."""

from collections.abc import Mapping

from nibabel.spatialimages import SpatialImage

from hqrf.core.classes import Classes, default_name, values_in
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.pipeline.measuring import Contents, Row, check_erosion, figures, judgement
from hqrf.pipeline.segment import Segmentation


def measure_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage] | None = None,
    *,
    classes: Mapping[int, str] | None = None,
    erode_mm: float = 0.0,
) -> tuple[Row, ...]:
    """One row per structure, with the columns of `measure` apart from ``case`` and ``source``.

    `images` are the scan's channels by name. `classes` names the label values; a `Segmentation`
    brings its own, and its confidence and flags.
    """
    check_erosion(erode_mm)
    scan = scan_from_images(images) if images else None
    labels = labels_from_image(mask, scan.geometry if scan else None)
    judged = mask if isinstance(mask, Segmentation) else None
    unnamed = {value: default_name(value) for value in values_in(labels.values)}
    known = Classes.from_names(classes or (judged.classes if judged else unnamed))
    contents = Contents.of(scan) if scan else Contents()
    # The result of `segment` names its values, so that other `classes` cannot exchange them.
    index = known.index_of(judged.classes if judged else None)
    indices = known.to_indices(labels.values, "the mask", index)
    measured = contents.measure(indices, len(known.names), labels.geometry, erode_mm)
    averaged = list(images or ()) if contents.fractions is None else None
    said, confidence = (judged.flags, judged.confidence) if judged else ((), {})
    pairs = [
        (index.get(v), confidence[name]) for v, name in (judged.classes if judged else {}).items()
    ]
    rows = []
    for at, (structure, doubts) in enumerate(measured, 1):
        own = [value for place, value in pairs if place == at]
        rows.append(
            {
                "label": known.values[at],
                "name": known.names[at],
                **figures(structure, labels.geometry, averaged),
                **judgement(own[0] if len(own) == 1 else None, (*labels.doubts, *doubts, *said)),
            }
        )
    return tuple(rows)
