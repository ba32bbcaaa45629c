import numpy as np
import pytest

import hqrf
from tests.support.cohort import Cohort, read_table, two_cubes
from tests.support.histories import amend_prediction
from tests.support.two_models import change, erase
from tests.tiny import write_task


def cohort_of(folder, labelled=(), **splits):
    cohort = Cohort(folder)
    for seed, kind in enumerate(["fat", "lean", "lean", "fat", "lean", "lean"]):
        name = f"{kind}{seed}"
        labels = two_cubes() if name in labelled else None
        images = dict.fromkeys(("fat", "water"), np.float32(two_cubes() + seed + 1))
        cohort.add(name, None, labels, images, splits.get(name, ""))
    return cohort.manifest


def test_the_choice_is_written_and_more_scans_add_to_it(tmp_path):
    found = hqrf.suggest(manifest := cohort_of(tmp_path), 2, output=tmp_path / "next.csv", jobs=1)
    assert list(found.reasons.values()) == ["drawn at random"] * 2
    assert [tuple(row.values()) for row in read_table(found.table_file)] == [*found.reasons.items()]
    assert list(hqrf.suggest(manifest, 4, jobs=1).reasons)[:2] == list(found.reasons)


def test_no_subject_comes_again_while_there_is_another(tmp_path):
    manifest = cohort_of(tmp_path, ["fat0"])
    lines, subjects = manifest.read_text().splitlines(), ["subject", *"aaabbc"]
    manifest.write_text("\n".join(map(",".join, zip(lines, subjects, strict=True))))
    assert {case[-1] for case in hqrf.suggest(manifest, 2, jobs=1).reasons} in ({*"35"}, {*"45"})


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
