import pytest

from hqrf.methods.cascade.label_statistics import LabelStatistics
from hqrf.methods.cascade.plan import ForestSize, make_plan, plan_scales
from hqrf.methods.cascade.settings import CascadeSettings
from tests.methods.cascade.shapes import subject, training_set


def cells(shape, spacing, **settings):
    return [scale.cell for scale in plan_scales([shape], [spacing], CascadeSettings(**settings))]


def test_thick_slices_are_pooled_only_once_cells_outgrow_them():
    found = cells((256, 256, 30), (1.7, 1.7, 9), cells_mm=(18, 6.8, 1.7))
    assert found == [(8, 8, 2), (4, 4, 1), (1, 1, 1)]


@pytest.mark.parametrize("shape", [(8, 8, 1), (35, 50, 35), (256, 256, 30), (320, 260, 1000)])
def test_layers_run_from_a_small_grid_down_to_voxels(shape):
    found = cells(shape, (1, 1, 3))
    assert found == sorted(found, reverse=True)
    assert found[-1] == (1, 1, 1)
    x, y, z = (size / cell for size, cell in zip(shape, found[0], strict=True))
    assert x * y * z < 100_000


@pytest.mark.parametrize(
    ("subjects", "classes", "effort"),
    [(3, 1, 1), (20, 1, 2), (160, 2, 2), (15, 2, 1.5), (50, 7, 2)],
)
def test_effort_grows_with_the_subjects(subjects, classes, effort):
    assert ForestSize.plan(subjects, classes, CascadeSettings()).effort == effort


def test_a_setting_beats_the_effort():
    size = ForestSize.plan(3, 4, CascadeSettings(effort=3, trees=5, penalty=0))
    assert (size.trees, size.penalty, size.samples) == (5, 0, 150_000)


def test_only_layers_that_were_not_asked_for_need_a_trial(tmp_path):
    statistics = LabelStatistics.of(training_set(tmp_path, [subject(0)]))
    assert make_plan(statistics, CascadeSettings(cells_mm=(8, 4, 2, 1))).n_sure_layers == 4
    assert make_plan(statistics, CascadeSettings()).n_sure_layers == 3
