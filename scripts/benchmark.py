"""Speed and memory of whole processes, against a peer and against hqrf itself.

Parts: peer, cores, retrain and graph (on chaos), classes (on mouse), body and scaling (on
phantoms), paper (the paper's workload), import, workbench, release and history (against the last
release), unet (which needs PyTorch), ants (which needs antspyx).
"""

import argparse
import importlib.util
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean

import harness
import numpy as np
from accuracy import studies
from harness import Cost, hqrf, print_header, print_row

from hqrf.core.classes import values_in
from hqrf.io.images.volumes import read_geometry, read_labels
from hqrf.study.cohorts.cases import read_cases

HERE = Path(__file__).parent
PEER, UNET, ANTS = HERE / "peer.py", HERE / "unet.py", HERE / "ants_peer.py"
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


def predict_in_two_shards(folder: Path, manifest: Path) -> Cost:
    shutil.rmtree(folder / "masks", ignore_errors=True)
    arguments = ("predict", folder / "model.pkl", manifest, "-o", folder / "masks", "--jobs", 1)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda part: hqrf(*arguments, "--shard", part), ("1/2", "2/2"))
    return Cost(max(first.seconds, second.seconds), first.peak_gb + second.peak_gb)


def in_child(code: str, folder: Path) -> Path:
    """Write phantoms in another process, because a child's peak memory starts from its parent's."""
    if not (folder / "cases.csv").exists():
        path = f"sys.path.append({str(Path(__file__).parent)!r})"
        imports = f"import sys, pathlib; {path}; from phantom_files import *"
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


def against_unet(data: Path, output: Path) -> None:
    if not importlib.util.find_spec("torch"):
        print("\nThe U-Net is left out: it needs PyTorch, whose CPU build will do.")
        return
    print_header("Data", "Method", "Dice", "Train", "Predict the test scans")
    for name, (rows,) in studies(data, ("chaos", "spine", "acdc-three"), output):
        ours, theirs = output / f"unet-{name}/hqrf", output / f"unet-{name}/unet"
        shutil.rmtree(theirs, ignore_errors=True)
        manifest, model = harness.write_rows(theirs / "cases.csv", rows), theirs / "model.pt"
        costs = train(ours, manifest), predict(ours, manifest)
        print_row([name, "hqrf", mean(harness.dice_on_test(ours / "masks", manifest)), *costs])
        training = harness.run(UNET, "train", manifest, model)
        costs = training, harness.run(UNET, "predict", manifest, model, theirs / "masks")
        print_row(["", "U-Net", mean(harness.dice_on_test(theirs / "masks", manifest)), *costs])


def against_ants(data: Path, output: Path) -> None:
    """Both get the first three train scans, and up to ten test scans."""
    if not importlib.util.find_spec("ants"):
        print("\nANTs is left out: it needs antspyx.")
        return
    print_header("Data", "Method", "Dice", "Train", "Predict the test scans")
    for name in ("hippocampus", "chaos"):
        ours, theirs = output / f"ants-{name}/hqrf", output / f"ants-{name}/ants"
        shutil.rmtree(theirs, ignore_errors=True)
        few, test = (harness.read_rows(data / name / "cases.csv", s) for s in ("train", "test"))
        manifest = harness.write_rows(theirs / "cases.csv", few[:3] + test[:10])
        costs = train(ours, manifest), predict(ours, manifest)
        print_row([name, "hqrf", mean(harness.dice_on_test(ours / "masks", manifest)), *costs])
        cost = harness.run(ANTS, manifest, theirs / "masks")
        print_row(["", "ANTs", mean(harness.dice_on_test(theirs / "masks", manifest)), "", cost])


def cores(data: Path, output: Path) -> None:
    manifest, folder = data / "chaos/cases.csv", output / "chaos"
    train(folder, manifest)
    batch = repeated(manifest, 30, output / "batch.csv")
    print_header("chaos", "One core", "Two cores", "Time ratio", "Memory ratio")
    on_one = predict(folder, batch, cores=1)
    print_row(["Predict 30 scans", *ratios(on_one, predict(folder, batch, cores=2))])
    print_row(["The same in two processes", *ratios(on_one, predict_in_two_shards(folder, batch))])
    batch = repeated(manifest, 1, output / "batch.csv")
    print_row(["Predict one", *ratios(*(predict(folder, batch, cores=n) for n in (1, 2)))])


def retrain(data: Path, output: Path) -> None:
    """`extract` does all of a training that does not depend on every scan's labels."""
    rows, folder = harness.read_rows(data / "chaos/cases.csv", "train"), output / "retrain"
    shutil.rmtree(folder, ignore_errors=True)

    def extract(count: int) -> tuple[Cost, set[tuple[str, int]]]:
        manifest = harness.write_rows(folder / "cases.csv", rows[:count])
        cost = hqrf("extract", harness.write_config(folder, manifest))
        return cost, {(path.name, path.stat().st_ino) for path in folder.glob("cache/*.npy")}

    (_, before), (resumed, after) = extract(len(rows) - 1), extract(len(rows))
    shutil.rmtree(folder / "cache")
    fresh, needed = extract(len(rows))
    print_header("chaos, one more scan", "Empty cache", "Earlier cache", "Ratio", "Memory ratio")
    print_row(["`extract`", *ratios(fresh, resumed)])
    for kind in ("image", "atlas", "placed", "registered"):
        all_, new = (sum(f"-{kind}" in name for name, _ in s) for s in (needed, after - before))
        print_row([f"Arrays computed: {kind}", all_, new, f"{all_ / max(new, 1):.1f}×", ""])


def many_classes(data: Path, output: Path) -> None:
    """The four classes are the label values' quarters."""
    manifest = data / "mouse/cases.csv"
    values = values_in(read_labels(read_cases(manifest).cases[0].labels).values)[1:]
    merged = {value: f"group {4 * place // len(values)}" for place, value in enumerate(values)}
    many, few = output / "mouse", output / "mouse-merged"
    print_header("mouse", f"{len(values)} classes", "4 classes", "Time ratio", "Memory ratio")
    print_row(["Train", *ratios(train(many, manifest), train(few, manifest, classes=merged))])
    print_row(["Predict the test scans", *ratios(predict(many, manifest), predict(few, manifest))])


def script(name: str, data: Path, output: Path) -> None:
    subprocess.run([sys.executable, HERE / name, data, output], check=True)


def paper_workload(_: Path, output: Path) -> None:
    manifest, folder = phantoms(output / "large", 50, 1, PAPER_SHAPE), output / "large-paper"
    cost = train(folder, manifest, method="paper")
    cache = sum(file.stat().st_size for file in (folder / "cache").iterdir()) / 1e9
    shutil.rmtree(folder / "cache")
    print_header("Phantoms, paper's method", "Cost", "Dice")
    print_row(["Train on 50", f"{cost}, {cache:.1f} GB of cache", ""])
    cost = predict(folder, manifest)
    print_row(["Predict one", cost, mean(harness.dice_on_test(folder / "masks", manifest))])


def large_scans(_: Path, output: Path) -> None:
    code = f"import sys; sys.path.append({str(HERE)!r}); import benchmark as b; b.in_slabs(folder)"
    manifest, folder = in_child(code, output / "thirty"), output / "thirty-run"
    body = whole_body(output / "whole-body", manifest)
    print_header("Phantoms, 30 classes", "Cost", "Dice")
    print_row(["Train on 3", train(folder, manifest), ""])
    cost = predict(folder, manifest)
    print_row(["Predict one", cost, mean(harness.dice_on_test(folder / "masks", manifest))])
    print_row(["Predict a whole body", predict(folder, body), ""])
    print_row(["With `--probabilities`", predict(folder, body, "--probabilities"), ""])


def in_slabs(folder: Path) -> None:
    """Write phantoms whose seven classes are cut, from head to foot, into 30."""
    from phantom_files import write_manifest, write_phantom

    from hqrf.phantom import make_phantom

    cases = []
    for seed, split in enumerate(["train"] * 3 + ["test"]):
        phantom, first = make_phantom(seed, PAPER_SHAPE), 1
        labels = np.zeros_like(phantom.labels)
        for value, count in enumerate((5, 5, 4, 4, 4, 4, 4), 1):
            inside = phantom.labels == value
            heights = np.nonzero(inside)[2]
            cuts = np.quantile(heights, np.arange(1, count) / count)
            labels[inside], first = first + np.searchsorted(cuts, heights), first + count
        cases.append(write_phantom(folder / str(seed), replace(phantom, labels=labels), split))
    write_manifest(folder / "cases.csv", cases, cases[0].channels)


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


PARTS = {
    "peer": against_peer,
    "unet": against_unet,
    "ants": against_ants,
    "release": partial(script, "against_release.py"),
    "history": partial(script, "history_cost.py"),
    "workbench": partial(script, "workbench_speed.py"),
    "cores": cores,
    "retrain": retrain,
    "graph": partial(script, "task_graph.py"),
    "classes": many_classes,
    "body": large_scans,
    "scaling": scaling,
    "paper": paper_workload,
    "import": partial(script, "imports.py"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds chaos/ and mouse/")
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
