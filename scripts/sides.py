"""The CPU time of `measure --split-sides` on small scans, against another checkout of hqrf.

python scripts/sides.py DATA OUT OTHER_CHECKOUT
"""

import os
import shutil
import sys
from pathlib import Path
from statistics import median

import harness

RUNS = 7


def main(data: Path, output: Path, other: Path) -> None:
    manifest, masks = data / "hippocampus/cases.csv", output / "sides"
    masks.mkdir(parents=True, exist_ok=True)
    for row in harness.read_rows(manifest):
        shutil.copyfile(row["labels"], masks / f"{row['case']}.nii.gz")

    def seconds(checkout: Path) -> float:
        os.environ["PYTHONPATH"] = str(checkout.absolute())
        arguments = (masks, manifest, "--split-sides", "-o", output / "sides.csv")
        return harness.run("-P", "-m", "hqrf", "measure", *arguments).core_seconds

    # The two take turns, so that they meet the same load. The first turn compiles.
    _, *pairs = [(seconds(other), seconds(Path(__file__).parents[1])) for _ in range(RUNS + 1)]
    ratios = [theirs / ours for theirs, ours in pairs]
    times = [f"{median(own):.1f} core-s" for own in zip(*pairs, strict=True)]
    harness.print_header("hippocampus, 200 scans", "Other", "This", "Ratio", "Range")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    harness.print_row(["`measure --split-sides`", *times, f"{median(ratios):.2f}×", spread])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
