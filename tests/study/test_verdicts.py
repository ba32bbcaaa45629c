import os

import pytest

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError
from hqrf.study.verdicts import CaseNames, MaskDigests, Review, Verdicts

CASES = [Case(name, (), ()) for name in ("007", "Müller", "=1+1")]
CLASSES = Classes.from_names({1: "liver", 5: "left kidney"})
HEADINGS = "case,name,verdict,note\n"


@pytest.fixture
def read(tmp_path):
    def reading(text, encoding="utf-8"):
        (tmp_path / "qc.csv").write_bytes(text.encode(encoding))
        return Review.read(tmp_path / "qc.csv", CaseNames(CASES), CLASSES)

    return reading


def said(review):
    every = (one for own in review.by_case.values() for one in own)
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


DIGESTS = MaskDigests({"": ["va"], "liver": ["vb"], "left kidney": ["vc"]})


def standing(review, mask):
    found = Verdicts.of(review.rows_on("007", mask, DIGESTS), DIGESTS)
    return found.on("liver"), found.on("left kidney"), [flag.name for flag in found.flags]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["007,,accept,,va", "007,liver,reject,,vb"], ("reject", "accept", [])),
        (["007,,accept,,v9"], ("", "", [""])),
        (["007,,reject,,v9"], ("reject", "reject", [""])),
        (["007,,edit,,v9"], ("edit", "edit", [])),
        (["007,liver,accept,,v9", "007,left kidney,accept,,vc"], ("", "accept", ["liver"])),
        (["007,liver,accept,,va"], ("accept", "", [])),
        (["007,liver,accept,,v9", "007,,reject,,va"], ("reject", "reject", [])),
        (["007,,accept,,va", "007,,reject,,v9"], ("accept", "accept", [])),
        (["007,liver,accept,,va", "007,liver,reject,,vb"], ("reject", "", [])),
    ],
)
def test_which_verdict_stands(read, tmp_path, rows, expected):
    review = read("\n".join(["case,name,verdict,note,mask", *rows]))
    assert standing(review, tmp_path / "007.nii") == expected


@pytest.mark.parametrize(
    ("rows", "expected"),
    [("007,accept,va\n007,reject,vb", ("reject", "reject")), ("007,accept,vb", ("accept", ""))],
)
def test_a_row_that_has_lost_its_class_is_named(read, tmp_path, caplog, rows, expected):
    review = read(f"case,verdict,mask\n{rows}")
    assert standing(review, tmp_path / "007.nii")[:2] == expected
    assert "names no class, but was given on liver" in caplog.text


def test_a_row_without_a_digest_goes_by_the_dates(read, tmp_path):
    (mask := tmp_path / "007.nii").touch()
    review = read(f"{HEADINGS}007,,accept,\n007,liver,reject,")
    assert standing(review, mask) == ("reject", "accept", [])
    os.utime(mask, (review.saved_at + 60,) * 2)
    assert standing(review, mask) == ("reject", "", [""])
