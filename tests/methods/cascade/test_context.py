import numpy as np
import pytest

from hqrf.imaging.boxes import whole
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.features.context import NOTHING, plan_context_features
from hqrf.methods.cascade.features.levels import Level
from hqrf.methods.cascade.features.maps import Maps
from hqrf.methods.cascade.features.position import (
    axis_profiles,
    fill_positions,
    position_names,
    position_tables,
)
from hqrf.methods.cascade.features.reader import Reader

SHAPE = (14, 11, 6)


@pytest.mark.parametrize("n_channels", [1, 2, 6])
def test_every_map_and_feature_has_a_name(n_channels):
    reads = plan_context_features(n_channels, inherits=True, has_prior=True, far=True)
    names = reads.names(list("abcdef"[:n_channels]), 2.0)
    assert len(set(names)) == len(reads) == len(reads.sampling_weights())
    assert {"probability", "wide a", "soft prior (6 mm L)"} <= set(names)


def test_reads_equal_plain_indexing():
    rng, reads = (
        np.random.default_rng(0),
        plan_context_features(2, inherits=True, has_prior=True, far=True),
    )
    maps = rng.random((len(reads.maps), *SHAPE), np.float32)
    maps[reads.maps.index("soft probability")] = np.arange(SHAPE[1])[:, None]  # inwards is +y
    stacks = [Maps(reads.maps[part], maps[part], whole(SHAPE)) for part in (np.s_[:9], np.s_[9:])]
    cells = np.int32([rng.integers(size, size=50) for size in SHAPE])
    table = np.empty((len(reads), 50), np.float32)
    reader = Reader.bind(reads, [s.names for s in stacks], 2.0, np.array([2.0, 1.0, 16.0]), 2.0)
    reader.fill(*stacks, cells, table)

    def plain(read, base, offset):
        there = np.clip(cells + np.int32(offset)[:, None], 0, np.array(SHAPE)[:, None] - 1)
        return maps[read, *there] - (0 if base == NOTHING else maps[base, *cells])

    fixed = [plain(read, base, (x, 2 * y, np.sign(z))) for read, base, x, y, z in reads.fixed]
    assert np.array_equal(table[: len(fixed)], fixed)
    steered = table[len(fixed) :].reshape(len(reads.profile), len(reads.steered), 50)
    for (across, slices), rows in zip(reads.profile, steered, strict=True):
        if across % 0.5 == 0:
            assert np.array_equal(rows, [plain(*r, (0, 2 * across, slices)) for r in reads.steered])


def test_positions_are_in_millimetres_from_a_centroid():
    level = Level((1, 1, 1), np.array([2.0, 1.0, 5.0]), np.ones((1, *SHAPE)), np.ones(SHAPE))
    overview = axis_profiles(level, Field(np.ones(SHAPE, np.float32)))
    own = axis_profiles(level, Field(np.ones((3, 3, 1), np.float32), (2, 4, 1)))
    names = position_names([])
    rows = np.empty((len(names), 1), np.float32)
    fill_positions(position_tables(level, overview, [own]), np.int32([[8], [5], [4]]), rows)
    found = dict(zip(names, rows[:, 0].tolist(), strict=True))
    assert found["offset from the region's centre (L→R)"] == pytest.approx(3)
    assert found["offset from the class's centre (L→R)"] == pytest.approx(10)
    assert found["offset from the class's centre (I→S)"] == pytest.approx(15)
