"""How a table came about, in words."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from tests.support.cohort import Cohort, fat_fractions, two_cubes
from tests.support.two_models import change, shorten


def methods(cohort, **options):
    table = hqrf.measure(cohort.masks, cohort.manifest, cohort.root / "t.csv", **options)
    return json.loads(table.dictionary_file.read_text("utf-8"))["GeneratedBy"][0]["Methods"]


def test_the_review_is_counted_by_scan_and_structure(tmp_path):
    cohort = Cohort(tmp_path).add("failed", None)
    for name in "abcde":
        cohort.add(name, two_cubes())
    assert "No review of the masks was recorded." in methods(cohort)
    verdicts = "a,,accept\nb,,reject\nc,,accept\nc,label_1,reject\nd,label_2,edit"
    (tmp_path / "qc.csv").write_text(f"case,name,verdict\n{verdicts}")
    text = methods(cohort, qc=tmp_path / "qc.csv", split_sides=True, wide=True)
    for words in (
        "in 5 scans. 1 further scan could not be measured.",
        "for 4 of 5 scans, and 1 of those was accepted whole.",
        "excluded 1 whole scan and 1 structure in 1 scan.",
        "include 1 structure marked for editing.",
    ):
        assert words in text
    assert "excluded" not in methods(cohort, no_qc=True)


def test_the_fat_fraction_is_the_one_in_the_table(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes())
    text = methods(cohort, erode_mm=1)
    assert "F/(F+W)" in text and "inner voxels" in text and "erosion" not in text
    text = methods(cohort, erode_mm=1, columns="fat_fraction_median")
    assert text.endswith("the median of its voxels, after an erosion of 1 mm.")
    assert "fraction" not in methods(cohort, columns="volume_ml")
    cohort = Cohort(tmp_path / "maps").add("a", two_cubes(), images={"pdff": fat_fractions()})
    assert "scanner's own maps" in methods(cohort, fat_fraction_map="pdff")


def test_the_models_paragraph_goes_on_to_the_finishing(models, tmp_path):
    model, cases, masks = models["a"], models["a"].parents[1] / "cases.csv", tmp_path / "masks"
    hqrf.predict(model, cases, masks)
    change(masks / "s0.nii.gz", shorten(2))
    change(masks / "s1.nii.gz", lambda mask: mask * ~((mask == 2) & (np.arange(18) == 7)))
    hqrf.finish(masks, cases, case=["s1"])
    table = hqrf.measure(masks, cases, tmp_path / "t.csv").table_file
    typed = ["inspect", str(model), "--methods", "--table", str(table)]
    text = CliRunner().invoke(commands, typed).stdout
    assert text.startswith(hqrf.inspect(model, methods=True))
    assert "made them (2), corrected by hand (1) and completed by hqrf from what a person" in text
    assert "drawn slices per structure was 1." in text
    with pytest.raises(hqrf.DataError, match="made none of the masks"):
        hqrf.inspect(models["b"], methods=True, table=table)
    table.with_suffix(".json").write_text('{"GeneratedBy": [{"Options": {}}]}')
    with pytest.raises(hqrf.DataError, match="Run 'hqrf measure' again"):
        hqrf.inspect(model, methods=True, table=table)
