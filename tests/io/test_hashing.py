import hashlib

import nibabel as nib
import pytest
import SimpleITK as sitk

from hqrf.core.errors import DataError
from hqrf.io.images.hashing import file_hash
from tests.io.images import AFFINE, VOXELS, itk_image, save_dicom


def test_a_plain_file_has_its_sha256(tmp_path):
    (tmp_path / "model.pkl").write_bytes(b"abc")
    assert file_hash(tmp_path / "model.pkl") == hashlib.sha256(b"abc").hexdigest()
    with pytest.raises(DataError, match="No such file"):
        file_hash(tmp_path / "gone.nii")


@pytest.mark.parametrize(
    ("name", "voxels"),
    [("a.hdr", "a.img"), ("a.mhd", "a.raw"), ("a.nhdr", "a.raw"), ("series", "series/a95.dcm")],
)
def test_the_hash_follows_voxels_in_other_files(tmp_path, name, voxels):
    path = tmp_path / name
    if name == "series":
        save_dicom(path)
    elif name == "a.hdr":
        nib.save(nib.Nifti1Pair(VOXELS, AFFINE), path)
    else:
        sitk.WriteImage(itk_image(), str(path))
    before = file_hash(path)
    (path if path.is_dir() else tmp_path).joinpath(".DS_Store").write_bytes(b"litter")
    assert file_hash(path) == before
    (tmp_path / voxels).write_bytes((tmp_path / voxels).read_bytes()[:-1] + b"\xff")
    assert file_hash(path) != before
