"""Make the trees that `hqrf.methods.strokes` ships, from synthetic scans alone. Runs are seeded."""

import argparse
from pathlib import Path

import numpy as np
from simulated_users import HABITS, Corrector, Scribbler
from synthetic_scans import make_scan, wrong_mask

from hqrf.forest.boosting import Boosting, Samples, boost
from hqrf.forest.grower import TreeSize
from hqrf.forest.quantised import Quantised
from hqrf.methods.strokes import shipped
from hqrf.methods.strokes.maps import signed_distance
from hqrf.methods.strokes.recognising import scribbled_slices
from hqrf.methods.strokes.scribble_features import N_FEATURES
from hqrf.methods.strokes.scribbles import label_scribbles
from hqrf.methods.strokes.spreading import Stage, spread_stroke

ASSETS = Path(shipped.__file__).parent / "assets"
TREES = 40
TREE_SIZE = TreeSize(depth=5, penalty=0.015, inputs=26, squared=5, fitted=4000)
STRUCTURE_WEIGHT = 1.35  # a missed voxel costs more Dice than a false one


class Examples:
    """Pixels from which one booster learns."""

    def __init__(self):
        self.parts = []

    def add(self, table, truth, interest, count, weight, rng):
        """Draw about `count` pixels by their `interest`, and weigh them to stand for all."""
        chances = np.minimum(interest * count / interest.sum(), 1)
        drawn = rng.random(truth.size) < chances
        self.parts.append((table[:, drawn], truth[drawn], (weight / chances)[drawn]))

    def fit(self, trees, rng):
        tables, truths, weights = zip(*self.parts, strict=True)
        shares, weights = (np.concatenate(one, dtype=np.float32) for one in (truths, weights))
        samples = Samples(
            Quantised.of([np.hstack(tables)]),
            shares,
            weights / weights.mean(),
            log_odds=np.zeros_like(shares),
            classes=np.zeros(shares.size, np.uint8),
        )
        (booster,) = boost(samples, Boosting(trees, TREE_SIZE, np.ones(len(tables[0]))), rng)
        return booster


def doubt(scores, truth):
    """Pixels that the trees get wrong, or are unsure of, are the most worth drawing."""
    return 0.03 + np.abs(truth - 1 / (1 + np.exp(-scores))) + 0.3 * (np.abs(scores) < 2)


def correct_scan(rng, boosters, examples, strokes=12):
    """Correct one scan, and keep each stage's examples. Stages without trees get the truth."""
    scan = make_scan(rng, (0.45, 0.27, 0.25, 0.03))
    mask, user = wrong_mask(rng, scan), Corrector(scan.labels, rng)
    tried = np.zeros(mask.shape, bool)
    channels, spacing = np.moveaxis(scan.channels, 1, 3), (1.0, 1.0, scan.thickness)

    def classify(candidates):
        truth = (scan.labels[candidates.place] == index)[candidates.wanted]
        booster = boosters.get(candidates.stage)
        if booster is None:
            scores, interest = 6 * truth.astype(np.float32) - 3, 1 + 3.0 * truth
        else:
            scores = shipped.log_odds(booster, candidates.table)
            interest = doubt(scores, truth)
        weight = 1 / np.sqrt(scan.radius * np.sqrt(truth.size + 200))
        weight *= np.where(scan.labels[candidates.place][candidates.wanted], STRUCTURE_WEIGHT, 1)
        examples[candidates.stage].add(candidates.table, truth, interest, 70, weight, rng)
        return scores

    for _ in range(strokes):
        if not (found := user.next_stroke(mask, tried, rng.choice(HABITS, p=[0.5, 0.2, 0.2, 0.1]))):
            return
        z, line, index = found
        stroke = np.zeros_like(tried)
        stroke[z] = line
        labels, turned, fixed = (np.moveaxis(one, 0, 2) for one in (mask, stroke, tried))
        mask = np.moveaxis(
            spread_stroke(channels, spacing, labels, turned, index, fixed, classify), 2, 0
        )
        tried |= stroke


def stroke_boosters(scans, trees):
    """Each round learns from the masks that the trees of the last round leave."""
    rng, boosters = np.random.default_rng(0), {}
    for count, size in ((scans // 10, trees // 3), (scans // 5, trees // 2), (scans, trees)):
        examples = {stage: Examples() for stage in Stage}
        for _ in range(count):
            correct_scan(rng, boosters, examples)
        boosters = {stage: examples[stage].fit(size, rng) for stage in Stage}
    return list(boosters.values())


def scribbled_scan(rng):
    """The channels, spacing, scribbles and true labels of a few slices of a scan."""
    scan = make_scan(rng, (0.58, 0.08, 0.14, 0.2))
    user = Scribbler(rng, is_hasty=rng.random() < (0.7 if scan.kind == "tissues" else 0.15))
    filled = np.flatnonzero(scan.labels.any(axis=(1, 2)))
    numbers = filled[rng.integers(len(filled)) // 2 :: rng.choice([1, 1, 3])][
        : rng.choice([1, 1, 3])
    ]
    marks = np.stack([user.scribble(scan.labels[z]) for z in numbers], axis=2)
    spacing = (1.0, 1.0, scan.thickness)
    if scribbled_slices(marks, spacing) != {2: list(range(len(numbers)))}:
        return scribbled_scan(rng)
    return np.moveaxis(scan.channels[:, numbers], 1, 3), spacing, marks, scan.labels[numbers]


def label_scan(scribbled, rng, boosters, examples):
    """Label a scan from its scribbles, and keep examples for the first stage without trees."""
    channels, spacing, marks, truths = scribbled

    def classify(candidates):
        if candidates.stage < len(boosters):
            return shipped.log_odds(boosters[candidates.stage], candidates.table)
        regions = truths[candidates.place] == candidates.classes[:, None, None]
        apart = np.abs([signed_distance(region) for region in regions])[candidates.wanted]
        if apart.size:
            weight = 1 / (regions[1:].sum() / len(regions) + 200) ** 0.5 / len(regions) ** 0.5
            truth = regions[candidates.wanted]
            examples.add(candidates.table, truth, 1 / (apart + 2) + 0.05, 450, weight, rng)
        return None

    label_scribbles(channels, spacing, marks, classify)


def scribble_boosters(scans, trees):
    """Each stage learns from the estimates of the stages before it."""
    rng, boosters = np.random.default_rng(0), []
    scribbled = [scribbled_scan(rng) for _ in range(scans)]
    for _ in N_FEATURES:
        examples = Examples()
        for one in scribbled:
            label_scan(one, rng, boosters, examples)
        boosters.append(examples.fit(trees, rng))
    return boosters


def main():
    makers = {"strokes": (stroke_boosters, 600), "scribbles": (scribble_boosters, 450)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(makers)}; by default all")
    parser.add_argument("--output", type=Path, default=ASSETS)
    options = parser.parse_args()
    for name in options.names or makers:
        make, scans = makers[name]
        boosters = make(scans, TREES)
        (options.output / f"{name}.json").write_text(shipped.encode(boosters))


if __name__ == "__main__":
    main()
