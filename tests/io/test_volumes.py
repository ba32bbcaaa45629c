import gzip
import itertools
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.spatial.transform import Rotation

from hqrf.core.case import NO_FILE, Case
from hqrf.core.errors import DataError
from hqrf.io.images.nifti import to_image, write_volume
from hqrf.io.images.volumes import read_geometry, read_labels, read_map, read_scan, scan_from_images
from tests.io.images import AFFINE, VOXELS, image, save, save_raw, scan_of, shifted

ORIENTATIONS = [
    "".join(letters)
    for pairs in itertools.permutations(["RL", "AP", "SI"])
    for letters in itertools.product(*pairs)
]


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(
    axes=st.sampled_from(ORIENTATIONS),
    shape=st.sampled_from([(1, 1, 2), (3, 4, 5), (8, 8, 1), (41, 42, 43)]),
    degrees=st.tuples(*[st.floats(-20, 20)] * 3),
)
def test_any_orientation_is_read_as_ras_and_written_back(tmp_path_factory, axes, shape, degrees):
    folder = tmp_path_factory.mktemp("orientation")
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    turn = nib.affines.from_matvec(Rotation.from_euler("xyz", degrees, degrees=True).as_matrix())
    scan = scan_of(save(folder / "in.nii", array, turn @ AFFINE, axes))
    assert np.array_equal(scan.channels[0], array)
    assert scan.channels.flags.c_contiguous
    assert scan.geometry.spacing_mm == (1, 2, 3)
    assert np.allclose(scan.geometry.affine, turn @ AFFINE, atol=1e-4)

    write_volume(folder / "out.nii.gz", scan.channels[0], scan.geometry)
    original = nib.load(folder / "in.nii")
    for output in (nib.load(folder / "out.nii.gz"), to_image(scan.channels[0], scan.geometry)):
        assert np.array_equal(output.affine, original.affine)
        assert np.array_equal(output.dataobj, original.dataobj)


def test_slight_shear_is_kept(tmp_path):
    affine = AFFINE.copy()
    affine[0, 1] = 1e-3
    geometry = read_geometry(save(tmp_path / "a.nii", affine=affine))
    assert geometry.voxel_ml == pytest.approx(0.006, rel=1e-12)
    assert np.allclose(to_image(VOXELS, geometry).affine, affine, atol=1e-9)


def test_sform_wins_over_qform_and_both_are_kept(tmp_path, caplog):
    source = image()
    source.header.set_qform(shifted([10, 0, 0]), "scanner")
    nib.save(source, tmp_path / "a.nii")
    geometry = read_geometry(tmp_path / "a.nii")
    assert "10.0 mm apart" in caplog.text
    assert np.allclose(geometry.affine, AFFINE)
    write_volume(tmp_path / "b.nii", VOXELS, geometry)
    header = nib.load(tmp_path / "b.nii").header
    assert np.allclose(header.get_qform(), shifted([10, 0, 0]))
    assert np.allclose(header.get_sform(), AFFINE)
    assert (header["qform_code"], header["sform_code"]) == (1, 2)


def test_unknown_orientation_is_warned_of(tmp_path, caplog):
    geometry = read_geometry(save_raw(tmp_path / "a.nii", sform_code=0))
    assert "orientation is unknown" in caplog.text
    assert geometry.spacing_mm == (1, 2, 3)
    assert to_image(VOXELS, geometry).header["sform_code"] == 0


@pytest.mark.parametrize(("unit", "mm"), [("meter", 1000), ("micron", 0.001)])
def test_units_become_millimetres(tmp_path, unit, mm):
    source = image(affine=np.diag([1 / mm] * 3 + [1]) @ AFFINE)
    source.header.set_xyzt_units(unit)
    nib.save(source, tmp_path / "a.nii")
    geometry = read_geometry(tmp_path / "a.nii")
    assert geometry.spacing_mm == (1, 2, 3)
    output = to_image(VOXELS, geometry)
    assert output.header.get_xyzt_units()[0] == unit
    assert np.allclose(output.affine, source.affine)


def test_rounding_noise_leaves_the_spacing(tmp_path):
    path = save(tmp_path / "a.nii", affine=np.diag([0.9999999, 2.199999, 1.40625, 1]))
    assert read_geometry(path).spacing_mm == (1, 2.2, 1.40625)


def test_labels_and_channels_on_one_grid_in_other_orders(tmp_path):
    scan = scan_of(save(tmp_path / "f.nii", axes="LPS"), save(tmp_path / "w.nii", axes="PIR"))
    labels = read_labels(save(tmp_path / "l.nii", VOXELS, shifted(1e-5), "SLA"), scan.geometry)
    assert np.array_equal(scan.channels, [VOXELS, VOXELS])
    assert np.array_equal(labels.values, VOXELS)


def test_grids_at_45_degrees_match_in_any_order(tmp_path):
    turn = nib.affines.from_matvec(Rotation.from_euler("z", 45, degrees=True).as_matrix())
    scan = scan_of(save(tmp_path / "a.nii", affine=turn @ AFFINE))
    labels = read_labels(save(tmp_path / "b.nii", VOXELS, turn @ AFFINE, "ARS"), scan.geometry)
    assert np.array_equal(labels.values, scan.channels[0])


@pytest.mark.parametrize(
    ("array", "affine", "difference"),
    [
        (VOXELS, shifted([12, 0, 0]), "lies 12.0 mm away from"),
        (VOXELS, shifted([0.5, 0, 0]), "lies 0.5 mm away from"),
        (VOXELS[1:], shifted([-1, 0, 0]), "has 5×7×8 voxels"),
        (VOXELS, AFFINE @ np.diag([2, 1, 1, 1]), "has 6×7×8 voxels of 2×2×3 mm"),
    ],
)
def test_another_grid_is_refused_naming_both_files(tmp_path, array, affine, difference):
    fat, other = save(tmp_path / "fat.nii"), save(tmp_path / "other.nii", array, affine)
    for read in (read_labels, read_map):
        with pytest.raises(DataError, match=rf"other\.nii {difference}.*fat\.nii"):
            read(other, read_geometry(fat))
    with pytest.raises(DataError, match=difference):
        scan_of(fat, other)


@pytest.mark.parametrize("values", [[0, 1, 2, 7], [0, 2, 10, 100, 8222]])
def test_labels_saved_as_floats_through_an_integer_header(tmp_path, values):
    labels = np.resize(values, VOXELS.shape)
    nib.save(nib.Nifti1Image(labels.astype(float), AFFINE, image().header), tmp_path / "a.nii")
    assert not np.array_equal(nib.load(tmp_path / "a.nii").get_fdata(), labels)
    read = read_labels(tmp_path / "a.nii").values
    assert np.array_equal(read, labels)
    assert read.dtype == (np.uint8 if max(values) < 256 else np.int16)


@pytest.mark.parametrize(
    ("value", "cause"), [(0.5, "interpolated"), (np.nan, "NaN"), (1e12, "limit")]
)
def test_labels_that_are_not_whole_are_refused(tmp_path, value, cause):
    labels = np.ones((4, 4, 4), np.float32)
    labels[1, 2, 3] = value
    with pytest.raises(DataError, match=cause):
        read_labels(save(tmp_path / "a.nii", labels))


@pytest.mark.parametrize("shape", [(8, 8, 8, 1), (8, 8, 8, 1, 1), (8, 8, 1), (8, 8)])
def test_axes_of_length_one(tmp_path, shape):
    nib.save(nib.Nifti1Image(np.resize(VOXELS, shape), AFFINE), tmp_path / "a.nii")
    assert scan_of(tmp_path / "a.nii").channels.shape == (1, *(*shape, 1)[:3])


@pytest.mark.parametrize("tail", [(2,), (1, 2)])
def test_channels_in_one_file(tmp_path, tail):
    both = np.stack([VOXELS, VOXELS + 1], axis=3).reshape(VOXELS.shape + tail)
    path = save(tmp_path / "a.nii.gz", both, axes="PIR")
    assert np.array_equal(scan_of(path, channels=("f", "w")).channels, [VOXELS, VOXELS + 1])
    second = read_scan(Case("a", (path,), ("w",), stored_channels=("f", "w")))
    assert np.array_equal(second.channels, [VOXELS + 1])
    with pytest.raises(DataError, match=r"holds 2 volumes; expected 3 \(a, b, c\)"):
        scan_of(path, channels=("a", "b", "c"))
    with pytest.raises(DataError, match="time series"):
        scan_of(path)


def _scaled():
    source = image(VOXELS * 2 - 20)
    source.header.set_slope_inter(0.5, 10)
    return source


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("big.nii", nib.Nifti1Image(VOXELS, AFFINE, image().header.as_byteswapped(">"))),
        ("two.nii.gz", nib.Nifti2Image(VOXELS, AFFINE)),
        ("pair.hdr", nib.Nifti1Pair(VOXELS, AFFINE)),
        ("pair.img.gz", nib.Nifti2Pair(VOXELS, AFFINE)),
        ("spm.img", nib.Spm2AnalyzeImage(VOXELS, AFFINE)),
        ("UPPER.NII.GZ", image()),
        ("scaled.nii", _scaled()),
        ("double.nii", image(VOXELS.astype(np.float64))),
    ],
)
def test_other_forms_equal_the_plain_file(tmp_path, name, source):
    source.to_filename(tmp_path / name)
    for scan in (scan_of(tmp_path / name), scan_from_images({"fat": nib.load(tmp_path / name)})):
        assert np.array_equal(scan.channels[0], VOXELS)
        write_volume(tmp_path / "out.nii.gz", VOXELS, scan.geometry)
        output = nib.load(tmp_path / "out.nii.gz")
        assert np.array_equal(output.dataobj, VOXELS)
        assert np.allclose(output.affine, AFFINE)


def test_content_decides_whether_a_file_is_packed(tmp_path):
    plain = save(tmp_path / "a.nii").read_bytes()
    (tmp_path / "plain.nii.gz").write_bytes(plain)
    (tmp_path / "packed.nii").write_bytes(gzip.compress(plain))
    scan = scan_of(tmp_path / "plain.nii.gz", tmp_path / "packed.nii")
    assert np.array_equal(scan.channels, [VOXELS, VOXELS])


def test_non_finite_voxels_are_counted_filled_and_masked(tmp_path, caplog):
    fat, water = VOXELS.astype(np.float32), VOXELS.astype(np.float32)
    fat[0, 0, :2], water[1, 1, 1] = (np.nan, -np.inf), np.inf
    scan = scan_of(save(tmp_path / "f.nii", fat), save(tmp_path / "w.nii", water, axes="LPI"))
    assert "f.nii has 2 NaN or infinite" in caplog.text
    assert np.isfinite(scan.channels).all()
    assert np.array_equal(scan.valid, np.isfinite(fat + water))
    assert np.isnan(read_map(tmp_path / "f.nii", scan.geometry)[0, 0, 0])
    assert scan_of(save(tmp_path / "clean.nii")).valid is None


def test_unsigned_channels_sum_without_overflow(tmp_path):
    ones = (VOXELS > 500).astype(np.uint16)
    scan = scan_of(save(tmp_path / "f.nii", ones * 40000), save(tmp_path / "w.nii", ones * 30000))
    assert scan.channels.sum(axis=0).max() == 70000


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (VOXELS * 0, "all voxels are zero"),
        (np.full((2, 2, 2), np.nan), "every voxel is NaN"),
        (VOXELS.astype(np.complex64), "complex"),
        (np.ones((2, 2, 2), [("R", "u1"), ("G", "u1"), ("B", "u1")]), "RGB"),
        (np.ones((2, 2, 2, 2, 2), np.uint8), "shape"),
    ],
)
def test_files_without_a_scan_fail_with_the_cause(tmp_path, array, cause):
    with pytest.raises(DataError, match=rf"a\.nii.*{cause}"):
        scan_of(save(tmp_path / "a.nii", array))


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kept", [0, 100, 500, -3])
def test_truncated_files(tmp_path, name, kept):
    path = save(tmp_path / name)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(DataError, match="truncated"):
        scan_of(path)


def test_a_flipped_bit_in_a_packed_file_is_noticed(tmp_path):
    data = bytearray(gzip.compress(save(tmp_path / "a.nii").read_bytes(), compresslevel=0))
    data[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(data)
    with pytest.raises(DataError, match="damaged"):
        scan_of(tmp_path / "a.nii.gz")


@pytest.mark.filterwarnings("error")
def test_mutated_headers_are_read_or_refused(tmp_path):
    rng, clean, refused = np.random.default_rng(0), save(tmp_path / "a.nii").read_bytes(), 0
    for _ in range(600):
        data = np.frombuffer(clean, np.uint8).copy()
        data[rng.integers(0, 352, 6)] = rng.integers(0, 256, 6)
        (tmp_path / "a.nii").write_bytes(data.tobytes())
        try:
            assert np.isfinite(scan_of(tmp_path / "a.nii").channels).all()
        except DataError:
            refused += 1
    assert 0 < refused < 600


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"dim": [3, 30000, 30000, 30000, 1, 1, 1, 1]}, "30000×30000×30000 voxels; the limit"),
        ({"sform_code": 0, "qform_code": 1, "pixdim": [1, 0, 1, 1, 1, 1, 1, 1]}, "spacing of 0"),
        ({"srow_x": [0, 0, 0, 0]}, "spacing of 0"),
        ({"srow_x": [1e-6, 0, 0, 0]}, "spacing of 1e-06"),
        ({"srow_x": [1e6, 0, 0, 0]}, r"spacing of 1e\+06"),
        ({"srow_x": [np.nan, 0, 0, 0]}, "not a number"),
        ({"srow_x": [1, 1, 0, 0], "srow_y": [1, 1, 0, 0]}, "do not span"),
    ],
)
def test_impossible_headers_are_refused_before_allocating(tmp_path, fields, cause):
    with pytest.raises(DataError, match=cause):
        read_geometry(save_raw(tmp_path / "a.nii", **fields))


def test_a_thousand_voxels_a_side_are_within_the_limit(tmp_path):
    path = save_raw(tmp_path / "a.nii", dim=[3, 1024, 1024, 1024, 1, 1, 1, 1])
    assert read_geometry(path).shape == (1024, 1024, 1024)


def test_missing_unknown_and_repeated_files(tmp_path):
    (tmp_path / "a.png").write_bytes(b"")
    for paths, cause in [
        ([tmp_path / "gone.nii"], r"gone\.nii: No such file"),
        ([tmp_path / "gone.nrrd"], r"gone\.nrrd: No such file"),
        ([tmp_path / "a.png"], "not a known kind of image"),
        ([save(tmp_path / "a.nii"), NO_FILE], "no file for the channel 'water'"),
        ([tmp_path / "a.nii"] * 2, "several channels"),
    ]:
        with pytest.raises(DataError, match=cause):
            scan_of(*paths)


def test_outputs_have_their_own_type_and_no_scaling(tmp_path):
    nib.save(_scaled(), tmp_path / "a.nii")
    geometry = read_geometry(tmp_path / "a.nii")
    probabilities = np.random.default_rng(0).random((3, *VOXELS.shape), np.float32)
    for array in (probabilities, (VOXELS % 5).astype(np.uint8)):
        write_volume(tmp_path / "b.nii.gz", array, geometry)
        for output in (nib.load(tmp_path / "b.nii.gz"), to_image(array, geometry)):
            assert output.get_data_dtype() == array.dtype
            assert np.array_equal(
                output.dataobj, np.moveaxis(array, 0, 3) if array.ndim == 4 else array
            )


def test_equal_arrays_give_equal_bytes(tmp_path):
    geometry = read_geometry(save(tmp_path / "in.nii"))
    write_volume(tmp_path / "a.nii.gz", VOXELS, geometry)
    write_volume(tmp_path / "b.nii.gz", np.asfortranarray(VOXELS), geometry)
    data = (tmp_path / "a.nii.gz").read_bytes()
    assert data == (tmp_path / "b.nii.gz").read_bytes()
    assert data[4:8] == bytes(4)  # gzip's time stamp


def test_reading_holds_one_stored_volume_beside_the_result(tmp_path):
    path = save(tmp_path / "a.nii", np.resize(VOXELS, (128, 128, 128)), axes="LPS")
    tracemalloc.start()
    channels = scan_of(path).channels
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * channels.nbytes


def test_images_in_memory():
    scan = scan_from_images({"fat": image(axes="LPS"), "water": image(VOXELS + 1, axes="PIR")})
    assert np.array_equal(scan.channels, [VOXELS, VOXELS + 1])
    assert nib.aff2axcodes(to_image(VOXELS, scan.geometry).affine) == tuple("LPS")
    with pytest.raises(DataError, match="expected a nibabel image"):
        scan_from_images({"fat": VOXELS})


@pytest.mark.parametrize(
    ("change", "flags"),
    [
        ([[1, 0, 0, 5], [0, 1, 0, 0], [0, 0, 1, 0]], []),
        ([[0.96, -0.28, 0, 0], [0.28, 0.96, 0, 0], [0, 0, 1, 0]], []),  # as after a registration
        ([[-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]], ["forms_disagree"]),
        ([[-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 1, 0]], ["forms_disagree"]),
        ([[1e-4, -1, 0, 0], [1, 1e-4, 0, 0], [0, 0, 1, 0]], ["forms_disagree"]),  # a quarter turn
        ([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, 0]], ["forms_disagree"]),
    ],
)
def test_a_qform_that_would_give_other_sides_or_volumes_is_flagged(tmp_path, change, flags):
    source = image()
    source.header.set_qform(np.array([*change, [0, 0, 0, 1]]) @ AFFINE, "scanner")
    nib.save(source, tmp_path / "a.nii")
    assert [flag.code for flag in read_geometry(tmp_path / "a.nii").doubts] == flags
