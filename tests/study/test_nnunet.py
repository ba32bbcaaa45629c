import json

import pytest

from hqrf.core.case import NO_FILE, Fold
from hqrf.core.errors import ConfigError, DataError
from hqrf.study.cohorts.cases import read_cases

DESCRIPTION = {
    "channel_names": {"1": "water", "0": "fat"},
    "labels": {"background": 0, "liver": 1, "spleen": "2", "ignore": 3},
    "file_ending": ".nii.gz",
}
FILES = [
    *("imagesTr/a_1_0000.nii.gz", "imagesTr/a_1_0001.nii.gz", "labelsTr/a_1.nii.gz"),
    *("imagesTs/b_0000.nii.gz", "imagesTr/._a_1_0000.nii.gz", "imagesTr/.DS_Store"),
]


def lay_out(folder, description=DESCRIPTION, files=FILES):
    for name in files:
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).touch()
    (folder / "dataset.json").write_text(json.dumps(description))
    return folder


def test_nnunet_folder(tmp_path):
    dataset = read_cases(lay_out(tmp_path))
    train, test = dataset.cases
    assert dataset.channels == ("fat", "water")
    assert (dataset.classes, dataset.ignore, dataset.folds) == ({1: "liver", 2: "spleen"}, 3, None)
    assert (train.name, train.split, train.labels) == ("a_1", "train", tmp_path / FILES[2])
    assert train.images == (tmp_path / FILES[0], tmp_path / FILES[1])
    assert (test.split, test.labels, test.images[1]) == ("test", None, NO_FILE)
    assert read_cases(tmp_path / "dataset.json") == dataset


def test_a_choice_of_channels(tmp_path):
    assert read_cases(lay_out(tmp_path), ["Water"]).cases[0].images == (tmp_path / FILES[1],)
    assert read_cases(tmp_path, ()).cases[0].images == ()
    with pytest.raises(ConfigError, match="its channels are fat, water"):
        read_cases(tmp_path, ["t1"])


@pytest.mark.parametrize("place", ["nnUNet_raw", "nnUNet_preprocessed"])
def test_folds(tmp_path, place, monkeypatch):
    monkeypatch.delenv("nnUNet_preprocessed", raising=False)
    folder = lay_out(tmp_path / "nnUNet_raw/Dataset001")
    splits = tmp_path / place / "Dataset001/splits_final.json"
    splits.parent.mkdir(parents=True, exist_ok=True)
    splits.write_text('[{"train": ["a_1"], "val": ["c"]}]')
    assert read_cases(folder).folds == (Fold(("a_1",), ("c",)),)


def test_regions_and_repeated_channel_names(tmp_path, caplog):
    description = {"channel_names": {"0": "MR", "1": "MR"}, "labels": {"all": [1, 2], "core": 2}}
    dataset = read_cases(lay_out(tmp_path, description))
    assert (dataset.channels, dataset.classes) == (("MR_0", "MR_1"), None)
    assert "regions" in caplog.text


def test_files_listed_in_the_description(tmp_path):
    listed = {"x": {"images": ["f.nii", "w.nii"], "label": "l.nii"}}
    (case,) = read_cases(lay_out(tmp_path, DESCRIPTION | {"dataset": listed})).cases
    assert (case.name, case.images[1]) == ("x", tmp_path / "w.nii")


def test_decathlon_folder(tmp_path):
    description = {
        "modality": {"0": "T2", "1": "ADC"},
        "labels": {"0": "background", "1": "PZ"},
        "training": [{"image": "./imagesTr/p_00.nii.gz", "label": "./labelsTr/p_00.nii.gz"}],
        "test": ["./imagesTs/p_03.nii.gz"],
    }
    dataset = read_cases(lay_out(tmp_path, description, []))
    assert dataset.classes == {1: "PZ"}
    assert [(case.name, case.split) for case in dataset.cases] == [
        ("p_00", "train"),
        ("p_03", "test"),
    ]
    assert dataset.cases[0].images == (tmp_path / "imagesTr/p_00.nii.gz",)
    assert read_cases(tmp_path, ["adc"]).cases[0].stored_channels == ("T2", "adc")


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ([], "does not describe"),
        (DESCRIPTION | {"channel_names": {"1": "fat"}}, "numbered from 0"),
        (DESCRIPTION | {"channel_names": {"0": "fat"}}, r"a_1_0001\.nii\.gz is not named"),
        (DESCRIPTION | {"labels": {"liver": 1.5}}, "'liver' must have a whole number"),
        (DESCRIPTION | {"dataset": {"a": 1}}, "'dataset' must give"),
        ({"modality": {"0": "T2"}, "training": [3]}, "'training' must list"),
    ],
)
def test_refusals(tmp_path, description, cause):
    with pytest.raises(DataError, match=cause):
        read_cases(lay_out(tmp_path, description))


def test_a_plain_folder_points_to_init(tmp_path):
    with pytest.raises(DataError, match="hqrf init"):
        read_cases(tmp_path)
