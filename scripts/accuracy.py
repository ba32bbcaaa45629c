"""Test Dice of both methods with their defaults, on every data set in a folder."""

import argparse
import shutil
from pathlib import Path
from statistics import mean

import harness


def manifests(data: Path, names: list[str], output: Path) -> dict[str, Path]:
    """Each data set, and again with ``levels.nii.gz`` as labels where the cases have one."""
    found = {}
    for manifest in harness.data_sets(data, names):
        name, rows = manifest.parent.name, harness.read_rows(manifest)
        found[name] = manifest
        levels = [Path(str(row["labels"])).with_name("levels.nii.gz") for row in rows]
        if all(path.exists() for path in levels):
            rows = [row | {"labels": path} for row, path in zip(rows, levels, strict=True)]
            found[f"{name}-levels"] = harness.write_rows(output / f"{name}-levels.csv", rows)
    return found


def report(name: str, manifest: Path, method: str, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    settings = {} if method == "cascade" else {"method": method}
    training = harness.hqrf("train", harness.write_config(folder, manifest, **settings))
    for flags in [[]] if method == "cascade" else [[], ["--refine", "graph"]]:
        masks = folder / ("refined" if flags else "masks")
        model = folder / "model.pkl"
        prediction = harness.hqrf(
            "predict", model, manifest, "--split", "test", "-o", masks, *flags
        )
        dice = harness.dice_on_test(masks, manifest)
        per_class = ", ".join(f"{score:.3f}" for score in dice)
        harness.print_row(
            [name, " ".join([method, *flags]), mean(dice), per_class, training, prediction]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", help="the data sets to run; by default all")
    parser.add_argument("--method", choices=["cascade", "paper"], help="by default both")
    parser.add_argument("--output", type=Path, default=Path("runs/accuracy"))
    options = parser.parse_args()
    harness.print_header("Data", "Method", "Dice", "Per class", "Training", "Predicting all")
    for name, manifest in manifests(options.data, options.names, options.output).items():
        for method in [options.method] if options.method else ["cascade", "paper"]:
            report(name, manifest, method, options.output / name / method)


if __name__ == "__main__":
    main()
