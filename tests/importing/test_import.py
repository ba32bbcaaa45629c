import csv
import gzip
import io
import json
import shutil
import subprocess
import zipfile

import dcm2niix
import numpy as np
import pytest
from click.testing import CliRunner
from pydicom import uid
from pydicom.fileset import FileSet

import hqrf
from hqrf.cli import commands
from hqrf.core import limits
from tests.io import images
from tests.io.dicom import FAT, WATER, Stack, classic, dixon, enhanced, save
from tests.io.images import VOXELS, scan_of


@pytest.fixture
def source(tmp_path):
    return tmp_path / "export"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "cohort"


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def volumes(folder):
    return {path.name[:-7]: scan_of(path).channels[0] for path in folder.glob("*.nii.gz")}


def assert_dixon(folder):
    found = volumes(folder)
    assert np.allclose(found["fat"], FAT) and np.allclose(found["water"], WATER)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def named(*kinds):
    return [Stack(VOXELS + at, tags) for at, tags in enumerate(kinds)]


def typed(key, template, words):
    return named(*({key: template.format(word).split("/")} for word in words.split()))


def test_an_enhanced_file_is_sorted_frame_by_frame(source, out):
    stacks = typed("FrameType", "ORIGINAL/PRIMARY/DIXON/{}", "FAT WATER FAT_FRACTION R2_STAR")
    stacks[2].tags |= {"ComplexImageComponent": "REAL", 0x2005100E: ("FL", 8.0)}
    raw = classic(Stack(tags={"SOPClassUID": uid.RawDataStorage}))[0]
    del raw.PixelData
    order = np.random.default_rng(0).permutation(32).tolist()
    hqrf.import_scans(
        save(source, enhanced(stacks, order, SeriesDescription="mDIXON W"), [raw]), out
    )
    found = volumes(out / "P1")
    assert {role: (found[role] - VOXELS).max() for role in found} == {
        "fat": 0,
        "water": 1,
        "fat_fraction": 2,
    }
    reasons = sorted(row["reason"][:15] for row in rows(out / "skipped.csv"))
    assert reasons == ["holds no pixels", "is a map or a c"]


@pytest.mark.parametrize(
    ("field_t", "echoes", "opposed", "inphase"),
    [
        (1.5, (2.04, 4.21), 0, 1),
        (15000, (2.38, 4.76), 0, 1),
        (3, (2.1, 5.8), 1, 0),
        (2.89, (1.23, 2.46, 3.69, 4.92), 0, 1),
    ],
)
def test_phases_follow_from_echo_times(source, out, field_t, echoes, opposed, inphase):
    stacks = named(*({"EchoTime": echo, "MagneticFieldStrength": field_t} for echo in echoes))
    hqrf.import_scans(save(source, *map(classic, stacks)), out)
    found = volumes(out / "P1")
    assert np.array_equal(found["opposed"], VOXELS + opposed)
    assert np.array_equal(found["inphase"], VOXELS + inphase)


@pytest.mark.parametrize(
    "tags",
    [
        [{"EchoTime": echo, "MagneticFieldStrength": 3} for echo in (2.3, 4.6)],
        [{"EchoTime": echo, "MagneticFieldStrength": None} for echo in (2.3, 4.6)],
        [{"EchoTime": echo, "ScanningSequence": "SE"} for echo in (6.9, 9.2)],
        *(
            [{"SeriesDescription": text}]
            for text in ("Ax T1 W", "t2 fat sat", "DWI_F", "localizer_W", "fatty", "T1 in/out")
        ),
        [{"SeriesDescription": "vibe_W", "ImageType": ["DERIVED", "PRIMARY", "WATER", "SUB"]}],
        [{"SeriesDescription": "SURVEY_water"}],
        [{"SeriesDescription": "water", "Modality": "CT"}],
    ],
)
def test_other_series_are_skipped_with_a_reason(source, out, tags):
    result = hqrf.import_scans(save(source, *map(classic, named(*tags))), out)
    assert (result.cases, result.failures, result.unused) == ({}, {}, ("P1",))
    assert [bool(row["reason"]) for row in rows(out / "skipped.csv")] == [True] * len(tags)


def test_two_acquisitions_are_listed_until_one_is_chosen(source, out):
    save(source, dixon(name="pre"), dixon(WATER, FAT, first=3, name="post"), dixon(patient="P2"))
    result = hqrf.import_scans(source, out)
    assert "--series" in result.failures["P1"] and list(result.cases) == ["P2"]
    listed = [row["description"] for row in rows(out / "skipped.csv")]
    assert listed == ["", "pre_F", "pre_W", "post_F", "post_W"]
    assert (
        "one acquisition" in hqrf.import_scans(source, out, series=["P1/1", "P1/4"]).failures["P1"]
    )
    for choice in ({"series": ["P1/PRE*"]}, {"roles": {"3": "skip", "post_W": "skip"}}):
        assert list(hqrf.import_scans(source, out, **choice).cases) == ["P1", "P2"]
        assert_dixon(out / "P1")


def test_a_type_that_contradicts_the_description_is_not_settled(source, out):
    tags = {"SeriesDescription": "vibe_F", "ImageType": ["DERIVED", "PRIMARY", "DIXON", "WATER"]}
    save(source, classic(Stack(FAT, tags)), classic(Stack(WATER, {"SeriesDescription": "b"}), 2))
    assert "--role fat=1" in hqrf.import_scans(source, out).failures["P1"]
    hqrf.import_scans(source, out, roles={"1": "fat", "b": "water"})
    assert_dixon(out / "P1")


def test_a_missing_end_slice_fails_its_case(source, out):
    assert "no water image" in hqrf.import_scans(save(source, dixon()[:-1]), out).failures["P1"]


def test_names_and_what_reaches_the_output(source, out):
    save(
        source / "DOE_JANE", dixon(name="Doe vibe"), dixon(study="20250601"), dixon(patient="../7")
    )
    save(source / "DOE_JANE", classic(Stack(tags={"SeriesDescription": "jane 19700102"}), 9))
    save(source / "site" / "s05" / "DICOM", dixon(patient="", study="20200101"))
    broken = save(source / "DOE_JANE", dixon(patient="=1+1"))
    last = max(broken.iterdir())
    last.write_bytes(last.read_bytes()[:-9])
    before = contents(source)
    result = hqrf.import_scans(source, out)
    assert list(result.cases) == ["P1", "P1_2", "_7", "s05"]
    assert str(last) in result.failures["=1+1"]
    first = rows(out / "cases.csv")[0]
    assert [first[key] for key in ("subject", "field_strength_t", "manufacturer")] == [
        "P1",
        "1.5",
        "SIEMENS",
    ]
    assert "'=1+1" in (out / "skipped.csv").read_text()
    for path, data in contents(out).items():
        text = (gzip.decompress(data) if path.suffix == ".gz" else data).lower()
        assert not any(word in text for word in (b"doe", b"jane", b"19700102", b"1.2.826"))
    assert contents(source) == before
    config = hqrf.init(out, out.parent / "config.yaml")
    assert "channels: [fat, water]" in config.read_text()


@pytest.mark.parametrize(
    ("folders", "subjects"),
    [
        ("a/20240131 a/2024-03-01 b/20240131", {"a": "a", "a_2": "a", "b": "b"}),
        ("a_31.01.2024 b_20240131_101500", {"a": "a", "b": "b"}),
        ("2024-01-31 2024-03-01", {"export_1": "export_1", "export_2": "export_2"}),
        ("p_2020-06-07 p_2020-07-01 c_2020-08-11", {"p_1": "p_1", "p_2": "p_2", "c": "c"}),
        ("2024-01-31 2024-03-01 a", {"export_1": "export_1", "export_2": "export_2", "a": "a"}),
        ("20150001 20150123", {"20150001": "20150001", "20150123": "20150123"}),
        ("CON a:b", {"CON_": "CON_", "a_b": "a_b"}),
    ],
)
def test_no_date_of_a_folder_names_a_case(source, out, folders, subjects):
    for folder in folders.split():
        for role, values in (("fat", FAT), ("water", WATER)):
            images.save(source / folder / f"{role}.nii", values)
    hqrf.import_scans(source, out)
    assert {row["case"]: row["subject"] for row in rows(out / "cases.csv")} == subjects


def test_a_second_study_does_not_take_another_patients_name(source, out):
    save(source, dixon(), dixon(study="20240201"), dixon(patient="P1_2", study="20250101"))
    hqrf.import_scans(source, out)
    subjects = {row["case"]: row["subject"] for row in rows(out / "cases.csv")}
    assert subjects == {"P1": "P1", "P1_2": "P1_2", "P1_3": "P1"}


def test_a_rerun_keeps_names_edits_and_finished_cases(source, out):
    hqrf.import_scans(save(source, dixon(), dixon(patient="P2"), dixon(patient="P3")), out)
    head, first, second, _ = (out / "cases.csv").read_text().splitlines()
    edited = f"{head},Site\n{second},B\n{first.replace('SIEMENS', 'Siemens')},A\n"
    (out / "cases.csv").write_text(edited)
    (out / "P2" / "fat.nii.gz").unlink()
    result = hqrf.import_scans(save(source, dixon(study="20200101")), out)
    assert result.up_to_date == ("P1", "P3")
    assert (out / "cases.csv").read_text().startswith(edited.replace(",1,0,A", ",2,1491,A"))
    assert [row["case"] for row in rows(out / "cases.csv")] == ["P2", "P1", "P1_2"]
    assert_dixon(out / "P2")
    assert not (out / "replaced").exists()


def test_another_study_never_takes_a_cases_folder(tmp_path, out):
    hqrf.import_scans(save(tmp_path / "a", dixon()), out)
    later = save(tmp_path / "b", dixon(WATER, FAT, study="20250101"))
    assert list(hqrf.import_scans(later, out).cases) == ["P1_2"]
    shutil.rmtree(out / ".import")
    third = save(tmp_path / "c", dixon(FAT + 1, WATER, study="20260101"))
    assert "in the way" in hqrf.import_scans(third, out).failures["P1"]
    together = save(third, dixon(), dixon(WATER, FAT, study="20250101"))
    assert list(hqrf.import_scans(together, out).cases) == ["P1", "P1_2", "P1_3"]
    assert_dixon(out / "P1")


def test_shards_add_up_to_the_whole(source, out, tmp_path):
    save(source, *(dixon(patient=f"P{n % 3}", study=f"2024010{n}") for n in range(1, 6)))
    for shard in ("2/3", "1/3", "3/3"):
        assert len(hqrf.import_scans(source, out, shard=shard).cases) in (1, 2)
    hqrf.import_scans(source, tmp_path / "whole", jobs=2)
    tables = [sorted(map(str, rows(folder / "cases.csv"))) for folder in (out, tmp_path / "whole")]
    assert tables[0] == tables[1] and len(tables[0]) == 5


def test_the_command(source, out):
    def run(*more):
        return CliRunner().invoke(commands, ["import", str(source), "-o", str(out), *more])

    save(source, dixon(), dixon(patient="P2"))
    lines = run("--dry-run").stdout.splitlines()
    assert lines == [f"P{n}: fat, water; 6×7×8 voxels of 1×2×3 mm" for n in (1, 2)]
    assert not out.exists()
    assert run("--role", "fta=1").exit_code == 2
    assert run("--series", "nothing").exit_code == 1
    assert run().exit_code == 0
    (source / "IM9999").touch()
    assert run().exit_code == 1
    assert rows(out / "cases.csv")[0]["import_flags"] == "unreadable_file"
    with pytest.raises(hqrf.ConfigError, match="never written to"):
        hqrf.import_scans(source, source / "out")


def test_a_dicomdir(source, out):
    files = FileSet()
    for dataset in dixon():
        dataset.StudyID = "1"
        files.add(dataset)
    files.write(source)
    hqrf.import_scans(source / "DICOMDIR", out)
    assert_dixon(out / "P1")
    assert rows(out / "skipped.csv") == []


def zipped(members, packing=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", packing) as archive:
        for name, content in members.items():
            archive.writestr(str(name), content)
    return data.getvalue()


def test_archives_within_archives_are_never_unpacked_by_name(source, out, tmp_path):
    inner = {f"../../{name}": data for name, data in contents(save(source, dixon())).items()}
    for role, values in (("fat", FAT), ("water", WATER)):
        inner[f"/s02/{role}.nii.gz"] = images.save(tmp_path / "x.nii.gz", values).read_bytes()
    (tmp_path / "all.zip").write_bytes(zipped({"a/p.zip": zipped(inner), "__MACOSX/._p": b"x"}))
    before = set(tmp_path.iterdir())
    assert not hqrf.import_scans(tmp_path / "all.zip", out).failures
    assert_dixon(out / "P1")
    assert_dixon(out / "s02")
    assert set(tmp_path.iterdir()) == before | {out}


def test_archives_past_a_limit_fail_alone(source, out):
    deep = zipped({"a": b"x"})
    for _ in range(limits.MAX_ZIP_NESTING):
        deep = zipped({"z.zip": deep})
    bomb = zipped({"a": bytes(limits.ZIP_FREE_BYTES + 1)})
    save(source / "good", dixon())
    for name, data in (("deep", deep), ("bomb", bomb), ("cut", deep[:-30])):
        (source / f"{name}.zip").write_bytes(data)
    result = hqrf.import_scans(source, out)
    causes = list(result.failures.values())
    assert "200 times" in causes[0] and "cannot unpack" in causes[1] and "nested" in causes[2]
    assert result.flags == {"P1": ()}


@pytest.mark.parametrize("form", [[], ["-f", "%i_%d_%s"], ["-f", "%i/%s_%d"]])
def test_what_dcm2niix_writes(source, out, tmp_path, form):
    source.mkdir()
    for patient in ("P1", "P2"):
        folder = save(tmp_path / patient, dixon(patient=patient, name="t1_vibe_dixon_bh"))
        save(folder, classic(Stack(tags={"SeriesDescription": "localizer"}), 7, patient))
        subprocess.run([dcm2niix.bin, *form, "-o", source, folder], check=True)
    result = hqrf.import_scans(source, out)
    assert (list(result.cases), result.unused) == (["P1", "P2"], ())
    assert_dixon(out / "P2")


def test_bids(source, out):
    for folder in (source, source / "derivatives" / "n4"):
        for name, values, facts in (
            ("ses-1/anat/sub-01_ses-1_acq-fat_T1w", FAT, {}),
            ("ses-1/anat/sub-01_ses-1_acq-water_T1w", WATER, {}),
            ("ses-2/anat/sub-01_ses-2_echo-1_part-mag_MEGRE", FAT, {"EchoTime": 0.0024}),
            ("ses-2/anat/sub-01_ses-2_echo-1_part-phase_MEGRE", VOXELS, {"EchoTime": 0.0024}),
            ("ses-2/anat/sub-01_ses-2_echo-2_part-mag_MEGRE", WATER, {"EchoTime": 0.0048}),
        ):
            path = images.save(folder / "sub-01" / f"{name}.nii", values)
            path.with_suffix(".json").write_text(json.dumps(facts | {"MagneticFieldStrength": 1.5}))
    assert list(hqrf.import_scans(source, out).cases) == ["sub-01_ses-1", "sub-01_ses-2"]
    assert_dixon(out / "sub-01_ses-1")
    assert np.array_equal(volumes(out / "sub-01_ses-2")["opposed"], FAT)


def test_a_4d_file_is_not_split_by_guess(source, out):
    images.save(source / "s1" / "dixon_W.nii", np.stack([WATER, FAT], axis=3))
    assert "nothing says which is which" in hqrf.import_scans(source, out).failures["s1"]
