import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.imaging.frame import Frame, Order
from hqrf.imaging.preparation import Preparation
from hqrf.imaging.probabilities import Field, Probabilities

SHAPE, SPACING = (12, 10, 4), (1.5, 1.5, 10)


def stack(rotation, spacing=SPACING):
    affine = np.eye(4)
    affine[:3, :3] = rotation.as_matrix() * spacing
    return Geometry.from_affine(SHAPE, affine)


def oblique_stacks(count=30):
    mean, _ = Rotation.align_vectors([[0.6, -0.7, 0.35]], [[0, 0, 1]])
    tilts = np.random.default_rng(0).normal(0, 9, (count, 3))
    return [stack(Rotation.from_rotvec(tilt, degrees=True) * mean) for tilt in tilts]


def test_oblique_slices_stay_slices_and_keep_their_sides():
    stacks, stored = oblique_stacks(), np.arange(np.prod(SHAPE)).reshape(SHAPE)
    assert len({np.argmax(g.spacing_mm) for g in stacks}) > 1
    frame = Frame.plan(stacks[:10])
    first, *others = (frame.order_of(g).apply(g.to_ras(stored)) for g in stacks)
    assert first.shape[frame.slice_axis] == 4
    assert all(np.array_equal(first, other) for other in others)


def test_another_kind_of_stack_keeps_its_anatomy():
    frame = Frame.plan([stack(Rotation.identity())])
    assert frame.order_of(stack(Rotation.from_euler("x", 85, degrees=True))) == Order()


def test_no_scan_becomes_its_mirror_image():
    frame = Frame.plan(oblique_stacks())
    for rotation in Rotation.random(200, 0):
        assert np.linalg.det(frame.order_of(stack(rotation)).matrix) == 1


def test_a_placement_undoes_the_frame():
    stacks = oblique_stacks()
    preparation = Preparation.plan(stacks, (), n4=False, tolerant=True)
    for geometry in stacks:
        voxels = np.zeros((1, *geometry.shape), np.float32)
        voxels[0, 1, 2, 3] = 1
        image, placement = preparation.place(Scan("", voxels, ("a",), geometry))
        probabilities = Probabilities((Field(np.sign(image.channels[0])).trimmed(),), image.shape)
        assert np.array_equal(placement.put_back(probabilities).labels(), voxels[0])
        assert placement.to_scan(1) @ [*probabilities.fields[0].start, 1] == pytest.approx(
            [1, 2, 3, 1]
        )
