"""`hqrf history`: what a case's mask has been, and going back."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.io.images.volumes import read_labels
from hqrf.study.events import Verdict
from hqrf.study.history import History
from tests.support.blocks import save_segments
from tests.support.cohort import Cohort, two_cubes
from tests.support.histories import as_predicted
from tests.support.two_models import change, shorten

NAMES = {1: "bone", 2: "disc"}
MASK = Path("masks/a.nii.gz")


@pytest.fixture(autouse=True)
def cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cohort = Cohort(tmp_path).add("a", two_cubes()).add("b", two_cubes(2))
    cohort.record_run(NAMES)
    for case in "ab":
        as_predicted("masks", case, {"bone": 0.9}, model="hash", classes=NAMES)
    return cohort


def bone(**options):
    row = hqrf.measure("masks", "cases.csv", "t.csv", jobs=1, **options).rows[0]
    return row["source"], row["voxels"], row["confidence"], row.get("verdict", "")


def run(*arguments):
    return CliRunner().invoke(commands, ["history", "masks", *arguments])


def test_each_saved_state_is_listed_and_can_be_restored_with_what_was_said_of_it():
    Path("qc.csv").write_text("case,verdict\na,accept")
    assert bone(qc="qc.csv") == ("model", 64, 0.9, "accept")
    change(MASK, shorten(1))
    assert bone() == ("edited", 48, None, "")
    unseen = change(MASK, shorten(1))
    assert hqrf.history("masks", "a", restore=1).current == 4
    assert bone() == ("model", 64, 0.9, "accept")
    assert Path("masks/replaced/a.nii.gz").read_bytes() == unseen
    found = hqrf.history("masks", "a", restore=3)
    assert bone() == ("edited", 32, None, "")
    assert [(one.source, one.parent) for one in found.revisions] == [
        ("model", 0),
        ("edited", 1),
        ("edited", 2),
        ("model", 1),
        ("edited", 3),
    ]
    first, second, *_, last = run("--case", "a").stdout.splitlines()
    assert first.endswith("model hash; accept") and last.startswith("*  5  20")
    assert "edited from 1" in second and "16 voxels changed in a.nii.gz" in second


def test_an_edit_says_once_what_it_was_taken_for():
    change(MASK, shorten(1))
    texts = [[n.text for n in hqrf.history("masks", "a").notices] for _ in range(2)]
    assert texts == [["case a: 16 voxels changed in a.nii.gz. That is kept as revision 2."], []]


def test_an_editor_that_saves_an_earlier_state_goes_back_and_that_is_said():
    earlier = change(MASK, shorten(1))
    bone(), change(MASK, shorten(1)), bone()
    MASK.write_bytes(earlier)
    found = hqrf.history("masks", "a")
    assert (found.current, found.revisions[-1].parent) == (4, 2)
    assert "a.nii.gz holds revision 2 again" in found.notices[0].text


def test_a_deleted_or_broken_mask_comes_back():
    change(MASK, shorten(1)), bone()
    MASK.unlink()
    assert hqrf.history("masks", "a").current == 0
    MASK.write_text("half a file")
    hqrf.history("masks", "a", restore=2)
    assert bone()[:2] == ("edited", 48)
    assert Path("masks/replaced/a.nii.gz").read_text() == "half a file"


def test_a_restored_segmentation_keeps_the_names_of_its_file(cohort):
    exchanged = np.choose(shorten(1)(two_cubes()), [0, 2, 1]).astype("u1")
    path = save_segments(Path("masks/a.seg.nrrd"), exchanged, {1: "Disc", 2: "Bone"})
    image = sitk.ReadImage(path)
    image.SetSpacing((1, 2, 5))
    sitk.WriteImage(image, path)
    hqrf.history("masks", "a", restore=1)
    assert bone()[:2] == ("model", 64) and not path.exists()
    hqrf.history("masks", "a", restore=2)
    assert bone()[:2] == ("edited", 48)
    change(MASK, shorten(2))  # which is the bone in this file
    assert bone()[:2] == ("edited", 32)


def test_one_case_opens_without_reading_any_other(monkeypatch):
    Path("masks/records/history/b/0001/events.json").write_text("damaged")
    listed, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(Path(path).name) or listdir(path))
    assert hqrf.history("masks", "a").current == 1 and listed == ["a"]
    failures = hqrf.measure("masks", "cases.csv", "t.csv").failures
    assert list(failures) == ["b"] and "events.json is damaged" in failures["b"]


def test_reviewers_who_record_at_once_lose_no_verdict():
    def review(number):
        (qc := Path(f"{number}.csv")).write_text(f"case,verdict,note\na,edit,note {number}")
        return hqrf.measure("masks", "cases.csv", f"t{number}.csv", qc=qc, jobs=1).failures

    change(MASK, shorten(1))
    with ThreadPoolExecutor(6) as pool:
        assert not any(pool.map(review, range(6)))
    history = History.read(Path("masks"), "a")
    assert len(history.revisions) == 2 and len({one.note for one in history.events(Verdict)}) == 6


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--case", "c"], 1, "no mask of the case 'c'"),
        (["--case", "../a"], 2, "has a slash"),
        (["--case", "a", "--restore", "0"], 2, "a has 1 to 1"),
        (["--case", "a", "--restore", "2"], 2, "no revision 2"),
    ],
)
def test_wrong_usage_changes_nothing(arguments, status, cause):
    result = run(*arguments)
    assert result.exit_code == status and cause in result.stderr
    assert np.array_equal(read_labels(MASK).values, two_cubes())


def test_a_copy_of_the_folder_has_the_same_history():
    change(MASK, shorten(1)), bone()
    shutil.copytree("masks", "moved")
    digests = [[one.digest for one in hqrf.history(f, "a").revisions] for f in ("masks", "moved")]
    assert digests[0] == digests[1] and len(digests[0]) == 2
