"""Train a tiny model of each method on phantoms, and store it with what it predicts.

Run this once for a new format version. The fixtures of released versions are never rewritten.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

import hqrf
from hqrf.io.model_file import VERSION
from hqrf.workflows.demo import write_phantoms

SHAPE = (40, 32, 40)
CONFIG = """data: cases.csv
output: .
classes: {1: spine, 2: spine, 3: muscle, 4: muscle, 5: heart fat, 6: heart fat, 7: heart fat}
cascade: {trees: 3, depth: 2, penalty: 0.15, samples: 8000, copies: 4, cells_mm: [20, 10]}
paper: {layers: 2, depth: 1}
"""


def main() -> None:
    target = Path(__file__).parents[1] / f"tests/fixtures/format-{VERSION}"
    if target.exists():
        sys.exit(f"{target} exists.")
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_phantoms(folder, 4, 1, SHAPE)
        images = {c: nib.load(folder / f"phantom_004/{c}.nii.gz") for c in ("fat", "water")}
        arrays = {channel: np.asarray(image.dataobj) for channel, image in images.items()}
        for method in ("cascade", "paper"):
            (folder / "config.yaml").write_text(f"{CONFIG}method: {method}\n")
            model = shutil.copy(hqrf.train(folder / "config.yaml"), target / f"{method}.pkl")
            for refine in ("none", "graph"):
                labels = hqrf.load_model(model).segment(images, refine=refine)
                arrays[f"{method}_{refine}"] = np.asarray(labels.dataobj)
        np.savez_compressed(target / "phantom.npz", affine=images["fat"].affine, **arrays)


if __name__ == "__main__":
    main()
