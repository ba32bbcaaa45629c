import pytest

from hqrf.core.errors import DataError
from hqrf.study import run


def test_a_run_survives_its_file(tmp_path):
    names = {2: "bone", 10: "bone", 3: "background", 8222: "007"}
    written = run.Run(("fat", "water"), names, "f00d", {"refine": "none"}, ignore=9)
    run.write_run(tmp_path, written)
    assert run.read_run(tmp_path) == written


def test_masks_from_elsewhere_have_no_run(tmp_path):
    assert run.read_run(tmp_path) is None


@pytest.mark.parametrize("text", ["{", "[]", "{}", '{"channels": [], "classes": {"x": "a"}}'])
def test_a_foreign_run_file_is_refused_by_name(tmp_path, text):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(DataError, match=r"run\.json"):
        run.read_run(tmp_path)


def test_masks_are_found_in_any_format(tmp_path):
    for name in ["a.nrrd", "a.nii.gz", "b.seg.nrrd", "c.MHA", "._d.nii.gz", "notes.txt"]:
        (tmp_path / name).touch()
    found = {case: paths[0].name for case, paths in run.find_masks(tmp_path).items()}
    assert [found.get(case) for case in "abcd"] == ["a.nii.gz", "b.seg.nrrd", "c.MHA", None]
    for case in "ab":
        assert run.find_masks_of(tmp_path, case) == run.find_masks(tmp_path)[case]
