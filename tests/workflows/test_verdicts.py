import os

import pytest

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.pipeline.masks.provenance import Origin
from hqrf.pipeline.masks.verdicts import Review

CASES = [Case(name, (), ()) for name in ("007", "Müller", "=1+1")]
CLASSES = Classes.from_names({1: "liver", 5: "left kidney"})
HEADINGS = "case,name,verdict,note\n"


@pytest.fixture
def read(tmp_path):
    def reading(text, encoding="utf-8"):
        (tmp_path / "qc.csv").write_bytes(text.encode(encoding))
        return Review.read(tmp_path / "qc.csv", CASES, CLASSES)

    return reading


def said(review):
    every = (one for own in review.by_case.values() for one in own.values())
    return [(one.case, one.name, one.verdict, one.note) for one in every]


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
    assert said(read("\r\n".join(lines), encoding)) == [
        ("007", "", "accept", ""),
        ("007", "liver", "", "a note alone"),
        ("Müller", "left kidney", "reject", "cut off;\nsee L1/2"),
        ("=1+1", "liver", "edit", "=why"),
    ]


def test_a_note_may_hold_anything(read):
    note = "two lines\nL3, L4, L5/S1, and more"
    assert said(read(f'{HEADINGS}007,,edit,"{note}"\n')) == [("007", "", "edit", note)]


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
    with pytest.raises(DataError, match=message):
        read(text)


def test_a_stranger_is_named_and_no_verdict_at_all_is_fine(read, caplog):
    assert not read(HEADINGS).by_case
    assert read(f"{HEADINGS}007,,accept,\ns9,,reject,").by_case["007"]
    assert "verdicts on s9" in caplog.text


def test_a_structures_verdict_goes_first_and_only_an_acceptance_lapses(read, tmp_path):
    (mask := tmp_path / "007.nii").touch()
    review = read(f"{HEADINGS}007,,accept,\n007,liver,reject,")
    for later, kidney, flags in [(0, "accept", set()), (60, "", {"verdict_outdated"})]:
        os.utime(mask, (review.saved_at + later,) * 2)
        found = review.of(CASES[0], Origin(mask, "model", None))
        assert (found.on("liver"), found.on("left kidney")) == ("reject", kidney)
        assert {doubt.code for doubt in found.flags} == flags
