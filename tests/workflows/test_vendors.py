"""Each vendor's study goes in as DICOM, and through dcm2niix to both `import` and `init`."""

import subprocess

import dcm2niix
import numpy as np
import pytest

import hqrf
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.images.volumes import read_geometry, read_map
from tests.io.dicom import save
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

    result = hqrf.import_scans(convert(dicom, tmp_path / "nifti"), tmp_path / "b")
    if export.lost == "roles":
        assert not result.cases and "Import the DICOM files" in caplog.text
        return
    expected = {
        "": (export.roles, [], export.flags),
        "scale slope": (export.roles, ["fat", "water"], ("no_scale_slope",)),
        "map's scale": (export.roles, ["fat_fraction"], ()),  # no trace of it is left
    }
    assert outcome(tmp_path / "b/cases.csv") == expected[export.lost]
