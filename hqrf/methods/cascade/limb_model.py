"""Split a scan into limbs, and merge their results."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Shape
from hqrf.core.flags import Flag
from hqrf.core.records import Record, require
from hqrf.imaging.boxes import box_start, enclosing
from hqrf.imaging.image import Image
from hqrf.imaging.limbs import (
    SIDES,
    Limb,
    LimbSettings,
    find_sections,
    fused_limbs,
    separate_limbs,
)
from hqrf.imaging.probabilities import EMPTY_FIELD, Field, Probabilities
from hqrf.methods.method import Prediction
from hqrf.methods.quality import Scores


@dataclass(frozen=True)
class LimbModel:
    """The trees know one limb, and see a left one as its mirror image.

    ``classes[side]`` has, for each of the trees' foreground classes, the index of the model's class
    on that side, or 0 if it has none there. If no training scan showed a pair, `learned_pairs` is
    false: the trees then know a limb of unknown side, or a trunk.
    """

    settings: LimbSettings
    classes: dict[str, tuple[int, ...]]
    learned_pairs: bool

    @property
    def n_foreground(self) -> int:
        """The number of the model's classes, of which the trees may know fewer."""
        return max(max(own) for own in self.classes.values())

    def tree_classes(self, names: Sequence[str]) -> tuple[str, ...]:
        """The names of the trees' classes, from the model's. Both start with the background."""
        pairs = zip(*self.classes.values(), strict=True)
        joined = (" and ".join(names[at] for at in dict.fromkeys(pair) if at) for pair in pairs)
        return (names[0], *joined)

    def find_limbs(self, image: Image, cost: Callable[[Image], float]) -> tuple[Limb, ...]:
        """The limbs to segment, or none if the scan is to be taken whole.

        If the body's outline is ambiguous, the `cost` of registering the atlases decides.
        """

        def mean_cost(limbs: Sequence[Limb]) -> float:
            return float(np.mean([cost(limb.cut_image(image)) for limb in limbs]))

        sections = find_sections(image, self.settings)
        limbs = separate_limbs(image, sections, self.settings)
        if self.learned_pairs and not limbs:
            options = [fused_limbs(image, sections, self.settings)]
            options += [(Limb.whole(side, image.shape),) for side in SIDES]
            limbs = min(filter(None, options), key=mean_cost)
        elif limbs and not self.learned_pairs:
            costs = [mean_cost(own) for own in (limbs, [limb.flipped() for limb in limbs])]
            if min(costs) > self.settings.pair_slack * cost(image):
                return ()
            limbs = limbs if costs[0] <= costs[1] else tuple(limb.flipped() for limb in limbs)
        return tuple(limb for limb in limbs if any(self.classes[limb.side])) or limbs

    def merge(
        self, limbs: Sequence[Limb], results: Sequence[Prediction], shape: Shape
    ) -> Prediction:
        """The model's classes on the scan's grid, from the trees' classes in each limb."""
        parts: list[list[Field]] = [[] for _ in range(self.n_foreground + 1)]
        for limb, found in zip(limbs, results, strict=True):
            fields = limb.paste(found.probabilities, shape).fields
            for index, field in zip(self.classes[limb.side], fields, strict=True):
                parts[index].append(field)
        scores = tuple(map(self._scores, limbs, results))
        agreement = tuple(
            min(own.agreement.get(index, 1.0) for own in scores)
            for index in range(self.n_foreground if results[0].agreement else 0)
        )
        merged = Probabilities.of([_highest(fields) for fields in parts[1:]], shape)
        usual = sum(map(any, self.classes.values())) if self.learned_pairs else 1
        flags = () if len(limbs) == usual else (Flag.of("unusual_limb_count"),)
        return Prediction(merged, agreement, scores, flags)

    def _scores(self, limb: Limb, found: Prediction) -> Scores:
        def by_class(values: Sequence[float]) -> dict[int, float]:
            pairs = zip(self.classes[limb.side], values, strict=False)
            return {index - 1: value for index, value in pairs if index}

        confidence = found.probabilities.expected_dice(found.probabilities.labels())
        return Scores(by_class(confidence), by_class(found.agreement), limb.side)

    def to_record(self) -> Record:
        classes = {side: list(own) for side, own in self.classes.items()}
        return {"settings": asdict(self.settings), "learned_pairs": self.learned_pairs, **classes}

    @classmethod
    def from_record(cls, record: Record, n_classes: int) -> "LimbModel":
        """`n_classes` counts the background."""
        right, left = (tuple(records.values(record, side, int)) for side in SIDES)
        require(len(right) == len(left), "as many classes for each limb")
        require(all(map(max, right, left)), "each of the trees' classes on some limb")
        require({0, *right, *left} == set(range(n_classes)), "each class on some limb")
        learned_pairs = records.value(record, "learned_pairs", bool)
        same = tuple(range(1, n_classes))
        require(learned_pairs or right == left == same, "the model's own classes for one limb")
        settings = records.constants(record, "settings", LimbSettings)
        return cls(settings, dict(zip(SIDES, (right, left), strict=True)), learned_pairs)


def _highest(fields: Sequence[Field]) -> Field:
    box = enclosing(field.box for field in fields)
    values = EMPTY_FIELD.within(box)
    for field in fields:
        np.maximum(values, field.within(box), out=values)
    return Field(values, box_start(box))
