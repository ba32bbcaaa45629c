import numpy as np
import pytest

from hqrf.forest.smote import balance


def table(count):
    return np.random.default_rng(0).normal(size=(3, count)).astype(np.float32)


def test_a_large_class_is_thinned_without_repeats():
    x = table(300)
    out = balance(x, [np.arange(200), np.arange(200, 300)], 50, 0.5, np.random.default_rng(0))
    assert out.shape == (3, 100)
    assert len(np.unique(out[0])) == 100
    assert np.isin(out[0, :50], x[0, :200]).all()
    assert np.isin(out[0, 50:], x[0, 200:]).all()


@pytest.mark.parametrize("n_neighbours", [1, 3])
def test_a_small_class_grows_towards_its_nearest_neighbours(n_neighbours):
    x = table(10) * np.float32([[1], [100], [0.01]])
    out = balance(x, [np.arange(10)], 10 + 10 * n_neighbours, 0.25, np.random.default_rng(0))
    z = x / x.std(axis=1, keepdims=True)
    nearest = np.square(z[:, :, None] - z[:, None]).sum(axis=0).argsort(axis=1)
    expected = 0.25 * x[:, :, None] + 0.75 * x[:, nearest[:, 1 : n_neighbours + 1]]
    assert out.dtype == np.float32
    np.testing.assert_array_equal(out[:, :10], x)
    np.testing.assert_allclose(np.sort(out[:, 10:]), np.sort(expected.reshape(3, -1)), rtol=1e-5)


def test_a_lone_sample_with_constant_features_is_repeated():
    out = balance(np.ones((2, 1), np.float32), [np.arange(1)], 4, 0.5, np.random.default_rng(0))
    np.testing.assert_array_equal(out, np.ones((2, 4)))
