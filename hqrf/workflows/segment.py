"""One scan through a model, and back onto the scan's own grid."""

from dataclasses import dataclass

from hqrf.arrays import Floats, Labels
from hqrf.features.belief import Belief
from hqrf.features.working import resize_belief
from hqrf.io.volumes import Scan
from hqrf.methods.model import Model


@dataclass(frozen=True)
class Segmentation:
    """Class indices, and for each foreground class the Dice that its probabilities promise."""

    labels: Labels
    confidence: dict[str, float]
    belief: Belief

    def probabilities(self) -> Floats:
        """``[class, x, y, z]``, the background first."""
        return self.belief.probabilities()


def segment(model: Model, scan: Scan, refine: str | None = None) -> Segmentation:
    """Segment a scan; `refine` overrides the model's own choice."""
    geometry = scan.geometry
    image = model.preparation.apply(scan.channels, geometry.spacing_mm, geometry.source)
    belief = model.forest.predict(image, (refine or model.refine) == "graph")
    del image
    belief = resize_belief(belief, geometry.shape)
    labels = belief.labels()
    confidence = dict(zip(model.classes.names[1:], belief.expected_dice(labels), strict=True))
    return Segmentation(labels, confidence, belief)
