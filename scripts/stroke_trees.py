"""Make the trees that `hqrf.methods.strokes` ships, from synthetic scans alone. Runs are seeded."""

import argparse
from pathlib import Path

import numpy as np
from simulated_users import HABITS, Corrector, Scribbler
from synthetic_scans import make_scan, wrong_mask

from hqrf.core.arrays import IGNORE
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
TREE_SIZE = TreeSize(depth=4, penalty=0.02, inputs=16, squared=4, fitted=3000)


class Examples:
    """Pixels from which one booster learns."""

    def __init__(self):
        self.parts = []

    def add(self, table, truth, interest, count, weight, rng):
        """Draw about `count` pixels by their `interest`, and weigh them to stand for all."""
        chances = np.minimum(interest * count / interest.sum(), 1)
        drawn = rng.random(truth.size) < chances
        self.parts.append((table[:, drawn], truth[drawn], weight / chances[drawn]))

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
    """Correct one scan, and keep what each stage was asked. A stage without trees is told."""
    scan = make_scan(rng, (0.45, 0.25, 0.25, 0.05))
    mask, user = wrong_mask(rng, scan), Corrector(scan.labels, rng)
    tried = np.zeros(mask.shape, bool)
    channels, spacing = np.moveaxis(scan.channels, 1, 3), (1.0, 1.0, scan.thickness)

    def judge(question):
        truth = (scan.labels[question.place] == index)[question.wanted]
        booster = boosters.get(question.stage)
        if booster is None:
            scores, interest = 6 * truth.astype(np.float32) - 3, 1 + 3.0 * truth
        else:
            scores = shipped.log_odds(booster, question.table)
            interest = doubt(scores, truth)
        weight = 1 / np.sqrt(scan.radius * np.sqrt(truth.size + 200))
        examples[question.stage].add(question.table, truth, interest, 70, weight, rng)
        return scores

    for _ in range(strokes):
        if not (found := user.next_stroke(mask, tried, rng.choice(HABITS, p=[0.5, 0.2, 0.2, 0.1]))):
            return
        z, line, index = found
        stroke = np.zeros_like(tried)
        stroke[z] = line
        labels, turned, fixed = (np.moveaxis(one, 0, 2) for one in (mask, stroke, tried))
        mask = np.moveaxis(
            spread_stroke(channels, spacing, labels, turned, index, fixed, judge), 2, 0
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


def label_scan(rng, boosters, examples):
    """Label a few slices of one scan from scribbles, and keep what the first new stage is asked."""
    scan = make_scan(rng, (0.55, 0.08, 0.17, 0.2))
    user = Scribbler(rng, is_hasty=rng.random() < (0.7 if scan.kind == "tissues" else 0.15))
    filled = np.flatnonzero(scan.labels.any(axis=(1, 2)))
    numbers = filled[rng.integers(len(filled)) // 2 :: rng.choice([1, 1, 3])][
        : rng.choice([1, 3, 4])
    ]
    marks = np.full_like(scan.labels, IGNORE)
    marks[numbers] = [user.scribble(scan.labels[z]) for z in numbers]
    truths = scan.labels[numbers]

    def judge(question):
        if question.stage < len(boosters):
            return shipped.log_odds(boosters[question.stage], question.table)
        regions = truths[question.place] == question.classes[:, None, None]
        apart = np.abs([signed_distance(region) for region in regions])[question.wanted]
        if apart.size:
            weight = 1 / (regions[1:].sum() / len(regions) + 200) ** 0.5 / len(regions) ** 0.5
            truth = regions[question.wanted]
            examples.add(question.table, truth, 1 / (apart + 2) + 0.05, 450, weight, rng)
        return None

    channels, spacing = np.moveaxis(scan.channels, 1, 3), (1.0, 1.0, scan.thickness)
    marks = np.moveaxis(marks, 0, 2)
    if scribbled_slices(marks, spacing) == {2: numbers.tolist()}:
        label_scribbles(channels, spacing, marks, judge)


def scribble_boosters(scans, trees):
    """Each stage learns on new scans, from the estimates of the stages before it."""
    rng, boosters = np.random.default_rng(0), []
    for _ in N_FEATURES:
        examples = Examples()
        for _ in range(scans):
            label_scan(rng, boosters, examples)
        boosters.append(examples.fit(trees, rng))
    return boosters


def main():
    makers = {"strokes": stroke_boosters, "scribbles": scribble_boosters}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(makers)}; by default all")
    parser.add_argument("--scans", type=int, default=600)
    parser.add_argument("--trees", type=int, default=60)
    parser.add_argument("--output", type=Path, default=ASSETS)
    options = parser.parse_args()
    for name in options.names or makers:
        boosters = makers[name](options.scans, options.trees)
        (options.output / f"{name}.json").write_text(shipped.encode(boosters))


if __name__ == "__main__":
    main()
