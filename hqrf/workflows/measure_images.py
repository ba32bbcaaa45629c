"""Volumes and fat fractions of one mask in memory."""

from collections.abc import Mapping

from nibabel.spatialimages import SpatialImage

from hqrf.core.classes import Classes, default_name, values_in
from hqrf.core.flags import about
from hqrf.io.images.volumes import labels_from_image, scan_from_images
from hqrf.pipeline.predicting.segment import Segmentation
from hqrf.pipeline.tables.measuring import Contents, Gauge, Recipe, Row, judgement


def measure_images(
    mask: SpatialImage,
    images: Mapping[str, SpatialImage] | None = None,
    *,
    classes: Mapping[int, str] | None = None,
    erode_mm: float = 0.0,
    fatty_above: float | None = None,
) -> tuple[Row, ...]:
    """One row per structure, with the columns of `measure` apart from ``case`` and ``source``.

    `images` are the scan's channels by name. `classes` names the label values; a `Segmentation`
    brings its own, and its confidence and flags.
    """
    recipe = Recipe(erode_mm, fatty_above)
    scan = scan_from_images(images) if images else None
    labels = labels_from_image(mask, scan.geometry if scan else None)
    judged = mask if isinstance(mask, Segmentation) else None
    unnamed = {value: default_name(value) for value in values_in(labels.values)}
    known = Classes.from_names(classes or (judged.classes if judged else unnamed))
    contents = Contents.of(scan) if scan else Contents()
    recipe.check_fat(contents.has_fat)
    # The result of `segment` names its values, so that other `classes` cannot exchange them.
    index = known.index_of(judged.classes if judged else None)
    indices = known.to_indices(labels.values, "the mask", index)
    gauge = Gauge(contents, labels.geometry, recipe)
    said, confidence = (judged.flags, judged.confidence) if judged else ((), {})
    places = {name: index.get(value) for value, name in (judged.classes if judged else {}).items()}
    rows = []
    for at, structure in enumerate(map(gauge.measure, gauge.regions(indices, len(known.names))), 1):
        own = [name for name, place in places.items() if place == at]
        flags = [flag for name in own or [""] for flag in about(name, said)]
        rows.append(
            {
                "label": known.values[at],
                "name": known.names[at],
                **gauge.figures(structure),
                **judgement(
                    confidence[own[0]] if len(own) == 1 else None,
                    (*labels.doubts, *gauge.doubts(structure), *flags),
                ),
                **gauge.further_figures(structure),
            }
        )
    return tuple(rows)
