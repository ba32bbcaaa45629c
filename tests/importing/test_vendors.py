"""Each vendor's study goes in as DICOM, and through dcm2niix to both `import` and `init`."""

import subprocess

import dcm2niix
import numpy as np
import pytest

import hqrf
from hqrf.io.images.volumes import read_geometry, read_map
from hqrf.study.cohorts.cases import read_cases
from tests.io.dicom import Stack, classic, save
from tests.io.vendors import TRUTH, VENDORS

pytestmark = pytest.mark.filterwarnings("ignore:Invalid value for VR CS")


def convert(source, target, *options):
    target.mkdir(parents=True, exist_ok=True)
    subprocess.run([dcm2niix.bin, *options, "-o", target, source], check=True, capture_output=True)
    return target


def outcome(manifest):
    """The only case's roles, those of them whose values are wrong, and its flags."""
    (case,) = read_cases(manifest, ()).cases
    paths = {role: manifest.parent / case.extra[role] for role in TRUTH if case.extra.get(role)}
    values = {role: read_map(path, read_geometry(path)) for role, path in paths.items()}
    wrong = [role for role in values if not np.allclose(values[role], TRUTH[role], rtol=1e-4)]
    return tuple(paths), wrong, tuple(case.extra.get("import_flags", "").split())


@pytest.mark.parametrize("vendor", VENDORS)
def test_dicom_and_dcm2niix_give_the_same_case(tmp_path, caplog, vendor):
    export = VENDORS[vendor]()
    dicom = save(tmp_path / "s1", export.datasets)
    assert not hqrf.import_scans(dicom, tmp_path / "a").failures
    assert outcome(tmp_path / "a/cases.csv") == (export.roles, [], export.flags)

    nifti = convert(dicom, tmp_path / "nifti")
    result = hqrf.import_scans(nifti, tmp_path / "b")
    if export.lost == "roles":
        assert not result.cases and "Import the DICOM files" in caplog.text
        return
    expected = {
        "": (export.roles, [], export.flags),
        "scale slope": (export.roles, ["fat", "water"], ("no_scale_slope",)),
        "map's scale": (export.roles, ["fat_fraction"], ()),  # no trace of it is left
    }
    assert outcome(tmp_path / "b/cases.csv") == expected[export.lost]

    hqrf.init(nifti, tmp_path / "c/config.yaml")
    roles, wrong, flags = expected[export.lost]
    if vendor == "philips":  # used in place, its map would keep dcm2niix's scale
        assert "'hqrf import' undoes that" in caplog.text
        roles = roles[:-1]
    assert outcome(tmp_path / "c/cases.csv") == (roles, wrong, flags)


@pytest.mark.parametrize("form", ["%f_%p_%t_%s", "%i_%s", "%i/%d_%s", "%i/%s_%d"])
@pytest.mark.parametrize("vendor", ["types with a water fraction", "ge", "siemens filtered"])
def test_init_sorts_a_folder_called_out(tmp_path, vendor, form):
    for patient in ("s1", "s2"):
        export = VENDORS[vendor]()
        other = classic(Stack(tags={"SeriesDescription": "T1 right breast FAT"}), 12)
        for dataset in export.datasets + other:
            dataset.PatientID = patient
        convert(save(tmp_path / patient, export.datasets, other), tmp_path / "all/out", "-f", form)
    hqrf.init(tmp_path / "all", tmp_path / "config.yaml")
    cases = read_cases(tmp_path / "cases.csv", export.roles).cases
    assert [case.name[:2] for case in cases] == ["s1", "s2"]
    for role, path in zip(export.roles, cases[1].images, strict=True):
        assert "s2" in str(path) and np.allclose(read_map(path, read_geometry(path)), TRUTH[role])
