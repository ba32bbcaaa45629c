"""``init --update``, and the folders that `init` takes for one mask per structure."""

import pytest

import hqrf
from hqrf.study.cohorts.cases import read_cases
from tests.importing.test_init import cases_of, lay_out
from tests.io.dicom import dixon, save
from tests.support.cohort import read_table

PAIR = ["{}/fat.nii", "{}/water.nii"]
LABELS = ["{}/labels.nii"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def scans(here):
    hqrf.init(lay_out(here / "scans", [*PAIR, "s1/labels.nii"], ["s1", "s2", "s3"]))
    return here / "scans"


def updated(data, manifest=None, **options):
    hqrf.init(data, update=True, **options)
    return {row["case"]: row for row in read_table(manifest or data.parent / "cases.csv")}


def retype(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_new_scans_and_labels_are_added_and_every_edit_is_kept(here, scans):
    typed = (
        "Site;Case;WATER;Fat;Labels;Split\r\n"
        "Köln;s2;scans/s2/water.nii;scans/s2/fat.nii;{};test\r\n"
        "Bonn;s1;scans\\s1\\water.nii;fixed.nii;;\r\n"
    )
    (here / "cases.csv").write_bytes(typed.format("").encode("cp1252"))
    retype(here / "config.yaml", "method: cascade", "method: paper")
    config = (here / "config.yaml").read_text()
    lay_out(lay_out(scans, PAIR + LABELS, ["s4"]), LABELS, ["s2", "s3"])
    expected = typed.format("scans/s2/labels.nii")
    expected += ";s4;scans/s4/water.nii;scans/s4/fat.nii;scans/s4/labels.nii;\r\n"
    for _ in range(2):
        hqrf.init(scans, update=True)
        assert (here / "cases.csv").read_bytes() == expected.encode("cp1252")
    assert (here / "config.yaml").read_text() == config


def test_a_renamed_case_is_known_by_its_files(here, scans):
    for old, new in [("\ns2,", "\nx,"), ("\ns3,", "\ns2,")]:
        retype(here / "cases.csv", old, new)
    rows = updated(lay_out(scans, LABELS, ["s2"]))
    assert {case: row["labels"] for case, row in rows.items()} == {
        "s1": "scans/s1/labels.nii",
        "x": "scans/s2/labels.nii",
        "s2": "",
    }


def test_another_scan_of_the_same_name_takes_no_rows_place(here, scans, caplog):
    before = updated(scans)
    rows = updated(lay_out(here / "more", PAIR + LABELS, ["s1", "s2", "s9"]))
    assert rows.pop("s9")["fat"] == "more/s9/fat.nii" and rows == before
    assert "Left out s1, s2" in caplog.text


def test_a_moved_folder_is_followed(here, scans):
    retype(here / "cases.csv", "s3,scans/s3/fat.nii,scans/s3/water.nii,,\n", "")
    rows = updated(scans.rename(here / "moved"))
    assert list(rows) == ["s1", "s2"]
    assert (rows["s1"]["fat"], rows["s1"]["labels"]) == ("moved/s1/fat.nii", "moved/s1/labels.nii")


def test_a_deleted_row_stays_deleted_when_the_names_grow(here):
    hqrf.init(data := lay_out(here / "scans", PAIR, ["a/s1", "a/s2"]))
    retype(here / "cases.csv", "s2,scans/a/s2/fat.nii,scans/a/s2/water.nii,,\n", "")
    assert list(updated(lay_out(data, PAIR, ["b/s1"]))) == ["s1", "b_s1"]


def test_labels_that_the_manifest_has_are_not_displaced(here, scans, caplog):
    retype(here / "cases.csv", "s2/water.nii,", "s2/water.nii,adopted/s2.nii.gz")
    rows = updated(lay_out(scans, ["{}/roi.nii"], ["s1", "s2", "s3"]), labels="{case}/roi.nii")
    labels = ["scans/s1/labels.nii", "adopted/s2.nii.gz", "scans/s3/roi.nii"]
    assert [row["labels"] for row in rows.values()] == labels
    assert "Other files were found for s1, s2" in caplog.text


def test_patterns_are_remembered(here):
    files = ["{}/e1.nii", "{}/e2.nii", "{}/mask.nii", "s1/roi.nii"]
    images = {"fat": "{case}/e1.nii", "water": "{case}/e2.nii"}
    hqrf.init(data := lay_out(here / "scans", files), images=images, labels="{case}/roi.nii")
    rows = updated(lay_out(data, [*files, "s2/roi.nii"], ["s3"]))
    assert [row["labels"] for row in rows.values()] == ["scans/s1/roi.nii", "scans/s2/roi.nii", ""]
    assert rows["s3"]["water"] == "scans/s3/e2.nii"


@pytest.mark.parametrize("has_config", [True, False])
def test_a_manifest_of_the_first_release_has_no_memory(here, scans, has_config):
    (here / ".cases.csv.offered").unlink()
    if not has_config:
        (here / "config.yaml").unlink()
    retype(here / "cases.csv", "\ns2,", "\nmine,")
    retype(here / "cases.csv", "scans/s1/labels.nii", "better.nii")
    rows = updated(lay_out(lay_out(scans, PAIR, ["s4"]), LABELS, ["s2"]))
    labels = {"s1": "better.nii", "mine": "scans/s2/labels.nii", "s3": "", "s4": ""}
    assert {case: row["labels"] for case, row in rows.items()} == labels


def test_other_channels_or_both_flags_are_refused(here, scans):
    with pytest.raises(hqrf.ConfigError, match="has fat, water, but under"):
        updated(lay_out(here / "more", ["{}/t2.nii"]))
    with pytest.raises(hqrf.ConfigError, match="one of them"):
        updated(scans, overwrite=True)


def test_an_imported_folder_gains_its_labels(here):
    for patient in ("P1", "P2", "P3"):
        save(here / "export" / patient, dixon(patient=patient))
    hqrf.import_scans("export", cohort := here / "cohort", jobs=1)
    manifest, imported = cohort / "cases.csv", read_table(cohort / "cases.csv")
    hqrf.init(lay_out(cohort, LABELS, ["P1"]))
    assert read_cases(manifest).cases[0].labels == cohort / "P1/labels.nii"
    for old, new in [("\nP2,", "\nx,"), ("\nP3,", "\nP2,")]:
        retype(manifest, old, new)
    rows = updated(lay_out(cohort, LABELS, ["P2"]), manifest)
    assert [row["labels"] for row in rows.values()] == ["P1/labels.nii", "P2/labels.nii", ""]
    assert rows["P1"] == imported[0] | {"labels": "P1/labels.nii"}
    before = manifest.read_bytes()
    hqrf.import_scans("export", cohort, jobs=1)
    hqrf.init(cohort, cohort / "config.yaml", overwrite=True)
    assert manifest.read_bytes() == before


STRUCTURES = ("liver", "torso_fat", "vertebrae_T1")


@pytest.mark.parametrize(
    ("folder", "pattern"),
    [("{}/segmentations", None), ("masks/{}", None), ("{}/total", "{case}/total")],
)
def test_a_folder_of_structures_is_a_cases_labels(here, folder, pattern):
    data = lay_out(here / "data", PAIR, ["s1", "s2", "s3"])
    lay_out(data, [f"{folder}/{name}.nii.gz" for name in STRUCTURES], ["s1"])
    lay_out(data, [f"{folder}/liver.nii.gz"], ["s2"])
    expected = [data / folder.format("s1"), data / folder.format("s2"), None]
    assert [case.labels for case in cases_of(data, labels=pattern)] == expected


@pytest.mark.parametrize(
    "templates",
    [
        ("a/{}_fat.nii", "a/{}_water.nii", "a/masks/{}.nii"),
        ("fat/a/{}.nii", "water/a/{}.nii", "labels/a/{}.nii"),
        ("a/{}_F.nii", "a/{}_W.nii", "a/masks/{}_W_seg.nii"),
        ("{}/fat.nii", "{}/water.nii", "{}/seg/organs.nii"),
    ],
    ids=lambda templates: templates[2],
)
def test_a_folder_of_cases_masks_is_not(here, templates):
    data = lay_out(here / "data", templates)
    expected = [data / templates[2].format(case) for case in ("s1", "s2")]
    assert [case.labels for case in cases_of(data)] == expected


def test_what_an_older_manifest_lacks_is_named(here, scans, caplog):
    older = (here / "cases.csv").read_bytes()
    updated(lay_out(lay_out(scans, PAIR + LABELS, ["s4"]), LABELS, ["s2"]))
    assert "not used" not in caplog.text
    (here / "cases.csv").write_bytes(older)
    updated(scans)
    assert "not used: scans/s2/labels.nii, scans/s4/labels.nii." in caplog.text
    assert "Left out s4, as their rows were removed" in caplog.text


def test_a_later_visit_gives_the_first_its_subject(here):
    hqrf.init(data := lay_out(here / "scans", PAIR, ["p1/visit1", "p2/visit1"]))
    rows = updated(lay_out(data, PAIR, ["p1/visit2"]))
    assert [row["subject"] for row in rows.values()] == ["p1", "p2", "p1"]


def test_a_subject_that_has_lost_its_zeros_is_one_subject(here):
    rows = [
        "case,fat,water,subject,split",
        "42,a.nii,b.nii,42,train",
        "0042_2,c.nii,d.nii,0042,test",
    ]
    (manifest := here / "cases.csv").write_text("\n".join(rows))
    with pytest.raises(hqrf.DataError, match="the subject 42 is in both train and test"):
        read_cases(manifest)


@pytest.mark.parametrize(
    ("encoding", "note", "name"),
    [("cp1251", "после операции", "Иванов"), ("gbk", "术后复查", "张")],
)
def test_notes_in_another_code_page_keep_their_bytes(here, scans, encoding, note, name):
    head, *lines = (here / "cases.csv").read_text().splitlines()
    typed = "\n".join([f"note,{head}", *(f"{note},{line}" for line in lines)])
    (here / "cases.csv").write_bytes(typed.encode(encoding))
    hqrf.init(lay_out(scans, PAIR + LABELS, ["s2", "s4"]), update=True)
    saved = (here / "cases.csv").read_bytes()
    assert saved.decode(encoding).count(note) == len(lines) and b"s4/labels" in saved
    with pytest.raises(hqrf.DataError, match=f"cannot hold '{name}'. Save it as CSV UTF-8"):
        hqrf.init(lay_out(scans, PAIR, [name]), update=True)
    assert (here / "cases.csv").read_bytes() == saved
