from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.arrays import IGNORE
from hqrf.imaging.registration import deformation, pose
from hqrf.imaging.registration.descriptors import OUTSIDE, UNITS_PER_BIT, encode, mismatch
from hqrf.imaging.registration.grid import Grid, transform
from hqrf.imaging.registration.message_passing import regularise
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.votes import LabelVotes
from hqrf.imaging.registration.warp import Warp


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_words(rng, shape):
    return np.where(rng.random(shape) < 0.1, OUTSIDE, rng.integers(2**63, size=shape, dtype="u8"))


def test_a_grid_reads_like_scipy(rng):
    grid = Grid((5, 1, 7), np.array([2.0, 3, 0.5]), np.array([-1.0, 0, 2]))
    volumes, points = rng.random((2, *grid.shape)), rng.uniform(-3, 10, (3, 1300))
    places = ((points.T - grid.corner_mm) / grid.cell_mm - 0.5).T
    expected = [ndimage.map_coordinates(v, places, order=1, mode="nearest") for v in volumes]
    assert grid.read(volumes, points) == pytest.approx(np.array(expected), abs=1e-5)


def test_descriptors_equal_their_plain_twin(rng):
    channels, settings = rng.random((2, 12, 11, 10), np.float32), RegistrationSettings()

    def at(axis, sign):
        return np.roll(channels, -sign, axis + 1)

    taps = [settings.patch, 1 - 2 * settings.patch, settings.patch]
    patch = np.einsum("i,j,k", taps, taps, taps)
    distances = np.array(
        [
            ndimage.convolve(np.square(at(a, first) - at((a + 1) % 3, second)).sum(axis=0), patch)
            for a, second, first in product(range(3), (-1, 1), (-1, 1))
        ]
    )
    least, spread = distances.min(axis=0), distances.mean(axis=0) + settings.noise**2
    bits = [
        (d - least) / (spread - least) > s
        for d in distances
        for s in settings.similarity_thresholds[::-1]
    ]
    for (index, step), axis in product(enumerate(settings.gradient_thresholds), range(3)):
        slope = (at(axis, 1) - at(axis, -1))[index] / np.sqrt(spread)
        bits += [slope > -step, slope > step]
    bits += [channels[index % 2] > step for index, step in enumerate(settings.intensity_thresholds)]
    plain = sum(np.uint64(bit) << np.uint64(place) for place, bit in enumerate(bits[::-1]))
    descriptors = encode(channels, np.ones(plain.shape, bool), np.ones(3), settings)
    assert mismatch(descriptors, plain, 64)[2:-2, 2:-2, 2:-2].mean() < 0.01


@pytest.mark.parametrize("shape", [(3, 9, 8), (9, 2, 7), (8, 9, 4), (1, 1, 5)])
def test_the_best_shifts_equal_numpy(rng, shape):
    scan, probes, arms = random_words(rng, shape), random_words(rng, 9), rng.integers(-4, 5, (9, 3))
    cells, padded = np.argwhere(np.ones(shape)), np.pad(scan, 4, constant_values=OUTSIDE)
    under = padded[tuple(np.moveaxis(cells[:, None] + arms + 4, -1, 0))]
    costs = UNITS_PER_BIT * mismatch(under, probes, 20)
    best = np.argsort(costs[:, :5].sum(axis=1), kind="stable")[:30]
    found = pose._best_shifts(scan, probes, arms, 5, 30, np.uint64(20 * UNITS_PER_BIT))
    assert np.array_equal(found[0], cells[best])
    assert np.array_equal(found[1], costs[best].sum(axis=1))


def test_poses_are_taken_in_order_of_cost_and_keep_apart():
    places, costs = np.outer([0.0, 1, 5, 6, 20], [0, 1, 0]), np.float32([2, 1, 3, 4, 9])
    assert pose._best_apart(places, costs, 4, 2.0).tolist() == [1, 2, 4]
    assert pose._best_apart(places, costs, 2, 2.0).tolist() == [1, 2]


def test_the_costs_of_moves_equal_numpy(rng):
    own, scan = random_words(rng, (2, 12, 9, 4))
    moves = np.argwhere(np.ones((5, 5, 3))) - (2, 2, 1)
    costs = deformation.move_costs(own, scan, np.array([3, 3, 1]), moves, 20, np.zeros(3))
    padded = np.pad(scan, 2, constant_values=OUTSIDE)
    for (x, y, z), found in zip(moves + 2, costs, strict=True):
        bits = mismatch(own, padded[x : x + 12, y : y + 9, z : z + 4], 20)
        assert found == pytest.approx(bits.reshape(4, 3, 3, 3, 4).mean(axis=(1, 3)), abs=1e-4)


def test_the_best_steps_equal_numpy(rng):
    costs, steps, penalties = (rng.random(shape, np.float32) for shape in ((9, 40), (9, 3), 9))
    totals = costs + penalties[:, None]
    weights = (totals.min(axis=0) + 0.3 - totals).clip(0) ** 2
    found = deformation._best_steps(costs, steps, penalties, np.float32(0.3))
    assert found == pytest.approx(steps.T @ weights / weights.sum(axis=0), abs=1e-4)


def test_blocks_in_a_row_agree_as_a_search_of_all_choices_does(rng):
    costs = 5 * rng.random((9, 1, 4, 1), np.float32)
    moves, plain = np.argwhere(np.ones((3, 1, 3))) * (1, 1, 2), np.full((9, 4), np.inf)
    for choice in product(range(9), repeat=4):
        strain = np.square(np.diff(moves[list(choice)], axis=0)).sum()
        total = costs[choice, 0, range(4), 0].sum() + 0.5 * strain
        plain[choice, range(4)] = np.minimum(plain[choice, range(4)], total)
    regularise(costs, np.array([1, 0, 1]), np.array([1.0, 1, 2]), np.array([9, 0.5, 9]))
    assert costs[:, 0, :, 0] == pytest.approx(plain, abs=1e-4)


def test_a_ballot_equals_weighted_interpolation(rng):
    grid, counter, sums = Grid.over(np.full(3, 6.0), (6, 6, 6)), LabelVotes.empty((4, 5, 3), 3), 0
    for _ in range(4):
        labels = rng.choice(np.uint8([0, 1, 2, 3, IGNORE]), grid.shape)
        points = rng.uniform(0.5, 5.5, (3, 4, 5, 3)).astype(np.float32)
        weights = rng.random((4, 5, 3), np.float32)
        counter.add(labels, grid, points, weights, 0.1)
        sums += weights * grid.read(np.array([labels == k for k in range(4)]), points)
    for field, votes in zip(counter.fields(3), sums[1:], strict=True):
        assert field.within(np.s_[0:4, 0:5, 0:3]) == pytest.approx(votes / sums.sum(0), abs=1e-4)


def test_a_warp_has_an_inverse_and_survives_the_cache(rng):
    nodes = Grid.over(np.full(3, 60.0), (6, 6, 6))
    targets = 1.2 * nodes.points() + 5 + rng.normal(0, 0.7, (3, 6, 6, 6)).astype(np.float32)
    warp = Warp.from_array(Warp.affine(np.eye(3, 4)).through(nodes, targets).to_array())
    assert warp.on(nodes) == pytest.approx(targets, abs=1e-3)
    there = Grid.between(np.full(3, 20.0), np.full(3, 60.0), (8, 8, 8))
    assert warp.at(warp.inverse(there, 12).on(there)) == pytest.approx(there.points(), abs=0.01)


@pytest.mark.parametrize("axis", range(3))
def test_many_rows_agree_as_each_would_alone(rng, axis):
    """The other axes' springs are slack, and add the same to all of a block's moves."""
    costs, smoothness_weights = rng.random((27, 7, 9, 8), np.float32), np.eye(3)[axis] * 0.2
    row = [slice(None), slice(3, 4), slice(5, 6), slice(2, 3)]
    row[axis + 1] = slice(None)
    row = tuple(row)
    alone = costs[row].copy()
    for table in (costs, alone):
        regularise(table, np.array([1, 1, 1]), np.ones(3), smoothness_weights)
    assert costs[row] - costs[row].min(axis=0) == pytest.approx(alone - alone.min(axis=0), abs=1e-3)


def test_points_are_moved_and_placed_as_by_numpy(rng):
    grid, matrix = (
        Grid((3, 4, 2), np.array([2.0, 1, 4]), np.array([-1.0, 0, 1])),
        rng.random((3, 4)),
    )
    points = np.array(np.meshgrid(*grid.axes(), indexing="ij"))
    assert np.array_equal(grid.points(), points)
    plain = points.T @ matrix[:, :3].T + matrix[:, 3]
    assert transform(matrix, grid.points()) == pytest.approx(plain.T, abs=1e-5)
    some = rng.uniform(-2, 10, (500, 3))
    inside = ((some >= grid.corner_mm) & (some <= (5, 4, 9))).all(axis=1)
    assert np.array_equal(grid.contains(some.T), inside)
