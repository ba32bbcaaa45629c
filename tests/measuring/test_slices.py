"""A structure along its length."""

import numpy as np
import pytest

from tests.support.cohort import read_table
from tests.support.legs import Visits, cells, legs

LABELS, IMAGES = legs()


def slices_of(study, name, **options):
    study.measure(per_slice=study.root / "s.csv", split_sides=True, **options)
    return [row for row in read_table(study.root / "s.csv") if row["name"] == name]


@pytest.mark.parametrize("storage", ["RAS", "IAL"])
def test_each_leg_has_its_own_length_which_no_speck_extends(tmp_path, storage):
    labels = LABELS.copy()
    labels[25, 17, 0] = 3
    rows = slices_of(Visits(tmp_path, storage).add("a", labels, IMAGES, "p1"), "biceps")
    assert rows[0]["position_share"] == ""
    shares = [float(row["position_share"]) for row in rows[1:]]
    assert shares == pytest.approx([n / 12 for n in (11, 9, 7, 5, 3, 1)] * 2)
    assert set(cells(rows, "subject", "flags")) == {"p1", ""}


def test_a_slices_core_is_that_of_its_level(tmp_path):
    blurred = {
        name: (one + np.roll(one, 1, 0) + np.roll(one, -1, 0)) for name, one in IMAGES.items()
    }
    study = Visits(tmp_path).add("a", LABELS, blurred)
    rows = {(row["side"], int(row["slice"])): row for row in slices_of(study, "biceps")}
    for level in study.measure("biceps", split_sides=True, at=["biceps:0%", "biceps:50%"]):
        own = rows[level["side"], level["slice"]]
        assert float(own["fat_fraction_core"]) == pytest.approx(level["fat_fraction_core"])
        assert abs(level["fat_fraction_core"] - 0.4) < abs(float(own["fat_fraction_mean"]) - 0.4)


def test_a_slice_has_its_structures_flags_and_its_own_gaps(tmp_path):
    images = {name: one * (np.arange(26) != 5) for name, one in IMAGES.items()}
    study = Visits(tmp_path).add("a", LABELS * (np.arange(110) < 55)[:, None, None], images)
    flags = {row["slice"]: row["flags"] for row in slices_of(study, "vastus")}
    assert flags.pop("5") == "length_cut_off fat_fraction_gaps"
    assert set(flags.values()) == {"length_cut_off"}
