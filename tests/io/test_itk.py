import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from hqrf.core.errors import DataError
from hqrf.core.geometry import Geometry
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.oversampling import Oversampling
from hqrf.io.images.volumes import read_geometry, read_labels
from tests.io.images import AFFINE, VOXELS, itk_image, save, save_dicom, scan_of, shifted


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "Müller 你好.nrrd"])
def test_nrrd_and_metaimage_equal_the_nifti_file(tmp_path, name):
    sitk.WriteImage(sitk.DICOMOrient(itk_image(), "PIR"), str(tmp_path / name))
    scan = scan_of(tmp_path / name, save(tmp_path / "water.nii"))
    assert np.array_equal(scan.channels, [VOXELS, VOXELS])
    write_volume(tmp_path / "out.nii.gz", VOXELS, scan.geometry)
    output = nib.load(tmp_path / "out.nii.gz")
    assert nib.aff2axcodes(output.affine) == tuple("PIR")
    assert np.array_equal(nib.as_closest_canonical(output).dataobj, VOXELS)


def test_channels_as_components_or_as_a_fourth_axis(tmp_path):
    sitk.WriteImage(itk_image(np.stack([VOXELS, VOXELS + 1], 3)), str(tmp_path / "a.nrrd"))
    sitk.WriteImage(sitk.JoinSeries(itk_image(), itk_image(VOXELS + 1)), str(tmp_path / "a.mha"))
    for name in ("a.nrrd", "a.mha"):
        scan = scan_of(tmp_path / name, channels=("fat", "water"))
        assert np.array_equal(scan.channels, [VOXELS, VOXELS + 1])
        assert np.allclose(scan.geometry.affine, AFFINE)


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
@pytest.mark.parametrize("kept", [0, 30, -200])
@pytest.mark.parametrize("packed", [False, True])
def test_truncated_files(tmp_path, name, kept, packed):
    path = tmp_path / name
    sitk.WriteImage(itk_image(), str(path), packed)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(DataError, match="damaged or truncated"):
        scan_of(path)


def test_a_huge_header_is_refused(tmp_path):
    path = tmp_path / "a.mha"
    sitk.WriteImage(itk_image(), str(path))
    path.write_bytes(path.read_bytes().replace(b"DimSize = 6 7 8", b"DimSize = 30000 30000 30000"))
    with pytest.raises(DataError, match="the limit is"):
        read_geometry(path)


def test_dicom_series(tmp_path):
    folder = save_dicom(tmp_path / "series")
    (folder / ".DS_Store").write_bytes(b"litter")
    scan = scan_of(folder)
    assert np.array_equal(scan.channels[0], VOXELS)
    assert np.allclose(scan.geometry.affine, AFFINE)


def test_dicom_folders_that_are_not_one_volume(tmp_path):
    (save_dicom(tmp_path / "gap") / "a95.dcm").unlink()
    save_dicom(save_dicom(tmp_path / "two"), series="1.2.4", prefix="b")
    save_dicom(save_dicom(tmp_path / "echoes"), prefix="b")
    (tmp_path / "empty").mkdir()
    causes = {"gap": "slice missing", "two": "2 DICOM series", "echoes": "one position"}
    for name, cause in (causes | {"empty": "0 DICOM series"}).items():
        with pytest.raises(DataError, match=cause):
            read_geometry(tmp_path / name)


def save_segments(path, array, segments):
    result = itk_image(array.astype(np.uint8))
    for index, (name, layer, value) in enumerate(segments):
        for key, text in (("Name", name), ("Layer", layer), ("LabelValue", value)):
            result.SetMetaData(f"Segment{index}_{key}", str(text))
    sitk.WriteImage(result, str(path))
    return path


def test_slicer_segments_have_names(tmp_path):
    path = save_segments(tmp_path / "a.seg.nrrd", VOXELS % 3, [("rib", 0, 1), ("lung", 0, 2)])
    labels = read_labels(path, read_geometry(save(tmp_path / "fat.nii")))
    assert labels.names == {1: "rib", 2: "lung"}
    assert np.array_equal(labels.values, VOXELS % 3)


def test_slicer_layers_are_joined_unless_they_overlap(tmp_path):
    segments = [("rib", 0, 1), ("lung", 1, 1)]
    apart = np.stack([VOXELS % 3 == 1, VOXELS % 3 == 2], axis=3)
    labels = read_labels(save_segments(tmp_path / "a.seg.nrrd", apart, segments))
    assert labels.names == {1: "rib", 2: "lung"}
    assert np.array_equal(labels.values, VOXELS % 3)
    apart[0, 0, 0] = True
    with pytest.raises(DataError, match="'lung' overlaps 'rib'"):
        read_labels(save_segments(tmp_path / "a.seg.nrrd", apart, segments))


def mitk_header(groups, *, is_old):
    if not is_old:
        labels = [[{"name": n, "value": v} for v, n in one.items()] or None for one in groups]
        text = json.dumps([{"labels": one} for one in labels])
        return {"org.mitk.multilabel.segmentation.labelgroups": text}
    return {
        f"org.mitk.label_{layer:03}_{place:05}": '<?xml version="1.0" ?>\n<Label>\n'
        f'<property key="name" type="StringProperty"><string value="{name}" /></property>\n'
        f'<property key="value" type="UShortProperty"><unsigned value="{value}" /></property>\n'
        "</Label>"
        for layer, group in enumerate(groups)
        for place, (value, name) in enumerate(({0: "Exterior"} | group).items())
    }


def save_with_header(path, volumes, header):
    image = itk_image(np.stack(volumes, 3).squeeze().astype(np.uint16))
    for key, text in header.items():
        image.SetMetaData(key, text)
    sitk.WriteImage(image, path)
    return path


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize(
    "groups",
    [[{7: "liver", 3: "Label 1"}], [{7: "liver"}, {}, {3: "Label 1"}]],
    ids=["one group", "three"],
)
def test_mitks_labels_have_their_names(tmp_path, groups, is_old):
    values = np.zeros(VOXELS.shape, int)
    values[0], values[2] = 7, 3
    volumes = [values * np.isin(values, list(group)) for group in groups]
    path = save_with_header(tmp_path / "a.nrrd", volumes, mitk_header(groups, is_old=is_old))
    labels = read_labels(path)
    assert labels.names == {7: "liver", 3: "Segment_3"} and np.array_equal(labels.values, values)


@pytest.mark.parametrize("text", ["[{", "[1]", '[{"labels": [{"name": 1, "value": 1}]}]'])
def test_a_damaged_list_of_mitks_labels(tmp_path, text):
    header = {"org.mitk.multilabel.segmentation.labelgroups": text}
    with pytest.raises(DataError, match="damaged list of segments"):
        read_labels(save_with_header(tmp_path / "a.nrrd", [VOXELS], header))


def save_oversampled(path, values, factors, names, crop=1):
    """As 3D Slicer divides the voxels of `AFFINE`, and then crops the volume."""
    fine = np.kron(values, np.ones(factors, values.dtype))
    image = sitk.ReadImage(save_segments(path, fine, [(n, 0, at) for at, n in enumerate(names, 1)]))
    corner = image.TransformContinuousIndexToPhysicalPoint(0.5 / np.array(factors) - 0.5)
    image.SetSpacing(np.divide(image.GetSpacing(), factors))
    image.SetOrigin(corner)
    cropped = image[crop:, :, :]
    for key in image.GetMetaDataKeys():
        if key.startswith("Segment"):
            cropped.SetMetaData(key, image.GetMetaData(key))
    sitk.WriteImage(cropped, path)
    return path


@pytest.mark.parametrize("factors", [(2, 2, 2), (3, 3, 1), (1, 2, 4)])
def test_an_oversampled_segmentation_is_read_on_its_scans_grid(tmp_path, factors):
    values, grid = VOXELS % 3, read_geometry(save(tmp_path / "fat.nii"))
    values[0] = 0
    path = save_oversampled(tmp_path / "a.seg.nrrd", values, factors, ["rib", "lung"])
    labels = read_labels(path, grid)
    assert np.array_equal(labels.values, values) and labels.names == {1: "rib", 2: "lung"}
    elsewhere = read_geometry(save(tmp_path / "other.nii", affine=shifted([0.15, 0.3, 0.2])))
    with pytest.raises(DataError, match="same series"):
        read_labels(path, elsewhere)


def test_half_filled_voxels_add_no_volume_and_take_none():
    scan = Geometry.from_affine((8, 2, 2), np.eye(4))
    halves = Geometry.from_affine((16, 4, 4), nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3))
    fine = np.zeros(halves.shape, np.uint8)
    fine[3:11] = 1
    assert Oversampling.of(halves, scan).labels(fine).sum() == fine.sum() / 8


def test_an_isotropic_segmentation_starts_at_the_scans_first_voxel():
    scan = Geometry.from_affine((2, 2, 8), np.diag([1, 1, 2.5, 1]))
    fine = np.zeros((2, 2, 20), np.uint8)
    fine[..., 4:11] = 1
    found = Oversampling.of(Geometry.from_affine(fine.shape, np.eye(4)), scan).labels(fine)
    assert found[0, 0].tolist() == [0, 0, 1, 1, 1, 0, 0, 0]
