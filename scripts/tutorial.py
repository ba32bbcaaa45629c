"""Follow docs/tutorial.md in Chromium, and make its picture and the README's.

python scripts/tutorial.py
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import Page, expect, sync_playwright
from scipy.spatial import ConvexHull

from hqrf.cli import commands
from hqrf.core.arrays import Array, Mask
from hqrf.demonstration import THIGH_SEEDS
from hqrf.phantom import make_leg_phantom

DOCS = Path(__file__).parents[1] / "docs"
TEXT = (DOCS / "tutorial.md").read_text("utf-8")
DEMO, IMPORT, INIT, OPEN = TEXT.split("```")[1].splitlines()[1:]
HAMSTRINGS = (5, 6)  # their labels in the phantom

# Where on the screen some voxels of the slice that is shown lie.
_ON_SCREEN = """async voxels => {
  const load = name => import(`/review/assets/${name}.js`);
  const [{ state }, { pointOf }, { mainFrame, mainCanvas }] = await Promise.all(
    ["store", "geometry", "viewer"].map(load));
  const [frame, box] = [mainFrame(state.shown), mainCanvas.getBoundingClientRect()];
  return voxels.map(voxel => pointOf(state.shown, voxel)).map(([x, y]) => [
    box.left + (frame.left + x * frame.dx) / devicePixelRatio,
    box.top + (frame.top + y * frame.dy) / devicePixelRatio]);
}"""


def run(line: str) -> None:
    assert not commands.main(shlex.split(line)[1:], standalone_mode=False)


@contextlib.contextmanager
def opened(tab: Page, line: str) -> Iterator[None]:
    """Run a line that starts with ``hqrf open``, and show its page in the tab."""
    command = [sys.executable, "-m", *shlex.split(line), "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            tab.goto(server.stdout.readline().strip())
            expect(tab.locator("#next-title")).not_to_be_empty()
            yield
            tab.goto("about:blank")
        finally:
            server.kill()


def bold(words: str) -> str:
    """The words, which the tutorial must have in bold."""
    assert f"**{words}**" in TEXT, words
    return words


def click(tab: Page, words: str) -> None:
    name = re.compile(rf"^{words}( Enter| \d)?$")  # a button may also show its key
    tab.get_by_role("button", name=name).first.click()


def settle(tab: Page) -> None:
    """Wait until all is saved, estimated and measured."""
    expect(tab.locator("#saved")).to_have_text("Saved")
    expect(tab.locator("#activity")).to_be_empty()
    expect(tab.locator("#structures.outdated")).to_have_count(0)


def go_to(tab: Page, number: int) -> None:
    by = number - int(tab.get_attribute("#strip", "aria-valuenow"))
    for _ in range(abs(by)):
        tab.keyboard.press("ArrowUp" if by > 0 else "ArrowDown")
    expect(tab.locator("#slice-name")).to_have_text(re.compile(f"slice {number}$"))


def trace(tab: Page, voxels: Array) -> None:
    """Press the button, and move the mouse through these voxels."""
    first, *rest = tab.evaluate(_ON_SCREEN, voxels.tolist())
    tab.mouse.move(*first)
    tab.mouse.down()
    for point in rest:
        tab.mouse.move(*point)


def loop_around(region: Mask, number: int, rng: np.random.Generator) -> Array:
    """A loose, unsteady loop around a region of an axial slice."""
    voxels = np.argwhere(region[..., number])
    corners = voxels[ConvexHull(voxels).vertices]
    outwards = corners - voxels.mean(axis=0)
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    corners = corners + outwards * rng.uniform(0.5, 2, (len(corners), 1))
    return np.c_[corners, np.full(len(corners), number)]


def hamstrings(case: str) -> dict[str, Mask]:
    """The true hamstrings of a case, by side."""
    both = np.isin(make_leg_phantom(THIGH_SEEDS[case]).labels, HAMSTRINGS)
    is_right = np.indices(both.shape)[0] >= len(both) // 2
    return {"right": both & is_right, "left": both & ~is_right}


def draw_scan(tab: Page, while_drawing: Callable[[], None]) -> None:
    expect(tab.locator("#advice")).to_contain_text("Outline each class")
    case, rng = tab.text_content("#case-name"), np.random.default_rng(0)
    for number in (int(tab.get_attribute("#strip", "aria-valuenow")), 1, 22):
        go_to(tab, number)
        for region in hamstrings(case).values():
            trace(tab, loop_around(region, number, rng))
            while_drawing()
            tab.mouse.up()
        click(tab, bold("Confirm slice"))
    expect(tab.locator("#structures")).to_contain_text("±")
    click(tab, bold("Use for training"))
    expect(tab.locator("#advice")).to_contain_text("Go on to the next scan")
    click(tab, bold("Next scan"))
    expect(tab.locator("#case-name:visible", has_text=case)).to_have_count(0)


def follow(tab: Page, while_drawing: Callable[[], None] = lambda: None) -> None:
    """Do the tutorial's steps from the second on. They end with ``table.csv``."""
    tab.fill("#add-class input", "hamstrings")
    click(tab, bold("Add"))
    click(tab, bold("Draw legs5"))
    tab.get_by_label(bold("Draw on")).select_option(label=bold("lean only"))
    for _ in range(3):
        draw_scan(tab, while_drawing)

    click(tab, bold("Train"))
    click(tab, bold("Predict 3 scans"))
    expect(tab.locator("#scores")).to_contain_text("Dice")
    expect(tab.locator("#outcome-words")).to_have_text("Predicted 3 scans.")

    click(tab, bold("Review, worst first"))
    expect(tab.locator("#case-facts")).to_contain_text("of 6")
    for key in ["ArrowRight"] * 5 + ["ArrowLeft"] * 5:  # the order may change as cases are measured
        if tab.text_content("#case-name") != "legs6":
            tab.keyboard.press(key)
    expect(tab.locator("#slice-name")).not_to_be_empty()
    click(tab, bold("Reject"))
    settle(tab)

    click(tab, bold("Study"))
    tab.get_by_label(bold("left and right apart")).check()
    click(tab, bold("Download the table"))
    expect(tab.locator("#outcome-words")).to_contain_text("Wrote 12 rows")


def save(picture: bytes, name: str) -> None:
    small = Image.open(io.BytesIO(picture)).convert("RGB").quantize(128, Image.FASTOCTREE)
    small.save(DOCS / name, optimize=True)


def picture_of_demo(tab: Page) -> bytes:
    click(tab, "phantom_corrected")
    expect(tab.locator("#slice-name")).not_to_be_empty()
    tab.select_option("#plane", label="coronal")
    expect(tab.locator("#slice-name")).to_contain_text("coronal")
    go_to(tab, 29)
    settle(tab)
    return tab.screenshot()


def main() -> None:
    expect.set_options(timeout=30_000)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab, pictures = browser.new_page(viewport={"width": 1100, "height": 620}), []
        tab.set_default_timeout(120_000)
        for line in (DEMO, IMPORT, INIT):
            run(line)
        with opened(tab, "hqrf open hqrf-demo/config.yaml"):
            save(picture_of_demo(tab), "workbench.png")
        with opened(tab, OPEN):
            follow(tab, lambda: (settle(tab), pictures.append(tab.screenshot())))
        save(pictures[1], "tutorial.png")
        print(Path("table.csv").read_text("utf-8"))


if __name__ == "__main__":
    main()
