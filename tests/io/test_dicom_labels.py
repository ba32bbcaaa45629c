import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from nibabel.affines import from_matvec
from nibabel.eulerangles import euler2mat
from pydicom.sr.codedict import codes

from hqrf.core.errors import DataError
from hqrf.io.images.volumes import read_geometry, read_labels
from tests.io import images
from tests.io.dicom import Stack, classic, filled, save
from tests.io.dicom_labels import box, segmentation, structure_set

SHAPE = (13, 10, 6)
RING, BLOCK = np.zeros((2, *SHAPE), bool)
RING[1:8, 1:9, 1:3], RING[3:6, 3:6, 1:3], RING[4, 4, 2], BLOCK[9:12, 2:5, [0, 4]] = 1, 0, 1, 1
MASKS = {"ring": RING, "block": BLOCK}
REGIONS = {
    "ring": [
        *((z, box(*sides)) for z in (1, 2) for sides in (((3, 6), (3, 6)), ((1, 8), (1, 9)))),
        (2, box((4, 5), (4, 5))),
    ],
    "block": [(z, box((9, 12), (2, 5))) for z in (0, 4, 4)],
}
TILTED = from_matvec(euler2mat(0.2, -0.1, 1.4)) @ images.AFFINE


def scan(affine=images.AFFINE, **study):
    return classic(Stack(np.ones(SHAPE, int), affine=affine), **study)


def read(folder, *objects, affine=images.AFFINE):
    """The masks by name, in the stored order of a scan in NIfTI."""
    grid = read_geometry(images.save(folder / "scan.nii", np.ones(SHAPE, "u1"), affine))
    labels = read_labels(save(folder / "labels", objects), grid)
    return {name: grid.to_stored(labels.values == value) for value, name in labels.names.items()}


@pytest.mark.parametrize("affine", [images.AFFINE, TILTED], ids=["axial", "tilted coronal"])
@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP", "RTSTRUCT"])
def test_each_structure_has_its_name_and_voxels(tmp_path, kind, affine):
    slices = scan(affine)
    made = (
        structure_set(slices, REGIONS) if kind == "RTSTRUCT" else segmentation(slices, MASKS, kind)
    )
    np.testing.assert_equal(read(tmp_path, made, affine=affine), MASKS)


def test_an_outline_has_the_pixels_whose_centres_it_encloses(tmp_path):
    polygons = np.random.default_rng(0).uniform(-3, 15, (6, 9, 2))
    found = read(tmp_path, structure_set(scan(), {"star": list(enumerate(polygons))}))["star"]
    centres = np.argwhere(np.ones(SHAPE[:2]))
    for z, polygon in enumerate(polygons):
        assert np.array_equal(found[..., z].ravel(), Polygon(polygon).contains_points(centres))


def test_an_outline_through_pixel_centres_includes_them(tmp_path):
    hole = np.array([(2, 3), (3, 2), (5, 2), (6, 3), (6, 5), (5, 6), (3, 6), (2, 5)])
    ring = [(z, one) for z in (1, 2) for one in (box((1.5, 7.5), (1.5, 8.5)), hole)]
    traced = structure_set(scan(), {"ring": [*ring, (2, np.array([(4, 4)]))]})
    assert np.array_equal(read(tmp_path, traced)["ring"], RING)


def test_files_are_joined_and_a_repeat_counts_once(tmp_path):
    ring = structure_set(scan(), {"ring": REGIONS["ring"], "unused": []})
    np.testing.assert_equal(read(tmp_path, ring, segmentation(scan(), MASKS)), MASKS)


def test_sides_tell_two_segments_of_one_name_apart(tmp_path):
    made = segmentation(scan(), MASKS)
    for one, side in zip(made.SegmentSequence, (codes.SCT.Left, codes.SCT.Right), strict=True):
        code = {
            "CodeValue": side.value,
            "CodingSchemeDesignator": "SCT",
            "CodeMeaning": side.meaning,
        }
        one.SegmentLabel, (kind,) = "Kidney", one.SegmentedPropertyTypeCodeSequence
        kind.SegmentedPropertyTypeModifierCodeSequence = [filled(code)]
    np.testing.assert_equal(read(tmp_path, made), {"Left Kidney": RING, "Right Kidney": BLOCK})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: [segmentation(scan(images.shifted([0.5, 0, 0])), MASKS)], "another series"),
        (lambda: [segmentation(scan(images.shifted([0, 0, 9])), MASKS)], "another series"),
        (lambda: [segmentation(scan(images.AFFINE * [2, 1, 1, 1]), MASKS)], "another series"),
        (lambda: [structure_set(scan(images.shifted([0, 0, 1])), REGIONS)], "another series"),
        (lambda: [structure_set(scan(images.shifted([40, 0, 0])), REGIONS)], "another series"),
        (lambda: [structure_set(scan(TILTED), REGIONS)], "another series"),
        (
            lambda: [segmentation(scan(), {"a": RING, "b": np.roll(BLOCK, (-2, 1), (0, 2))})],
            "overlap",
        ),
        (
            lambda: [structure_set(scan(), REGIONS | {"body": [(1, box((0, 9), (0, 9)))]})],
            "overlap",
        ),
        (lambda: [segmentation(scan(), {"Left": RING, "left": BLOCK})], "several .* 'Left'"),
        (lambda: [segmentation(scan(), {"a": one}) for one in (RING, BLOCK)], "'a' differently"),
        (lambda: [structure_set(scan(), {"marker": []})], "outlines nothing"),
    ],
)
def test_labels_that_cannot_be_the_scans_are_refused(tmp_path, make, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, *make())


def test_labels_of_another_study_are_refused_even_on_the_same_grid(tmp_path):
    grid = read_geometry(save(tmp_path / "series", scan(), [segmentation(scan(), MASKS)]))
    assert read_labels(tmp_path / "series", grid).values.any()
    other = save(tmp_path / "other", [structure_set(scan(patient="P2"), REGIONS)])
    with pytest.raises(DataError, match="in another study"):
        read_labels(other, grid)


@pytest.mark.parametrize("kind", ["SEG", "RTSTRUCT"])
def test_a_file_that_ends_early_is_refused(tmp_path, kind):
    read(tmp_path, segmentation(scan(), MASKS) if kind == "SEG" else structure_set(scan(), REGIONS))
    path, grid = tmp_path / "labels/IM0000", read_geometry(tmp_path / "scan.nii")
    whole = path.read_bytes()
    for lost in range(2, len(whole) - 400, len(whole) // 20):
        path.write_bytes(whole[:-lost])
        with pytest.raises(DataError, match="damaged or truncated"):
            read_labels(path, grid)
