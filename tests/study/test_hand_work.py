"""Hand work that a result leaves out is never passed over in silence."""

import shutil
from pathlib import Path

import pytest

import hqrf
from tests.support.two_models import change, erase
from tests.tiny import write_task


@pytest.fixture
def masks(tmp_path, monkeypatch, models):
    write_task(tmp_path)
    monkeypatch.chdir(tmp_path)
    hqrf.predict(models["a"], "cases.csv", "masks")
    return Path("masks")


def flagged(code):
    rows = hqrf.measure("masks", "cases.csv", "table.csv").rows
    return {row["case"] for row in rows if code in row["flags"]}


def test_a_correction_under_another_name_is_named(masks, caplog):
    change(masks / "s1.nii.gz", erase(0), masks / "s1_corrected.nii.gz")
    Path("cases.csv").write_text("\n".join(Path("cases.csv").read_text().splitlines()[:-1]))
    hqrf.adopt(masks, "cases.csv")
    assert "no case has their names: s1_corrected.nii.gz." in caplog.text


def test_labels_that_the_table_lacks_are_named_until_they_are_copied(masks, caplog):
    for case in ("s0", "s1", "s2"):
        change(Path(case, "labels.nii.gz"), erase(8))
    shutil.copy("s0/labels.nii.gz", masks / "s0.nii.gz")
    hqrf.measure(masks, "cases.csv", "table.csv")
    assert "the model's masks of s1, s2, and not their labels" in caplog.text
    assert not hqrf.adopt(masks, "cases.csv").labels


def test_a_copy_that_was_corrected_further_is_flagged_in_the_table(masks):
    change(masks / "s1.nii.gz", erase(9))
    copy = hqrf.adopt(masks, "cases.csv").labels["s1"]
    assert flagged("labels_corrected") == set()
    change(copy, erase(11))
    assert flagged("labels_corrected") == {"s1"}
    shutil.copy(copy, masks / "s1.nii.gz")
    assert flagged("labels_corrected") == set()


def test_the_random_sample_holds_only_the_models_work_on_unseen_scans(masks):
    assert hqrf.report(masks, "cases.csv", pictures=0, random=9).sample == ("s3",)


def test_a_mask_that_a_person_put_among_the_models_is_not_sampled(masks):
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("s3/labels.nii.gz", ""))
    (masks / "records/s3.json").unlink()
    shutil.rmtree(masks / "records/history/s3")
    assert hqrf.report(masks, "cases.csv", pictures=0, random=9).sample == ()


def test_an_update_from_another_folder_writes_no_second_config(tmp_path):
    (tmp_path / "scans").mkdir()
    write_task(tmp_path / "scans")
    with pytest.raises(hqrf.ConfigError, match="Did you mean '-o "):
        hqrf.init(tmp_path / "scans", tmp_path / "config.yaml", update=True)
