"""Follow docs/tutorial.md in a temporary folder, and make its pictures. It needs Chromium.

python scripts/tutorial.py
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

from hqrf.cli import commands
from hqrf.practice import DRAWN_SLICES, practice

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
PROGRAMS = {"hqrf": commands, "python -m hqrf.practice": practice}
TYPED_FILES = {"yaml": "config.yaml", "csv": "qc.csv"}


def follow() -> None:
    """Run the page's commands and write its files, in order, in the current folder."""
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    for language, text in blocks:
        if language == "sh":
            for line in text.splitlines():
                program = next(name for name in PROGRAMS if line.startswith(name))
                arguments = shlex.split(line.removeprefix(program))
                PROGRAMS[program].main(arguments, standalone_mode=False)
        else:
            Path(TYPED_FILES[language]).write_text(text, "utf-8")


def picture_of_finishing(case: str) -> bytes:
    """A drawn slice, and a coronal one before and after `finish`."""
    from matplotlib.figure import Figure

    scan = nibabel.as_closest_canonical(nibabel.load(f"scans/{case}/water.nii.gz"))
    water, (dx, dy, dz) = scan.get_fdata(), scan.header.get_zooms()
    drawn, finished = (
        nibabel.as_closest_canonical(nibabel.load(f"{folder}/{case}.nii.gz")).get_fdata()
        for folder in ("drawn/replaced", "drawn")
    )
    axial, coronal = np.s_[::-1, :, DRAWN_SLICES[3]], np.s_[::-1, water.shape[1] // 2, :]
    panels = [
        ("A drawn slice", drawn, axial, dy / dx),
        ("All six, from the front", drawn, coronal, dz / dx),
        ("Finished", finished, coronal, dz / dx),
    ]
    figure = Figure((9, 2.4), layout="constrained")
    for axes, (title, labels, cut, aspect) in zip(figure.subplots(1, 3), panels, strict=True):
        view = {"origin": "lower", "aspect": aspect, "interpolation": "nearest"}
        axes.imshow(water[cut].T, cmap="gray", **view)
        axes.imshow(np.ma.masked_equal(labels[cut].T, 0), cmap="tab10", vmin=1, vmax=10, **view)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(picture := io.BytesIO(), dpi=100)
    return picture.getvalue()


def picture_of_report() -> bytes:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1200, "height": 620})
        tab.goto(Path("masks/report.html").absolute().as_uri(), wait_until="networkidle")
        return tab.screenshot()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow()
        pictures = {"finish": picture_of_finishing("legs5"), "report": picture_of_report()}
    for name, picture in pictures.items():
        small = Image.open(io.BytesIO(picture)).convert("RGB").quantize(128, Image.FASTOCTREE)
        small.save(PAGE.with_name(f"tutorial-{name}.png"), optimize=True)


if __name__ == "__main__":
    main()
