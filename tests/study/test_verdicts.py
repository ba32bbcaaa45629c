"""Reading ``qc.csv``, and which verdict stands."""

import os
import shutil
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.study.class_map import ClassMap
from hqrf.study.qc_file import CaseNames, read_verdicts
from tests.support.cohort import Cohort, read_table, save, two_cubes
from tests.support.faults import read_only
from tests.support.histories import as_predicted, digest_of
from tests.support.two_models import change, contents, shorten

CASES = [Case(name, (), ()) for name in ("007", "Müller", "=1+1")]
CLASSES = Classes.from_names({1: "liver", 5: "left kidney"})
HEADINGS = "case,name,verdict,note\n"


@pytest.fixture
def read(tmp_path):
    def reading(text, encoding="utf-8"):
        (tmp_path / "qc.csv").write_bytes(text.encode(encoding))
        found = read_verdicts(tmp_path / "qc.csv", CaseNames(CASES), ClassMap(CLASSES))
        return [(case, v.name, v.verdict, v.note) for case, own in found.items() for v in own]

    return reading


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_that_a_spreadsheet_has_saved(read, encoding):
    lines = [
        "Verdict;Case;Name;Note;Who",
        "Accepted ;7;;;me",
        'REJECT;müller;Left_Kidney;"cut off;\nsee L1/2";',
        ";;;;",
        "edit;'=1+1;1;'=why;",
        ";007;liver;a note alone;",
        ";007;left kidney;;",
    ]
    assert read("\r\n".join(lines), encoding) == [
        ("007", "", "accept", ""),
        ("007", "liver", "", "a note alone"),
        ("Müller", "left kidney", "reject", "cut off;\nsee L1/2"),
        ("=1+1", "liver", "edit", "=why"),
    ]


def test_a_note_may_hold_anything(read):
    note = "two lines\nL3, L4, L5/S1, and more"
    assert read(f'{HEADINGS}007,,edit,"{note}"\n') == [("007", "", "edit", note)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADINGS}007,,rejet,", "line 2: there is no verdict 'rejet'. Did you mean 'reject'"),
        (f"{HEADINGS}007,livre,reject,", "line 2: there is no class 'livre'"),
        (f"{HEADINGS}007,,accept,\n7,,reject,", "line 3: 007 is given both"),
        (f"{HEADINGS},liver,reject,", "no case"),
        (f"{HEADINGS}s9,,reject,", "another cohort"),
        (f'{HEADINGS}007,,edit,"open\nMüller,,reject,', "left open"),
        (f'{HEADINGS}007,,edit,"open\nMüller,,reject,\n=1+1,,edit,5"', "left open"),
        ("case,structure,verdict\n007,liver,accept", "Rename 'structure'"),
        ("case,organ,verdict\n007,liver,accept", "Rename 'organ'"),
        ("case,fat,water\n007,f.nii,w.nii", "no column 'verdict'"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(hqrf.DataError, match=message):
        read(text)


def test_a_stranger_is_named_and_no_verdict_at_all_is_fine(read, caplog):
    assert not read(HEADINGS)
    assert len(read(f"{HEADINGS}007,,accept,\ns9,,reject,")) == 1
    assert "verdicts on s9" in caplog.text


NAMES = {1: "bone", 2: "label_2"}
MASK = Path("masks/a.nii.gz")


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    """Case a has labels that differ from its mask. Case b has none."""
    monkeypatch.chdir(tmp_path)
    cohort = Cohort(tmp_path).add("a", two_cubes(), two_cubes(1)).add("b", two_cubes(2))
    cohort.record_run(NAMES)
    for case in "ab":
        as_predicted("masks", case, model="hash", classes=NAMES)
    return cohort


def judge(*rows):
    """Write rows on case a, in which ``*`` stands for the digest that the page would give."""
    lines = []
    for name, verdict, mask in (f"{row},".split(",")[:3] for row in rows):
        digest = digest_of("masks", "cases.csv", "a", name) if mask == "*" else mask
        lines.append(f"a,{name},{verdict},,{digest}")
    Path("qc.csv").write_text("\n".join(["case,name,verdict,note,mask", *lines]))
    return "qc.csv"


def column(name="verdict", **options):
    rows = hqrf.measure("masks", "cases.csv", "t.csv", jobs=1, **options).rows
    return [row.get(name) for row in rows if row["case"] == "a"]


def record(*rows):
    return column(qc=judge(*rows))


@pytest.mark.parametrize(
    ("rows", "expected", "outdated"),
    [
        ([",accept,*", "bone,reject,*"], ["reject", "accept"], [False, False]),
        ([",accept,v9"], ["", ""], [True, True]),
        ([",reject,v9"], ["reject", "reject"], [True, True]),
        ([",edit,v9"], ["edit", "edit"], [False, False]),
        (["bone,accept,v9", "2,accept,v9"], ["", ""], [True, True]),
        (["bone,accept,v9", "label_2,accept,*"], ["", "accept"], [True, False]),
        (["bone,accept,v9", ",reject,*"], ["reject", "reject"], [False, False]),
        ([",accept,*", ",reject,v9"], ["accept", "accept"], [False, False]),
        (["bone,accept", "bone,reject,*"], ["reject", ""], [False, False]),
    ],
)
def test_which_verdict_stands(cohort, rows, expected, outdated):
    assert record(*rows) == expected
    assert ["verdict_outdated" in flags for flags in column("flags")] == outdated


@pytest.mark.parametrize(("verdict", "expected"), [("reject", "reject"), ("accept", "")])
def test_a_row_that_has_lost_its_class_is_named(cohort, caplog, verdict, expected):
    assert record(f",{verdict},{digest_of('masks', 'cases.csv', 'a', 'bone')}") == [
        verdict,
        expected,
    ]
    assert "names no class, but was given on bone" in caplog.text


def test_a_typed_row_goes_by_the_dates_until_it_is_recorded(cohort):
    os.utime(judge(",accept", "bone,reject"), (0, 0))
    assert column(qc="qc.csv") == ["reject", ""]
    assert record(",accept", "bone,reject") == ["reject", "accept"]
    os.utime("qc.csv", (0, 0))
    assert column(qc="qc.csv") == ["reject", "accept"]
    os.utime(judge("label_2,reject"), (0, 0))  # as in a copy of the study that has lost its dates
    assert column(qc="qc.csv") == ["reject", "reject"]


@pytest.mark.parametrize("command", [hqrf.report, hqrf.adopt])
def test_a_verdict_that_one_command_has_read_holds_for_all(cohort, command):
    command("masks", "cases.csv", qc=judge(",reject"), jobs=1)
    Path("qc.csv").unlink()
    assert column() == ["reject"] * 2 and np.isnan(column("volume_ml")).all()
    assert hqrf.convert("masks", "cases.csv", "out", to="bids").left_out == ("a",)
    assert column("voxels", no_qc=True) == [64, 27] and column(no_qc=True) == [None, None]
    assert not hqrf.convert("masks", "cases.csv", "out", to="bids", no_qc=True).left_out
    assert column() == ["reject"] * 2


def test_verdicts_on_other_splits_are_recorded_too(cohort):
    Path("cases.csv").write_text(Path("cases.csv").read_text().replace("\nb,,", "\nb,,test"))
    hqrf.measure("masks", "cases.csv", "t.csv", split="test", qc=judge(",reject"))
    assert column() == ["reject"] * 2


def test_a_verdict_on_a_mask_that_this_list_lacks_is_recorded_too(cohort):
    Path("few.csv").write_text(Path("cases.csv").read_text().replace("\na,", "\nother,"))
    hqrf.measure("masks", "few.csv", "t.csv", qc=judge(",reject"))
    assert column() == ["reject"] * 2


def test_a_file_that_is_read_again_adds_nothing_and_a_later_one_adds_to_it(cohort):
    record(",accept", "bone,reject,*", "bone,edit,v9")
    before = contents(Path("masks"))
    judge(",accept", "bone,reject,*", "bone,edit,v9")
    assert column(qc="qc.csv") == ["reject", "accept"] and contents(Path("masks")) == before
    assert record("label_2,edit") == ["reject", "edit"]
    assert record("bone,none") == ["accept", "edit"]


@pytest.mark.parametrize("milder", ["accept", "edit"])
def test_a_case_that_is_rejected_later_loses_the_milder_verdicts_on_its_classes(cohort, milder):
    record(f"bone,{milder}")
    assert record(",reject") == ["reject", "reject"]
    assert record(",reject", "bone,accept") == ["accept", "reject"]


def test_both_options_at_once_are_refused(cohort):
    arguments = [
        "measure",
        "masks",
        "cases.csv",
        "-o",
        "t.csv",
        "--no-qc",
        "--qc",
        judge(",reject"),
    ]
    assert CliRunner().invoke(commands, arguments).exit_code == 2 and column() == [None, None]


@pytest.mark.parametrize("has_mask", [True, False])
def test_labels_that_stand_for_a_rejected_mask_get_no_numbers(cohort, has_mask):
    if not has_mask:
        MASK.unlink()
    assert column("voxels", use_labels=True) == [64, 27]
    assert column(use_labels=True, qc=judge("bone,reject")) == ["reject", ""]
    assert column("source", use_labels=True) == ["labels"] * 2
    assert np.isnan(column("voxels", use_labels=True)).tolist() == [True, False]
    (image, _) = hqrf.convert("masks", "cases.csv", "out", to="bids", use_labels=True).files["a"]
    assert np.unique(nib.load(image).dataobj).tolist() == [0, 2]
    column(use_labels=True, qc=judge(",reject"))
    assert hqrf.convert("masks", "cases.csv", "out", to="bids", use_labels=True).left_out == ("a",)


def test_an_accept_holds_for_labels_only_where_they_have_the_judged_voxels(cohort):
    assert column(use_labels=True, qc=judge(",accept")) == ["", "accept"]


def test_a_verdict_follows_a_class_that_is_named_renamed_or_merged(cohort):
    record(",accept", "label_2,reject")
    assert column(config=cohort.config("classes: {1: femur, 2: disc}")) == ["accept", "reject"]
    assert column(config=cohort.config("classes: {1: all, 2: all}")) == ["reject"]
    Path("qc.csv").write_text(f"{HEADINGS}a,all,edit,")
    column(config="config.yaml", qc="qc.csv")
    assert column() == ["edit", "edit"]


@pytest.mark.parametrize("mask", ["*", ""])
def test_an_accept_of_a_corrected_mask_lapses_only_for_the_class_that_changes(cohort, mask):
    change(MASK, shorten(1)), change(MASK, shorten(2))
    os.utime(MASK, (0, 0))
    assert record(f",accept,{mask}") == ["accept", "accept"]
    change(MASK, shorten(1))
    assert column() == ["", "accept"]


def test_accepting_a_case_covers_a_class_that_was_rejected_and_then_corrected(cohort):
    rejection = f"bone,reject,{digest_of('masks', 'cases.csv', 'a', 'bone')}"
    assert record(rejection, ",accept,*") == ["reject", "accept"]
    change(MASK, shorten(1))
    assert column() == ["reject", "accept"]
    assert record(rejection, ",accept,*") == ["accept", "accept"]
    assert hqrf.adopt("masks", "cases.csv").labelled == {}


def test_a_rejection_that_an_accept_has_settled_does_not_come_back(cohort):
    record("bone,reject")
    change(MASK, shorten(1))
    assert record("bone,reject", ",accept") == ["accept", "accept"]
    change(MASK, shorten(1))
    assert column(qc="qc.csv") == ["", "accept"]


def test_a_typed_rejection_that_may_be_of_the_correction_is_asked_about(cohort, caplog):
    change(MASK, shorten(1))
    assert record("bone,reject", ",accept") == ["reject", "accept"]
    assert "case a is accepted, but not its bone" in caplog.text


def test_a_typed_accept_does_not_move_to_new_voxels_when_its_file_grows(cohort):
    record(",accept")
    change(MASK, shorten(1))
    Path("qc.csv").write_text(Path("qc.csv").read_text() + "\nb,,accept,,")
    assert [column(qc="qc.csv") for _ in range(2)] == [["", "accept"]] * 2
    os.utime("qc.csv", (time.time() + 5,) * 2)  # saved again, with no other reason
    assert column(qc="qc.csv") == ["accept", "accept"]


@pytest.mark.parametrize("mask", ["*", ""])
def test_an_old_file_that_is_given_again_does_not_undo_a_later_verdict(cohort, caplog, mask):
    Path(judge(f",accept,{mask}")).rename("monday.csv")
    column(qc="monday.csv"), record(",reject")
    assert column(qc="monday.csv") == ["reject"] * 2 and "a later 'reject' overrules" in caplog.text


def test_a_verdict_under_a_configs_name_follows_its_class_to_a_model_with_other_values(cohort):
    config = cohort.config("classes: {1: femur, 2: disc}")
    assert column(config=config, qc=judge("bone,reject")) == ["reject", ""]  # by its former name
    cohort.record_run(exchanged := {1: "label_2", 2: "bone"})
    for case in "ab":
        change(
            Path(f"masks/{case}.nii.gz"), lambda labels: np.choose(labels, [0, 2, 1]).astype("u1")
        )
        as_predicted("masks", case, classes=exchanged)
    assert dict(zip(column("name"), column(), strict=True)) == {"bone": "reject", "label_2": ""}


def test_rejecting_an_adopted_mask_says_that_it_is_still_trained_on(cohort, caplog):
    change(MASK, shorten(1))
    hqrf.adopt("masks", "cases.csv")
    record("bone,reject")
    assert "this mask was adopted for training" in caplog.text


def test_a_read_only_folder_is_measured_with_its_edits_and_verdicts(cohort, caplog):
    change(MASK, shorten(1))
    before = contents(Path("masks"))
    with read_only("masks"):
        assert column("source") == ["edited"] * 2
        assert record("label_2,reject") == ["", "reject"]
    assert contents(Path("masks")) == before and "give --qc again" in caplog.text


def test_masks_from_elsewhere_are_not_written_to_until_they_are_judged(cohort):
    shutil.rmtree("masks")
    save(MASK, two_cubes())
    assert column("source") == ["other"] * 2 and list(contents(Path("masks"))) == [Path(MASK.name)]
    record(",accept")
    change(MASK, shorten(1))
    assert column() == ["", "accept"] and column("source") == ["other"] * 2
    assert read_table(Path("t.csv"))[0]["flags"] == "verdict_outdated"
