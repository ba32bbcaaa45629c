import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from hqrf.methods.strokes import maps

WAYS = ((0, 1), (1, 1), (1, 0), (1, -1))


def plain_steps(image, weight):
    """Each pair of neighbours as its way, its two pixels and its cost."""
    _, rows, columns = image.shape
    for way, (up, left) in enumerate(WAYS):
        for y, x in np.ndindex(rows, columns):
            if y >= up and 0 <= x - left < columns:
                change = weight * (image[:, y, x] - image[:, y - up, x - left])
                yield way, (y, x), (y - up, x - left), np.sqrt(up**2 + left**2 + change @ change)


@pytest.mark.parametrize("shape", [(2, 9, 13), (1, 1, 5), (1, 5, 1)])
def test_steps_and_geodesics_match_their_plain_twins(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    steps, graph = maps.edge_steps(image, 5), sparse.lil_array((image[0].size,) * 2)
    for way, here, there, cost in plain_steps(image, 5):
        assert steps[way][here] == pytest.approx(cost, rel=1e-5)
        graph[*(np.ravel_multi_index(one, shape[1:]) for one in (here, there))] = cost
    seeds = np.zeros(shape[1:], bool)
    seeds.flat[3] = True
    expected = dijkstra(graph, directed=False, indices=3).reshape(seeds.shape)
    np.testing.assert_allclose(maps.geodesic(seeds, steps, rounds=6), expected, rtol=1e-5)


def test_distances_are_within_a_tenth_of_euclidean_ones():
    region = np.random.default_rng(0).random((30, 40)) < 0.01
    np.testing.assert_allclose(maps.distance(region), ndimage.distance_transform_edt(~region), 0.09)
    assert (maps.distance(np.zeros((3, 3), bool)) == maps.FAR).all()


def test_signed_distances_and_discs_count_from_the_outline():
    row = np.arange(7)[None]
    assert maps.signed_distance(row < 3).tolist() == [[2.5, 1.5, 0.5, -0.5, -1.5, -2.5, -3.5]]
    radii = np.full(row.shape, 2, np.float32)
    assert maps.beyond_discs(row == 1, radii).tolist() == [[-1, -2, -1, 0, 1, 2, 3]]


def test_a_channel_is_scaled_by_its_tissue_however_much_is_air():
    channels = np.zeros((2, 90, 90), np.int16)
    channels[0, :6, :6] = 500
    np.testing.assert_allclose(maps.channel_scales(channels).ravel(), [1 / 500, 0])


def test_shades_tell_tissues_apart_that_have_the_same_total_signal():
    image = np.array([[[1, 0]], [[0, 1]]], np.float32)
    shades = maps.Shades(image[:, 0])
    fat, water = shades.of(image)[0]
    density = shades.density(np.array([fat]))
    assert density[fat] > 100 * density[water] > 0
