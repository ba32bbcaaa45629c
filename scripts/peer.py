"""What a CPU user would otherwise write: scikit-image features and a scikit-learn forest.

peer.py train MANIFEST MODEL
peer.py predict MANIFEST MODEL DIR
peer.py floor MANIFEST - DIR       only reads the scans and writes their labels, with hqrf's io
"""

import csv
import sys
from pathlib import Path

import joblib
import nibabel as nib
import numpy as np

VOXELS = 200_000


def rows(manifest: Path, split: str) -> list[dict[str, str]]:
    with manifest.open(newline="") as file:
        return [row for row in csv.DictReader(file) if row["split"] == split]


def features(manifest: Path, row: dict[str, str]) -> tuple[np.ndarray, nib.Nifti1Image]:
    from skimage.feature import multiscale_basic_features

    channels = [name for name in row if name not in ("case", "labels", "split", "subject")]
    images = [nib.load(manifest.parent / row[name]) for name in channels]
    volume = np.stack([image.get_fdata(dtype=np.float32) for image in images], axis=-1)
    volume /= np.quantile(volume, 0.99)
    table = multiscale_basic_features(volume, sigma_min=1, sigma_max=8, channel_axis=-1)
    return table.reshape(-1, table.shape[-1]), images[0]


def train(manifest: Path, model: Path) -> None:
    from sklearn.ensemble import RandomForestClassifier

    rng, cases = np.random.default_rng(0), rows(manifest, "train")
    samples, targets = [], []
    for row in cases:
        table, _ = features(manifest, row)
        chosen = rng.choice(len(table), min(VOXELS // len(cases), len(table)), replace=False)
        samples.append(table[chosen])
        targets.append(
            np.asarray(nib.load(manifest.parent / row["labels"]).dataobj).ravel()[chosen]
        )
    forest = RandomForestClassifier(100, min_samples_leaf=2, n_jobs=-1, random_state=0)
    joblib.dump(forest.fit(np.concatenate(samples), np.concatenate(targets)), model)


def predict(manifest: Path, model: Path, folder: Path) -> None:
    forest = joblib.load(model)
    folder.mkdir(parents=True, exist_ok=True)
    for row in rows(manifest, "test"):
        table, image = features(manifest, row)
        labels = forest.predict(table).reshape(image.shape).astype(np.uint8)
        nib.save(nib.Nifti1Image(labels, image.affine), folder / f"{row['case']}.nii.gz")


def floor(manifest: Path, _: Path, folder: Path) -> None:
    from hqrf.io.images.nifti import write_volume
    from hqrf.io.images.volumes import read_labels, read_scan
    from hqrf.study.cohorts.cases import read_cases

    for case in read_cases(manifest).select("test"):
        geometry = read_scan(case).geometry
        write_volume(folder / f"{case.name}.nii.gz", read_labels(case.labels).values, geometry)


if __name__ == "__main__":
    {"train": train, "predict": predict, "floor": floor}[sys.argv[1]](*map(Path, sys.argv[2:]))
