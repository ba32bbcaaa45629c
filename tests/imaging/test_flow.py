import numpy as np
import pytest
from scipy import ndimage

from hqrf.imaging import flow as module
from hqrf.imaging.flow import find_flow, pyramid, signed_distances, warp


def texture(shape, seed=0):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), (0, 3, 3))
    return (0.5 + 0.2 * noise / noise.std()).astype(np.float32)


def test_warp_is_linear_interpolation_that_repeats_the_edge():
    maps, flow = texture((2, 9, 7)), np.random.default_rng(1).normal(0, 3, (2, 9, 7))
    places = np.indices((9, 7)) + flow
    plain = [ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in maps]
    np.testing.assert_allclose(warp(maps, flow), plain, atol=1e-5)


@pytest.mark.parametrize("limit", [2.5, 30])
def test_signed_distances_are_scipys_up_to_the_limit(limit):
    masks, edt = texture((3, 31, 26)) > 0.55, ndimage.distance_transform_edt
    plain = [np.where(one, edt(one) - 0.5, 0.5 - edt(~one)).clip(-limit, limit) for one in masks]
    np.testing.assert_allclose(signed_distances(masks, limit), plain, atol=1e-5)


def test_a_slice_without_an_outline_is_at_the_limit():
    masks = np.array([False, True])[:, None, None] & np.ones((2, 1, 5), bool)
    assert signed_distances(masks, 4).reshape(2, -1).tolist() == [[-4] * 5, [4] * 5]


def test_relaxing_ends_where_the_match_balances_the_stiffness():
    fixed, warped = texture((2, 12, 10)), texture((2, 12, 10), seed=1)
    flow = np.zeros((2, 12, 10), np.float32)
    equations = module._equations(fixed, warped, flow)
    for _ in range(100):
        module._relax(flow, equations)
    slopes = np.array(
        [ndimage.correlate1d(fixed + warped, [-0.25, 0, 0.25], a, mode="nearest") for a in (1, 2)]
    )
    weights = 1 / (np.hypot(warped - fixed, module._NOISE) * 2 * module._STIFFNESS)
    errors = warped - fixed + (slopes * flow[:, None]).sum(axis=0)
    bending = [ndimage.laplace(one, mode="nearest") for one in flow]
    np.testing.assert_allclose((weights * errors * slopes).sum(axis=1), bending, atol=1e-3)


def test_a_planted_flow_is_recovered():
    moving, (rows, columns) = texture((2, 96, 80)), np.indices((96, 80))
    planted = np.array([4 + 2 * np.sin(columns / 20), -3 + rows / 50])
    found = find_flow(pyramid(warp(moving, planted)), pyramid(moving), (96, 80))
    assert np.abs(found - planted)[:, 10:-10, 10:-10].mean() < 0.3
