"""The table of columns, against the manual and against the files that are written."""

import re
from pathlib import Path

import hqrf
from hqrf.pipeline.tables.columns import AGREEMENT, CHANNEL_MEAN, MEASUREMENTS, METRICS, SLICES
from tests.workflows.cohort import Cohort, two_cubes

MANUAL = Path(__file__).parents[2] / "docs" / "measurements.md"


def headings(path):
    return path.read_text("utf-8").splitlines()[0].split(",")


def test_the_manual_lists_the_columns():
    pattern = r"\| Column \| Unit \| Meaning \|\n.*\n((?:\|.*\n)+)"
    listed = [
        [tuple(cell.strip() for cell in line.split("|")[1:-1]) for line in table.splitlines()]
        for table in re.findall(pattern, MANUAL.read_text("utf-8"))
    ]
    assert listed == [
        [(f"`{column.name}`", column.unit, column.description) for column in table]
        for table in (MEASUREMENTS, SLICES, METRICS, AGREEMENT)
    ]


def test_every_column_is_written_in_the_order_of_its_table(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(1), two_cubes())
    qc = tmp_path / "qc.csv"
    qc.write_text("case,name,verdict,note\na,,accept,\n", encoding="utf-8")
    options = {"split_sides": True, "split_components": True, "at": 1, "fatty_above": 0.5, "qc": qc}
    measured = hqrf.measure(
        cohort.masks, cohort.manifest, tmp_path / "t.csv", per_slice=tmp_path / "s.csv", **options
    )
    scored = hqrf.evaluate(cohort.masks, cohort.manifest, split_sides=True)
    for path, table in {
        measured.table_file: MEASUREMENTS,
        measured.slices_file: SLICES,
        scored.metrics_file: METRICS,
        cohort.masks / "agreement.csv": AGREEMENT,
    }.items():
        assert headings(path) == [column.name for column in table if column != CHANNEL_MEAN]
