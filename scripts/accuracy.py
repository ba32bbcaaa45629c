"""Accuracy on held-out scans with the default settings, on every data set in a folder."""

import argparse
import csv
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import harness
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import hqrf
from hqrf.methods.model import Model, read_model

FEW = 3  # a set of so many scans is scored leaving one out
FAILED, GOOD = 0.7, 0.85  # a structure's Dice
THREE_SCANS = {"chaos": (0, 1, 2), "acdc": (2, 9, 19)}  # their places among the training scans
OBLIQUE = "acdc"
OUTLINE_FLAGS = (
    "low_agreement",
    "low_confidence",
    "unusual_volume",
    "missing_structure",
    "cut_off",
    "unusual_intensity",
)
NORMAL, SCATTER_DEGREES = (0.6, -0.7, 0.35), 15  # of a short-axis stack

Rows = list[dict[str, object]]


@dataclass(frozen=True)
class Scores:
    """Tables ``[case, class]``."""

    dice: np.ndarray
    volume_error: np.ndarray
    flagged: np.ndarray


@dataclass(frozen=True)
class Result:
    """`forecast` is what `check` expects of the training's time and memory, over what it took.

    `by_limb` holds the test scores of each side, if the model segments limb by limb.
    `fat_errors` are those of ``fat_fraction_core`` on each side, if there are fat and water.
    """

    training: harness.Cost
    forecast: str
    out_of_bag: Scores | None
    test: Scores | None = None
    by_limb: Scores | None = None
    fat_errors: Sequence[float] = ()
    seconds_per_scan: float | None = None


def tilted(rows: Rows, folder: Path) -> Rows:
    """The same voxels, with the affines of double-oblique stacks."""
    rng, found = np.random.default_rng(0), []
    for row in rows:
        aside = np.cross(NORMAL, rng.normal(size=3))
        tilt = Rotation.from_rotvec(SCATTER_DEGREES * aside / np.linalg.norm(aside), degrees=True)
        normal = tilt.apply(NORMAL) / np.linalg.norm(NORMAL)
        across = np.cross((0, 0, 1), normal) / np.hypot(*normal[:2])
        turn = nibabel.affines.from_matvec(np.array([across, np.cross(normal, across), normal]).T)
        copies = {k: folder / f"{row['case']}-{k}.nii" for k in row if isinstance(row[k], Path)}
        for key, path in copies.items():
            image = nibabel.load(row[key])
            folder.mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(np.asarray(image.dataobj), turn @ image.affine), path)
        found.append(row | copies)
    return found


def studies(data: Path, names: Sequence[str], output: Path) -> Iterator[tuple[str, list[Rows]]]:
    """Each study's name, and the rows of each training that it takes."""
    for manifest in harness.data_sets(data):
        name, rows = manifest.parent.name, harness.read_rows(manifest)
        found = {name: [rows]}
        if len(rows) == FEW:
            found[name] = [
                [row | {"split": "test" if row is out else "train"} for row in rows] for out in rows
            ]
        if name in THREE_SCANS:
            few = [harness.read_rows(manifest, "train")[at] for at in THREE_SCANS[name]]
            found[f"{name}-three"] = [few + harness.read_rows(manifest, "test")]
            others = [row for row in harness.read_rows(manifest, "train") if row not in few]
            unlabelled = [row | {"labels": ""} for row in others]
            found[f"{name}-three-unlabelled"] = [found[f"{name}-three"][0] + unlabelled]
        if name == OBLIQUE:
            found[f"{name}-oblique"] = [tilted(rows, output.absolute() / "oblique-scans")]
        levels = [Path(str(row["labels"])).with_name("levels.nii.gz") for row in rows]
        if all(path.exists() for path in levels):
            found[f"{name}-levels"] = [
                [r | {"labels": p} for r, p in zip(rows, levels, strict=True)]
            ]
        yield from ((key, s) for key, s in found.items() if not names or key in names)


def run(rows: Rows, folder: Path, method: str, flags: Sequence[str]) -> Result:
    manifest, masks = harness.write_rows(folder / "cases.csv", rows), folder / "masks"
    config = harness.write_config(folder, manifest, method=method)
    training, cost = harness.hqrf("train", config), hqrf.check(config).cost
    ratios = cost.core_seconds / training.core_seconds, cost.memory_bytes / training.peak_gb / 1e9
    expected = ", ".join(f"{ratio:.2f}×" for ratio in ratios)
    path = folder / "model.pkl"
    model, n_test = read_model(path), len(harness.read_rows(manifest, "test"))
    if not n_test:
        return Result(training, expected, out_of_bag(model))
    prediction = harness.hqrf("predict", path, manifest, "--split", "test", "-o", masks, *flags)
    has_fat, by_limb = "fat" in rows[0], model.forest.describe().get("by_limb")
    sides = metrics(masks, manifest, "--split-sides") if has_fat or by_limb else []
    cores = [(r["predicted_fat_fraction_core"], r["reference_fat_fraction_core"]) for r in sides]
    return Result(
        training,
        expected,
        out_of_bag(model),
        scores(metrics(masks, manifest), n_test),
        scores(sides, n_test) if by_limb else None,
        [float(found) - float(true) for found, true in cores if found and true],
        prediction.seconds / n_test,
    )


def metrics(masks: Path, manifest: Path, *flags: str) -> list[dict[str, str]]:
    harness.hqrf("evaluate", masks, manifest, "--split", "test", *flags)
    with (masks / "metrics.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def scores(rows: Sequence[dict[str, str]], n_cases: int) -> Scores:
    def table(column: str) -> np.ndarray:
        return np.reshape([float(row[column] or "nan") for row in rows], (n_cases, -1))

    reference = table("reference_voxels")
    errors = table("predicted_voxels") / np.where(reference, reference, np.nan) - 1
    flagged = [bool(set(row["flags"].split()) & set(OUTLINE_FLAGS)) for row in rows]
    return Scores(table("dice"), errors, np.reshape(flagged, (n_cases, -1)))


def out_of_bag(model: Model) -> Scores | None:
    """Of the flags, only `low_agreement` can be raised: the other limits come from these scans."""
    tables = {key: np.array(table, float) for key, table in model.origin["out_of_bag"].items()}
    if not tables:
        return None
    doubted = tables["confidence"] * tables["agreement"] < model.training.support[0].low
    return Scores(tables["dice"], tables["volume_error"], doubted)


def accuracy(parts: Sequence[Scores]) -> list[object]:
    dice = np.vstack([part.dice for part in parts])
    errors = np.vstack([part.volume_error for part in parts])
    bias = np.nanmean(errors, axis=0)
    return [
        np.nanmean(dice, axis=0).mean(),
        np.nanmean(dice, axis=1).min(),
        f"{np.nanmean(np.abs(errors)):.1%}",
        f"{bias[np.abs(bias).argmax()]:+.1%}",
    ]


def flag_counts(parts: Sequence[Scores]) -> list[str]:
    dice = np.vstack([part.dice for part in parts])
    flagged = np.vstack([part.flagged for part in parts])
    return [f"{flagged[kind].sum()} of {kind.sum()}" for kind in (dice < FAILED, dice > GOOD)]


def limits_of_agreement(errors: Sequence[float]) -> list[object]:
    bias, reach = np.mean(errors), 1.96 * np.std(errors, ddof=1)
    return [len(errors), f"{bias:+.3f}", f"{bias - reach:+.3f} to {bias + reach:+.3f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", help="the studies to run; by default all")
    parser.add_argument("--method", choices=["cascade", "paper"], default="cascade")
    parser.add_argument("--refine", choices=["none", "graph"], help="by default as the model says")
    parser.add_argument("--output", type=Path, default=Path("runs/accuracy"))
    options = parser.parse_args()
    flags = ["--refine", options.refine] if options.refine else []
    titles = ["Dice", "Worst case", "Volume off by", "Largest bias"]
    titles += ["Failures flagged", "Good ones flagged"]
    harness.print_header("Test", *titles)
    results = {}
    for name, trainings in studies(options.data, options.names, options.output):
        folder = options.output / name / options.method
        shutil.rmtree(folder, ignore_errors=True)
        results[name] = [
            run(rows, folder / str(n), options.method, flags) for n, rows in enumerate(trainings)
        ]
        if tests := [result.test for result in results[name] if result.test]:
            judged = [result.by_limb for result in results[name] if result.by_limb] or tests
            harness.print_row([name, *accuracy(tests), *flag_counts(judged)])
    harness.print_header("Out of bag", *titles)
    for name, own in results.items():
        if parts := [result.out_of_bag for result in own if result.out_of_bag]:
            harness.print_row([name, *accuracy(parts), *flag_counts(parts)])
    harness.print_header("Core fat fraction", "Structures, by side", "Bias", "Limits of agreement")
    for name, own in results.items():
        if errors := [error for result in own for error in result.fat_errors]:
            harness.print_row([name, *limits_of_agreement(errors)])
    harness.print_header("Cost", "Training", "Per test scan", "Forecast over time, memory")
    for name, (first, *_) in results.items():
        per_scan = f"{first.seconds_per_scan:.1f} s" if first.seconds_per_scan else ""
        harness.print_row([name, first.training, per_scan, first.forecast])


if __name__ == "__main__":
    main()
