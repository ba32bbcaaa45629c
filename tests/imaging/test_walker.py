import numpy as np
import pytest

from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.graph.walker import Walker, tukey
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities


def dense_solve(walker, priors, reliability, features, unsure):
    positions = np.indices(unsure.shape).reshape(3, -1).T
    steps = positions[:, None] - positions
    adjacent = np.abs(steps).max(axis=2) == 1
    lengths = np.square(steps * walker.spacing_mm).sum(axis=2)
    closeness = np.divide(1, lengths, out=np.zeros(lengths.shape), where=adjacent)
    flat = features.reshape(len(features), -1)
    likeness = tukey(np.square(flat[:, :, None] - flat[:, None]).mean(axis=0), walker.cutoff)
    weights = likeness * closeness / closeness.sum(axis=1).max()
    holds = np.diag(walker.fidelity * reliability.ravel())
    system = np.diag(weights.sum(axis=1)) - weights + holds
    system[~unsure.ravel()] = holds[~unsure.ravel()]
    return np.linalg.solve(system, holds @ priors.reshape(len(priors), -1).T).T


@pytest.mark.parametrize("unsure_share", [1, 0.6, 0])
def test_the_walker_equals_a_dense_solve(unsure_share):
    rng = np.random.default_rng(0)
    shape = (5, 4, 6)
    priors = np.moveaxis(rng.dirichlet(np.ones(3), shape), -1, 0).astype(np.float32)
    reliability = rng.uniform(0.2, 1, shape).astype(np.float32)
    inputs = (
        priors,
        reliability,
        rng.random((2, *shape), np.float32),
        rng.random(shape) < unsure_share,
    )
    walker = Walker((1.0, 1.5, 3.0), cutoff=0.5, fidelity=0.1, tolerance=1e-6)
    found = walker.solve(*inputs)
    np.testing.assert_allclose(found.reshape(3, -1), dense_solve(walker, *inputs), atol=2e-5)
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-4)


def blurred_ball():
    """A sharp ball in the image, and a noisy belief in it beside an absent class."""
    radii = np.linalg.norm(np.indices((30, 30, 30)) - 14.5, axis=0)
    noise = np.random.default_rng(0).normal(0, 0.15, radii.shape)
    values = np.clip(0.5 + (9 - radii) / 8 + noise * (radii < 12), 0, 1).astype(np.float32)
    fields = Field(np.zeros((0, 0, 0), np.float32)), Field(values).trimmed()
    image = Image(np.float32(radii < 9)[None], (1.0, 1.0, 1.0))
    return Probabilities(fields, radii.shape), image, 2 * (radii < 9)


def test_a_boundary_moves_onto_the_edge():
    probabilities, image, truth = blurred_ball()
    before = probabilities.to_array()
    refined = refine_voxels(probabilities, image, VoxelGraph())
    assert (probabilities.labels() != truth).sum() > 500
    assert (refined.labels() != truth).sum() < 10
    np.testing.assert_array_equal(probabilities.to_array(), before)


def test_tiles_leave_no_seams():
    probabilities, image, _ = blurred_ball()
    whole = refine_voxels(probabilities, image, VoxelGraph()).to_array()
    np.testing.assert_allclose(
        refine_voxels(probabilities, image, VoxelGraph(tile=8)).to_array(), whole, atol=0.03
    )


def test_a_sure_belief_stays():
    _, image, truth = blurred_ball()
    sure = Probabilities((Field(np.float32(truth > 0) * np.float32(0.95)),), truth.shape)
    np.testing.assert_array_equal(
        refine_voxels(sure, image, VoxelGraph()).to_array(), sure.to_array()
    )
