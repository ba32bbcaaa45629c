"""The hottest kernels against the machine's limits, and one registration against a prototype.

The prototype is ``prototype/reg.py`` beside the data folder, and is passed over if it is not there.
"""

import importlib
import re
import shutil
import sys
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import harness
import numba
import numpy as np

from hqrf.analysis.metrics import dice_per_class
from hqrf.cli.process import prepare_process
from hqrf.core.parallel import workers
from hqrf.forest import chain
from hqrf.forest.node import fit_node
from hqrf.imaging import filters
from hqrf.imaging.image import Image
from hqrf.imaging.registration import deformation, words
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.prior import find_prior
from hqrf.methods.cascade.survey import Survey
from hqrf.methods.examples import Example
from hqrf.pipeline.training.fitting import training_job
from hqrf.pipeline.training.prepare import preparing

PROTOTYPE_CELLS = 90  # along the longest side, as its figures were measured
N_ATLASES = 6

_count_bits = words._count_bits


def seconds(work: Callable[[], object], repeat: int = 7) -> float:
    work()
    return min(timeit.repeat(work, number=1, repeat=repeat))


def vector_instructions(kernel: Any, wanted: str) -> str:
    """Those of a kernel that match, with their widest registers. Cached kernels keep no listing."""
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
    fresh.compile(kernel.signatures[0])
    found = re.findall(rf"\b({wanted})\s[^\n]*%([xyz]mm)", fresh.inspect_asm(kernel.signatures[0]))
    widest = dict(sorted(found))
    return ", ".join(f"`{name}` on {register}" for name, register in widest.items()) or "none"


@numba.njit
def only_count(first: np.ndarray, second: np.ndarray, rounds: int) -> int:
    total = np.uint64(0)
    for turn in range(rounds):
        other = second[turn % 2 * 8 :]
        for i in range(first.size):
            total += _count_bits(first[i] ^ other[i])
    return total


def kernels() -> None:
    rng = np.random.default_rng(0)
    harness.print_header("Kernel", "Instructions", "Rate", "Limit", "Share")

    def report(name: str, listing: str, unit: str, rate: float, limit: float, of: str) -> None:
        rates = f"{rate / 1e9:.1f} {unit}", f"{limit / 1e9:.1f}, {of}"
        harness.print_row([name, listing, *rates, f"{rate / limit:.0%}"])

    own, scan = rng.integers(2**63, size=(2, 90, 69, 25), dtype=np.uint64)
    moves, block = np.argwhere(np.ones((5, 5, 3))) - (2, 2, 1), np.array([3, 3, 1])
    took = seconds(partial(deformation.move_costs, own, scan, block, moves, 20, np.zeros(3)))
    few = own.ravel()[:1024], scan.ravel()[:1032]
    report(
        "Descriptor distances",
        vector_instructions(deformation._sum_blocks, "vpopcntq|vpshufb"),
        "G words/s",
        own.size * len(moves) / took,
        1024e4 / seconds(partial(only_count, *few, 10_000)),
        "counting bits in the first cache",
    )

    table = rng.normal(size=(28, 4000)).astype(np.float32)
    node = fit_node(table, np.int32(table.sum(axis=0) + table[0] ** 2 > 1), 0.05, n_squared=10)
    took = seconds(partial(chain.find_scores, node, table, np.arange(4000, dtype=np.uint32)), 99)
    square = rng.random((1024, 1024), np.float32)
    report(
        "Node scores",
        vector_instructions(chain._scores, r"vfmadd231ps|vminps"),
        "GFLOP/s",
        4000 * (4 * node.features.size + 3 * node.left.size) / took,
        2 * 1024**3 / seconds(lambda: square @ square),
        "BLAS's matrix product",
    )

    volume = rng.random((172, 146, 35), np.float32)
    filters._convolve(volume, np.ones(3, np.float32))
    took = seconds(partial(filters.smooth, volume, (1.5, 1.5, 0)))
    report(
        "Gaussian filter",
        vector_instructions(filters._convolve, r"vfmadd2[13][13]ps"),
        "G voxels/s an axis",
        2 * volume.size / took,
        volume.size / seconds(volume.copy),
        "a copy",
    )


def prototype_prior(prototype: Any, donors: list[Example], n_foreground: int) -> Callable[..., Any]:
    """A function from an image to the prototype's prior, on its own cells."""
    cell_mm = max(np.multiply(donors[0].shape, donors[0].spacing_mm)) / PROTOTYPE_CELLS

    def on_cells(volumes: Any, spacing_mm: tuple[float, ...]) -> np.ndarray:
        shape = tuple(np.rint(np.multiply(volumes[0].shape, spacing_mm) / cell_mm).astype(int))
        return np.stack([filters.resize(volume, shape) for volume in volumes])

    def logarithm(image: Image) -> np.ndarray:
        return np.log1p(on_cells(image.channels, image.spacing_mm) / np.float32(0.48))

    atlases = [
        (
            prototype.describe(logarithm(donor.image())),
            on_cells([donor.labels() == k + 1 for k in range(n_foreground)], donor.spacing_mm),
        )
        for donor in donors
    ]

    def prior(image: Image) -> np.ndarray:
        channels = logarithm(image)
        return prototype.fuse(channels.mean(axis=0), prototype.describe(channels), atlases)

    return prior


def registration(data: Path, output: Path) -> None:
    source, folder = data.absolute().parent / "prototype/reg.py", output / "registration"
    if not source.exists():
        return
    config = harness.write_config(folder, data / "chaos/cases.csv")
    sys.path.append(str(Path(shutil.copy(source, folder)).parent))  # its kernels are cached there
    with training_job(config, 1, None) as (settings, cases), preparing(settings, cases) as prepared:
        examples, count = list(prepared.data.examples), len(prepared.data.classes) - 1
        donors, scans = examples[:N_ATLASES], examples[N_ATLASES:]
        scheme = Survey.of(prepared.data).scheme
        atlases = [Atlas.of(donor.image(), donor.labels(), scheme) for donor in donors]
        theirs = prototype_prior(importlib.import_module("reg"), donors, count)
        ours = partial(find_prior, atlases=atlases, scheme=scheme, n_foreground=count)
        times, dice = [], []
        for scan in scans:
            image = scan.image()
            shares = np.array([filters.resize(share, image.shape) for share in theirs(image)])
            masks = np.argmax([1 - shares.sum(axis=0), *shares], axis=0), ours(image).labels()
            dice.append([dice_per_class(np.uint8(m), scan.labels(), count + 1) for m in masks])
            times.append([seconds(partial(prior, image), 1) for prior in (theirs, ours)])
    first, second = np.mean(times, axis=0) / N_ATLASES
    harness.print_header("chaos, one core", "Prototype", "hqrf", "Ratio")
    harness.print_row(["One atlas", f"{first:.3f} s", f"{second:.3f} s", f"{first / second:.1f}×"])
    harness.print_row(["Dice of the prior alone", *np.mean(dice, axis=(0, 2)).tolist(), ""])


def main() -> None:
    options = harness.part_options(__doc__)
    prepare_process()
    with workers(1):
        kernels()
        registration(options.data, options.output)


if __name__ == "__main__":
    main()
