import json

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

import hqrf
from hqrf.cli import commands
from tests.support.cohort import AFFINE, Cohort, read_table, two_cubes

TILT = nib.affines.from_matvec(Rotation.from_euler("xz", [20, 30], degrees=True).as_matrix())
RAS, LPS, PIR = [[0, 1], [1, 1], [2, 1]], [[0, -1], [1, -1], [2, 1]], [[2, 1], [0, -1], [1, -1]]
# Volumes of 2, 4, 6 ml are predicted as 3, 6, 9; fat fractions of 0.1, 0.2, 0.3 as 0.1 more.
PLANTED = {
    "volume_ml": [3, 2, 2 - 1.96, 2 + 1.96, 0.72, (14 / 6) ** 0.5 / 5],
    "fat_fraction": [3, 0.1, 0.1, 0.1, 2 / 3, 0.005**0.5 / 0.25],
}
FIGURES = ("cases", "bias", "lower_limit", "upper_limit", "icc", "cv")


def planted(folder):
    cohort = Cohort(folder)
    for size in (1, 2, 3):
        mask, labels = np.zeros((2, 12, 13, 11), np.uint8)
        mask[1:11, 1:11, 1 : 1 + 3 * size] = labels[1:11, 1:11, 1 : 1 + 2 * size] = 1
        fractions = np.float32(size / 10 + 0.3 * (labels == 0))
        images = {"fat": 500 * fractions, "water": 500 * (1 - fractions)}
        cohort.add(f"s{size}", mask, labels, images)
    return cohort


@pytest.mark.parametrize(
    ("order", "turn"), [(RAS, np.eye(4)), (LPS, np.eye(4)), (PIR, np.eye(4)), (PIR, TILT)]
)
def test_planted_agreement_in_every_output(tmp_path, order, turn):
    cohort = planted(tmp_path)
    for path in tmp_path.rglob("*.nii.gz"):
        image = nib.Nifti1Image(np.asarray(nib.load(path).dataobj), turn @ AFFINE)
        nib.save(image.as_reoriented(LPS if path.parent == cohort.masks else order), path)
    found = hqrf.evaluate(cohort.masks, cohort.manifest, jobs=1).agreement["label_1"]
    rows = {row["measure"]: row for row in read_table(cohort.masks / "agreement.csv")}
    summary = json.loads((cohort.masks / "summary.json").read_text())["agreement"]["1"]
    for measure, expected in PLANTED.items():
        for figures in (vars(found[measure]), rows[measure], summary[measure]):
            assert [float(figures[name]) for name in FIGURES] == pytest.approx(expected, abs=1e-4)


def test_the_printed_tables(tmp_path):
    cohort = planted(tmp_path)
    output = CliRunner().invoke(commands, ["evaluate", str(cohort.masks), str(cohort.manifest)])
    lines = [" ".join(line.split()) for line in output.stdout.splitlines()]
    assert lines[-2].startswith("core fat fraction")
    assert lines[-8:-3] == [
        "volume ml cases bias limits of agreement ICC CV",
        "label_1 3 +2.00 +0.04 to +3.96 0.720 30.6%",
        "",
        "fat fraction cases bias limits of agreement ICC CV",
        "label_1 3 +0.100 +0.100 to +0.100 0.667 28.3%",
    ]


def test_a_miss_is_a_volume_of_nothing_and_an_absent_structure_no_pair(tmp_path):
    both, first = two_cubes(), two_cubes() % 2
    cohort = Cohort(tmp_path).add("a", both, both).add("b", first, both).add("c", first, first)
    found = hqrf.evaluate(cohort.masks, cohort.manifest, jobs=1).agreement["label_2"]
    assert (found["volume_ml"].cases, found["fat_fraction"].cases) == (2, 1)
    assert found["volume_ml"].bias == pytest.approx(-0.27 / 2)


def test_no_fat_fraction_without_fat_and_water(tmp_path):
    cohort = Cohort(tmp_path).add("a", two_cubes(), two_cubes(), {"t2": np.float32(two_cubes())})
    hqrf.evaluate(cohort.masks, cohort.manifest, jobs=1)
    assert {row["measure"] for row in read_table(cohort.masks / "agreement.csv")} == {"volume_ml"}
