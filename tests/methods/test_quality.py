from dataclasses import replace

import msgspec
import numpy as np
import pytest

from hqrf.core.arrays import IGNORE
from hqrf.core.records import RecordError
from hqrf.methods.profile import ScanProfile, profile_scan
from hqrf.methods.quality import TrainingRanges, flag_case
from hqrf.methods.upgrades import upgrade
from hqrf.phantom import CLASSES, make_phantom

NAMES = ["background", *CLASSES.values()]
SURE = [0.9] * 7


@pytest.fixture(scope="module")
def phantoms():
    return [make_phantom(seed, (64, 48, 72)) for seed in range(12)]


@pytest.fixture(scope="module")
def ranges(phantoms):
    return TrainingRanges.from_profiles([profile(p) for p in phantoms[:3]], [SURE] * 3)


@pytest.fixture
def phantom(phantoms):
    return phantoms[-1]


def profile(phantom, names=("fat", "water")):
    channels = np.stack([phantom.fat, phantom.water])
    return profile_scan(channels, names, phantom.spacing_mm, phantom.labels, 8)


def codes(phantom, ranges, confidence=SURE):
    return {flag.code for flag in flag_case(profile(phantom), confidence, ranges, NAMES)}


def test_three_training_scans_raise_few_false_alarms(phantoms, ranges):
    assert sum(bool(codes(phantom, ranges)) for phantom in phantoms[3:]) <= 1


@pytest.mark.parametrize("factor", [2.0**-60, 2.0**40])
def test_a_global_factor_changes_no_figure(phantom, factor):
    scaled = replace(phantom, fat=phantom.fat * factor, water=phantom.water * factor)
    assert profile(scaled) == profile(phantom)


def test_a_swap_is_found_whatever_the_labels(phantoms, ranges):
    for phantom in phantoms[3:]:
        swapped = replace(phantom, fat=phantom.water, water=phantom.fat, labels=phantom.labels * 0)
        assert "fat_water_swap" in codes(swapped, ranges)


@pytest.mark.parametrize("slab", [np.s_[:, :, 60:], np.s_[:, :, 20:24], np.s_[:25], np.s_[:, 28:]])
def test_a_swapped_slab_is_found(phantom, ranges, slab):
    fat, water = phantom.fat.copy(), phantom.water.copy()
    fat[slab], water[slab] = phantom.water[slab], phantom.fat[slab]
    assert "partial_fat_water_swap" in codes(replace(phantom, fat=fat, water=water), ranges)


def test_other_channels_cannot_be_swapped(phantom):
    found = profile(phantom, ("inphase", "opposed"))
    assert found.balances == (None, None, None) and found.seam == 1


def test_a_cropped_scan_has_missing_and_cut_off_structures(phantom, ranges):
    def cropped(top):
        fat, water, labels = (a[:, :, :top] for a in (phantom.fat, phantom.water, phantom.labels))
        return replace(phantom, fat=fat, water=water, labels=labels)

    assert "missing_structure" in codes(cropped(36), ranges)
    assert "cut_off" in codes(cropped(56), ranges)


def test_flags_name_the_structure(phantom, ranges):
    labels = phantom.labels.copy()
    labels[:, :, :45][labels[:, :, :45] == 1] = 0
    found = profile(replace(phantom, labels=labels))
    flags = {f.code: f.message for f in flag_case(found, [0.9, 0.4, *SURE[2:]], ranges, NAMES)}
    assert "vertebra" in flags["unusual_volume"] and "disc is 0.40" in flags["low_confidence"]


def test_another_contrast_and_voxel_size_are_flagged(phantom, ranges):
    assert "unusual_intensity" in codes(replace(phantom, water=phantom.fat + phantom.water), ranges)
    assert "unusual_voxel_size" in codes(replace(phantom, spacing_mm=(6, 6, 14)), ranges)


def test_a_class_that_training_scans_often_lack_may_be_missing(phantoms):
    lacking = [replace(p, labels=np.where(p.labels == 7, 0, p.labels)) for p in phantoms[:2]]
    ranges = TrainingRanges.from_profiles([profile(p) for p in [lacking[0], *phantoms[2:5]]], None)
    assert not codes(lacking[1], ranges, confidence=[0.0] * 7)


def test_partly_labelled_scans_set_no_limit_on_volumes(phantoms):
    labels = np.full_like(phantoms[0].labels, IGNORE)
    labels[:, :, ::5] = phantoms[0].labels[:, :, ::5]
    ranges = TrainingRanges.from_profiles([profile(replace(phantoms[0], labels=labels))], None)
    assert not codes(phantoms[0], ranges)


@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 8, 1), (30, 30, 30)])
@pytest.mark.parametrize("value", [0, 0.1, np.nan])
def test_a_featureless_scan_has_a_finite_profile(shape, value):
    channels, labels = np.full((2, *shape), value, np.float32), np.zeros(shape, np.uint8)
    found = profile_scan(channels, ["fat", "water"], (1, 1, 1), labels, 3)
    # JSON has no NaN or infinity, so neither would come back.
    assert msgspec.json.decode(msgspec.json.encode(found), type=ScanProfile) == found


def test_ranges_survive_their_record(ranges):
    assert TrainingRanges.from_record(ranges.to_record(), 2, 8) == ranges


@pytest.mark.parametrize("seam", [None, [0.0], [1.0, 0.0], [0.0, float("nan")], ["a", "b"]])
def test_a_damaged_record_is_refused(ranges, seam):
    with pytest.raises(RecordError, match="seam"):
        TrainingRanges.from_record(ranges.to_record() | {"seam": seam}, 2, 8)


def test_a_structure_that_trees_and_atlases_both_doubt_is_flagged(phantoms, ranges):
    def flags(ranges, agreement):
        return flag_case(profile(phantoms[0]), SURE, ranges, NAMES, [0.9] * 6 + [agreement])

    assert flags(ranges, 0.8) == ()
    (flag,) = flags(ranges, 0.7)
    assert (flag.code, NAMES[-1] in flag.message) == ("low_agreement", True)
    record = ranges.to_record()
    del record["support"]  # as in format 1
    upgrade({"training": record}, 1)
    assert flags(TrainingRanges.from_record(record, 2, 8), 0.7) == ()
