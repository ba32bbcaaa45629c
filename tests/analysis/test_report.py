import io

import numpy as np
import pytest
from matplotlib.image import imread

from hqrf.analysis.report.overlays import draw_pictures
from hqrf.analysis.report.plots import bland_altman_plot, limits_of_agreement
from hqrf.analysis.report.ranking import CaseSummary, worst_first
from hqrf.core.flags import Flag

RED = [(255, 0, 0)]


def order(*cases):
    return "".join(case.name for case in worst_first(cases)[0])


def test_views_have_square_pixels_and_true_letters():
    labels = np.zeros((40, 20, 4), np.uint8)
    labels[30:, 15:, 3:] = 1  # the right, anterior, superior corner
    views = draw_pictures(labels.astype(np.float32), labels, None, (1, 1, 20), RED)
    assert [(view.width, view.height) for view in views] == [(160, 80), (160, 320), (80, 320)]
    for view in views:
        left, _, top, _ = view.letters
        assert {left, top} < set("RAS")
        overlay = imread(io.BytesIO(view.overlay_png))[..., 3]
        scan = imread(io.BytesIO(view.scan_jpeg), format="jpeg")[..., 0]
        assert overlay[2, 2] > 0 and overlay.mean() == pytest.approx(overlay[2, 2] / 16, rel=0.3)
        assert scan[2, 2] > 200 > scan[-2, -2]


def test_a_missed_structure_is_in_view_as_an_outline():
    reference = np.zeros((20, 20, 20), np.uint8)
    reference[2:6, 2:6, 2:6] = 1
    for view in draw_pictures(np.zeros((20, 20, 20)), 0 * reference, reference, (1, 1, 1), RED):
        assert set(np.unique(imread(io.BytesIO(view.overlay_png))[..., 3])) == {0, 1}


def test_a_single_slice_with_an_empty_mask_is_drawn():
    labels = np.zeros((8, 8, 1), np.uint8)
    views = draw_pictures(np.ones((8, 8, 1)), labels, None, (100, 100, 1), RED)
    assert [view.height for view in views] == [320, 1, 1]


def test_cases_are_ranked_by_the_best_evidence():
    flag = (Flag("cut_off", ""),)
    assert (
        order(CaseSummary("a", (1,), flags=flag, dice=(0.9,)), CaseSummary("b", (1,), dice=(0.2,)))
        == "ba"
    )
    assert (
        order(
            CaseSummary("a", (1,), (0.8,)),
            CaseSummary("b", (1,), (0.6,)),
            CaseSummary("c", (1,), (0.9,), flag),
        )
        == "cba"
    )
    assert order(*map(CaseSummary, "abcd", [(10,), (11,), (0,), (30,)]))[:2] == "cd"


def test_limits_of_agreement_lie_196_sd_from_the_bias():
    assert limits_of_agreement(np.array([1.0, 2.0, 3.0])) == pytest.approx((2, 0.04, 3.96))


def test_one_perfect_case_can_be_plotted():
    svg = bland_altman_plot(["a"], np.array([5.0]), np.array([5.0]))
    assert svg.count("<circle") == 1 and "nan" not in svg
