import numpy as np

from hqrf.imaging.midline import _UNSEEN, _after_mirroring, _gaps


def test_a_point_is_mirrored_before_the_affine_applies():
    rng = np.random.default_rng(0)
    affine, (point, place), normal = rng.random((3, 4)), rng.random((2, 3)), np.r_[0.6, 0, -0.8]
    mirrored = place - 2 * ((place - point) @ normal) * normal
    found = _after_mirroring(affine, point, normal) @ [*place, 1]
    np.testing.assert_allclose(found, affine @ [*mirrored, 1])


def test_a_mirror_image_outside_the_scan_has_a_fixed_gap():
    own, others = np.float32([[0.1, 0.9, 0.5], [0.4, 0.2, np.nan]])
    np.testing.assert_allclose(_gaps(own, others), np.nan_to_num(abs(own - others), nan=_UNSEEN))
