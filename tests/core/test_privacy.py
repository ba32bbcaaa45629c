import pytest

from hqrf.core.privacy import without_paths


@pytest.mark.parametrize(
    "path",
    [
        "/data/Wu Li/scan.nii.gz",
        "/data/Wu, Li (1970-01-02)/Dr. Wu Li.seg.nrrd",
        "/data/Wu is here/Li van der Berg",
        "/data/export.zip/Wu Li/IM 0001",
        "/data/李/Wu's scan: Li/1.2.840.dcm",
        "C:\\Users\\Wu Li\\Wu Li.NII",
        "\\\\server\\share\\Wu Li\\t1",
        "~/Wu Li/t1.mha",
        "scans/Wu_Li/t1.nii",
        "Wu_Li.raw",
    ],
)
@pytest.mark.parametrize(
    "message",
    [
        "{} is truncated: it ends early. Copy it again.",
        "cannot read {}: no such file or directory.",
        "{0} lies 12.0 mm away from {0}; export both.",
    ],
)
def test_a_path_is_cut_and_the_cause_stays(path, message):
    assert without_paths(message.format(path)) == message.format("[path]")


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("/d/Wu Li/fat.nii.gz is empty.", "[path]/fat.nii.gz is empty."),
        ("/d/Wu Li/fat Wu.nii is empty.", "[path] is empty."),
        ("/d/Wu Li /Li/t1.nii is empty.", "[path] [path] is empty."),
        ("It is not in /d/Dr. Wu Li. Move it.", "It is not in [path]"),
        ("/d/a.nrrd is damaged (no field 'Wu (Li)'). Copy it.", "[path] is damaged. Copy it."),
        ("/d/a.nii has a damaged header: no code 'Wu Li'.", "[path] has a damaged header."),
    ],
)
def test_only_a_role_is_kept_of_a_file(message, expected):
    assert without_paths(message) == expected


@pytest.mark.parametrize("text", ["F/(F+W)", "n/a", "1/2/2020", "5 /day", "a / b / c", "3.0 T"])
def test_other_text_stays(text):
    assert without_paths(text) == text
