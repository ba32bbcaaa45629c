import numpy as np
import pytest

from hqrf.imaging.belief import Field
from hqrf.methods.cascade.features.context import NOTHING, Reader, plan_reads
from hqrf.methods.cascade.features.levels import Level
from hqrf.methods.cascade.features.maps import Layout, map_names
from hqrf.methods.cascade.features.position import (
    fill_positions,
    masses,
    position_names,
    position_tables,
)

SHAPE = (14, 11, 6)


@pytest.mark.parametrize("n_channels", [1, 2, 6])
def test_every_map_and_feature_has_a_name(n_channels):
    channels, at = list("abcdef"[:n_channels]), Layout.of(n_channels)
    names = map_names(channels)
    assert len(set(names)) == at.size(inherits=True)
    assert (names[at.probability], names[at.wide(0)]) == ("probability", "wide a")
    reads = plan_reads(n_channels, inherits=True, far=True)
    assert len(set(reads.names(channels, 2.0))) == len(reads) == len(reads.odds())


def test_reads_equal_plain_indexing():
    rng, reads, at = np.random.default_rng(0), plan_reads(2, True, True), Layout.of(2)
    maps = rng.random((at.size(inherits=True), *SHAPE), np.float32)
    maps[at.probability + 1] = np.arange(SHAPE[1])[:, None]  # so inwards is +y
    cells = np.int32([rng.integers(size, size=50) for size in SHAPE])
    table = np.empty((len(reads), 50), np.float32)
    Reader.bind(reads, maps, 2, 2.0, np.array([2.0, 1.0, 16.0])).fill(cells, table)

    def plain(read, base, offset):
        there = np.clip(cells + np.int32(offset)[:, None], 0, np.array(SHAPE)[:, None] - 1)
        return maps[read, *there] - (0 if base == NOTHING else maps[base, *cells])

    fixed = [plain(read, base, (x, 2 * y, np.sign(z))) for read, base, x, y, z in reads.fixed]
    assert np.array_equal(table[: len(fixed)], fixed)
    steered = table[len(fixed) :].reshape(len(reads.across), len(reads.steered), 50)
    for distance, rows in zip(reads.across, steered, strict=True):
        if distance % 0.5 == 0:
            assert np.array_equal(rows, [plain(*r, (0, 2 * distance, 0)) for r in reads.steered])


def test_positions_are_in_millimetres_from_a_centroid():
    level = Level((1, 1, 1), np.array([2.0, 1.0, 5.0]), np.ones((1, *SHAPE)), np.ones(SHAPE))
    body = masses(level, Field(np.ones(SHAPE, np.float32)))
    own = masses(level, Field(np.ones((3, 3, 1), np.float32), (2, 4, 1)))
    names = position_names([])
    rows = np.empty((len(names), 1), np.float32)
    fill_positions(position_tables(level, body, [own]), np.int32([[8], [5], [4]]), rows)
    found = dict(zip(names, rows[:, 0].tolist(), strict=True))
    assert found["offset from the body's centre (L→R)"] == pytest.approx(3)
    assert found["offset from the class's centre (L→R)"] == pytest.approx(10)
    assert found["offset from the class's centre (I→S)"] == pytest.approx(15)
