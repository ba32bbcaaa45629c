"""Confidence and flags are each limb's own, from `predict` to the table. On the leg phantom."""

import nibabel
import numpy as np
import pytest

import hqrf
from hqrf.phantom import make_leg_phantom

CONFIG = """
data: cases.csv
output: .
channels: [fat, water]
cascade: {cells_mm: [9, 4.5], trees: 6, depth: 3, samples: 3000, copies: 4}
"""
LEFT, RIGHT = np.s_[:48], np.s_[48:]


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    folder, lines = tmp_path_factory.mktemp("legs"), ["case,split,fat,water,labels"]
    for seed, case in enumerate(["a", "b", "c", "noisy", "one"]):
        phantom = make_leg_phantom(seed, (96, 48, 12))
        volumes = {key: getattr(phantom, key).copy() for key in ("fat", "water", "labels")}
        for key, volume in volumes.items():
            if case == "noisy" and key != "labels":
                inside = phantom.labels[LEFT] > 0
                rng = np.random.default_rng(len(key))
                volume[LEFT][inside] = volume.max() * rng.random(inside.sum()) ** 3
            kept = volume[RIGHT] if case == "one" else volume
            image = nibabel.Nifti1Image(kept, np.diag([*phantom.spacing_mm, 1]))
            nibabel.save(image, folder / f"{case}-{key}.nii")
        files = ",".join(f"{case}-{key}.nii" for key in volumes)
        lines.append(f"{case},{'train' if seed < 3 else 'test'},{files}")
    (folder / "cases.csv").write_text("\n".join(lines))
    (folder / "config.yaml").write_text(CONFIG)
    hqrf.train(folder / "config.yaml", jobs=1)
    hqrf.predict(folder / "model.pkl", folder / "cases.csv", folder / "masks", split="test", jobs=1)
    manifest, output = folder / "cases.csv", folder / "table.csv"
    table = hqrf.measure(folder / "masks", manifest, output, split="test", split_sides=True)
    return table.rows


def cells(rows, case, side, column):
    return [row[column] for row in rows if (row["case"], row["side"]) == (case, side)]


def test_a_bad_leg_lowers_its_own_confidence_only(rows):
    left, right = (cells(rows, "noisy", side, "confidence") for side in ("left", "right"))
    assert np.mean(left) < np.mean(right) - 0.03


def test_a_bad_leg_is_flagged_alone(rows):
    left, right = (" ".join(cells(rows, "noisy", side, "flags")) for side in ("left", "right"))
    assert "low_" in left, cells(rows, "noisy", "left", "confidence")
    assert "low_" not in right


def test_a_missing_leg_is_flagged(rows):
    for row in rows:
        assert ("unusual_limb_count" in row["flags"]) == (row["case"] == "one")
