"""A phantom cut into stations, against the uncut one."""

import numpy as np
import pytest
from scipy import ndimage

import hqrf
from hqrf.core.geometry import Geometry
from hqrf.phantom import make_phantom
from tests.io import dicom, images
from tests.io.images import scan_of

PHANTOM = make_phantom(0, (64, 48, 72))
CUTS = ((0, 28), (22, 52), (46, 72))
GAINS = (1.0, 2.5, 0.6)


def station(index, cuts=CUTS, coarser=1):
    """Fat, water and their affine."""
    start, stop = cuts[index]
    affine = PHANTOM.affine
    affine[:, 3] = affine @ [(coarser - 1) / 2, 0, start + (coarser - 1) / 2, 1]
    affine[:, [0, 2]] *= coarser
    parts = (image[..., start:stop] * GAINS[index] for image in (PHANTOM.fat, PHANTOM.water))
    blocks = (part.reshape(-1, coarser, 48, (stop - start) // coarser, coarser) for part in parts)
    return *(np.rint(block.mean(axis=(1, 4))) for block in blocks), affine


def imported(tmp_path, parts, **options):
    for place, one in enumerate(parts):
        dicom.save(tmp_path / "in", dicom.dixon(*one, first=2 * place + 1))
    return hqrf.import_scans(tmp_path / "in", tmp_path / "out", **options)


def assert_like_uncut(folder, sharp_slices=72):
    scan = scan_of(folder / "fat.nii.gz", folder / "water.nii.gz")
    assert np.allclose(scan.geometry.affine, PHANTOM.affine, atol=1e-3)
    (fat, water), total = scan.channels, PHANTOM.fat + PHANTOM.water
    brightness = (fat + water).sum(axis=(0, 1)) / total.sum(axis=(0, 1))
    assert np.abs(brightness - 1).max() < 0.05
    for label in np.unique(PHANTOM.labels[..., :sharp_slices])[1:]:
        inside = (PHANTOM.labels == label) & (np.arange(72) < sharp_slices)
        errors = fat[inside] / (fat + water)[inside] - PHANTOM.fat[inside] / total[inside]
        assert abs(errors.mean()) < 0.005


def test_stations_with_their_own_gains_are_joined(tmp_path):
    assert imported(tmp_path, [station(2), station(0), station(1)]).flags == {"P1": ()}
    assert_like_uncut(tmp_path / "out" / "P1")


def test_a_station_with_its_own_matrix_and_thickness(tmp_path):
    assert imported(tmp_path, [station(0), station(1), station(2, coarser=2)]).flags == {"P1": ()}
    assert_like_uncut(tmp_path / "out" / "P1", sharp_slices=CUTS[2][0])


def test_stations_in_one_enhanced_file(tmp_path):
    stacks = [
        dicom.Stack(values, {"FrameType": ["DERIVED", "PRIMARY", kind], "StackID": str(n)}, affine)
        for n in range(3)
        for *pair, affine in [station(n)]
        for kind, values in zip(("FAT", "WATER"), pair, strict=True)
    ]
    hqrf.import_scans(dicom.save(tmp_path / "in", dicom.enhanced(stacks)), tmp_path / "out")
    assert_like_uncut(tmp_path / "out" / "P1")


def test_nifti_stations_in_other_axis_orders(tmp_path):
    for index, axes in enumerate(("LPS", "PIR", "RAS")):
        *pair, affine = station(index)
        for role, values in zip(("fat", "water"), pair, strict=True):
            images.save(tmp_path / "in/s7" / f"station_{index}/{role}.nii", values, affine, axes)
    hqrf.import_scans(tmp_path / "in", tmp_path / "out")
    assert_like_uncut(tmp_path / "out" / "s7")


def test_a_tilted_station_is_placed_in_the_world(tmp_path):
    turn = np.eye(4)
    turn[1:3, 1:3] = [[np.cos(0.1), -np.sin(0.1)], [np.sin(0.1), np.cos(0.1)]]
    affine = turn @ station(1)[2]
    to_uncut = np.linalg.inv(PHANTOM.affine) @ affine
    smooth = [ndimage.gaussian_filter(image, 1.5) for image in (PHANTOM.fat, PHANTOM.water)]
    middle = [
        ndimage.affine_transform(3 * one, to_uncut, output_shape=(64, 48, 30)) for one in smooth
    ]
    ends = [(*(one[..., slice(*CUTS[at])] for one in smooth), station(at)[2]) for at in (0, 2)]
    assert imported(tmp_path, [*ends, (*middle, affine)]).flags == {"P1": ()}
    scan = scan_of(tmp_path / "out/P1/water.nii.gz")
    _, box = Geometry.from_affine((64, 48, 72), PHANTOM.affine).within(scan.geometry)
    errors = np.abs(scan.channels[0][box] - smooth[1])[:, 4:-4]
    assert errors.max() < 0.06 * smooth[1].max()


def test_a_gap_is_refused_by_name_and_stations_can_stay_apart(tmp_path):
    cause = imported(tmp_path, [station(0), station(2)]).failures["P1"]
    assert "gap of 108 mm between series 1 ('vibe_F') and series 3" in cause
    assert list(imported(tmp_path, [], stations="apart").cases) == ["P1_station1", "P1_station2"]
    top = scan_of(tmp_path / "out/P1_station1/fat.nii.gz")
    assert np.array_equal(top.channels[0], station(2)[0])


def test_joining_later_withdraws_the_separate_cases(tmp_path):
    imported(tmp_path, [station(0), station(1)], stations="apart")
    listed = imported(tmp_path, []).manifest_file.read_text().splitlines()[1:]
    assert [line.split(",")[0] for line in listed] == ["P1"]


def test_abutting_stations_are_joined_and_flagged(tmp_path):
    cuts = ((0, 36), (36, 72))
    assert imported(tmp_path, [station(0, cuts), station(1, cuts)]).flags == {
        "P1": ("stations_abut",)
    }
    assert_like_uncut(tmp_path / "out" / "P1")


def test_a_repeat_is_no_station(tmp_path):
    cuts = ((0, 40), (4, 44))
    assert "same part" in imported(tmp_path, [station(0, cuts), station(1, cuts)]).failures["P1"]


def test_other_anatomy_in_the_overlap_is_flagged(tmp_path):
    fat, water, affine = station(1)
    rolled = (np.roll(image, 32, axis=0) for image in (fat, water))
    assert "stations_disagree" in imported(tmp_path, [station(0), (*rolled, affine)]).flags["P1"]


@pytest.mark.parametrize("swapped", [{0}, {1}, {1, 2}, {0, 1, 2}])
def test_the_exchanged_station_is_flagged(tmp_path, swapped):
    stations = list(map(station, range(3)))
    stations = [(w, f, a) if at in swapped else (f, w, a) for at, (f, w, a) in enumerate(stations)]
    flags = imported(tmp_path, stations, stations="apart").flags
    assert {3 - int(case[-1]) for case in flags if flags[case]} == swapped
    result = imported(tmp_path, [])
    images.save(tmp_path / "masks/P1.nii.gz", PHANTOM.labels, PHANTOM.affine)
    table = hqrf.measure(tmp_path / "masks", result.manifest_file, tmp_path / "table.csv")
    assert {row["flags"] for row in table.rows} == {"station_swap"}
