"""Folders of earlier releases, as histories. `test_released_formats` compares their tables."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import hqrf
from tests.support.faults import read_only
from tests.support.two_models import change, contents

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def enter(tmp_path, monkeypatch):
    return lambda name: monkeypatch.chdir(shutil.copytree(FIXTURES / name, tmp_path / "study"))


def cells(column, case, **options):
    rows = hqrf.measure("masks", "cases.csv", "again.csv", jobs=1, **options).rows
    return [row.get(column) for row in rows if row["case"] == case]


def sources(case):
    return [(one.source, one.parent) for one in hqrf.history("masks", case).revisions]


def move(labels):
    return np.roll(labels, 1, 0)


def test_the_rounds_of_a_finished_mask_are_revisions_that_can_be_restored(enter):
    enter("format-3/legs")
    old, finished = contents(Path("masks")), cells("voxels", "legs4")
    assert sources("legs4") == [("model", 0), ("edited", 1), ("finished", 2)]
    assert old.items() <= contents(Path("masks")).items()
    hqrf.history("masks", "legs4", restore=2)
    assert set(cells("source", "legs4")) == {"edited"}
    hqrf.history("masks", "legs4", restore=3)
    assert cells("voxels", "legs4") == finished
    advice = hqrf.finish("masks", "cases.csv", case="legs4").advice["legs4"]
    assert [one.number for one in advice.drawn["sartorius"]] == [1, 5]


def test_the_verdicts_and_the_sample_of_the_last_report_hold_without_their_file(enter):
    enter("format-3/legs")
    Path("qc.csv").unlink()
    assert cells("verdict", "legs5") == ["accept", "", "reject", "", "", ""]
    found = hqrf.report("masks", "cases.csv", pictures=0, random=1)
    assert (found.sample, found.error_rate) == (("legs5",), hqrf.ErrorRate(1, 1, 1, 0))
    assert hqrf.adopt("masks", "cases.csv").labelled == {"legs5": "vasti"}
    shutil.rmtree("masks/records/report")
    assert cells("verdict", "legs5") == ["accept", "", "reject", "", "", ""]


def test_a_class_that_an_adoption_left_out_stays_rejected(enter):
    enter("format-3/legs")
    adoptions = json.loads((path := Path("adopted/adoptions.json")).read_text())
    others = "; ".join(list(adoptions["legs4.nii.gz"]["classes"].values())[1:])
    adoptions["legs4.nii.gz"] |= {"labelled": others, "rejected": ["vasti"]}
    path.write_text(json.dumps(adoptions))
    assert cells("verdict", "legs4") == ["reject", "", "", "", "", ""]
    assert "legs4" not in hqrf.adopt("masks", "cases.csv").labels


@pytest.mark.parametrize("release", [1, 2, 3])
def test_an_edit_of_any_releases_mask_is_seen_once_the_folder_was_opened(enter, release):
    enter(f"format-{release}/dixon")
    volumes = cells("voxels", "007")
    change(Path("masks/007.nii.gz"), move)
    assert set(cells("source", "007")) == {"edited"} and sources("007")[-1] == ("edited", 1)
    hqrf.history("masks", "007", restore=1)
    assert (cells("voxels", "007"), set(cells("source", "007"))) == (volumes, {"model"})


@pytest.mark.parametrize("name", ["format-1/dixon", "format-2/oblique", "format-3/legs"])
def test_a_read_only_folder_gives_the_same_table(enter, name):
    enter(name)
    before = contents(Path("masks"))
    with read_only("masks"):
        hqrf.measure("masks", "cases.csv", "first.csv", jobs=1)
    assert contents(Path("masks")) == before
    hqrf.measure("masks", "cases.csv", "second.csv", jobs=1)
    assert Path("first.csv").read_text() == Path("second.csv").read_text()


def test_a_job_of_the_last_release_that_died_before_its_record_left_a_models_mask(enter):
    enter("format-3/dixon")
    Path("masks/records/007.json").rename("masks/records/.007.next")
    assert set(cells("source", "007")) == {"model"}


@pytest.mark.parametrize("text", ["", "3", '{"fingerprint": "a", "confidence": {"a": "b"}}'])
def test_a_damaged_record_counts_as_missing(enter, text):
    enter("format-3/dixon")
    Path("masks/records/007.json").write_text(text)
    assert set(cells("source", "007")) == {"other"}


@pytest.mark.parametrize("name", ["report/samples", "report/verdicts", "finished/legs4"])
@pytest.mark.parametrize(
    "text", ["", "[]", '{"samples": [{}], "rounds": [{}], "saved_at": 1, "rows": [{}]}']
)
def test_damaged_verdicts_samples_or_rounds_are_named_and_left(enter, name, text, caplog):
    enter("format-3/legs")
    (path := Path(f"masks/records/{name}.json")).write_text(text)
    with contextlib.suppress(hqrf.DataError):
        assert hqrf.measure("masks", "cases.csv", "again.csv").failures
    assert f"{path} is damaged" in caplog.text and path.read_text() == text
