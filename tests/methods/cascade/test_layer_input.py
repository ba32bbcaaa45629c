import numpy as np
import pytest

from hqrf.methods.cascade import layer_input


def test_taking_detail_equals_numpy():
    values, blurred, fine = np.random.default_rng(0).random((3, 500), np.float32)
    likeness = np.maximum(1 - 2 * np.abs(values - blurred), 0)
    likeness *= (np.minimum(values, 1 - values) / (np.minimum(blurred, 1 - blurred) + 1e-3)).clip(
        0, 1
    )
    expected = np.clip(values + likeness * (fine - blurred), 0, 1)
    layer_input._restore_detail(values, blurred, fine, 2.0, 1e-3)
    assert values == pytest.approx(expected, abs=1e-5)
