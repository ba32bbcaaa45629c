import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.methods.paper.features.pyramid import (
    MEDIAN_BINS,
    Grid,
    Pyramid,
    heterogeneity,
    label_shares,
    patch_cells,
    patch_edge,
    patch_medians,
)

SHAPES = [(25, 31, 14), (20, 13, 1), (2, 1, 2)]


def boxes(grid):
    """Each patch's position, and its voxels within the scan."""
    edge = patch_edge(grid.layer)
    for position in np.ndindex(grid.shape):
        starts = edge * np.array(position) - 3 * np.array(grid.shift)
        yield position, tuple(slice(max(start, 0), start + edge) for start in starts)


def test_the_patches_are_the_papers():
    assert [patch_edge(layer) ** 3 for layer in range(6)] == [1, 27, 216, 1728, 13824, 110592]


def test_every_tree_has_a_shift_of_its_own():
    shifts = [Pyramid((99, 99, 99), 5, 23).octree(number)[0].shift for number in range(23)]
    assert shifts[0] == (0, 0, 0)
    assert len(set(shifts)) == 23


@pytest.mark.parametrize("shape", SHAPES)
def test_histograms_count_the_labelled_voxels(shape):
    labels = np.random.default_rng(0).choice(np.uint8([0, 1, 2, IGNORE]), shape)
    pyramid = Pyramid(shape, 4, 6)
    shares = label_shares(labels, 3, pyramid)
    for grid, span in pyramid.spans.items():
        counts = shares[span].astype(float) * patch_edge(grid.layer) ** 3
        assert counts.sum() == pytest.approx((labels != IGNORE).sum(), rel=2e-3)
        for position, box in boxes(grid):
            expected = np.bincount(labels[box].ravel(), minlength=3)[:3]
            np.testing.assert_allclose(grid.inside(counts)[position], expected, rtol=2e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_patch_is_the_sum_of_its_children(shape):
    pyramid = Pyramid(shape, 5, 9)
    labels = np.random.default_rng(0).integers(0, 3, shape, np.uint8)
    shares = label_shares(labels, 3, pyramid).astype(float)
    for grid, span in pyramid.spans.items():
        if grid.layer > 1:
            slots = grid.slots().ravel()
            children = shares[pyramid.spans[grid.finer]][grid.children(slots)]
            np.testing.assert_allclose(shares[span][slots], children.mean(axis=1), 2e-3, 1e-7)


def test_medians_are_exact_in_layer_1_and_within_a_bin_above():
    channels = np.random.default_rng(0).random((2, 24, 27, 15), np.float32) ** 2
    pyramid = Pyramid(channels.shape[1:], 3, 4)
    medians = patch_medians(channels, pyramid)
    for grid, span in pyramid.spans.items():
        for position, box in boxes(grid):
            expected = np.quantile(channels[1][box], 0.5, method="inverted_cdf")
            error = abs(grid.inside(medians[1, span])[position] - expected)
            assert error <= (grid.layer > 1) * 1.1 / MEDIAN_BINS


def test_cells_are_means_of_voxels():
    channels = np.random.default_rng(0).random((2, 30, 29, 31), np.float32)
    for grid, cells in patch_cells(channels, Pyramid(channels.shape[1:], 3, 8)):
        size = patch_edge(grid.layer) // 3
        box = (slice(4 * size - 3 * shift, 5 * size - 3 * shift) for shift in grid.shift)
        expected = channels[:, *box].mean(axis=(1, 2, 3))
        np.testing.assert_allclose(cells[:, 4, 4, 4], expected, rtol=1e-5)


def test_a_grid_covers_its_scan():
    assert Grid((48, 49, 1), 5).shape == (1, 2, 1)
    assert Grid((48, 49, 1), 5, (1, 0, 15)).shape == (2, 2, 1)


def test_heterogeneity_does_not_depend_on_the_order_of_the_labels():
    shares = np.array([[1, 0, 0], [0.6, 0.1, 0.3], [0.1, 0.3, 0.6], [0.4, 0.3, 0.3]])
    assert heterogeneity(shares).tolist() == [0, 1, 1, 2]
