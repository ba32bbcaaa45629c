"""Accuracy on held-out scans with the default settings, on every data set in a folder."""

import argparse
import json
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import harness
import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

import hqrf
from hqrf.io.results.case_records import read_case_record
from hqrf.methods.model import Model, read_model

FEW = 3  # training scans of the small case; a set of no more is scored leaving one out
FAILED, GOOD = 0.7, 0.85  # of a case's worst structure
THREE_SCANS, OBLIQUE = "chaos", "acdc"
NORMAL, SCATTER_DEGREES = (0.6, -0.7, 0.35), 15  # of a short-axis stack

Rows = list[dict[str, object]]


@dataclass(frozen=True)
class Scores:
    """Tables ``[case, class]``, and whether each case was flagged."""

    dice: np.ndarray
    volume_error: np.ndarray
    flagged: np.ndarray


@dataclass(frozen=True)
class Result:
    """`forecast` is what `check` expects of the training's time and memory, over what it took."""

    test: Scores
    out_of_bag: Scores | None
    training: harness.Cost
    prediction: harness.Cost
    forecast: str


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
        if len(rows) <= FEW:
            found[name] = [
                [row | {"split": "test" if row is out else "train"} for row in rows] for out in rows
            ]
        if name == THREE_SCANS:
            few = harness.read_rows(manifest, "train")[:FEW]
            found[f"{name}-three"] = [few + harness.read_rows(manifest, "test")]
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
    model = folder / "model.pkl"
    prediction = harness.hqrf("predict", model, manifest, "--split", "test", "-o", masks, *flags)
    harness.hqrf("evaluate", masks, manifest, "--split", "test")
    cases = json.loads((masks / "summary.json").read_text())["metric_per_case"]
    scores = [list(case["metrics"].values()) for case in cases]
    dice = np.array([[s["Dice"] for s in case] for case in scores], float)
    ratios = [[s["n_pred"] / s["n_ref"] if s["n_ref"] else np.nan for s in case] for case in scores]
    names = [str(row["case"]) for row in rows if row["split"] == "test"]
    flagged = [bool((r := read_case_record(masks, name)) and r.flags) for name in names]
    test = Scores(dice, np.array(ratios) - 1, np.array(flagged))
    return Result(test, out_of_bag(read_model(model)), training, prediction, expected)


def out_of_bag(model: Model) -> Scores | None:
    """Of the flags, only `low_agreement` can be raised: the other limits come from these scans."""
    tables = {key: np.array(table, float) for key, table in model.origin["out_of_bag"].items()}
    if not tables:
        return None
    doubted = tables["confidence"] * tables["agreement"] < model.training.support[0].low
    return Scores(tables["dice"], tables["volume_error"], doubted.any(axis=1))


def figures(parts: Sequence[Scores]) -> list[object]:
    dice = np.vstack([part.dice for part in parts])
    errors = np.vstack([part.volume_error for part in parts])
    flagged, worst = np.hstack([part.flagged for part in parts]), np.nanmin(dice, axis=1)
    bias = np.nanmean(errors, axis=0)
    return [
        np.nanmean(dice, axis=0).mean(),
        np.nanmean(dice, axis=1).min(),
        f"{np.nanmean(np.abs(errors)):.1%}",
        f"{bias[np.abs(bias).argmax()]:+.1%}",
        *(f"{flagged[kind].sum()} of {kind.sum()}" for kind in (worst < FAILED, worst > GOOD)),
    ]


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
    titles += ["Failures flagged", "Good cases flagged"]
    harness.print_header("Test", *titles)
    results = {}
    for name, trainings in studies(options.data, options.names, options.output):
        folder = options.output / name / options.method
        shutil.rmtree(folder, ignore_errors=True)
        results[name] = [
            run(rows, folder / str(n), options.method, flags) for n, rows in enumerate(trainings)
        ]
        harness.print_row([name, *figures([result.test for result in results[name]])])
    harness.print_header("Out of bag", *titles)
    for name, own in results.items():
        if parts := [result.out_of_bag for result in own if result.out_of_bag]:
            harness.print_row([name, *figures(parts)])
    harness.print_header("Cost", "Training", "Per test scan", "Forecast over time, memory")
    for name, (first, *_) in results.items():
        per_scan = f"{first.prediction.seconds / len(first.test.dice):.1f} s"
        harness.print_row([name, first.training, per_scan, first.forecast])


if __name__ == "__main__":
    main()
