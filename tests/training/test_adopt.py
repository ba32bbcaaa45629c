import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import hqrf
from hqrf.io.images.volumes import read_labels
from hqrf.study.cohorts.cases import read_cases
from tests.support import blocks
from tests.support.cohort import read_table
from tests.support.faults import failing
from tests.support.two_models import change, contents, erase
from tests.tiny import WITHOUT_ATLASES, write_task

MANIFEST = """case,fat,water,labels,split,subject
s0,s0/fat.nii.gz,s0/water.nii.gz,s0/labels.nii.gz,,
s1,s1/fat.nii.gz,s1/water.nii.gz,,,
s2,s2/fat.nii.gz,s2/water.nii.gz,,,
s3,s3/fat.nii.gz,s3/water.nii.gz,,,
"""


@pytest.fixture(scope="module")
def predicted(models, tmp_path_factory):
    folder = write_task(tmp_path_factory.mktemp("predicted"), config=WITHOUT_ATLASES).parent
    (folder / "cases.csv").write_text(MANIFEST)
    hqrf.predict(models["a"], folder / "cases.csv", folder / "masks", jobs=1)
    return folder


@pytest.fixture(autouse=True)
def here(predicted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(predicted, tmp_path / "study"))
    return tmp_path / "study"


@pytest.fixture
def edit(here):
    """Correct a case's mask in place, or another file, and give its new bytes."""
    return lambda name, slices=6: change(
        here / (name if "/" in name else f"masks/{name}.nii.gz"), erase(slices)
    )


@pytest.fixture
def adopt(here):
    def run(*verdicts, manifest="cases.csv", folder="masks", **options):
        if verdicts:
            (here / "qc.csv").write_text("\n".join(["case,name,verdict,note", *verdicts]))
        return hqrf.adopt(folder, manifest, qc="qc.csv" if verdicts else None, jobs=1, **options)

    return run


def cell(here, case, column="labels"):
    return next(row for row in read_table(here / "cases.csv") if row["case"] == case).get(column)


def retype(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def save_segments(path, labels, names):
    """On the tiny scans' grid."""
    image = sitk.ReadImage(blocks.save_segments(path, labels, names))
    image.SetSpacing((2, 2, 2))
    sitk.WriteImage(image, path)


def test_an_edited_mask_becomes_the_labels_once(here, edit, adopt):
    assert not adopt().labels and not (here / "adopted").exists()
    edited = edit("s1")
    assert adopt().labels == {"s1": here / "adopted/s1.nii.gz"}
    assert (here / "adopted/s1.nii.gz").read_bytes() == edited
    expected = MANIFEST.replace("s1/water.nii.gz,", "s1/water.nii.gz,adopted/s1.nii.gz")
    assert (here / "cases.csv").read_text() == expected
    before, again = contents(here), adopt()
    assert not (again.labels or again.passed_over) and contents(here) == before


def test_a_second_edit_replaces_the_copy_and_keeps_the_first(here, edit, adopt):
    first = edit("s1")
    adopt()
    second = edit("s1", 8)
    assert adopt().labels["s1"].read_bytes() == second
    assert (here / "adopted/replaced/s1.nii.gz").read_bytes() == first


@pytest.mark.parametrize(("cube", "bar", "file"), [(2, 300, "seg.nrrd"), (300, 2, "nii.gz")])
def test_slicers_file_beside_the_mask_goes_by_its_names(here, adopt, cube, bar, file):
    truth = erase(6)(read_labels(here / "s1/labels.nii.gz").values)
    drawn = np.select([truth == 2, truth == 300], [cube, bar]).astype("i2")
    save_segments(here / "masks/s1.seg.nrrd", drawn, {cube: "Cube", bar: "fat_bar"})
    copy = adopt().labels["s1"]
    assert copy.name == f"s1.{file}" and np.array_equal(read_labels(copy).values, truth)


def test_an_edit_of_the_first_releases_mask_cannot_be_seen_and_that_is_said(here, adopt):
    old = shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1/dixon", here / "old")
    retype(old / "cases.csv", "007/labels.nii.gz", "")
    where = {"manifest": old / "cases.csv", "folder": old / "masks"}
    assert "first release" in adopt(**where).passed_over["007"]
    assert adopt("7,,accept,", **where).labels == {"007": old / "adopted/007.nii.gz"}


def test_two_corrections_of_one_case_are_refused(here, edit, adopt):
    edit("s1"), edit("s2")
    change(here / "masks/s1.nii.gz", erase(8), here / "masks/s1.nii")
    found = adopt()
    assert list(found.labels) == ["s2"] and "Keep one" in found.failures["s1"]


def test_the_mask_of_a_changed_scan_is_refused(here, edit, adopt):
    edit("s1"), edit("s1/fat.nii.gz")
    assert "scan has changed" in adopt().failures["s1"] and not cell(here, "s1")


def test_verdicts_on_cases_and_structures(here, edit, adopt):
    edit("s3")
    found = adopt("s0,,accept,", "s1,,accept,", "s2,,accept,", "s2,cube,edit,", "s3,,reject,")
    assert found.accepted == ("s1", "s2") and found.labelled == {"s2": "fat bar"}
    assert found.passed_over.keys() == {"s0", "s3"}
    labels = ["s0/labels.nii.gz", "adopted/s1.nii.gz", "adopted/s2.nii.gz", ""]
    rows = read_table(here / "cases.csv")
    assert [row["labels"] for row in rows] == labels
    assert [row["labelled"] for row in rows] == ["", "", "fat bar", ""]


def test_a_rejected_structure_stays_out_when_the_verdicts_are_not_given_again(here, edit, adopt):
    edit("s1")
    adopt("s1,cube,reject,")
    assert not adopt().labels and cell(here, "s1", "labelled") == "fat bar"
    assert adopt("s1,cube,accept,").labels and cell(here, "s1", "labelled") == ""


def test_a_withdrawn_acceptance_is_named(adopt):
    adopt("s1,,accept,")
    assert not adopt("s1,,accept,").passed_over
    assert "adopted earlier" in adopt("s1,,reject,").passed_over["s1"]


def test_an_acceptance_lapses_with_the_mask_that_was_seen(here):
    (here / "qc.csv").write_text("case,verdict\ns1,accept\n")
    seen = (here / "masks/s1.nii.gz").stat().st_mtime - 60
    os.utime(here / "qc.csv", (seen, seen))
    found = hqrf.adopt("masks", "cases.csv", qc="qc.csv")
    assert not found.labels and "has changed since" in found.passed_over["s1"]


@pytest.mark.parametrize("kind", ["edited", "accepted"])
def test_a_copy_that_was_corrected_further_stays_the_labels(here, models, edit, adopt, kind):
    if kind == "edited":
        edit("s1")
    adopt("s1,,accept,")
    further = edit("adopted/s1.nii.gz", 9)
    assert not adopt().labels and not adopt("s1,,accept,").labels
    hqrf.predict(models["b"], "cases.csv", "others", jobs=1)
    assert "person's labels" in adopt("s1,,accept,", folder="others").passed_over["s1"]
    edited = edit("s1", 7)
    assert "both corrected" in adopt().passed_over["s1"]
    assert (here / cell(here, "s1")).read_bytes() == further
    (here / "adopted/s1.nii.gz").unlink()
    assert adopt().labels["s1"].read_bytes() == edited


def test_a_corrected_copy_outlives_a_new_or_renamed_manifest(here, edit, adopt):
    edit("s1")
    adopt()
    further = edit("adopted/s1.nii.gz", 9)
    (here / "cases.csv").rename(here / "renamed.csv")
    assert not adopt(manifest="renamed.csv").labels
    (here / "cases.csv").write_text(MANIFEST)
    assert adopt().labels["s1"].read_bytes() == further


def test_another_manifests_case_of_the_same_name_keeps_its_labels(here, models, edit, adopt):
    first = edit("s1")
    adopt()
    (here / "other.csv").write_text("case,fat,water\ns1,s2/fat.nii.gz,s2/water.nii.gz\n")
    hqrf.predict(models["a"], "other.csv", "others", jobs=1)
    second = edit("others/s1.nii.gz")
    adopt(manifest="other.csv", folder="others")
    assert read_cases(here / "other.csv").cases[0].labels.read_bytes() == second
    assert (here / cell(here, "s1")).read_bytes() == first


def test_labels_are_not_given_up_for_a_mask_of_fewer_classes(here, edit, adopt):
    edit("s0")
    assert "more classes" in adopt("s0,cube,reject,").passed_over["s0"]
    change(here / "s0/labels.nii.gz", lambda labels: np.where(labels == 2, 7, labels).astype("i2"))
    assert "more classes" in adopt().passed_over["s0"]
    assert cell(here, "s0") == "s0/labels.nii.gz"


def test_a_class_that_only_the_config_has_is_drawn_in_or_not_drawn(here, edit, adopt):
    (here / "config.yaml").write_text(WITHOUT_ATLASES.replace("2: cube", "2: cube, 7: spot"))
    edit("s1")
    change(here / "masks/s2.nii.gz", lambda labels: labels + 7 * (labels == 0).astype("i2"))
    found = adopt(config="config.yaml")
    assert list(found.labels) == ["s1", "s2"] and found.labelled == {"s1": "cube; fat bar"}


def test_a_model_with_other_values_cannot_exchange_the_classes(here, models, edit, adopt):
    hqrf.predict(models["b"], "cases.csv", "others", jobs=1)
    edit("others/s1.nii.gz", 2), edit("others/s1.nii.gz", 5)
    adopt(folder="others")
    assert "again with --config" in "".join(hqrf.check("config.yaml", jobs=1).problems)
    for command in (lambda: hqrf.train("config.yaml"), lambda: hqrf.evaluate("masks", "cases.csv")):
        with pytest.raises(hqrf.DataError, match="again with --config"):
            command()
    assert adopt(folder="others", config="config.yaml").labels
    assert not adopt(folder="others").labels
    assert hqrf.evaluate("masks", "cases.csv", jobs=1).per_case["s1"]["cube"]["dice"] > 0.7


def test_an_accepted_folder_of_structures_keeps_its_names(here, adopt):
    for name, value in {"cube": 2, "fat_bar": 300}.items():
        (here / "theirs/s1").mkdir(parents=True, exist_ok=True)
        target = here / f"theirs/s1/{name}.nii.gz"
        change(here / "s1/labels.nii.gz", lambda labels, v=value: np.uint8(labels == v), target)
    assert adopt("s1,,accept,", folder="theirs").labels == {"s1": here / "adopted/s1"}
    assert not adopt("s1,,accept,", folder="theirs").labels
    assert hqrf.evaluate("masks", "cases.csv", jobs=1).per_case["s1"]["cube"]["dice"] > 0.8


def test_a_test_subjects_other_scan_would_break_the_manifest(here, edit, adopt):
    retype(here / "cases.csv", "s3/water.nii.gz,,,", "s3/water.nii.gz,,test,s1")
    edit("s1")
    assert "'test' split" in adopt().passed_over["s1"]
    assert list(hqrf.suggest("cases.csv", 3, jobs=1).reasons) == ["s2"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [";", "\t"])
def test_the_manifest_stays_as_it_was_typed(here, edit, adopt, encoding, separator):
    def typed(labels):
        lines = [
            "Cohort of Müller",
            "Note;WATER;Case;Label;Fat;Age",
            '"two\r\nlines; é";s2/water.nii.gz;s2;;s2/fat.nii.gz;007',
            "",
            f'"a;b ü";s1\\water.nii.gz;s1;{labels};s1/fat.nii.gz;1,50',
            "x; s3/water.nii.gz ;s3;NA;s3/fat.nii.gz;=1+1",
            "",
        ]
        return "\r\n".join(lines).replace(";", separator).encode(encoding)

    (here / "cases.csv").write_bytes(typed("n/a"))
    edit("s1")
    adopt()
    assert (here / "cases.csv").read_bytes() == typed("adopted/s1.nii.gz")


def test_a_new_column_is_added_to_joined_lists(here, edit, adopt):
    rows = [f"case,fat,water\n{c},{c}/fat.nii.gz,{c}/water.nii.gz\n" for c in ("s1", "s2")]
    (here / "cases.csv").write_text("".join(rows))
    edit("s2")
    adopt()
    found = {case.name: case.labels for case in read_cases(here / "cases.csv").cases}
    assert found == {"s1": None, "s2": here / "adopted/s2.nii.gz"}


@pytest.mark.parametrize("note", ["1", "by Ana"])
def test_a_column_labelled_of_the_users_own_is_left_alone(here, edit, adopt, note):
    retype(here / "cases.csv", "subject", "labelled")
    retype(here / "cases.csv", "labels.nii.gz,,", f"labels.nii.gz,,{note}")
    edit("s0"), edit("s1"), edit("s2")
    found = adopt("s2,cube,reject,")
    assert list(found.labels) == ["s0", "s1"] and "Rename it" in found.failures["s2"]
    assert cell(here, "s0", "labelled") == note


@pytest.mark.parametrize("writes", [0, 1, 2, 3])
def test_a_full_disk_loses_nothing_and_a_rerun_finishes(here, edit, adopt, writes):
    edit("s0")
    adopt()
    edited = {case: edit(case, 8) for case in ("s0", "s1")}
    with failing("fsync", writes), pytest.raises(hqrf.MachineError):
        adopt()
    assert not adopt().passed_over and not adopt().labels
    assert {case: (here / cell(here, case)).read_bytes() for case in edited} == edited
    assert {path.name for path in (here / "adopted").glob("*.*")} == {"s0.nii.gz", "s1.nii.gz"}


def test_labels_that_stem_from_the_model_stay_out_of_the_agreement(here, models, edit, adopt):
    """The model learned from s0 to s2. Here s3 stands for four cases that it never saw."""
    labels = {"own": "s3/labels.nii.gz", "edited": "s3/labels.nii.gz", "accepted": ""}
    labels |= {"itself": "masks/itself.nii.gz"}
    rows = [f"{case},s3/fat.nii.gz,s3/water.nii.gz,{path},," for case, path in labels.items()]
    (here / "cases.csv").write_text("\n".join([*MANIFEST.splitlines()[:2], *rows]))
    hqrf.predict(models["a"], "cases.csv", "others", jobs=1)
    shutil.copytree("others", "masks", dirs_exist_ok=True)
    adopt("accepted,,accept,")
    edit("edited")
    found = hqrf.evaluate("masks", "cases.csv", jobs=1)
    flags = {row["case"]: row["flags"] for row in read_table(found.metrics_file)}
    assert "training_scan" in flags["s0"] and "edited_mask" in flags["edited"]
    assert "adopted_labels" in flags["accepted"] and "adopted_labels" in flags["itself"]
    agreement = found.agreement["cube"]["volume_ml"]
    assert agreement.cases == 1
    assert agreement.bias == pytest.approx(found.per_case["own"]["cube"]["volume_error_ml"])
