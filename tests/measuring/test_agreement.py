import math
from dataclasses import astuple

import numpy as np
import pytest

from hqrf.measuring.agreement import Agreement, icc

# Peak flows of 17 people, from Bland and Altman (1986).
WRIGHT = 494, 395, 516, 434, 476, 557, 413, 442, 650, 433, 417, 656, 267, 478, 178, 423, 427
MINI = 512, 430, 520, 428, 500, 600, 364, 380, 658, 445, 432, 626, 260, 477, 259, 350, 451
MINI_AGAIN = 525, 415, 508, 444, 500, 625, 460, 390, 642, 432, 420, 605, 227, 467, 268, 370, 443


def test_shrout_and_fleiss_1979():
    table = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    assert icc(np.array(table)) == pytest.approx(0.29, abs=0.005)


def test_bland_and_altmans_limits():
    found = Agreement.of(list(zip(WRIGHT, MINI, strict=True)))
    assert (found.cases, found.bias) == (17, pytest.approx(-2.1, abs=0.05))
    for reach in (found.upper_limit - found.bias, found.bias - found.lower_limit):
        assert reach / 1.96 == pytest.approx(38.8, abs=0.05)


def test_bland_and_altmans_repeatability():
    found = Agreement.of(list(zip(MINI, MINI_AGAIN, strict=True)))
    assert found.cv == pytest.approx(math.sqrt(13479 / 34) / np.mean(MINI + MINI_AGAIN))


def test_an_offset_lowers_the_icc():
    assert Agreement.of([(1, 1), (2, 2), (3, 3)]).icc == 1
    assert Agreement.of([(2, 1), (3, 2), (4, 3)]).icc == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("pairs", "expected"),
    [
        ([], [0, *[math.nan] * 5]),
        ([(3, 1), (math.nan, 5)], [1, 2, math.nan, math.nan, math.nan, math.sqrt(2) / 2]),
        ([(0.1, 0.1)] * 3, [3, 0, 0, 0, math.nan, 0]),
    ],
)
def test_what_too_few_or_equal_values_leave_undefined(pairs, expected):
    assert list(astuple(Agreement.of(pairs))) == pytest.approx(expected, nan_ok=True)
