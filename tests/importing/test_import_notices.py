"""Nothing is dropped quietly, and no name is written."""

import json
import zipfile

import numpy as np
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from tests.importing.test_import import assert_dixon, contents, rows, zipped
from tests.importing.test_vendors import convert
from tests.io import images
from tests.io.dicom import FAT, WATER, Stack, classic, dixon, enhanced, save


@pytest.fixture
def source(tmp_path):
    return tmp_path / "export"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cohort"


def described(description, number=9, **study):
    return classic(Stack(tags={"SeriesDescription": description}), number, **study)


@pytest.mark.parametrize("description", ["T1 right breast FAT", "Vibrant MASK+F", "vibe_post_W"])
def test_a_word_without_a_partner_is_left_out_with_a_warning(source, out, caplog, description):
    save(
        source,
        dixon(name="vibe_pre"),
        described(description),
        described(description, 1, patient="P2"),
    )
    for _ in range(2):
        caplog.clear()
        assert hqrf.import_scans(source, out).cases == {"P1": "fat, water"}
        assert "P1/9, P2/1: each may be" in caplog.text
    caplog.clear()
    hqrf.import_scans(source, out, roles={description: "skip"})
    assert "Left out" not in caplog.text


def test_a_role_that_some_cases_lack_is_named(tmp_path, out, caplog):
    hqrf.import_scans(save(tmp_path / "a", dixon(), described("vibe_FF")), out)
    assert caplog.text == ""
    hqrf.import_scans(save(tmp_path / "b", dixon(patient="P2")), out)
    assert "1 of 2 cases lack fat_fraction: P2." in caplog.text


def test_a_dry_run_says_why_a_study_is_skipped(source, out, caplog):
    save(source, dixon(), described("localizer", 1, patient="P2"), described("t2", patient="P2"))
    CliRunner().invoke(commands, ["import", str(source), "-o", str(out), "--dry-run"])
    assert "P2:\n  series 1 ('localizer') is a localiser.\n  series 9 ('t2') has no" in caplog.text


def test_water_and_fat_in_one_4d_file_are_not_dropped_quietly(source, out, caplog):
    path = images.save(source / "s1_WIP_tra_20240131101500_3.nii", np.stack([WATER, FAT], axis=3))
    keys = {"Manufacturer": "Philips", "SeriesNumber": 3, "ImageType": ["DERIVED", "T1", "MIXED"]}
    path.with_suffix(".json").write_text(json.dumps(keys))
    assert hqrf.import_scans(source, out).unused
    assert "is 4-D" in caplog.text and "Import the DICOM files" in caplog.text


@pytest.mark.parametrize("folder", ["out", "fat"])
def test_a_folders_name_gives_no_role_to_what_dcm2niix_wrote(tmp_path, out, folder):
    dicom = save(tmp_path / "dicom", dixon(), described("t2_tse"))
    assert not hqrf.import_scans(convert(dicom, tmp_path / folder, "-f", "%i_%s"), out).failures
    assert_dixon(out / "P1")
    assert len(contents(out / "P1")) == 2


def test_mixed_identities_are_named(source, out, caplog):
    copy, namesake = dixon(), dixon(patient="P3", study="20200101")
    for one, other in zip(copy, namesake, strict=True):
        one.PatientID, other.PatientBirthDate = "P2", "19800304"
    hqrf.import_scans(save(source, dixon(), copy, dixon(patient="P3"), namesake), out)
    assert "several patient IDs: P1 and P2." in caplog.text
    assert "several people: P3." in caplog.text and "1980" not in caplog.text


def stations(folder, form):
    """Two stations, in a folder a series. Returns the upper one's last fat and water files."""
    for number, (shift, role) in enumerate([(0, "FAT"), (0, "WATER"), (18, "FAT"), (18, "WATER")]):
        tags = dict.fromkeys(["ImageType", "FrameType"], ("DERIVED", "PRIMARY", role))
        stack = Stack(
            tags={k: list(v) for k, v in tags.items()}, affine=images.shifted([0, 0, shift])
        )
        datasets = classic(stack, number) if form is classic else enhanced([stack], number=number)
        save(folder / str(number), datasets)
    return [max((folder / number).iterdir()) for number in "23"]


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize("form", [classic, enhanced])
def test_a_damaged_pair_of_files_never_passes_unnoticed(source, tmp_path, form):
    files = {path: path.read_bytes() for path in stations(source / "a", form)}
    header_bytes = next(iter(files.values())).index(b"\xe0\x7f\x10\0")
    for length in [None, *range(100, header_bytes, header_bytes // 12)]:
        for path, whole in files.items():
            path.write_bytes(whole[:length] if length else bytes(len(whole)))
        result = hqrf.import_scans(source, tmp_path / str(length), jobs=1)
        assert "P1" in result.failures or "unreadable_file" in result.flags["P1"], length


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_bad_checksum_brings_no_path_into_the_tables(tmp_path, out, is_nested):
    large = np.tile(FAT, (40, 40, 1))  # so that the study is known before the checksum is
    files = contents(save(tmp_path / "files", dixon(large, large)))
    data = zipped({f"Doe_Jane_19700102/{n}.dcm": d for n, d in files.items()}, zipfile.ZIP_STORED)
    at = data.index(b"\xe0\x7f\x10\0") + 11_000
    data = data[:at] + b"\xff" + data[at + 1 :]
    (tmp_path / "Doe.zip").write_bytes(zipped({"Jane.zip": data}) if is_nested else data)
    (cause,) = hqrf.import_scans(tmp_path / "Doe.zip", out).failures.values()
    assert "CRC" in cause and "CRC" in rows(out / "skipped.csv")[0]["reason"]
    for written in contents(out).values():
        assert not any(word in written for word in (b"Doe", b"Jane", b"19700102"))


def test_the_content_of_a_damaged_element_is_not_quoted_in_the_tables(source, out):
    files = dixon()
    files[0].EchoTime = "2.345678"
    damaged = min(save(source, files).iterdir())
    damaged.write_bytes(damaged.read_bytes().replace(b"2.345678", b"DOE^JANE"))
    (cause,) = hqrf.import_scans(source, out).failures.values()
    assert "damaged" in cause and "damaged" in rows(out / "skipped.csv")[0]["reason"]
    assert "JANE" not in (out / "skipped.csv").read_text()
