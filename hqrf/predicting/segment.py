"""One scan through a model: prepare it, predict, return to its own grid, and raise flags."""

from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Image
from nibabel.nifti2 import Nifti2Header, Nifti2Image

from hqrf.core.arrays import Array
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.core.words import suggestion
from hqrf.imaging.preparation import check_growth
from hqrf.imaging.probabilities import Probabilities
from hqrf.io.atomic import Staging
from hqrf.io.images.nifti import output_header, to_image, write_series, write_volume
from hqrf.methods.model import REFINEMENTS, Model
from hqrf.methods.profile import profile_scan
from hqrf.methods.quality import flag_case, unchecked
from hqrf.predicting.outputs import Outputs


class Segmentation(Nifti1Image):
    """A scan's labels, as a nibabel image on the scan's grid, and what the model says of them.

    An image that is derived from this one, as by slicing, is a plain nibabel image, since the
    confidence and flags would not apply to it.
    """

    classes: dict[int, str]
    """The name of each label value, apart from the background's 0."""
    confidence: dict[str, float]
    """By class name: the expected Dice, computed from the probabilities."""
    confidence_by_side: dict[str, dict[str, float]]
    """The same for the ``left`` and ``right`` limb, if the scan was segmented limb by limb."""
    agreement: dict[str, float]
    """By class name: the Dice with the atlases' prior. Empty for a model without atlases."""
    flags: tuple[Flag, ...]
    """Reasons to look at the result before using it."""

    _plain: type[Nifti1Image] = Nifti1Image
    _probabilities: Probabilities
    _geometry: Geometry

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        return cls._plain(*arguments, **keywords) if arguments or keywords else super().__new__(cls)

    @property
    def labels(self) -> Array:
        """The label value of each voxel."""
        return np.asarray(self.dataobj)

    def probabilities(self) -> Nifti1Image:
        """An image with one volume per class: the background, then those of `classes`."""
        return to_image(self._probabilities.to_array(), self._geometry)


class _WideSegmentation(Segmentation, Nifti2Image):
    """For a scan that NIfTI-1 cannot describe."""

    _plain = Nifti2Image


def checked_refine(refine: str | None) -> str | None:
    """Return `refine`, and refuse it unless it is `None` or names a refinement."""
    if refine is not None and refine not in REFINEMENTS:
        raise ConfigError(f"refine cannot be '{refine}'. {suggestion(str(refine), REFINEMENTS)}")
    return refine


def segment(model: Model, scan: Scan, refine: str | None = None) -> Segmentation:
    """Segment a scan; `refine` overrides the model's own choice."""
    check_growth(scan.geometry, model.preparation.spacing_mm)
    image, placement = model.preparation.place(scan)
    prediction = model.forest.predict(image, (refine or model.refine) == "graph")
    del image
    probabilities = placement.put_back(prediction.probabilities)
    labels, names, geometry = probabilities.labels(), model.classes.names, scan.geometry
    confidence = probabilities.expected_dice(labels)
    order = placement.order
    channels, spacing_mm = order.apply(scan.channels), order.of(geometry.spacing_mm)
    profile = profile_scan(
        channels,
        model.channels,
        spacing_mm,
        order.apply(labels),
        len(names),
        model.training.body_in_any_channel,
    )

    found = _as_image(model.classes.to_values(labels), geometry)
    found.classes = model.classes.foreground
    found.confidence = dict(zip(names[1:], confidence, strict=True))
    found.agreement = dict(zip(names[1:], prediction.agreement, strict=False))
    found.confidence_by_side = {
        limb.side: {names[index + 1]: value for index, value in limb.confidence.items()}
        for limb in prediction.limbs
    }
    found.flags = (
        *scan.doubts,
        *prediction.flags,
        *flag_case(
            profile, confidence, model.training, names, prediction.agreement, prediction.limbs
        ),
    )
    found._probabilities, found._geometry = probabilities, geometry
    return found


def checks_off(model: Model) -> dict[str, list[str]]:
    """The classes for which a model cannot raise a flag, by the flag's code."""
    return unchecked(model.training, model.channels, model.classes.names)


def stage_segmentation(
    found: Segmentation, outputs: Outputs, with_probabilities: bool, staging: Staging
) -> None:
    """Stage the files. The mask comes last, so that the others are there when it appears."""
    probabilities, geometry, into = found._probabilities, found._geometry, staging.writing
    if with_probabilities:
        count = len(probabilities.fields) + 1
        write_series(outputs.probabilities, probabilities.volumes(), count, geometry, into)
        write_volume(outputs.uncertainty, probabilities.uncertainty(), geometry, into)
    write_volume(outputs.mask, geometry.to_ras(found.labels), geometry, into)


def _as_image(values: Array, geometry: Geometry) -> Segmentation:
    header = output_header(values, geometry)
    kind = _WideSegmentation if isinstance(header, Nifti2Header) else Segmentation
    found: Segmentation = kind.__new__(kind)
    fill: Any = kind.__init__
    fill(found, geometry.to_stored(values), header.get_best_affine(), header)
    return found
