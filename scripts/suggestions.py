"""Simulate the labelling loop: scans that `suggest` names against scans drawn at random."""

import argparse
import logging
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

import harness
import numpy as np

import hqrf

ROUNDS = (3, 2)  # scans labelled before there is a model, and after
POOL_SHARE, LARGEST_POOL = 0.8, 40  # `suggest` has no seed, so each seed draws another pool
SMALL_FORESTS = {"trees": 8, "samples": 10_000, "copies": 9, "unlabelled": 0}

Rows = list[dict[str, object]]


def loop(pool: Rows, test: Path, folder: Path, seed: int, at_random: bool) -> Iterator[np.ndarray]:
    """After each round, the mean Dice of each test scan."""
    labelled: list[str] = []
    model = None
    for n in ROUNDS:
        if at_random or model is None:  # the pool is shuffled
            labelled += [str(row["case"]) for row in pool[len(labelled) :][:n]]
        else:
            labelled += suggested(with_labels_of(labelled, pool, folder), model, n)
        cases = with_labels_of(labelled, pool, folder)
        model = hqrf.train(harness.write_config(folder, cases, seed=seed, cascade=SMALL_FORESTS))
        hqrf.predict(model, test, folder / "test", split="test")
        scores = hqrf.evaluate(folder / "test", test, split="test").per_case.values()
        yield np.array([np.nanmean([one["dice"] for one in case.values()]) for case in scores])
    shutil.rmtree(folder)


def suggested(cases: Path, model: Path, n: int) -> list[str]:
    hqrf.predict(model, cases, cases.parent / "masks")
    return list(hqrf.suggest(cases, n, masks=cases.parent / "masks").reasons)


def with_labels_of(labelled: Collection[str], pool: Rows, folder: Path) -> Path:
    rows = [row if row["case"] in labelled else row | {"labels": ""} for row in pool]
    return harness.write_rows(folder / "cases.csv", sorted(rows, key=lambda row: str(row["case"])))


def compare(manifest: Path, folder: Path, seeds: int) -> None:
    rows = harness.read_rows(manifest, "train")
    size = min(round(POOL_SHARE * len(rows)), LARGEST_POOL)
    runs = []
    for seed in range(seeds):
        pool = [rows[at] for at in np.random.default_rng(seed).permutation(len(rows))[:size]]
        runs.append([list(loop(pool, manifest, folder, seed, way)) for way in (False, True)])
    dice = np.array(runs)  # [seed, way, round, case]
    for at, n in enumerate(np.cumsum(ROUNDS)):
        means, worst = dice[:, :, at].mean(axis=2), dice[:, :, at].min(axis=2).mean(axis=0)
        spans = [f"{own.mean():.3f} ({own.min():.3f} to {own.max():.3f})" for own in means.T]
        wins = f"{np.sum(means[:, 0] > means[:, 1])} of {seeds}"
        harness.print_row([manifest.parent.name, f"{n} of {size}", *spans, wins, *worst.tolist()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", default=["chaos", "acdc", "hippocampus"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/suggestions"))
    options = parser.parse_args()
    logging.getLogger("hqrf").setLevel(logging.ERROR)
    harness.print_header(
        *("Data", "Labelled", "Suggested", "Random", "Seeds won"),
        *("Worst case, suggested", "Worst case, random"),
    )
    for manifest in harness.data_sets(options.data, options.names):
        shutil.rmtree(folder := options.output / manifest.parent.name, ignore_errors=True)
        compare(manifest, folder, options.seeds)


if __name__ == "__main__":
    main()
