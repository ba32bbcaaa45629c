"""What users stored with each release. That release wrote its fixtures; never redo them."""

import shutil
from pathlib import Path

import nibabel as nib
import numba
import numpy as np
import pytest

import hqrf
from hqrf.methods.finishing.evidence import SET, STROKE
from hqrf.methods.format1 import layer
from hqrf.training.fitting import training_job
from hqrf.training.prepare import preparing
from hqrf.workbench.editor import Editor
from hqrf.workbench.study import Study
from tests.support.cohort import read_table

FORMATS = [Path(__file__).parent / f"fixtures/format-{n}" for n in (1, 2, 3, 4)]
FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4 = FORMATS
SCANS = [
    ("thick-slices", "thick"),
    ("thick-slices", "nearly-thick"),
    ("certain", "certain"),
    ("n4-resampled", "resampled"),
    ("dixon", "007"),
    ("dixon", "windows"),
]
SLOW = ("resampled", "windows")  # these are only tried refined, which takes every other step too
STORED = [
    (folder / study, case, refine)
    for folder in FORMATS
    for study, case in SCANS + [("oblique", "oblique")] * (folder != FORMAT_1)
    for refine in ["graph"] + ["none"] * (case not in SLOW)
]
# Another processor may round a tie the other way, and so send a few cells down another branch.
TIES = 0.002
# The fixtures were made with fused multiply-adds. Without them, up to 2.2% of the probabilities
# move by over 0.001, though all together by under 0.1% of their sum.
FUSES = numba.njit(fastmath={"contract"})(lambda a, b, c: a * b + c)(0.1, 10.0, -1.0) != 0
MOVED = TIES if FUSES else 0.04

both_methods = pytest.mark.parametrize("method", ["cascade", "paper"])
both_refinements = pytest.mark.parametrize("refine", ["none", "graph"])


def segment(study, case, method, refine="none"):
    model = hqrf.load_model(study / f"{method}.pkl")
    images = {name: nib.load(study / case / f"{name}.nii.gz") for name in model.channels}
    return model.segment(images, refine=refine)


def has_probabilities(found, stored):
    expected = stored.astype(np.float32)
    errors = np.abs(found.probabilities().dataobj[..., 1:] - expected)
    are_few = np.count_nonzero(errors > 1e-3) <= MOVED * np.count_nonzero(expected > 1e-3)
    return are_few and errors.sum() <= TIES * expected.sum()


def assert_same_mask(found, expected):
    assert expected.any()
    assert np.count_nonzero(found != expected) <= TIES * np.count_nonzero(expected)


@both_methods
@pytest.mark.parametrize(
    ("study", "case", "refine"), STORED, ids=lambda one: "/".join(Path(one).parts[-2:])
)
def test_a_model_predicts_what_it_did(study, case, method, refine):
    stored = np.load(study / f"{method}.npz")
    found = segment(study, case, method, refine)
    assert_same_mask(found.labels, stored[f"{case} {refine} mask"])
    assert has_probabilities(found, stored[f"{case} {refine} probabilities"])


@pytest.mark.parametrize("constant", ["log_offset", "class_soft_sigma", "inherited_weight"])
def test_a_constant_that_changes_by_a_twentieth_is_noticed(monkeypatch, constant):
    study = FORMAT_2 / "dixon"
    constants = hqrf.load_model(study / "cascade.pkl")._model.forest.constants
    monkeypatch.setitem(vars(constants), constant, 1.05 * getattr(constants, constant))
    stored = np.load(study / "cascade.npz")["007 none probabilities"]
    assert not has_probabilities(segment(study, "007", "cascade"), stored)


@both_methods
@both_refinements
def test_the_smallest_model_predicts_what_it_did(method, refine):
    stored = np.load(FORMAT_1 / "phantom.npz")
    images = {name: nib.Nifti1Image(stored[name], stored["affine"]) for name in ("fat", "water")}
    found = hqrf.load_model(FORMAT_1 / f"{method}.pkl").segment(images, refine=refine)
    assert_same_mask(found.labels, stored[f"{method}_{refine}"])


def test_the_large_scan_takes_several_windows(monkeypatch):
    counts, windows = [], layer.windows

    def counting(*arguments):
        found = list(windows(*arguments))
        counts.append(len(found))
        return found

    monkeypatch.setattr(layer, "windows", counting)
    segment(FORMAT_1 / "dixon", "windows", "cascade")
    assert max(counts) > 1


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def study(request, tmp_path):
    return Path(shutil.copytree(request.param / "dixon", tmp_path / "dixon"))


def assert_same_table(study, **options):
    def value(cell):
        return float(cell) if cell.replace(".", "", 1).isdecimal() and "." in cell else cell

    hqrf.measure(study / "masks", study / "cases.csv", study / "again.csv", **options)
    for old, new in zip(*(read_table(study / f) for f in ("table.csv", "again.csv")), strict=True):
        assert [value(new[key]) for key in old] == pytest.approx(list(map(value, old.values())))


def test_a_folder_of_masks_gives_the_table_that_it_did(study):
    assert_same_table(study)


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_an_edit_its_adoption_and_a_verdict_are_still_known(folder, tmp_path):
    study = Path(shutil.copytree(folder / "oblique", tmp_path / "oblique"))
    masks, cases = study / "masks", study / "cases.csv"
    assert_same_table(study, qc=study / "qc.csv", split_sides=True)
    assert not hqrf.adopt(masks, cases, no_qc=True).labels
    rows = read_table(hqrf.evaluate(masks, cases).metrics_file)
    assert {(row["source"], "adopted_labels" in row["flags"]) for row in rows} == {("edited", True)}


def test_a_folder_of_masks_is_still_up_to_date(study):
    result = hqrf.predict(study / "cascade.pkl", study / "cases.csv", study / "masks")
    assert result.skipped == ("007", "windows")


def test_a_config_and_its_manifest_still_open(study):
    found = hqrf.check(study / "config.yaml")
    assert (found.n_cases, found.channels, found.problems) == (2, ("fat", "water"), ())


@pytest.fixture(params=FORMATS[2:], ids=lambda folder: folder.name)
def legs(request, tmp_path):
    return Path(shutil.copytree(request.param / "legs", tmp_path / "legs"))


@pytest.mark.parametrize("case", ["legs4", "legs5"])
def test_a_model_of_limbs_predicts_what_it_did(legs, case):
    assert hqrf.load_model(legs / "cascade.pkl")._model.forest.describe()["by_limb"]
    assert_same_mask(segment(legs, case, "cascade").labels, np.load(legs / "cascade.npz")[case])


def test_an_imported_cohort_is_still_up_to_date(legs):
    assert hqrf.import_scans(legs / "export.zip", legs).up_to_date == ("legs4", "legs5")


def test_a_finished_mask_is_still_known_and_kept(legs):
    masks, cases = legs / "masks", legs / "cases.csv"
    before = (masks / "legs4.nii.gz").read_bytes()
    assert hqrf.finish(masks, cases).skipped == ("legs4",)
    assert not hqrf.adopt(masks, cases, no_qc=True).labels
    assert not hqrf.predict(legs / "cascade.pkl", cases, masks).failures
    assert (masks / "legs4.nii.gz").read_bytes() == before
    assert_same_table(legs, qc=legs / "qc.csv", split_sides=True)
    assert {row["source"] for row in read_table(legs / "again.csv")} == {"finished", "model"}


def test_verdicts_hold_for_the_voxels_that_their_digests_name(legs):
    def verdicts():
        hqrf.measure(legs / "masks", legs / "cases.csv", legs / "again.csv", qc=legs / "qc.csv")
        return [row["verdict"] for row in read_table(legs / "again.csv") if row["verdict"]]

    assert verdicts() == ["accept", "reject"]
    image = nib.load(mask := legs / "masks/legs5.nii.gz")
    nib.save(nib.Nifti1Image(np.roll(image.dataobj, 1, 0), image.affine, image.header), mask)
    (legs / "qc.csv").touch()  # a row without a digest would now hold
    assert verdicts() == ["reject"]


@pytest.fixture
def drawn(tmp_path):
    return Path(shutil.copytree(FORMAT_4 / "workbench", tmp_path / "workbench"))


def test_the_workbenchs_masks_and_verdicts_give_the_table_that_they_did(drawn):
    assert_same_table(drawn, config=drawn / "config.yaml", use_labels=True, split_sides=True)
    rows = [row for row in read_table(drawn / "again.csv") if row["case"] == "judged"]
    assert {row["name"] for row in rows if row["verdict"] == "reject"} == {"tailor"}  # renamed
    assert {row["verdict"] for row in rows} == {"accept", "reject"}


def test_the_workbench_still_knows_what_was_confirmed_and_stroked(drawn):
    def evidence(case):
        return Editor(Study(drawn / "config.yaml"), case).refresh().version.evidence

    confirmed, stroked = evidence("confirmed"), evidence("stroked")
    assert [sorted(p.place for p in own) for own in confirmed.confirmed.values()] == [
        [1, 5, 10]
    ] * 6
    assert np.flatnonzero((confirmed.marks == SET).any(axis=(0, 1))).tolist() == [1, 5, 10]
    assert np.flatnonzero((stroked.marks == STROKE).any(axis=(0, 1))).tolist() == [5]


def test_every_revision_of_a_history_can_be_restored(drawn):
    masks, seen = drawn / "masks", set()
    revisions = hqrf.history(masks, "confirmed").revisions
    assert len(revisions) == 10
    for revision in revisions:
        hqrf.history(masks, "confirmed", restore=revision.number)
        seen.add(np.asarray(nib.load(masks / "confirmed.nii.gz").dataobj).tobytes())
    assert len(seen) >= 4  # the model's mask, and one for each confirmed slice


def test_training_still_knows_what_a_person_drew_of_the_adopted_labels(drawn):
    shutil.rmtree(drawn / "masks")
    with training_job(drawn / "config.yaml", 1, None) as job, preparing(*job) as prepared:
        confirmed, stroked = prepared.data.examples
        assert (len(confirmed.confirmed), len(stroked.confirmed)) == (6, 0)
        known = stroked.cache.load(dict(stroked.drawn)[1])
        assert np.flatnonzero(known.any(axis=(0, 1))).tolist() == [5]
