"""Train on phantoms, then check Dice, fat fractions and quality flags on others.

    python scripts/phantom_checks.py OUT [--picture FILE]

Exits with status 1 if a target is missed. Of the fat fractions, the core's decides that: the
plain mean holds the partial volume at the edge even when the mask is perfect.
"""

import argparse
import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from phantom_files import write_phantom, write_phantoms
from scipy import ndimage

from hqrf.core.flags import Flag
from hqrf.core.parallel import workers
from hqrf.io.images.volumes import read_labels
from hqrf.measuring.evaluate import evaluate
from hqrf.measuring.measure import measure
from hqrf.phantom import CLASSES, DEFAULT_SHAPE, Phantom, make_phantom
from hqrf.predicting.predict import predict
from hqrf.study.cohorts.manifest import write_manifest
from hqrf.study.config.config_file import new_config, write_config
from hqrf.study.label_tables import class_colours
from hqrf.training.train import train

N_TRAIN, N_TEST = 10, 20
MIN_MEAN_DICE, MIN_CLASS_DICE = 0.9, 0.8
MAX_FALSE_ALARMS = 2
FAULT_FLAGS = {
    "swapped": {"fat_water_swap"},
    "slab_swapped": {"partial_fat_water_swap"},
    "cropped": {"cut_off"},
    "thighs": {"missing_structure", "unusual_volume"},
}
"""For each faulty phantom, the codes of which it must raise one."""
MAX_FAT_FRACTION_ERROR = 0.01
BONE_AND_MUSCLE = (1, 3, 4)
ERODE_MM = 3.0  # one voxel


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="a folder for the phantoms, the model and the masks")
    parser.add_argument("--picture", type=Path, help="also draw one test phantom into this PNG")
    parser.add_argument("--jobs", type=int, help="cores to use")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    out, masks = arguments.out.absolute(), arguments.out / "masks"
    with workers(arguments.jobs):
        cases = write_phantoms(out / "scans", N_TRAIN, N_TEST)
        config = new_config(out / "config.yaml", cases, out / "run", classes=CLASSES)
        write_config(config.path, config)
        model = train(config.path)
        normal = predict(model, cases, masks, split="test")
        faulty = predict(model, write_faulty(out / "faulty"), out / "faulty_masks")
        phantoms = zip(normal.masks, range(N_TRAIN, N_TRAIN + N_TEST), strict=True)
        truths = {case: make_phantom(seed, (1, 1, 1)).fat_fractions for case, seed in phantoms}
        met = [
            check_dice(masks, cases),
            check_fat_fractions(masks, cases, truths),
            check_flags(normal.flags, faulty.flags),
        ]
    if arguments.picture:
        mask = read_labels(next(iter(normal.masks.values()))).values
        draw(replace(make_phantom(N_TRAIN), labels=mask), arguments.picture)
    return 0 if all(met) else 1


def write_faulty(folder: Path) -> Path:
    first = N_TRAIN + N_TEST
    faults = {"swapped": swap, "slab_swapped": swap_slab, "cropped": crop, "thighs": thighs}
    cases = [
        write_phantom(folder / name, fault(make_phantom(seed)))
        for seed, (name, fault) in enumerate(faults.items(), start=first)
    ]
    write_manifest(folder / "cases.csv", cases, cases[0].channels)
    return folder / "cases.csv"


def swap(phantom: Phantom) -> Phantom:
    return replace(phantom, fat=phantom.water, water=phantom.fat)


def swap_slab(phantom: Phantom) -> Phantom:
    """Exchange the channels in the second fifth from below, as in one station of a scan."""
    slab = np.arange(DEFAULT_SHAPE[2]) * 5 // DEFAULT_SHAPE[2] == 1
    fat, water = np.where(slab, [phantom.water, phantom.fat], [phantom.fat, phantom.water])
    return replace(phantom, fat=fat, water=water)


def crop(phantom: Phantom) -> Phantom:
    """Lose the top quarter, and with it part of the heart."""
    kept = np.s_[:, :, : DEFAULT_SHAPE[2] * 3 // 4]
    fat, water, labels = phantom.fat[kept], phantom.water[kept], phantom.labels[kept]
    return replace(phantom, fat=fat, water=water, labels=labels)


def thighs(phantom: Phantom) -> Phantom:
    """Other anatomy on the same grid: two cones of marrow, bone, muscle and fat."""
    x, y, z = np.ogrid[tuple(slice(-1, 1, length * 1j) for length in DEFAULT_SHAPE)]
    radius_mm = np.hypot(192 * np.abs(x) - 90, 144 * y) / (1 + 0.12 * z)
    ring = np.digitize(radius_mm, [9, 15, 60, 76])
    rng = np.random.default_rng(0)
    fat, water = (
        np.abs(ndimage.gaussian_filter(np.take(signals, ring), 0.5) + rng.normal(0, 17, ring.shape))
        for signals in ([800.0, 40, 50, 850, 0], [100.0, 90, 530, 100, 0])
    )
    return replace(phantom, fat=fat, water=water, labels=0 * phantom.labels)


def check_dice(masks: Path, cases: Path) -> bool:
    result = evaluate(masks, cases, split="test")
    print(f"\nDice on {len(result.per_case)} phantoms, after training on {N_TRAIN}")
    for name, scores in {**result.mean, "mean": result.foreground_mean}.items():
        print(f"  {name:<20} {scores['dice']:.3f}")
    worst = min(scores["dice"] for scores in result.mean.values())
    met = [
        verdict("every phantom is scored", len(result.per_case) == N_TEST),
        verdict("every class is found", result.foreground_mean["missed"] == 0),
        verdict(f"a mean of {MIN_MEAN_DICE}", result.foreground_mean["dice"] >= MIN_MEAN_DICE),
        verdict(f"{MIN_CLASS_DICE} for every class", worst >= MIN_CLASS_DICE),
    ]
    return all(met)


def check_fat_fractions(
    masks: Path, cases: Path, truths: Mapping[str, Mapping[int, float]]
) -> bool:
    whole = measure(masks, cases, masks / "whole.csv", split="test").rows
    eroded = measure(masks, cases, masks / "eroded.csv", split="test", erode_mm=ERODE_MM).rows
    estimates = {
        "mean": (whole, "fat_fraction_mean"),
        "median": (whole, "fat_fraction_median"),
        "eroded mean": (eroded, "fat_fraction_mean"),
        "core": (whole, "fat_fraction_core"),
    }
    print("\nFat fraction from predicted masks minus the tissue's own: bias (largest error)")
    print(" " * 22 + "".join(f"{title:>18}" for title in estimates))
    largest = dict.fromkeys(estimates, 0.0)
    for label in BONE_AND_MUSCLE:
        line = f"  {CLASSES[label]:<20}"
        for title, (rows, column) in estimates.items():
            errors = [r[column] - truths[r["case"]][label] for r in rows if r["label"] == label]
            largest[title] = np.abs([largest[title], *errors]).max()
            line += f"{np.mean(errors):+10.3f} ({np.abs(errors).max():.3f})"
        print(line)
    for title, error in largest.items():
        verdict(f"every {title} within {MAX_FAT_FRACTION_ERROR}", error <= MAX_FAT_FRACTION_ERROR)
    return bool(largest["core"] <= MAX_FAT_FRACTION_ERROR)


def check_flags(normal: Mapping[str, Sequence[Flag]], faulty: Mapping[str, Sequence[Flag]]) -> bool:
    alarms = {case: flags for case, flags in normal.items() if flags}
    print(f"\nFlags: false alarms on {len(alarms)} of {len(normal)} normal phantoms")
    for case, flags in {**alarms, **faulty}.items():
        print(f"  {case:<20} {', '.join(dict.fromkeys(flag.code for flag in flags)) or 'none'}")
    raised = {case: {flag.code for flag in faulty.get(case, ())} for case in FAULT_FLAGS}
    met = (
        all(raised[case] & codes for case, codes in FAULT_FLAGS.items())
        and len(alarms) <= MAX_FALSE_ALARMS
    )
    return verdict(
        f"every fault flagged as what it is, at most {MAX_FALSE_ALARMS} false alarms", met
    )


def verdict(target: str, met: bool) -> bool:
    print(f"  {'met' if met else 'MISSED'}: {target}")
    return met


def draw(phantom: Phantom, path: Path) -> None:
    """Fat, water and the prediction in the plane of the lumbar spine, and through the heart."""
    labels = phantom.labels
    spine = np.argmax(np.sqrt([(labels == k).sum(axis=(0, 2)) for k in (1, 3, 4)]).sum(axis=0))
    aorta = np.argmax(np.sqrt([(labels == k).sum(axis=(1, 2)) for k in (1, 5, 7)]).sum(axis=0))
    coronal, sagittal = np.s_[-7:6:-1, spine], np.s_[aorta, -3:2:-1]
    panels = [
        ("fat", phantom.fat, coronal, False),
        ("water", phantom.water, coronal, False),
        ("prediction", phantom.water, coronal, True),
        ("prediction, sagittal", phantom.water, sagittal, True),
    ]
    colours = np.array([(0, 0, 0, 0)] + [(*c, 190) for c in class_colours(len(CLASSES))]) / 255
    figure = Figure((9.6, 3.7), dpi=100, facecolor="black")
    widths = [len(image[plane]) for _, image, plane, _ in panels]
    layout = {"left": 0.01, "right": 0.99, "bottom": 0.1, "top": 0.91, "wspace": 0.02}
    grid = figure.subplots(1, len(panels), width_ratios=widths, gridspec_kw=layout)
    for axes, (title, image, plane, overlaid) in zip(grid, panels, strict=True):
        white = np.quantile(image, 0.999)
        axes.imshow(image[plane].T, "gray", origin="lower", vmax=white, interpolation="bicubic")
        if overlaid:
            axes.imshow(colours[labels[plane].T], origin="lower", interpolation="bilinear")
        axes.set_title(title, color="white", fontsize=11)
        axes.set_axis_off()
    figure.legend(
        [Patch(color=colour[:3]) for colour in colours[1:]],
        [name.replace("_", " ") for name in CLASSES.values()],
        loc="lower center",
        ncols=len(CLASSES),
        frameon=False,
        labelcolor="white",
        fontsize=9.5,
        handlelength=0.8,
        handletextpad=0.5,
        columnspacing=1.3,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    sys.exit(main())
