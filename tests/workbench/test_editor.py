"""What the page's requests do to a case's files, and what the commands then make of those."""

import threading
import tracemalloc

import numpy as np
import pytest

import hqrf
from hqrf.core.errors import InputError, MachineError
from hqrf.finishing.work import Work
from hqrf.study.run import Run, write_run
from tests.support.cohort import save
from tests.support.faults import failing, killed_after
from tests.support.histories import as_predicted
from tests.support.workbench import AFFINE, SHAPE, VOXEL_ML, Page, Rods, areas, rods

NAMES = {1: "muscle", 2: "marrow"}


@pytest.fixture
def study(tmp_path):
    return Rods.write(tmp_path)


def square(x, y, size=3):
    pixels = np.zeros(SHAPE[:2], bool)
    pixels[x : x + size, y : y + size] = True
    return pixels


def predicted(study, labels=None, case="s0"):
    study.save_mask(rods() if labels is None else labels, case)
    write_run(study.masks, Run(("fat", "water"), NAMES, "hash"))
    as_predicted(study.masks, case, {"muscle": 0.9}, classes=NAMES)
    return Page(study, case)


def dice(one, other):
    return 2 * np.count_nonzero(one & other) / (one.sum() + other.sum())


def test_three_confirmed_slices_become_a_mask_that_the_commands_measure_and_adopt(study):
    page = Page(study)
    page.draw([0, 4, 8])
    assert dice(study.mask() == 1, rods() == 1) > 0.97
    shown, row = page.on_case("summary"), study.rows()["s0", "muscle"]
    assert row["source"] == "finished" and row["likely_volume_error"] < 0.1
    assert [shown[key][0] for key in ("volume", "fat", "error")] == pytest.approx(
        [row[key] for key in ("volume_ml", "fat_fraction_core", "likely_volume_error")], abs=1e-3
    )
    assert hqrf.finish(study.masks, study.manifest).skipped == ("s0",)
    assert hqrf.adopt(study.masks, study.manifest).finished == ("s0",)
    assert not (study.masks / "replaced").exists()


def test_half_done_work_gets_no_number_and_is_not_learned_from(study):
    page = Page(study)
    page.draw([4], values=[1])
    for _ in range(2):  # and with a second outline that is not confirmed
        rows = study.rows(config=study.config)
        assert (
            not rows["s0", "muscle"]["volume_ml"] >= 0
            and "unfinished" in rows["s0", "muscle"]["flags"]
        )
        with pytest.raises(InputError, match="ends of muscle are not known"):
            page.on_case("use_for_training", isUsed=True)
        page.paint(0, rods()[..., 0] == 1)
    page.confirm(0)
    page.draw([7], values=[1])
    rows = study.rows(config=study.config)
    assert rows["s0", "muscle"]["volume_ml"] > 0
    assert ("s0", "marrow") not in rows  # never drawn, so not absent
    assert "not drawn: muscle" in page.on_case("use_for_training", isUsed=True)[0]
    assert study.manifest.read_text().endswith("adopted/s0.nii.gz,muscle\n")
    page.on_case("use_for_training", isUsed=False)
    assert study.manifest.read_text().endswith("water.nii,,\n")


def test_a_region_that_is_accepted_by_name_gets_its_numbers_and_can_be_learned_from(study):
    page, volumes = Page(study), []
    said = {"verdict": "accept", "note": "", "maskDigest": page.paint(4, square(13, 18))["digest"]}
    for name in ("", "muscle"):
        page.on_case("judge", judgements=[said | {"name": name}])
        volumes.append(study.rows()["s0", "muscle"]["volume_ml"])
    assert volumes == pytest.approx([np.nan, 9 * VOXEL_ML], nan_ok=True)
    assert hqrf.adopt(study.masks, study.manifest).labels


def test_a_structure_has_no_volume_until_its_ends_are_known_and_the_advice_leads_there(study):
    page = Page(study)
    page.draw([0, 3], values=[1])
    state = page.on_case("mask")["voxels"]
    assert "muscle" in state["unfinished"] and state["next"] == (2, 6)
    assert np.isnan(study.rows()["s0", "muscle"]["volume_ml"])
    page.paint(6, np.ones(SHAPE[:2], bool), 0)
    assert "muscle" not in page.confirm(6)["voxels"]["unfinished"]
    assert study.rows()["s0", "muscle"]["volume_ml"] > 0


def test_a_far_empty_slice_does_not_tell_where_a_structure_ends(study):
    page = Page(study)
    page.draw([0, 1], values=[1])
    page.paint(8, np.ones(SHAPE[:2], bool), 0)
    state = page.confirm(8)["voxels"]
    assert "muscle" in state["unfinished"] and state["next"] == (2, 4)


@pytest.mark.parametrize(
    ("values", "blank", "question"),
    [
        ((1, 2), np.s_[:0], ""),
        ((1, 2), np.s_[26:, :, 4], "marrow on axial slice 4?"),
        ((1, 2), np.s_[26:, :, 8], ""),  # it may well end there
        ((1, 1), np.s_[26:, :, 4], "muscle on axial slice 4 (the patient's right)?"),
        ((1, 1), np.s_[:26, :, 0], "muscle on axial slice 0 (the patient's left)?"),
    ],
)
def test_an_outline_that_a_confirmed_slice_lacks_is_asked_about(study, values, blank, question):
    page, drawn = Page(study), np.choose(rods(), [0, *values])
    drawn[blank] = 0
    for place in (0, 8, 4):
        for value in set(np.unique(drawn[..., place]).tolist()) - {0}:
            page.paint(place, drawn[..., place] == value, value)
        state = page.confirm(place, seen=drawn[..., place])
    asked = state["voxels"]["forgotten"]
    assert question in asked if question else not asked


def test_confirming_an_estimate_does_not_shorten_the_rest(study):
    page = Page(study)
    page.draw([0, 4], values=[1])
    reached = study.mask().any(axis=(0, 1))
    for place in (1, 2, 3):
        page.confirm(place)
    assert reached[6] and np.array_equal(study.mask().any(axis=(0, 1)), reached)


def test_a_class_that_is_added_late_is_not_learned_as_absent_and_can_be_removed(tmp_path):
    study = Rods.write(tmp_path, 4, "classes:\n  1: muscle  # ours\n")
    for number in range(3):
        (page := Page(study, f"s{number}")).draw([0, 8], number, values=[1])
        page.on_case("use_for_training", isUsed=True)
    for name, value in [("slip", None), ("marrow", None), ("vastus", 1)]:
        page.ask("name_class", name=name, value=value)
    page.ask("remove_class", value=2)
    assert "classes:\n  1: vastus  # ours\n  3: marrow\ncascade" in study.config.read_text()
    assert study.manifest.read_text().count(".nii.gz,vastus\n") == 3
    for number, step in [(0, "add class"), (1, "train")]:
        page = Page(study, f"s{number}")
        for place in (0, 8):
            page.paint(place, rods(number)[..., place] == 2, 3)
            page.confirm(place)
        assert page.ask("overview")["step"] == step
    with pytest.raises(hqrf.ConfigError, match="drawn in some scan"):
        page.ask("remove_class", value=3)


def test_the_command_finishes_what_a_killed_workbench_had_confirmed(study, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("hqrf.workbench.editor.Editor.estimate", lambda *_: None)
        Page(study).draw([0, 4, 8])
    assert Page(study).on_case("mask")["isOutdated"]
    advice = hqrf.finish(study.masks, study.manifest).advice["s0"]
    assert [one.number for one in advice.confirmed["marrow"]] == [0, 4, 8]
    assert dice(study.mask() == 2, rods() == 2) > 0.95


def test_an_estimate_keeps_what_was_drawn_and_confirmed_while_it_was_made(study, monkeypatch):
    page, started, go_on, complete = (
        Page(study),
        threading.Event(),
        threading.Event(),
        Work.complete,
    )
    page.draw([0])

    def slow(*arguments):
        started.set()
        go_on.wait(30)
        return complete(*arguments)

    monkeypatch.setattr(Work, "complete", slow)
    page.paint(8, rods()[..., 8] == 1)
    page.confirm(8, waits=False)
    assert started.wait(30)
    page.paint(5, square(14, 19), 0)
    page.paint(5, square(2, 2), 2)
    go_on.set()
    page.wait()
    mask = study.mask()[..., 5]
    assert (
        not mask[square(14, 19)].any()
        and (mask[square(2, 2)] == 2).all()
        and (mask == 1).sum() > 100
    )


def test_a_slice_is_confirmed_as_it_was_seen(study):
    page = Page(study)
    page.draw([0, 8])
    page.confirm(4, seen=np.zeros(SHAPE[:2], int))  # the estimate had not reached the page
    assert not study.mask()[..., 4].any()


def test_going_back_restores_the_evidence_too_and_at_last_the_lack_of_a_mask(study):
    page = Page(study)
    first = page.paint(4, square(5, 5))
    finished = page.confirm(4)
    assert study.mask()[..., 3].any() and finished["voxels"]["confirmed"] == [(1, 2, 4)]
    assert page.go_back(first["revision"])["voxels"]["confirmed"] == []
    assert study.mask().sum() == 9
    assert page.go_back(first["before"])["revision"] == 0 and not list(study.masks.glob("*.gz"))
    assert page.go_back(finished["revision"])["voxels"]["confirmed"] == [(1, 2, 4)]


def test_a_stray_click_that_is_undone_leaves_the_models_mask(study):
    page = predicted(study)
    page.go_back(page.paint(4, square(2, 2))["before"])
    assert study.rows()["s0", "muscle"]["source"] == "model"


def test_a_stroke_spreads_but_not_beyond_its_limits_or_into_a_confirmed_slice(study):
    x = np.indices(SHAPE)[0]
    page = predicted(study, rods() * ((x < 14) | (x > 27)))
    page.confirm(6)
    line = np.zeros(SHAPE[:2], bool)
    line[18, 16:25] = True
    edit = {"kind": "spread", "axis": 2, "place": 4, "within": [0, 200]}
    page.on_case("edit", edit=edit | {"areas": areas(line.astype(int))})
    mask = study.mask() == 1
    assert dice(mask[..., 4], rods()[..., 4] == 1) > 0.9 and not (mask & (rods() != 1)).any()
    assert not mask[14:, :, 6].any()


def test_another_editors_save_and_a_second_workbench_lose_no_stroke(study):
    page, other = predicted(study), Page(study)
    stale = page.paint(1, square(2, 2))
    other.paint(2, square(2, 2))
    edited = study.mask().copy()
    edited[square(2, 2), 3] = 1
    study.save_mask(edited)
    with pytest.raises(InputError, match="changed elsewhere"):
        page.on_case("restore", number=stale["before"], step=stale["step"])
    page.paint(4, square(2, 2))
    assert study.mask()[2, 2].tolist() == [0, 1, 1, 1, 1, 0, 0, 0, 0]


def test_a_prediction_that_arrives_under_an_open_case_is_drawn_in(study):
    page = Page(study)
    assert page.on_case("mask")["revision"] == 0
    predicted(study)
    page.paint(4, square(2, 2))
    assert np.count_nonzero(study.mask() != rods()) == 9


@pytest.mark.parametrize("count", range(5))
def test_a_full_disk_or_a_kill_loses_no_saved_stroke_and_the_last_can_be_sent_again(study, count):
    page = predicted(study)
    page.paint(1, square(2, 2))
    with failing("fsync", after=min(count, 3)), pytest.raises(MachineError, match="No space"):
        page.paint(2, square(2, 2))
    page.paint(2, square(2, 2))
    with killed_after(count):
        page.paint(3, square(2, 2))
    assert study.mask()[2, 2, 1:3].all()
    Page(study).paint(3, square(2, 2))
    assert np.count_nonzero(study.mask() != rods()) == 27


def test_a_stroke_waits_while_the_config_is_broken(study):
    page, text = Page(study), study.config.read_text()
    page.paint(1, square(2, 2))
    study.config.write_text(f"{text}classes: [")
    with pytest.raises(MachineError, match="not valid YAML"):
        page.paint(2, square(2, 2))
    study.config.write_text(text)
    page.paint(2, square(2, 2))
    assert study.mask().sum() == 18


def test_a_damaged_mask_is_named_and_its_history_brings_it_back(study):
    page = Page(study)
    number = page.paint(1, square(2, 2))["revision"]
    (study.masks / "s0.nii.gz").write_text("half a file")
    assert "s0.nii.gz" in page.on_case("mask")["refusal"]
    assert not page.go_back(number)["refusal"] and study.mask().sum() == 9


def test_a_mask_of_an_earlier_scan_cannot_be_drawn_in(study):
    page = Page(study)
    page.paint(1, square(2, 2))
    save(study.root / "s0/fat.nii", np.float32(rods()), AFFINE)
    with pytest.raises(InputError, match="scan has changed"):
        page.paint(2, square(2, 2))


def test_a_case_with_labels_starts_from_them_and_they_stay_as_they_are(study):
    save(labels := study.root / "labels.nii", rods().astype(np.uint8), AFFINE)
    study.manifest.write_text("case,fat,water,labels\ns0,s0/fat.nii,s0/water.nii,labels.nii\n")
    page, saved = Page(study), labels.read_bytes()
    assert page.on_case("mask")["use"] == "its labels" and not list(study.masks.iterdir())
    page.paint(4, square(2, 2))
    assert np.count_nonzero(study.mask() != rods()) == 9 and labels.read_bytes() == saved
    assert study.rows(use_labels=True)["s0", "marrow"]["volume_ml"] == pytest.approx(
        (rods() == 2).sum() * VOXEL_ML
    )


def test_a_stray_key_in_a_prediction_never_replaces_a_cases_own_labels(study):
    save(study.root / "labels.nii", rods(1).astype(np.uint8), AFFINE)
    study.manifest.write_text(
        text := "case,fat,water,labels\ns0,s0/fat.nii,s0/water.nii,labels.nii\n"
    )
    page = predicted(study)
    page.confirm(4)
    overview = page.ask("overview")
    assert overview["adopted"] == [] and overview["drawn"][0]["state"] == "labelled"
    with pytest.raises(InputError, match="own label file"):
        page.on_case("use_for_training", isUsed=True)
    assert study.manifest.read_text() == text
    study.manifest.write_text(text.replace("labels.nii", ""))
    page.on_case("use_for_training", isUsed=True)
    page.paint(6, square(2, 2))
    overview = page.ask("overview")
    assert overview["adopted"] == ["s0"] and overview["drawn"][0]["state"] == "changed"


def test_classes_that_are_renamed_and_added_late_keep_their_voxels_and_verdicts(tmp_path):
    study = Rods.write(tmp_path, 2)
    page = Page(study)
    page.draw([0, 8])
    digest = page.on_case("mask")["digest"]
    page.on_case(
        "judge",
        judgements=[{"name": "marrow", "verdict": "reject", "note": "", "maskDigest": digest}],
    )
    for name, value in [("spare", 1), ("muscle", 2), ("marrow", 1), ("bone", None)]:  # an exchange
        page.ask("name_class", name=name, value=value)
    page.paint(0, square(2, 2), 3)
    page.wait()
    Page(study, "s1").draw([0, 8], number=1)
    assert "classes: {1: marrow, 2: muscle, 3: bone}  # ours\n" in study.config.read_text()
    for options in ({}, {"config": study.config}):
        rows = study.rows(**options)
        assert all(rows[case, "marrow"]["fat_fraction_core"] < 0.2 for case in ("s0", "s1"))
        assert [rows[case, "muscle"]["verdict"] for case in ("s0", "s1")] == ["reject", ""]


def test_an_unreadable_scan_fails_alone(tmp_path):
    study = Rods.write(tmp_path, 2)
    predicted(study), predicted(study, case="s1")
    (tmp_path / "s0/fat.nii").write_text("no image")
    page = Page(study)
    with pytest.raises(InputError, match=r"fat\.nii"):
        page.on_case("open_case")
    assert page.ask("measure_some") == 0 and page.ask("open_case", case="s1")["mask"]["revision"]
    assert {case["name"]: bool(case["fat"]) for case in page.ask("cohort")["cases"]} == {
        "s0": False,
        "s1": True,
    }


def test_figures_are_kept_between_runs_until_a_file_changes(study, monkeypatch):
    predicted(study).ask("measure_some")
    with monkeypatch.context() as patch:
        patch.setattr("hqrf.workbench.survey.summarise", None)
        (page := Page(study)).ask("measure_some")
        assert page.ask("cohort")["cases"][0]["confidence"] == [0.9, None]
    study.save_mask(rods() == 1)
    assert page.ask("cohort")["cases"][0]["volume"] == []
    page.ask("measure_some")
    assert page.ask("cohort")["cases"][0]["volume"][1] == 0


def test_memory_does_not_grow_with_the_cases_visited(tmp_path):
    page, held = Page(Rods.write(tmp_path, 12)), []
    tracemalloc.start()
    for number in range(12):
        page.ask("open_case", case=f"s{number}")
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[3] < 2 * 8 * np.prod(SHAPE)  # less than two of the eight scans
