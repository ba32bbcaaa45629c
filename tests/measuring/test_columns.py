"""The table of columns, against the manual and against the files that are written."""

import re
from pathlib import Path

import pytest

import hqrf
from hqrf.measuring.columns import CHANNEL_MEAN, MEASUREMENTS, SLICES
from tests.support.cohort import Cohort, two_cubes

DOCS = Path(__file__).parents[2] / "docs"
METRICS = (
    "case,label,name,side,dice,iou,precision,recall,hd95_mm,mean_surface_distance_mm,surface_dice,"
    "reference_ml,predicted_ml,volume_error_ml,absolute_volume_error_ml,fat_fraction_error,"
    "absolute_fat_fraction_error,missed,reference_voxels,predicted_voxels,true_positives,"
    "false_positives,false_negatives,true_negatives,reference_fat_fraction,predicted_fat_fraction,"
    "reference_fat_fraction_core,predicted_fat_fraction_core,fat_fraction_core_error,flags,source"
)
AGREEMENT = "label,name,side,measure,cases,bias,lower_limit,upper_limit,icc,cv"


def headings(path):
    return path.read_text("utf-8").splitlines()[0].split(",")


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("measurements.md", {column.name for column in MEASUREMENTS + SLICES}),
        ("accuracy.md", {*METRICS.split(","), *AGREEMENT.split(",")}),
    ],
)
def test_the_manual_names_every_column_and_lists_no_other(page, names):
    text = (DOCS / page).read_text("utf-8")
    overview = re.search(r"\| About \| Columns \|\n(\|.*\n)+", text)[0]
    assert set(re.findall(r"`([\w<>]+)`", overview)) <= names
    assert names <= set(re.findall(r"`([\w<>]+)`", text))


def test_every_column_is_written_in_the_order_of_its_table(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(1), two_cubes())
    qc = tmp_path / "qc.csv"
    qc.write_text("case,name,verdict,note\na,,accept,\n", encoding="utf-8")
    options = {"split_sides": True, "split_components": True, "at": 1, "fatty_above": 0.5, "qc": qc}
    measured = hqrf.measure(
        cohort.masks, cohort.manifest, tmp_path / "t.csv", per_slice=tmp_path / "s.csv", **options
    )
    scored = hqrf.evaluate(cohort.masks, cohort.manifest, split_sides=True)
    for path, table in {measured.table_file: MEASUREMENTS, measured.slices_file: SLICES}.items():
        assert headings(path) == [column.name for column in table if column != CHANNEL_MEAN]
    assert headings(scored.metrics_file) == METRICS.split(",")
    assert headings(cohort.masks / "agreement.csv") == AGREEMENT.split(",")
