"""Speed and memory of whole processes, against a peer and against hqrf itself.

Parts: peer (on chaos), cores (on chaos), phantoms (the paper's workload and large scans), scaling.
"""

import argparse
import shutil
from pathlib import Path
from statistics import mean

import harness
from harness import Cost, hqrf, print_header, print_row

from hqrf.io.cohorts.cases import read_cases
from hqrf.io.images.volumes import read_geometry

PEER = Path(__file__).with_name("peer.py")
PAPER_SHAPE = (128, 352, 256)
BODY_SHAPE = (320, 260, 1000)
QUICK = {"trees": 2, "samples": 2000, "copies": 2}


def train(folder: Path, manifest: Path, cores: int | None = None, **settings: object) -> Cost:
    """Train from an empty cache."""
    shutil.rmtree(folder, ignore_errors=True)
    return hqrf("train", harness.write_config(folder, manifest, **settings), cores=cores)


def predict(folder: Path, manifest: Path, *flags: str, cores: int | None = None) -> Cost:
    shutil.rmtree(folder / "masks", ignore_errors=True)
    arguments = (folder / "model.pkl", manifest, "--split", "test", "-o", folder / "masks")
    return hqrf("predict", *arguments, *flags, cores=cores)


def in_child(code: str, folder: Path) -> Path:
    """Write phantoms in another process, because a child's peak memory starts from its parent's."""
    if not (folder / "cases.csv").exists():
        imports = "import sys, pathlib; from hqrf.phantom.files import *"
        harness.run("-c", f"{imports}; folder = pathlib.Path(sys.argv[1]); {code}", folder)
    return folder / "cases.csv"


def phantoms(folder: Path, n_train: int, n_test: int, shape: tuple[int, ...]) -> Path:
    return in_child(f"write_phantoms(folder, {n_train}, {n_test}, {shape})", folder)


def whole_body(folder: Path, like: Path) -> Path:
    """With the voxel size of the scans in `like`, so that a model works on all of its voxels."""
    spacing = read_geometry(read_cases(like).cases[0].images[0]).spacing_mm
    case = f"write_phantom(folder / 'body', make_phantom(99, {BODY_SHAPE}, {spacing}), 'test')"
    return in_child(f"write_manifest(folder / 'cases.csv', [{case}], ('fat', 'water'))", folder)


def repeated(manifest: Path, count: int, target: Path) -> Path:
    """A manifest that lists the test cases again and again."""
    rows = harness.read_rows(manifest, "test")
    return harness.write_rows(target, [rows[i % len(rows)] | {"case": i} for i in range(count)])


def ratios(first: Cost, second: Cost) -> list[object]:
    time, memory = first.seconds / second.seconds, first.peak_gb / second.peak_gb
    return [first, second, f"{time:.2f}×", f"{memory:.2f}×"]


def warm_up(output: Path) -> None:
    """Compile the kernels of both methods."""
    manifest = phantoms(output / "warm-up", 3, 1, (48, 40, 48))
    for settings in ({"cascade": QUICK}, {"method": "paper"}):
        train(output / "warm-up/run", manifest, **settings)
        predict(output / "warm-up/run", manifest)


def against_peer(data: Path, output: Path) -> None:
    manifest, ours, theirs = data / "chaos/cases.csv", output / "chaos", output / "peer"
    theirs.mkdir(parents=True, exist_ok=True)
    print_header("chaos", "Peer", "hqrf", "Time ratio", "Memory ratio")
    model = theirs / "model.joblib"
    print_row(
        ["Train", *ratios(harness.run(PEER, "train", manifest, model), train(ours, manifest))]
    )
    peer = harness.run(PEER, "predict", manifest, model, theirs / "masks")
    print_row(["Predict the test scans", *ratios(peer, predict(ours, manifest))])
    dice = [mean(harness.dice_on_test(f / "masks", manifest)) for f in (theirs, ours)]
    print_row(["Dice", *dice, "", ""])
    floor = harness.run(PEER, "floor", manifest, "-", theirs / "floor")
    print_row(["Only read the scans and write masks", "", floor, "", ""])
    print_row(
        ["`hqrf --help`", "", f"{min(hqrf('--help').seconds for _ in range(5)):.2f} s", "", ""]
    )


def cores(data: Path, output: Path) -> None:
    manifest, folder = data / "chaos/cases.csv", output / "chaos"
    train(folder, manifest)
    batch = repeated(manifest, 30, output / "batch.csv")
    print_header("chaos", "One core", "Two cores", "Time ratio", "Memory ratio")
    print_row(["Predict 30 scans", *ratios(*(predict(folder, batch, cores=n) for n in (1, 2)))])


def large_phantoms(_: Path, output: Path) -> None:
    manifest = phantoms(output / "large", 50, 1, PAPER_SHAPE)
    body = whole_body(output / "whole-body", manifest)
    rows = harness.read_rows(manifest)
    few = harness.write_rows(output / "few.csv", rows[:4] + rows[-1:])
    print_header("Phantoms", "Method", "Cost", "Dice")
    for method, cases in (("paper", manifest), ("cascade", few)):
        folder = output / f"large-{method}"
        cost = train(folder, cases, method=method)
        cache = sum(file.stat().st_size for file in (folder / "cache").iterdir()) / 1e9
        shutil.rmtree(folder / "cache")
        count = len(harness.read_rows(cases, "train"))
        print_row([f"Train on {count}", method, f"{cost}, {cache:.1f} GB of cache", ""])
        cost = predict(folder, cases)
        print_row(
            ["Predict one", method, cost, mean(harness.dice_on_test(folder / "masks", cases))]
        )
        print_row(["Predict a whole body", method, predict(folder, body), ""])


def scaling(_: Path, output: Path) -> None:
    """Copies and samples are fixed, so that only the cases or the voxels grow."""
    many = phantoms(output / "small", 40, 1, (64, 48, 64))
    rows = harness.read_rows(many)
    few = harness.write_rows(output / "small-few.csv", rows[:4] + rows[-1:])
    fine = phantoms(output / "fine", 4, 1, (138, 103, 138))
    settings = {"effort": 1, "trees": 8, "samples": 20_000, "copies": 4}
    folders = {name: output / f"scaling-{name}" for name in ("few", "many", "fine")}
    base = train(folders["few"], few, cascade=settings)
    print_header("Phantoms", "Tenfold", "Base", "Time ratio", "Memory ratio")
    print_row(["Train, cases", *ratios(train(folders["many"], many, cascade=settings), base)])
    print_row(["Train, voxels", *ratios(train(folders["fine"], fine, cascade=settings), base)])
    base = predict(folders["few"], repeated(few, 10, output / "batch.csv"))
    larger = predict(folders["few"], repeated(few, 100, output / "batch.csv"))
    print_row(["Predict, cases", *ratios(larger, base)])
    larger = predict(folders["fine"], repeated(fine, 10, output / "batch.csv"))
    print_row(["Predict, voxels", *ratios(larger, base)])


PARTS = {"peer": against_peer, "cores": cores, "phantoms": large_phantoms, "scaling": scaling}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds chaos/cases.csv")
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    warm_up(options.output)
    for part in options.parts or PARTS:
        PARTS[part](options.data, options.output)


if __name__ == "__main__":
    main()
