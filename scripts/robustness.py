"""How much Dice the cascade loses when the test scans are perturbed, one way at a time.

It trains a model for each data set, unless `--models` names those of accuracy.py. The
perturbations share no code with the augmentation.
"""

import argparse
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import harness
import numpy as np
from scipy import ndimage, stats

from hqrf.core.arrays import Array, Spacing
from hqrf.core.case import Case
from hqrf.core.parallel import each, workers
from hqrf.core.scan import Scan
from hqrf.imaging.overlap import defined_mean, dice_per_class
from hqrf.io.images.volumes import read_labels, read_scan
from hqrf.methods.model import Model, read_model
from hqrf.predicting.segment import segment
from hqrf.study.cohorts.cases import read_cases


@dataclass(frozen=True)
class Subject:
    """`number` counts the cases, so that signs, ends and classes take turns."""

    channels: Array
    labels: Array
    spacing_mm: Spacing
    number: int
    other: Array
    """A scan of other anatomy."""

    @property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.number)

    @property
    def body(self) -> Array:
        total = self.channels.sum(axis=0)
        return total > 0.15 * np.quantile(total, 0.99)


def bias_field(subject: Subject) -> Subject:
    """A random quadratic that runs from 0.7 to 1.3 within the body."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in subject.labels.shape), indexing="ij")
    terms = np.stack([x, y, z, x * y, x * z, y * z, x * x, y * y, z * z], axis=-1)
    field = terms @ subject.rng.normal(size=9)
    inside = field[subject.body]
    field = np.clip(0.7 + 0.6 * (field - inside.min()) / np.ptp(inside), 0.7, 1.3)
    return replace(subject, channels=subject.channels * field)


def crop(subject: Subject) -> Subject:
    """A fifth of the length, from the head or the foot end."""
    cut = round(0.2 * subject.labels.shape[2])
    kept = slice(cut, None) if subject.number % 2 else slice(-cut)
    return replace(subject, channels=subject.channels[..., kept], labels=subject.labels[..., kept])


def empty_slices(subject: Subject) -> Subject:
    """Half the length again, above and below."""
    widths = [(0, 0), (0, 0), (subject.labels.shape[2] // 2,) * 2]
    channels = np.pad(subject.channels, [(0, 0), *widths])
    return replace(subject, channels=channels, labels=np.pad(subject.labels, widths))


def other_anatomy(subject: Subject) -> Subject:
    """Half the length again at the foot end, filled with a pair of calves of like brightness."""
    shape = np.array(subject.labels.shape) // (1, 1, 2)
    other = ndimage.zoom(subject.other, shape / subject.other.shape, order=1)
    brightness = np.quantile(subject.channels, 0.99, axis=(1, 2, 3), keepdims=True)
    added = other * brightness / np.quantile(other, 0.99)
    labels = np.pad(subject.labels, [(0, 0), (0, 0), (shape[2], 0)])
    return replace(subject, channels=np.concatenate([added, subject.channels], 3), labels=labels)


def rotation(subject: Subject) -> Subject:
    """±10° in the plane of the slices."""
    first, second = np.argsort(subject.spacing_mm, kind="stable")[:2].tolist()
    angle = 10 if subject.number % 2 else -10
    turn = partial(ndimage.rotate, angle=angle, axes=(first, second), reshape=False, mode="nearest")
    channels = np.stack([turn(channel, order=1) for channel in subject.channels])
    return replace(subject, channels=channels, labels=turn(subject.labels, order=0))


def class_gain(gain: float, subject: Subject) -> Subject:
    chosen = subject.labels == 1 + subject.number % subject.labels.max()
    return replace(subject, channels=subject.channels * np.where(chosen, gain, 1))


def noise(subject: Subject) -> Subject:
    """Gaussian, with 5% of each channel's median in the body as its SD."""
    spread = 0.05 * np.median(subject.channels[:, subject.body], axis=1)[:, None, None, None]
    added = spread * subject.rng.normal(size=subject.channels.shape)
    return replace(subject, channels=np.abs(subject.channels + added))


PERTURBATIONS: dict[str, Callable[[Subject], Subject]] = {
    "Unchanged": lambda subject: subject,
    "Bias ±30%": bias_field,
    "Crop 20%": crop,
    "Empty slices": empty_slices,
    "Other anatomy": other_anatomy,
    "Rotate 10°": rotation,
    "Class +25%": partial(class_gain, 1.25),
    "Class −25%": partial(class_gain, 0.75),
    "Noise 5%": noise,
}


def score(
    model: Model, other: Array, numbered: tuple[int, Case]
) -> tuple[list[Array], list[float]]:
    """The Dice ``[perturbation, class]`` of a case, and the confidence of its unchanged mask."""
    number, case = numbered
    assert case.labels
    scan = read_scan(case)
    labels = model.classes.to_indices(read_labels(case.labels, scan.geometry).values, case.name)
    scores, confidences = [], []
    for perturb in PERTURBATIONS.values():
        subject = perturb(Subject(scan.channels, labels, scan.geometry.spacing_mm, number, other))
        geometry = replace(scan.geometry, stored_shape=stored_shape(scan, subject.labels))
        channels = np.ascontiguousarray(subject.channels, np.float32)
        found = segment(model, replace(scan, channels=channels, geometry=geometry))
        mask = model.classes.to_indices(geometry.to_ras(found.labels), case.name)
        scores.append(dice_per_class(mask, subject.labels, len(model.classes.names)))
        confidences.append(list(found.confidence.values()))
    return scores, confidences[0]


def stored_shape(scan: Scan, volume: Array) -> tuple[int, ...]:
    """The shape that a volume on the scan's axes would have in the scan's file."""
    return tuple(volume.shape[axis] for axis in np.argsort(scan.geometry.axes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds a folder with a cases.csv per data set")
    parser.add_argument("names", nargs="*", help="the data sets to run; by default all")
    parser.add_argument("--output", type=Path, default=Path("runs/robustness"))
    parser.add_argument("--models", type=Path, help="the output folder of accuracy.py")
    parser.add_argument("--cases", type=int, default=10, help="test cases per data set")
    options = parser.parse_args()
    other = read_scan(read_cases(options.data / "calf/cases.csv").cases[0]).channels.sum(axis=0)
    harness.print_header("Data", *PERTURBATIONS, "Confidence against Dice (Spearman)")
    for manifest in harness.data_sets(options.data, options.names):
        name, cases = manifest.parent.name, read_cases(manifest).select("test")[: options.cases]
        if len(cases) < 3:
            continue
        folder = options.models / name / "cascade/0" if options.models else options.output / name
        if not options.models:
            shutil.rmtree(folder, ignore_errors=True)
            harness.hqrf("train", harness.write_config(folder, manifest))
        task = partial(score, read_model(folder / "model.pkl"), other)
        with workers():
            results = list(each(task, enumerate(cases), "cases"))
        dice, confidence = map(np.array, zip(*results, strict=True))
        plain, *perturbed = defined_mean(dice).mean(axis=1).tolist()
        rank = stats.spearmanr(confidence.ravel(), dice[:, 0].ravel(), nan_policy="omit").statistic
        changes = [f"{value - plain:+.3f}" for value in perturbed]
        harness.print_row([name, plain, *changes, f"{rank:.2f}"])


if __name__ == "__main__":
    main()
