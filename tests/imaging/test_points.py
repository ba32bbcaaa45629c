import numpy as np
import pytest
from scipy import ndimage

from hqrf.imaging.points import values_at


@pytest.mark.parametrize("shape", [(7, 5, 6), (4, 1, 2), (1, 3, 1)])
def test_values_are_interpolated_within_the_volume_and_nan_outside(shape):
    rng = np.random.default_rng(0)
    volume, points = rng.random(shape, np.float32), rng.uniform(-0.2, 1.2, (3, 2000))
    to_cells = np.column_stack([np.diag(shape) + rng.normal(0, 0.1, (3, 3)), [-0.5] * 3])
    cells = to_cells[:, :3] @ points + to_cells[:, 3:]
    expected = ndimage.map_coordinates(volume, cells, order=1, mode="nearest")
    expected[((cells.T < -0.5) | (shape < cells.T + 0.5)).any(axis=1)] = np.nan
    assert 200 < np.isnan(expected).sum() < 1800
    np.testing.assert_allclose(values_at(volume, to_cells, points), expected, atol=1e-6)
