import json
import shutil

import numpy as np
import pytest

from hqrf.core.errors import ConfigError, DataError
from hqrf.review.report import report
from hqrf.training import crossval as module
from hqrf.training.crossval import crossval
from tests.support.cohort import read_table, save

SETTINGS = "method: paper\npaper: {layers: 1, depth: 2}\noutput: run\n"


def ball(seed):
    rng = np.random.default_rng(seed)
    offsets = np.indices((15, 15, 15)).T - rng.uniform(6, 8, 3)
    labels = (np.linalg.norm(offsets, axis=3) < rng.uniform(4, 6)).astype(np.uint8)
    return (labels + 1 + rng.normal(0, 0.1, labels.shape)).astype(np.float32), labels


@pytest.fixture
def config(tmp_path):
    """Four subjects with two scans each, a test case and an unlabelled case."""
    lines = ["case,t1,labels,split,subject"]
    for index in range(10):
        image, labels = ball(index)
        save(tmp_path / f"{index}.nii", image, np.eye(4))
        save(tmp_path / f"{index}_labels.nii", labels, np.eye(4))
        split = {0: "val", 8: "test"}.get(index, "train")
        labels_file = f"{index}_labels.nii" if index < 9 else ""
        lines.append(f"c{index},{index}.nii,{labels_file},{split},s{index // 2 + (index == 9)}")
    (tmp_path / "cases.csv").write_text("\n".join(lines))
    (tmp_path / "config.yaml").write_text(f"data: cases.csv\nchannels: [t1]\n{SETTINGS}")
    return tmp_path / "config.yaml"


@pytest.fixture
def fits(monkeypatch):
    """The names of the cases behind each model that is trained."""
    seen, fit_model = [], module.fit_model

    def recording(config, cases, prepared):
        seen.append({example.name for example in prepared.data.examples})
        return fit_model(config, cases, prepared)

    monkeypatch.setattr(module, "fit_model", recording)
    return seen


def test_each_case_is_predicted_by_a_model_that_never_saw_its_subject(config, fits):
    result = crossval(config, folds=2)
    labelled = {f"c{index}" for index in range(8)}
    assert [labelled - set(fold) for fold in result.folds] == fits
    assert sorted(name for fold in result.folds for name in fold) == sorted(labelled)
    rows = read_table(result.folder / "folds.csv")
    assert len({(row["subject"], row["fold"]) for row in rows}) == 4
    dice = result.mean["label_1"]["dice"]
    assert 0.5 < dice.low < dice.mean < dice.high <= 1
    assert dice.mean == result.evaluation.foreground_mean["dice"]
    assert float(read_table(result.intervals_file)[0]["low"]) == dice.low
    assert json.loads((result.folder / "records/c0.json").read_text())["confidence"].keys() == {
        "label_1"
    }
    assert not report(result.folder, config.with_name("cases.csv"), split="val").failures


def test_a_rerun_trains_only_the_folds_that_are_unfinished_or_out_of_date(
    config, fits, monkeypatch
):
    first = crossval(config, folds=2)
    (first.folder / f"{first.folds[1][0]}.nii.gz").unlink()
    assert crossval(config, folds=2, jobs=1).mean == first.mean
    assert fits[2:] == [set(first.folds[0])]
    shutil.copy(config.with_name("0_labels.nii"), config.with_name("1_labels.nii"))
    crossval(config, folds=2)
    assert len(fits) == 4
    config.write_text(config.read_text().replace("depth: 2", "depth: 1"))
    crossval(config, folds=2)
    assert len(fits) == 6
    monkeypatch.setattr("hqrf.training.crossval._TRAINING_PACKAGES", ["forest"])  # other code
    crossval(config, folds=2)
    assert len(fits) == 8


@pytest.mark.parametrize("folds", [1, 5])
def test_an_impossible_number_of_folds_is_refused(config, folds):
    with pytest.raises(ConfigError, match="from 2 to the 4 subjects"):
        crossval(config, folds=folds)


def nnunet_config(folder, splits):
    for index, name in enumerate("abc"):
        image, labels = ball(index)
        save(folder / "data" / "imagesTr" / f"{name}_0000.nii.gz", image, np.eye(4))
        save(folder / "data" / "labelsTr" / f"{name}.nii.gz", labels, np.eye(4))
    description = {
        "channel_names": {"0": "t1"},
        "labels": {"background": 0, "ball": 1},
        "file_ending": ".nii.gz",
    }
    folds = [{"train": list(train), "val": list(val)} for train, val in splits]
    (folder / "data" / "dataset.json").write_text(json.dumps(description))
    (folder / "data" / "splits_final.json").write_text(json.dumps(folds))
    (folder / "config.yaml").write_text(f"data: data\n{SETTINGS}")
    return folder / "config.yaml"


def test_nnunets_folds_are_followed(tmp_path, fits):
    result = crossval(nnunet_config(tmp_path, [("ab", "c"), ("c", "a")]))
    assert result.folds == (("c",), ("a",)) and fits == [{"a", "b"}, {"c"}]
    assert list(result.evaluation.per_case) == ["a", "c"]


@pytest.mark.parametrize(
    ("splits", "fault"),
    [
        ([("ab", "x")], "not labelled training cases: x"),
        ([("ab", "b")], "same cases: b"),
        ([("a", "c"), ("b", "c")], "more than once: c"),
        ([("", "c")], "empty side: 0"),
    ],
)
def test_faulty_folds_are_refused(tmp_path, splits, fault):
    with pytest.raises(DataError, match=fault):
        crossval(nnunet_config(tmp_path, splits))
