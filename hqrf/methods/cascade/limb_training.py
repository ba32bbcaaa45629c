"""Training scans that show two limbs become one example for each limb."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hqrf.core.arrays import IGNORE, Array
from hqrf.core.notices import inform
from hqrf.core.parallel import each
from hqrf.imaging.limbs import (
    SIDES,
    Limb,
    LimbSettings,
    Section,
    find_pair,
    find_sections,
    fused_limbs,
    separate_limbs,
    shows_a_pair,
)
from hqrf.imaging.registration.label_summary import foreground
from hqrf.imaging.registration.settings import rounded
from hqrf.io.cache import key_of
from hqrf.methods.cascade.label_statistics import LabelStatistics
from hqrf.methods.cascade.limb_classes import Layout, class_layout, pair_classes, side_of
from hqrf.methods.cascade.limb_model import LimbModel
from hqrf.methods.cascade.training_atlases import CACHE_VERSION
from hqrf.methods.examples import Example, TrainingSet
from hqrf.methods.method import OutOfBag

_WIDTH_QUANTILE = 0.35  # under the median, since two limbs that touch count as one wide part
_IN_LIMBS = 0.3  # the share of the median class that must lie in slices with a pair of limbs
_UNLABELLED = 0.05  # of the other limb's labels: a limb with fewer was not drawn
_BALANCED = 0.25  # the least share on each side of a trunk's class that can be learned in halves


@dataclass(frozen=True)
class LimbSet:
    """The examples that the trees train on, and the training scans that they come from.

    For each example, `sources` has the number of its scan and `sides` its side.
    """

    data: TrainingSet
    model: LimbModel | None
    sources: tuple[int, ...] = ()
    sides: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: TrainingSet) -> "LimbSet":
        """One example for each limb, if the labels lie in pairs of limbs. Else, the scans."""
        n_foreground = len(data.classes) - 1
        outlines = list(each(partial(_Outline.of, n_foreground), data.examples))
        widths, weights = np.hstack([outline.labelled_widths() for outline in outlines])
        if not weights.any():
            return cls(data, None)
        width = np.quantile(widths, _WIDTH_QUANTILE, weights=weights, method="inverted_cdf")
        settings = LimbSettings(rounded(float(width)))
        in_pairs = sum(outline.volumes(settings) for outline in outlines)
        paired = in_pairs / np.maximum(sum(outline.volumes() for outline in outlines), 1)
        if np.median(paired) >= _IN_LIMBS:
            scans = list(each(partial(_Scan.of, settings), outlines, "limbs"))
            pairs = [scan.layouts for scan in scans if scan.is_pair]
            if pairs and not _has_lopsided_trunk_class(pairs, paired):
                classes = pair_classes(pairs)
                if _are_alike(*classes.values()):
                    return cls._of_pairs(data, scans, LimbModel(settings, classes, True))
        if 2 * sum(shows_a_pair(one.sections, settings) for one in outlines) >= len(outlines):
            return cls(data, None)  # the trees train and predict on such scans whole
        same = tuple(range(1, n_foreground + 1))
        return cls(data, LimbModel(settings, dict.fromkeys(SIDES, same), learned_pairs=False))

    @classmethod
    def _of_pairs(cls, data: TrainingSet, scans: Sequence["_Scan"], model: LimbModel) -> "LimbSet":
        pairs = [scan.layouts for scan in scans if scan.is_pair]
        limbs = [(n, limb) for n, scan in enumerate(scans) for limb in scan.labelled_limbs(pairs)]
        tasks = [(data.examples[number], limb) for number, limb in limbs]
        examples = tuple(each(partial(_limb_example, model), tasks))
        classes = model.tree_classes(data.classes)
        inform(f"learning from {len(limbs)} limbs, each alone: {', '.join(classes[1:])}")
        return cls(
            replace(data, examples=examples, classes=classes),
            model,
            tuple(number for number, _ in limbs),
            tuple(limb.side for _, limb in limbs),
        )

    def statistics(self) -> LabelStatistics:
        return LabelStatistics.of(self.data, are_limbs=bool(self.sources))

    def by_scan(self, found: OutOfBag, n_scans: int) -> OutOfBag:
        """The limbs' results for whole scans. Confidence and agreement are the worse limb's."""
        if self.model is None or not self.sources:
            return found
        shape = n_scans, self.model.n_foreground + 1
        labelled, predicted, shared = np.zeros((3, *shape))
        confidence, agreement = np.full((2, *shape), np.nan)
        for row in range(len(found.dice)):
            at = self.sources[row], list(self.model.classes[self.sides[row]])
            example = self.data.examples[row]
            sizes = np.bincount(example.labels().ravel(), minlength=IGNORE)
            for index, known in example.confirmed_labels():
                sizes[index] = np.count_nonzero(known == index)
            sizes = sizes[1 : 1 + len(at[1])]
            found_sizes = sizes * (1 + np.nan_to_num(found.volume_error[row]))
            labelled[at] += sizes
            predicted[at] += found_sizes
            shared[at] += np.nan_to_num(found.dice[row]) * (sizes + found_sizes)
            confidence[at] = np.fmin(confidence[at], found.confidence[row])
            agreement[at] = np.fmin(agreement[at], found.agreement[row])
        labelled[labelled == 0] = np.nan
        tables = shared / (labelled + predicted), predicted / labelled - 1, confidence, agreement
        return OutOfBag(*(table[:, 1:] for table in tables))


@dataclass(frozen=True)
class _Outline:
    """A scan's sections, slice by slice, and for each the labelled voxels of every class."""

    example: Example
    sections: list[list[Section]]
    counts: dict[tuple[int, Section], Array]
    n_foreground: int

    @classmethod
    def of(cls, n_foreground: int, example: Example) -> "_Outline":
        sections, labels = find_sections(example.image(), LimbSettings()), example.labels()
        counts = {}
        for z in np.flatnonzero(foreground(labels).any(axis=(0, 1))).tolist():
            for section in sections[z]:
                low, high = (round(mm / example.spacing_mm[0]) for mm in section.cuts_mm)
                own = np.bincount(labels[low:high, :, z].ravel(), minlength=n_foreground + 1)
                counts[z, section] = own[1 : n_foreground + 1]
        return cls(example, sections, counts, n_foreground)

    def labelled_widths(self) -> Array:
        """The sections' widths, and their labelled voxels."""
        found = [(section.width_mm, own.sum()) for (_, section), own in self.counts.items()]
        return np.reshape(found, (-1, 2)).T

    def volumes(self, settings: LimbSettings | None = None) -> Array:
        """Each class's voxels; with `settings`, only those in a pair of limbs."""
        total = np.zeros(self.n_foreground)
        for (z, section), own in self.counts.items():
            if settings is None or section in find_pair(self.sections[z], settings):
                total += own
        return total


@dataclass(frozen=True)
class _Scan:
    """A scan's two limbs with their layouts. Unless it `is_pair`, its one limb as both sides."""

    limbs: tuple[Limb, ...]
    layouts: dict[str, Layout]
    is_pair: bool

    @classmethod
    def of(cls, settings: LimbSettings, outline: _Outline) -> "_Scan":
        image, labels = outline.example.image(), outline.example.labels()
        pair = separate_limbs(image, outline.sections, settings)
        pair = pair or fused_limbs(image, outline.sections, settings)
        limbs = pair or tuple(Limb.whole(side, image.shape) for side in SIDES)
        layouts = {
            limb.side: class_layout(
                limb.cut_image(image), limb.cut_labels(labels, 0), outline.n_foreground, settings
            )
            for limb in limbs
        }
        return cls(limbs, layouts, bool(pair))

    def labelled_limbs(self, pairs: Sequence[dict[str, Layout]]) -> list[Limb]:
        """The limbs to train on. An unlabelled limb beside a labelled one is left out."""
        sizes = {side: np.nansum(layout[:, 0]) for side, layout in self.layouts.items()}
        if not self.is_pair:
            side = side_of(self.layouts, pairs) if any(sizes.values()) else SIDES[0]
            return [limb for limb in self.limbs if limb.side == side]
        return [
            limb for limb in self.limbs if sizes[limb.side] >= _UNLABELLED * max(sizes.values())
        ]


def _are_alike(right: Sequence[int], left: Sequence[int]) -> bool:
    """False if both parts have classes but none in common, and so are not mirror images."""
    return any(map(min, right, left)) or not (any(right) and any(left))


def _has_lopsided_trunk_class(pairs: Sequence[dict[str, Layout]], paired: Array) -> bool:
    """Whether a class outside the limbs, such as the liver, would be cut into unlike parts."""
    right, left = (np.nansum([pair[side][:, 0] for pair in pairs], axis=0) for side in SIDES)
    lesser = np.minimum(right, left) / np.maximum(right + left, 1e-9)
    return bool(((paired < _UNLABELLED) & (lesser > _UNLABELLED) & (lesser < _BALANCED)).any())


def _limb_example(model: LimbModel, task: tuple[Example, Limb]) -> Example:
    scan, limb = task
    own = model.classes[limb.side]
    to_trees = np.zeros(IGNORE + 1, np.uint8)
    to_trees[list(own)] = range(1, len(own) + 1)
    to_trees[[0, IGNORE]] = 0, IGNORE
    keys = {
        side: key_of(scan.key, side, model.classes[side], model.settings, CACHE_VERSION)
        for side in SIDES
    }
    key = keys.pop(limb.side)
    (other,) = keys.values()
    scan.cache.get(f"{key}-image", lambda: limb.cut_image(scan.image()).channels)
    labels = scan.cache.get(f"{key}-labels", lambda: to_trees[limb.cut_labels(scan.labels())])
    undrawn = frozenset(k for k, index in enumerate(own, 1) if not index or index in scan.undrawn)
    name = f"{scan.name} ({limb.side})"
    for part in {part for _, part in (*scan.confirmed, *scan.drawn)}:
        scan.cache.save(f"{key}-{part}", limb.cut_labels(scan.cache.load(part), np.inf))
    confirmed, drawn = (
        tuple((k, f"{key}-{parts[index]}") for k, index in enumerate(own, 1) if index in parts)
        for parts in (dict(scan.confirmed), dict(scan.drawn))
    )
    return replace(
        scan,
        name=name,
        shape=labels.shape,
        key=key,
        undrawn=undrawn,
        other_limb=other,
        confirmed=confirmed,
        drawn=drawn,
    )
