"""The hottest kernels against the machine's limits."""

import re
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import numba
import numpy as np

from hqrf.cli.process import prepare_process
from hqrf.core.parallel import workers
from hqrf.forest import booster
from hqrf.forest.node import fit_node
from hqrf.imaging import filters
from hqrf.imaging.registration import deformation, descriptors

_count_bits = descriptors._count_bits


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
    took = seconds(partial(booster.find_scores, node, table, np.arange(4000, dtype=np.uint32)), 99)
    square = rng.random((1024, 1024), np.float32)
    report(
        "Node scores",
        vector_instructions(booster._scores, r"vfmadd231ps|vminps"),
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


def main() -> None:
    harness.part_options(__doc__)
    prepare_process()
    with workers(1):
        kernels()


if __name__ == "__main__":
    main()
