from types import SimpleNamespace

import numpy as np
import pytest

from hqrf.imaging.boxes import whole
from hqrf.imaging.graph.voxels import VoxelGraph, refine_voxels
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Field, Probabilities
from hqrf.methods.cascade.cleanup_tuner import CleanUpTuner
from hqrf.methods.cascade.training_copies import FinishedLayer

SHAPE, SPACING = (44, 28, 28), (1.0, 1.0, 1.0)


def ball(radius, x=14):
    distances = np.linalg.norm(np.indices(SHAPE).T - (x, 13.7, 13.4), axis=-1).T
    return np.float32(1 / (1 + np.exp(distances - radius)))


def tuner(probabilities, n_scans=8):
    """Of scans that are labelled with a ball of radius 9, and got these probabilities."""
    labels = np.uint8(ball(9) > 0.5)
    probabilities = Probabilities((Field(probabilities),), SHAPE)
    refined = refine_voxels(
        probabilities, Image(np.float32(labels[None]) + 0.5, SPACING), VoxelGraph()
    )
    scan = SimpleNamespace(
        example=SimpleNamespace(
            without_undrawn=lambda found: found,
            undrawn=frozenset(),
            confirmed_labels=tuple,
            shape=SHAPE,
            spacing_mm=SPACING,
            labels=lambda: labels,
        ),
        labels=lambda: labels,
        roi=lambda: whole(SHAPE),
        level=lambda _: None,
        prior=lambda _: None,
        final_probabilities=lambda _, refine: refined if refine else probabilities,
    )
    return CleanUpTuner([scan] * n_scans, FinishedLayer(0, (1, 1, 1), (1.0,)))


def test_a_stray_piece_is_cleaned_up_and_a_right_mask_is_left():
    stray = tuner(np.maximum(ball(9), ball(5, x=36)))
    assert stray.score(stray.no_clean_up, False).dice.max() < 0.93
    assert stray.score(stray.choose_clean_up(), False).dice.min() > 0.99
    right = tuner(ball(9))
    assert right.choose_clean_up() == right.no_clean_up


def test_a_gain_removes_a_bias_of_volume():
    small = tuner(ball(8.5))
    assert small.score(small.no_clean_up, False).volume_error == pytest.approx(-0.158, abs=0.01)
    steps = small.remove_bias(small.no_clean_up, False)
    assert small.score(steps, False).volume_error == pytest.approx(0, abs=0.02)


def test_the_graph_is_used_only_where_it_helps():
    steps = tuner(ball(9)).no_clean_up
    assert tuner(ball(8), n_scans=2).graph_helps(steps)
    assert not tuner(ball(9), n_scans=2).graph_helps(steps)
