import numpy as np
import pytest

import hqrf
from tests.support.cohort import Cohort, read_table, two_cubes
from tests.support.histories import amend_prediction
from tests.support.two_models import change, erase
from tests.tiny import write_task


def body(kind, seed):
    """A small lean body, or a large one in a coat of fat, at any place and brightness."""
    rng = np.random.default_rng(seed)
    centre, radius = 15 + rng.uniform(-2, 2, 3), {"lean": 7, "fat": 12}[kind]
    distance = np.linalg.norm(np.indices((30, 30, 30)).T - centre, axis=-1) / radius
    fat = (distance < 1) * np.where((distance > 0.6) & (kind == "fat"), 0.9, 0.1)
    gain = rng.uniform(100, 1000)
    return {"fat": np.float32(gain * fat), "water": np.float32(gain * ((distance < 1) - fat))}


def cohort_of(folder, labelled=(), **splits):
    cohort = Cohort(folder)
    for seed, kind in enumerate(["fat", "lean", "lean", "fat", "lean", "lean"]):
        name = f"{kind}{seed}"
        labels = two_cubes() if name in labelled else None
        cohort.add(name, None, labels, body(kind, seed), splits.get(name, ""))
    return cohort.manifest


def kinds(found):
    return [case[:-1] for case in found.reasons]


def test_the_typical_kind_comes_first_and_then_the_other(tmp_path):
    found = hqrf.suggest(cohort_of(tmp_path), 2, output=tmp_path / "next.csv", jobs=1)
    assert kinds(found) == ["lean", "fat"]
    assert list(found.reasons.values()) == [f"typical of {n} of the 6 scans" for n in (4, 2)]
    assert [tuple(row.values()) for row in read_table(found.table_file)] == [*found.reasons.items()]


def test_what_is_labelled_already_is_not_repeated(tmp_path):
    found = hqrf.suggest(cohort_of(tmp_path, ["lean1"]), 1, jobs=1)
    assert kinds(found) == ["fat"] and "unlike the labelled" in next(iter(found.reasons.values()))


def test_labelled_test_and_unreadable_scans_are_never_named(tmp_path, caplog):
    manifest = cohort_of(tmp_path, ["lean1"], fat0="test")
    (tmp_path / "5/fat.nii.gz").write_bytes(b"cut")
    found = hqrf.suggest(manifest, 9, jobs=1)
    assert found.reasons.keys() == {"lean2", "fat3", "lean4"} and list(found.failures) == ["lean5"]
    assert "9 scans, but only 3 can be suggested" in caplog.text


def test_wrong_usage(tmp_path):
    manifest = write_task(tmp_path).with_name("cases.csv")
    with pytest.raises(hqrf.DataError, match="no unlabelled case"):
        hqrf.suggest(manifest)
    with pytest.raises(hqrf.ConfigError, match="1 or more"):
        hqrf.suggest(manifest, 0)
    with pytest.raises(hqrf.ConfigError, match="is an input"):
        hqrf.suggest(manifest, output=manifest)


def test_with_masks_the_doubtful_go_first_but_not_the_edited_or_faulty(tmp_path, models, caplog):
    manifest, masks = write_task(tmp_path, 8, 0).with_name("cases.csv"), tmp_path / "masks"
    manifest.write_text(manifest.read_text().replace("labels,", "other,", 1))
    hqrf.predict(models["a"], manifest, masks, jobs=1)
    for number in range(8):
        confidence = {"cube": 0.2 if number in (4, 5, 6) else 0.99, "fat bar": 0.99}
        flags = (hqrf.Flag("fat_water_swap", ""),) * (number == 6)
        amend_prediction(masks, f"s{number}", confidence=confidence, flags=flags)
    change(masks / "s4.nii.gz", erase(6))
    ((case, reason),) = hqrf.suggest(manifest, 1, masks=masks, jobs=1).reasons.items()
    assert case == "s5" and reason.startswith("doubtful: the confidence in cube is 0.20")
    assert "s4 are edited already" in caplog.text and "Passing over s6" in caplog.text
