import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.core.classes import Classes, values_in
from hqrf.core.errors import ConfigError, DataError


@pytest.mark.parametrize(("top", "dtype"), [(200, np.uint8), (8222, np.int16), (10**6, np.int32)])
def test_sparse_values_come_back_in_a_type_that_holds_them(top, dtype):
    values = np.array([[0, 2, 10], [100, top, 2]])
    classes = Classes.from_names({value: str(value) for value in values_in(values)})
    indices = classes.to_indices(values, "a")
    assert indices.tolist() == [[0, 1, 2], [3, 4, 1]]
    assert np.array_equal(classes.to_values(indices), values)
    assert classes.to_values(indices).dtype == dtype


def test_merging_background_and_ignore():
    classes = Classes.from_names({5: "kidney", 3: "kidney", 4: "Background", 1: "liver"}, -1)
    assert (classes.names, classes.values) == (("background", "liver", "kidney"), (0, 1, 3))
    assert classes.to_indices(np.array([-1, 0, 1, 3, 4, 5]), "a").tolist() == [
        IGNORE,
        0,
        1,
        2,
        0,
        2,
    ]


def test_an_unnamed_value_is_refused_with_its_case():
    with pytest.raises(DataError, match="case s1: no class has the label value 9"):
        Classes.from_names({1: "liver"}).to_indices(np.array([0, 1, 9]), "case s1")


def test_limits():
    assert len(Classes.from_names({value: str(value) for value in range(255)}).names) == 255
    with pytest.raises(ConfigError, match="the limit is 254"):
        Classes.from_names({value: str(value) for value in range(256)})
    with pytest.raises(ConfigError, match="ignore: -1"):
        Classes.from_names({-1: "unknown"})


def test_values_in_equals_unique():
    array = np.zeros(3 * 2**20 + 1, np.int16)
    array[[0, 2**20 - 1, 2**20, 2**21 + 5, -1]] = [-3, 4, 5, 900, 7]
    assert values_in(array) == np.unique(array).tolist()
