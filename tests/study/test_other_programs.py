"""Masks and labels as other programs keep them, in the commands that read them."""

import numpy as np
import pytest

import hqrf
from tests.io import images
from tests.io.dicom import Stack, classic, save
from tests.io.dicom_labels import segmentation, structure_set
from tests.io.test_dicom_labels import BLOCK, MASKS, REGIONS, RING, scan
from tests.io.test_itk import save_oversampled
from tests.support.cohort import read_table

LABELS = (RING + 2 * BLOCK).astype(np.uint8)


@pytest.fixture
def study(tmp_path):
    for at, role in enumerate(("fat", "water")):
        images.save(tmp_path / f"{role}.nii", np.int16(100 + at) + LABELS)
    structure_set(scan(), REGIONS).save_as(tmp_path / "rs.dcm", enforce_file_format=True)
    (tmp_path / "cases.csv").write_text("case,fat,water,labels\na,fat.nii,water.nii,rs.dcm\n")
    (tmp_path / "config.yaml").write_text("data: cases.csv\nclasses: {1: ring, 2: block, 3: gut}")
    (tmp_path / "masks").mkdir()
    return tmp_path


@pytest.mark.parametrize("form", ["file", "folder", "series", "oversampled"])
def test_a_mask_is_measured_scored_and_adopted(study, form):
    masks, cases, config = study / "masks", study / "cases.csv", study / "config.yaml"
    backwards = dict(reversed(MASKS.items()))
    if form == "file":
        segmentation(scan(), backwards).save_as(masks / "a.dcm")
    elif form == "oversampled":
        save_oversampled(masks / "a.seg.nrrd", LABELS, (2, 2, 2), MASKS)
    else:
        save(
            masks / "a",
            classic(Stack(LABELS)) if form == "series" else [segmentation(scan(), backwards)],
        )
    hqrf.measure(masks, cases, study / "table.csv", config=config)
    found = {row["name"]: row["volume_ml"] for row in read_table(study / "table.csv")}
    assert [float(found[name]) for name in MASKS] == pytest.approx([0.57, 0.108])
    scores = read_table(hqrf.evaluate(masks, cases, config=config).metrics_file)
    assert {row["name"]: float(row["dice"]) for row in scores if row["dice"]} == dict.fromkeys(
        MASKS, 1
    )
    cases.write_text("case,fat,water\na,fat.nii,water.nii\n")
    (study / "qc.csv").write_text("case,verdict\na,accept\n")
    copy = hqrf.adopt(masks, cases, config=config, qc=study / "qc.csv").labels["a"]
    assert copy.name == ("a.seg.nrrd" if form == "oversampled" else "a.nii.gz")
