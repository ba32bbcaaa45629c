"""A model whose channels are not the user's columns."""

import json

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.io.images.volumes import scan_from_images
from hqrf.predicting.sources import ChannelSources
from hqrf.study.channel_sources import remapped_cases
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.events import Prediction, Revision, ScanRecord
from tests.support.two_models import change, shorten
from tests.tiny import AFFINE, CONFIG, tiny_images

DERIVED = {"inphase": "derived as water + fat", "opposed": "derived as |water - fat|"}


def write_scans(folder, seeds, **columns):
    """A manifest in which each column holds one of a subject's images."""
    lines = [",".join(["case", *columns])]
    for seed in seeds:
        arrays = {name: np.asarray(image.dataobj) for name, image in tiny_images(seed).items()}
        fat, water = arrays["fat"], arrays["water"]
        arrays |= {"in": water + fat, "out": abs(water - fat), "4d": np.stack([water, fat], -1)}
        for column, kind in columns.items():
            nib.save(nib.Nifti1Image(arrays[kind], AFFINE), folder / f"{seed}{column}.nii")
        lines.append(",".join([f"s{seed}", *(f"{seed}{column}.nii" for column in columns)]))
    (folder / "cases.csv").write_text("\n".join(lines))
    return folder / "cases.csv"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("theirs")
    write_scans(folder, range(3), inphase="in", opposed="out", labels="labels")
    (folder / "config.yaml").write_text(f"{CONFIG}channels: [inphase, opposed]\n")
    return hqrf.train(folder / "config.yaml", jobs=1)


@pytest.fixture(scope="module")
def expected(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    result = hqrf.predict(
        model, write_scans(folder, [3], inphase="in", opposed="out"), folder / "m"
    )
    assert set(np.unique(labels(result))) == {0, 2, 300}
    return labels(result)


def labels(result):
    (path,) = result.masks.values()
    return np.asarray(nib.load(path).dataobj)


def sources_in(masks):
    return json.loads((masks / "records/s3.json").read_text())["channel_sources"]


def test_columns_are_mapped_and_still_watched_for_changes(model, expected, tmp_path):
    cases, masks = write_scans(tmp_path, [3], b="out", a="in"), tmp_path / "masks"
    with pytest.raises(hqrf.ConfigError, match=r"channel 'inphase'.*--channel"):
        hqrf.predict(model, cases, masks)
    typed = ["predict", model, cases, "-o", masks, "--channel", "IP=A", "--channel", "opposed=b"]
    assert CliRunner().invoke(commands, list(map(str, typed))).exit_code == 0
    result = hqrf.predict(model, cases, masks, channel={"opposed": "b", "inphase": "a"})
    assert result.skipped == ("s3",) and np.array_equal(labels(result), expected)
    assert sources_in(masks) == {"inphase": "a", "opposed": "b"}
    assert "stale" not in hqrf.measure(masks, cases, tmp_path / "t.csv").rows[0]["flags"]
    nib.save(tiny_images(4)["fat"], tmp_path / "3a.nii")
    assert "stale" in hqrf.measure(masks, cases, tmp_path / "t.csv").rows[0]["flags"]


def test_in_phase_and_opposed_are_derived(model, expected, tmp_path):
    cases, masks = write_scans(tmp_path, [3], fat="fat", water="water"), tmp_path / "masks"
    hqrf.predict(model, cases, masks, channel={"inphase": "fat", "opposed": "water"})
    result = hqrf.predict(model, cases, masks)  # the same files, but not the same channels
    assert not result.skipped and np.array_equal(labels(result), expected)
    assert sources_in(masks) == DERIVED and hqrf.predict(model, cases, masks).skipped
    table = hqrf.measure(masks, cases, tmp_path / "t.csv")
    assert table.rows[1]["fat_fraction_core"] == pytest.approx(720 / 1040, abs=0.02)
    (made,) = json.loads(table.dictionary_file.read_text("utf-8"))["GeneratedBy"]
    assert made["Models"][0]["ChannelSources"] == DERIVED


def test_each_channel_gets_its_own_voxels():
    arrays = {"b": [[[70.0, 20.0]]], "a": [[[30.0, 90.0]]]}
    scan = scan_from_images({n: nib.Nifti1Image(np.array(v), AFFINE) for n, v in arrays.items()})
    channels = ("opposed", "fat", "water", "inphase")
    found = ChannelSources.choose(channels, ["a", "b"], {"fat": "a", "water": "b"})
    expected = [[40, 70], [30, 90], [70, 20], [100, 110]]
    assert found.apply(scan, channels).channels[:, 0, 0].tolist() == expected


def test_they_are_derived_however_the_scan_is_given(model, expected, tmp_path):
    cases = write_scans(tmp_path, [3], image="4d", a="fat", b="water")
    cases.write_text("case,image,channels\ns3,3image.nii,Water Fat")
    assert np.array_equal(labels(hqrf.predict(model, cases, tmp_path / "masks")), expected)
    files = {"fat": tmp_path / "3a.nii", "water": tmp_path / "3b.nii"}
    assert np.array_equal(labels(hqrf.predict(model, files, tmp_path / "one.nii")), expected)
    images = {name: nib.load(path) for name, path in files.items()}
    assert np.array_equal(hqrf.load_model(model).segment(images).labels, expected)


@pytest.mark.parametrize(
    ("channels", "available", "typed", "images", "derived"),
    [
        ("inphase opposed", "ip op fat water", {}, "inphase opposed", ""),
        ("inphase opposed", "ip dixon_f dixon_w", {}, "inphase dixon_f dixon_w", "opposed"),
        ("inphase opposed", "ip op a b", {"fat": "a", "water": "b"}, "a b", "inphase opposed"),
        ("water fat inphase", "a b", {"fat": "a", "water": "b"}, "b a", "inphase"),
        ("water fat inphase", "a b in", {"fat": "a", "water": "b"}, "b a inphase", ""),
        ("fat water", "fat water", {"fat": "water", "water": "fat"}, "water fat", ""),
        ("fat water inphase", "image", {}, "fat water inphase", ""),
        ("inphase", "water", {}, "inphase", ""),
    ],
)
def test_what_is_read_and_what_is_derived(channels, available, typed, images, derived):
    sources = ChannelSources.choose(channels.split(), available.split(), typed)
    assert (" ".join(sources.images(channels.split())), " ".join(sources.derived)) == (
        images,
        derived,
    )


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ({"mine": "t1"}, "no channel 'mine'.*one of t1, water first"),
        ({"t1": "mien"}, "no image 'mien'.*'mine'"),
        ({"water": "mine", "W": "image"}, "'water' is given twice"),
    ],
)
def test_a_wrong_pair_is_refused(typed, cause):
    with pytest.raises(hqrf.ConfigError, match=cause):
        ChannelSources.choose(["t1", "water"], ["mine", "image"], typed)


@pytest.mark.parametrize("channel", [{}, {"opposed": "inphase"}])
def test_one_image_in_two_channels_is_flagged(model, tmp_path, channel):
    cases = write_scans(tmp_path, [3], inphase="in", opposed="out" if channel else "in")
    hqrf.predict(model, cases, tmp_path / "masks", channel=channel)
    rows = hqrf.measure(tmp_path / "masks", cases, tmp_path / "t.csv").rows
    assert all("identical_channels" in row["flags"] for row in rows)


def test_a_fat_fraction_of_one_image_is_flagged(tmp_path):
    cases = write_scans(tmp_path, [3], fat="water", water="water")
    (tmp_path / "masks").mkdir()
    nib.save(tiny_images(3)["labels"], tmp_path / "masks/s3.nii")
    (row, _) = hqrf.measure(tmp_path / "masks", cases, tmp_path / "t.csv").rows
    assert (row["fat_fraction_mean"], row["flags"]) == (0.5, "identical_channels")


EXCHANGED = {"fat": "water", "water": "fat"}
FAT_BAR = pytest.approx(720 / 1040, abs=0.02)


def fat_bar(masks, cases, **options):
    """Its core fat fraction in each case."""
    rows = hqrf.measure(masks, cases, masks.parent / "t.csv", **options).rows
    return [row["fat_fraction_core"] for row in rows if row["name"] == "fat bar"]


@pytest.mark.parametrize(
    ("columns", "channel"),
    [
        (EXCHANGED, EXCHANGED),
        ({"a": "fat", "b": "water"}, {"fat": "a", "water": "b"}),
        ({"a": "fat", "water": "water"}, {"fat": "a"}),
        ({"fat": "in", "water": "out", "a": "fat", "b": "water"}, {"fat": "a", "water": "b"}),
    ],
)
@pytest.mark.parametrize("is_derived", [False, True])
def test_every_fat_fraction_follows_the_mapping(
    model, models, tmp_path, columns, channel, is_derived
):
    cases, masks = write_scans(tmp_path, [3], **columns, labels="labels"), tmp_path / "masks"
    hqrf.predict(model if is_derived else models["a"], cases, masks, channel=channel)
    assert fat_bar(masks, cases) == fat_bar(masks, cases, use_labels=True) == [FAT_BAR]
    assert hqrf.evaluate(masks, cases).mean["fat bar"]["reference_fat_fraction"] == FAT_BAR


def test_the_mapping_goes_by_case_and_outlasts_an_edit_and_a_mended_manifest(models, tmp_path):
    cases, masks = write_scans(tmp_path, [3, 4], fat="fat", water="water"), tmp_path / "masks"
    right = "case,fat,water,split\ns3,3fat.nii,3water.nii,val\ns4,4fat.nii,4water.nii,test"
    cases.write_text(right.replace("4fat.nii,4water.nii", "4water.nii,4fat.nii"))
    hqrf.predict(models["a"], cases, masks, split="test", channel=EXCHANGED)
    hqrf.predict(models["a"], cases, masks, split="val")
    change(masks / "s4.nii.gz", shorten(2))
    (config := tmp_path / "config.yaml").write_text("data: cases.csv\nchannels: [fat, water]")
    assert fat_bar(masks, cases) == fat_bar(masks, cases, config=config) == [FAT_BAR] * 2
    cases.write_text(right)
    assert fat_bar(masks, cases) == [FAT_BAR] * 2


@pytest.mark.parametrize(
    ("read", "sources", "expected"),
    [
        ("fat", {"water": "fat"}, ("water", "fat")),
        ("t1", {"water": "t1"}, None),
        ("water", {"t1": "water"}, None),
        ("t1", {"fat": "t1", "water": "t1"}, None),
        ("ip op", {"fat": "ip", "water": "op"}, None),
    ],
)
def test_only_a_mapping_of_fat_and_water_changes_them(tmp_path, read, sources, expected):
    cases = write_scans(tmp_path, [3], fat="fat", water="water", t1="in", ip="in", op="out")
    scan = ScanRecord(dict.fromkeys(read.split(), "hash"))
    origin = Revision(
        "model", "", scan=scan, prediction=Prediction("", "", channel_sources=sources)
    )
    found = remapped_cases(read_cases(cases), {"s3": origin}, in_config=False)
    assert (found["s3"].channels if found else None) == expected
