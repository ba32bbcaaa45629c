"""BIDS as people keep it: inherited sidecars, derived labels and tables of subjects."""

import json
import re
import shutil

import numpy as np
import pytest

import hqrf
from hqrf.io.images.volumes import read_labels
from hqrf.study.config.config_file import read_config
from tests.importing.test_import import contents, rows, volumes
from tests.io import images
from tests.io.dicom import FAT, WATER

VISITS = ("sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1")
LABELS = np.zeros_like(FAT)
LABELS[1:3], LABELS[4:] = 1, 7


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text), newline="")


def save(root, visit, ending, values):
    return images.save(root.joinpath(*visit.split("_"), "anat", f"{visit}_{ending}.nii.gz"), values)


@pytest.fixture
def root(tmp_path):
    """Two echoes whose roles follow only from files above them. The last visit has them swapped."""
    root = tmp_path / "bids"
    for visit in VISITS:
        first, second = (WATER, FAT) if visit == VISITS[2] else (FAT, WATER)
        save(root, visit, "echo-1_MEGRE", first)
        save(root, visit, "echo-2_MEGRE", second)
        images.save(root.joinpath(*visit.split("_"), "dwi", f"{visit}_dwi.nii.gz"))
        save(root / "derivatives/n4", visit, "echo-1_desc-n4_MEGRE", first)
    write(root / "MEGRE.json", {"MagneticFieldStrength": 1.5})
    for echo, seconds in ((1, 0.0024), (2, 0.0048)):
        write(root / f"echo-{echo}_MEGRE.json", {"EchoTime": seconds})
        write(root / f"sub-02/sub-02_echo-{3 - echo}_MEGRE.json", {"EchoTime": seconds})
    write(
        root / "participants.tsv",
        "\ufeffparticipant_id\tAge\tfat\tborn\r\nsub-01\t50\t31\t1/2/70\r\n2\tn/a\t20\t1/2/70\r\n",
    )
    write(root / "sub-01/sub-01_sessions.tsv", "session_id\tage\nses-1\tn/a\nses-2\t52\n")
    for visit in VISITS[1:]:
        save(root / "derivatives/manual", visit, "desc-organs_dseg", LABELS)
        save(root / "derivatives/manual", visit, "desc-body_mask", np.sign(LABELS))
        save(root / "derivatives/hqrf", visit, "dseg", LABELS)
    write(root / "derivatives/hqrf/dataset_description.json", {"GeneratedBy": [{"Name": "hqrf"}]})
    write(
        root / "derivatives/manual/dseg.tsv", "index\tname\n0\tair\n1\tliver\n2\tgut\n7\tspleen\n"
    )
    return root


def assert_cohort(config):
    settings, found = read_config(config), rows(read_config(config).data)
    assert settings.classes == {1: "liver", 7: "spleen"}
    assert [[r[c] for c in ("case", "subject", "session", "age", "bids_fat")] for r in found] == [
        ["sub-01_ses-1", "sub-01", "ses-1", "50", "31"],
        ["sub-01_ses-2", "sub-01", "ses-2", "52", "31"],
        ["sub-02_ses-1", "sub-02", "ses-1", "", "20"],
    ]
    cases = settings.read_cases().cases
    assert [case.labels and case.labels.name for case in cases] == [
        None,
        *(f"{visit}_desc-organs_dseg.nii.gz" for visit in VISITS[1:]),
    ]
    for case in cases:
        assert case.channels == ("inphase", "opposed")
        assert np.array_equal(images.scan_of(*case.images).channels, [WATER, FAT])


def test_init_uses_a_data_set_in_place(root, tmp_path):
    before = contents(root)
    assert_cohort(hqrf.init(root, tmp_path / "work/config.yaml"))
    assert contents(root) == before and not list((tmp_path / "work").rglob("*.nii*"))


def test_import_reads_the_same(root, tmp_path):
    assert not hqrf.import_scans(root, tmp_path / "cohort").failures
    assert_cohort(hqrf.init(tmp_path / "cohort", tmp_path / "config.yaml"))


def test_import_reads_an_archive_and_notices_changes_above_the_images(root, tmp_path):
    hqrf.import_scans(shutil.make_archive(tmp_path / "all", "zip", root), tmp_path / "zipped")
    assert np.array_equal(volumes(tmp_path / "zipped" / VISITS[2])["opposed"], FAT)
    assert rows(tmp_path / "zipped/cases.csv")[1]["age"] == "52"
    hqrf.import_scans(root, out := tmp_path / "cohort")
    write(root / "participants.tsv", "participant_id,age\nsub-02,61\n")
    for path in root.glob("sub-02/*.json"):
        path.unlink()
    assert hqrf.import_scans(root, out).up_to_date == VISITS[:2]
    assert np.array_equal(volumes(out / VISITS[2])["opposed"], WATER)
    assert rows(out / "cases.csv")[2]["age"] == "61"


def test_an_update_adds_subjects_that_share_a_date(root, tmp_path):
    shutil.move(root / "sub-02", tmp_path / "later")
    config = hqrf.init(root, tmp_path / "config.yaml")
    shutil.move(tmp_path / "later", root / "sub-02")
    assert_cohort(hqrf.init(root, config, update=True))


def test_rival_labels_are_chosen_by_the_pattern_that_is_offered(root, tmp_path):
    save(root / "derivatives/other", VISITS[1], "dseg", LABELS)
    with pytest.raises(hqrf.DataError, match="several label files") as error:
        hqrf.init(root, tmp_path / "config.yaml")
    pattern = re.search(r"--labels '(.*)'", str(error.value))[1]
    assert_cohort(hqrf.init(root, tmp_path / "config.yaml", labels=pattern))


def test_each_run_is_a_case_with_its_own_labels(tmp_path):
    for ending in ("T2w", *(f"acq-{r}_run-{n}_T1w" for r in ("fat", "water") for n in (1, 2))):
        save(tmp_path / "bids", "sub-a", ending, FAT)
    save(tmp_path / "bids/derivatives/labels", "sub-a", "run-2_T1w_seg-manual", LABELS)
    cases = read_config(hqrf.init(tmp_path / "bids", tmp_path / "c.yaml")).read_cases().cases
    assert {c.name: bool(c.labels) for c in cases} == {"sub-a_run-1": False, "sub-a_run-2": True}


def test_a_mask_for_each_structure(tmp_path):
    for visit in ("sub-a", "sub-b"):
        for role, values in (("fat", FAT), ("water", WATER)):
            save(tmp_path / "bids", visit, f"acq-{role}_T1w", values)
        for name, value in (("liver", 1), ("spleen", 7)):
            mask = np.equal(LABELS, value).astype("u1")
            save(tmp_path / "bids/derivatives/labels", visit, f"T1w_label-{name}_mask", mask)
    labels = (
        read_config(hqrf.init(tmp_path / "bids", tmp_path / "c.yaml")).read_cases().cases[1].labels
    )
    assert sorted(read_labels(labels).names.values()) == ["liver", "spleen"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("index\tname\n1\tkidney\n", "1 is 'liver' in .* 'kidney'"),
        ("id\tname\n", "no column 'index'"),
    ],
)
def test_a_table_of_classes_that_cannot_hold_is_refused(root, tmp_path, text, cause):
    write(root / "derivatives/manual/sub-02/sub-02_dseg.tsv", text)
    with pytest.raises(hqrf.DataError, match=cause):
        hqrf.init(root, tmp_path / "config.yaml")
    assert not (tmp_path / "cases.csv").exists()


def labels_of(manifest):
    return {row["case"]: row.get("labels", "").rpartition("/")[2] for row in rows(manifest)}


@pytest.mark.parametrize(
    ("visit", "scan", "right", "wrong"),
    [
        ("sub-a", "acq-{}", "space-orig_dseg", "desc-body_mask"),
        ("sub-a", "acq-{}", "space-T1w_dseg", "space-MNI152Lin_dseg"),
        ("sub-a", "acq-pre_rec-{}", "acq-pre_desc-a_mask", "acq-post_dseg"),
        ("sub-a", "acq-{}", "acq-fat_desc-a_mask", "ce-gad_dseg"),
        ("sub-a+1_ses-x+y", "acq-{}", "dseg", "desc-body_mask"),
    ],
)
def test_labels_go_by_their_entities(tmp_path, visit, scan, right, wrong):
    for role, values in (("fat", FAT), ("water", WATER)):
        save(root := tmp_path / "bids", visit, f"{scan.format(role)}_T1w", values)
    for ending in (right, wrong):
        save(root / "derivatives/manual", visit, ending, LABELS)
    hqrf.init(root, tmp_path / "config.yaml")
    hqrf.import_scans(root, tmp_path / "cohort")
    for manifest in ("cases.csv", "cohort/cases.csv"):
        assert labels_of(tmp_path / manifest) == {visit: f"{visit}_{right}.nii.gz"}


def test_labels_stay_with_their_acquisition(tmp_path):
    for ending in (f"acq-{a}_rec-{r}_T1w" for a in ("pre", "post") for r in ("fat", "water")):
        save(root := tmp_path / "bids", "sub-a", ending, FAT)
    name = save(root / "derivatives/manual", "sub-a", "acq-post_dseg", LABELS).name
    hqrf.init(root, tmp_path / "config.yaml")
    assert labels_of(tmp_path / "cases.csv") == {"sub-a_acq-post": name, "sub-a_acq-pre": ""}
    for series, labels in ((["n1", "n2"], name), (["n3", "n4"], "")):
        manifest = hqrf.import_scans(root, tmp_path / series[0], series=series).manifest_file
        assert labels_of(manifest) == {"sub-a": labels}


def test_two_values_of_one_name_stay_two_classes(root, tmp_path):
    write(root / "derivatives/manual/dseg.tsv", "index\tname\n1\tLeft\n7\tleft\n")
    assert read_config(hqrf.init(root, tmp_path / "c.yaml")).classes == {1: "Left_1", 7: "left_7"}
