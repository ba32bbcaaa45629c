"""The reader of DICOM, by way of a folder in a manifest."""

import contextlib
import subprocess
import tracemalloc

import dcm2niix
import imagecodecs
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given, settings, strategies as st
from nibabel import eulerangles
from pydicom import uid
from pydicom.encaps import encapsulate

from hqrf.core.errors import DataError
from hqrf.io.images.dicom.headers import read_header
from hqrf.io.images.entries import Entry
from hqrf.io.images.volumes import read_geometry, read_map
from tests.io.dicom import FAT, WATER, Stack, classic, enhanced, filled, save
from tests.io.images import AFFINE, VOXELS, scan_of

TILTED = np.eye(4)
TILTED[:3, :3] = eulerangles.euler2mat(0.2, -0.3, 0.1)
TILTED = TILTED @ AFFINE
FORMS = {"classic": classic, "enhanced": lambda stack: enhanced([stack])}


def values_of(folder):
    return scan_of(folder).channels[0]


def codes_of(folder):
    return [doubt.code for doubt in read_geometry(folder).doubts]


def philips(scale_slope, values=VOXELS, slope=1.5):
    tags = {"Manufacturer": "Philips", 0x20050010: ("LO", "Philips MR Imaging DD 001")}
    tags |= {0x2005100E: ("FL", scale_slope)} if scale_slope else {}
    return Stack(values, tags, slopes=(slope,) * 8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("stack", [Stack(affine=TILTED, slopes=(2.5,) * 8), philips(0.25)])
def test_geometry_and_values_are_those_of_dcm2niix(tmp_path, form, stack):
    datasets = FORMS[form](stack)
    datasets[0].Manufacturer = stack.tags.get("Manufacturer", "SIEMENS")
    folder = save(tmp_path / "in", datasets)
    subprocess.run([dcm2niix.bin, "-f", "theirs", "-o", tmp_path, folder], check=True)
    ours, theirs = scan_of(folder), scan_of(tmp_path / "theirs.nii")
    assert np.allclose(ours.geometry.affine, theirs.geometry.affine, atol=1e-3)
    assert np.allclose(ours.geometry.affine, stack.affine, atol=1e-4)
    assert np.allclose(ours.channels, theirs.channels, rtol=1e-5)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_sequences_that_do_not_state_their_length(tmp_path, syntax):
    (dataset,) = enhanced([philips(0.5)])
    for groups in dataset.PerFrameFunctionalGroupsSequence:
        groups.ReferencedImageSequence = [filled({"RescaleSlope": 9})]
    for element in (element for element in dataset.iterall() if element.VR == "SQ"):
        element.is_undefined_length = True
        for item in element.value:
            item.is_undefined_length_sequence_item = True
    assert np.array_equal(values_of(save(tmp_path, [dataset], syntax=syntax)), 2 * VOXELS)


def test_unsorted_frames_are_placed_by_position(tmp_path):
    folder = save(tmp_path, enhanced([Stack()], order=[3, 0, 7, 1, 6, 2, 5, 4]))
    assert np.array_equal(values_of(folder), VOXELS)
    assert read_geometry(folder).spacing_mm == (1, 2, 3)


@pytest.mark.parametrize(
    ("order", "cause"), [([0, 1, 2, 4, 5], "slice missing"), ([0, 1, 2, 2, 3], "one position")]
)
def test_gaps_and_duplicates_are_refused(tmp_path, order, cause):
    with pytest.raises(DataError, match=cause):
        read_geometry(save(tmp_path, enhanced([Stack()], order)))


def test_two_types_are_never_one_stack(tmp_path):
    types = [Stack(tags={"FrameType": ["ORIGINAL", "PRIMARY", kind]}) for kind in ("M", "P")]
    with pytest.raises(DataError, match=r"2 volumes.*hqrf import"):
        read_geometry(save(tmp_path, enhanced(types)))


@pytest.mark.parametrize("form", FORMS)
def test_each_frame_has_its_own_slope(tmp_path, form):
    slopes = tuple(range(1, 9))
    assert np.array_equal(
        values_of(save(tmp_path, FORMS[form](Stack(slopes=slopes)))), VOXELS * slopes
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_philips_scale_slopes_are_undone(tmp_path, form, syntax):
    fat = save(tmp_path / "f", FORMS[form](philips(4.0, FAT * 4, 3.0)), syntax=syntax)
    water = save(tmp_path / "w", FORMS[form](philips(1.0, WATER)), syntax=syntax)
    channels = scan_of(fat, water).channels
    assert np.allclose(channels[0] / channels.sum(axis=0), 0.2)
    assert np.array_equal(read_map(fat, read_geometry(fat)), FAT * 12)  # a map is as displayed


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [0, -150])
def test_philips_scale_intercept_is_taken_off_once(tmp_path, form, intercept):
    stack = philips(2.0, VOXELS + 100)
    stack.tags |= {0x2005100D: ("FL", 100.0), "RescaleIntercept": intercept}
    assert np.allclose(values_of(save(tmp_path, FORMS[form](stack))), VOXELS / 2)


@pytest.mark.parametrize("syntax", [None, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("padding", [{}, {0xFFFCFFFC: ("OB", bytes(4))}])
def test_elements_around_the_pixels_are_passed_over(tmp_path, syntax, padding):
    stack = philips(2.0)
    stack.tags |= {0x20051020: ("SL", 1), 0x00291010: ("OB", bytes(70_000))} | padding
    assert np.array_equal(values_of(save(tmp_path, classic(stack), syntax=syntax)), VOXELS / 2)


def mapping(*slopes):
    items = [{"RealWorldValueSlope": slope, "RealWorldValueIntercept": 1.0} for slope in slopes]
    return {"RealWorldValueMappingSequence": list(map(filled, items))}


@pytest.mark.parametrize("form", FORMS)
def test_a_real_world_mapping_counts_where_nothing_else_scales(tmp_path, form):
    alone, both = Stack(tags=mapping(0.05)), Stack(tags=mapping(0.05), slopes=(2,) * 8)
    assert np.allclose(values_of(save(tmp_path / "a", FORMS[form](alone))), VOXELS * 0.05 + 1)
    assert np.allclose(values_of(save(tmp_path / "b", FORMS[form](both))), VOXELS * 2)


@pytest.mark.parametrize(
    ("tags", "name"),
    [
        (mapping(None), "0040,9096"),
        (mapping(1.0, 2.0), "0040,9096"),
        ({"ModalityLUTSequence": [filled({"ModalityLUTType": "US"})]}, "0028,3000"),
    ],
)
def test_a_scaling_that_is_no_straight_line_is_refused_by_name(tmp_path, tags, name):
    with pytest.raises(DataError, match=name):
        values_of(save(tmp_path, classic(Stack(tags=tags))))


def test_a_lost_scale_slope_is_flagged(tmp_path):
    assert codes_of(save(tmp_path, classic(philips(None)))) == ["no_scale_slope"]


def test_a_single_slice_has_its_stated_thickness(tmp_path):
    one = Stack(VOXELS[:, :, :1])
    assert read_geometry(save(tmp_path / "a", classic(one))).spacing_mm == (1, 2, 3)
    one.tags["SpacingBetweenSlices"] = 4
    assert read_geometry(save(tmp_path / "b", classic(one))).spacing_mm == (1, 2, 4)
    one.tags = {"SliceThickness": None}
    assert codes_of(save(tmp_path / "c", classic(one))) == ["no_voxel_size"]


@pytest.mark.parametrize("form", FORMS)
def test_frames_without_positions_have_their_stated_thickness(tmp_path, form):
    folder = save(tmp_path, FORMS[form](Stack(tags={"ImagePositionPatient": None})))
    assert read_geometry(folder).spacing_mm == (1, 2, 3)
    assert codes_of(folder) == ["no_orientation"]


def test_a_copy_of_a_file_counts_once(tmp_path):
    slices = classic(Stack())
    assert np.array_equal(values_of(save(tmp_path, slices, slices[:3])), VOXELS)
    slices[0].PixelData = bytes(len(slices[0].PixelData))
    with pytest.raises(DataError, match="one position"):
        read_geometry(save(tmp_path, slices[:1]))


def packed(datasets, syntax, encode):
    for dataset in datasets:
        frames = dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns)
        dataset.PixelData = encapsulate([encode(frame) for frame in frames])
        dataset["PixelData"].VR = "OB"
        dataset.file_meta.TransferSyntaxUID = syntax
    return datasets


ENCODERS = {
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(
        a.view("u2"), lossless=True, bitspersample=16
    ),
    uid.JPEGLSLossless: lambda a: imagecodecs.jpegls_encode(a.view("u2")),
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(a, level=0, codecformat="j2k"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("values", [VOXELS, VOXELS - 500])
@pytest.mark.parametrize("syntax", [*ENCODERS, uid.RLELossless, uid.DeflatedExplicitVRLittleEndian])
def test_lossless_syntaxes(tmp_path, form, values, syntax):
    datasets = FORMS[form](Stack(values))
    if syntax in ENCODERS:
        packed(datasets, syntax, ENCODERS[syntax])
    for dataset in datasets if syntax == uid.RLELossless else ():
        dataset.compress(syntax)
    folder = save(tmp_path, datasets, syntax=syntax)
    assert np.array_equal(values_of(folder), values)
    assert codes_of(folder) == []


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_files_that_another_library_compressed(tmp_path, compressor):
    values = np.random.default_rng(0).integers(-900, 900, (1, 40, 48)).astype(np.int16)
    image = sitk.GetImageFromArray(values)
    sitk.WriteImage(image, str(tmp_path / "a.dcm"), useCompression=True, compressor=compressor)
    assert pydicom.dcmread(tmp_path / "a.dcm").file_meta.TransferSyntaxUID.is_compressed
    assert np.array_equal(values_of(tmp_path), values.T[::-1, ::-1])


def test_big_endian_and_bare_files(tmp_path):
    for name in ("big", "bare"):
        (tmp_path / name).mkdir()
    for place, dataset in enumerate(classic(Stack())):
        del dataset.file_meta
        pydicom.dcmwrite(
            tmp_path / "bare" / str(place), dataset, implicit_vr=True, little_endian=True
        )
        dataset.PixelData = np.frombuffer(dataset.PixelData, "<i2").byteswap().tobytes()
        dataset.file_meta = filled(
            {"TransferSyntaxUID": uid.ExplicitVRBigEndian}, pydicom.FileMetaDataset()
        )
        pydicom.dcmwrite(tmp_path / "big" / str(place), dataset, enforce_file_format=True)
    assert np.array_equal(values_of(tmp_path / "big"), VOXELS)
    assert np.array_equal(values_of(tmp_path / "bare"), VOXELS)


def test_lossy_compression_is_flagged(tmp_path):
    lossy = packed(
        classic(Stack()), uid.JPEGLSNearLossless, lambda a: imagecodecs.jpegls_encode(a, 2)
    )
    assert np.abs(values_of(save(tmp_path, lossy)) - VOXELS).max() <= 2
    assert codes_of(tmp_path) == ["lossy_compression"]


@pytest.mark.parametrize(
    ("reversible", "kind", "codes"),
    [(True, "M", []), (True, "LOSSY", ["lossy_compression"]), (False, "M", ["lossy_compression"])],
)
def test_jpeg_2000_is_lossy_by_its_type_or_its_wavelet(tmp_path, reversible, kind, codes):
    def encode(values):
        level = 0 if reversible else 60
        return imagecodecs.jpeg2k_encode(values, level, codecformat="j2k", reversible=reversible)

    slices = classic(Stack(tags={"ImageType": ["DERIVED", "PRIMARY", f"JP2K {kind}"]}))
    assert codes_of(save(tmp_path, packed(slices, uid.JPEG2000, encode))) == codes


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
@pytest.mark.parametrize("syntax", [None, uid.JPEGLosslessSV1])
def test_a_file_cut_anywhere_is_refused(tmp_path, syntax):
    datasets = classic(Stack())
    last = (
        save(tmp_path, packed(datasets, syntax, ENCODERS[syntax]) if syntax else datasets)
        / "IM0007"
    )
    whole = last.read_bytes()
    for length in [0, 60, 130, *range(132, len(whole) - 12, 7)]:
        last.write_bytes(whole[:length])
        with pytest.raises(DataError, match="IM0007"):
            values_of(tmp_path)


def test_a_file_of_zeros_is_damaged(tmp_path):
    last = save(tmp_path, classic(Stack())) / "IM0007"
    last.write_bytes(bytes(last.stat().st_size))
    with pytest.raises(DataError, match=r"IM0007.*only zeros"):
        values_of(tmp_path)


@pytest.mark.parametrize("tag", [b"\x08\0\x08\0CS", b"\xe0\x7f\x10\0OW"])
def test_a_damaged_length_asks_for_no_more_than_the_file_holds(tmp_path, tag):
    last = save(tmp_path, classic(Stack())) / "IM0007"
    before, _, after = last.read_bytes().partition(tag)
    last.write_bytes(before + tag[:4] + b"OW\0\0\0\0\0\xf0" + after[6:])
    tracemalloc.start()
    with contextlib.suppress(DataError):
        read_header(Entry(last), [0x0008_0008], 0x0020_000E)
        values_of(tmp_path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e8


NESTED = st.recursive(
    st.just([]), lambda inner: st.lists(st.tuples(inner, st.booleans()), max_size=2), max_leaves=5
)


def with_sequence(dataset, items, is_open):
    children = [with_sequence(filled({"Rows": 9, "EchoTime": 7}), *item) for item in items]
    dataset.ReferencedImageSequence = children
    dataset["ReferencedImageSequence"].is_undefined_length = is_open
    dataset.is_undefined_length_sequence_item = is_open
    return dataset


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(NESTED, st.booleans(), st.booleans(), st.sampled_from([2, 40_000]))
def test_nested_elements_are_passed_over(tmp_path_factory, items, is_open, is_implicit, padding):
    dataset = with_sequence(classic(philips(2.0))[0], items, is_open)
    dataset.add_new(0x00291010, "OB", bytes(padding))
    syntax = uid.ImplicitVRLittleEndian if is_implicit else None
    folder = save(tmp_path_factory.mktemp("nested"), [dataset], syntax=syntax)
    assert np.array_equal(values_of(folder), VOXELS[:, :, :1] / 2)
