"""Class names and colours in the forms that viewers load."""

import colorsys
import re
from pathlib import Path

from hqrf.core.classes import Classes
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.io.atomic import write_text
from hqrf.io.guards import set_aside_if_foreign

ITK_SNAP_FILE = "labels_itksnap.txt"
SLICER_FILE = "labels_slicer.ctbl"

_LARGEST_VALUES = {"ITK-SNAP": 65_535, "3D Slicer": 1_000_000}  # as in their source code


# Chosen to maximise the smallest CIELAB distance, for normal vision and each kind of dichromacy
# (as Machado, Oliveira and Fernandes 2009 simulate it). The first twelve differ most.
_PALETTE = bytes.fromhex(
    "ff9922 44bbff 9933ff aa9955 338866 dd44aa ccff77 dd3300 33ffaa ffee00 "
    "ffaacc 7766dd ff3377 aa5533 66dd44 aa88cc bbcc77 aaffdd 6688dd bb4455"
)


def class_colours(count: int) -> list[tuple[int, int, int]]:
    """Colours for colour-blind readers too. After twenty, hues step by the golden angle."""
    shades = (colorsys.hsv_to_rgb((0.08 + 0.382 * i) % 1, 0.8, 1) for i in range(count))
    others = [(round(255 * r), round(255 * g), round(255 * b)) for r, g, b in shades]
    return [*zip(_PALETTE[::3], _PALETTE[1::3], _PALETTE[2::3], strict=True), *others][:count]


def write_label_tables(folder: Path, classes: Classes, previous: Classes | None) -> None:
    """Write a table for ITK-SNAP and one for 3D Slicer.

    The tables stay, with any colours that a user has changed, if the classes are as before.
    """
    for viewer, largest in _LARGEST_VALUES.items():
        if beyond := [value for value in classes.values if not 0 <= value <= largest]:
            warn(
                f"{viewer} takes label values from 0 to {largest}, so it may refuse the label "
                f"table and misread the masks, which have {some_of(beyond)}. To edit them there, "
                "train on labels in that range."
            )
    earlier = _tables(previous or classes)
    for name, text in _tables(classes).items():
        if previous != classes or not (folder / name).exists():
            set_aside_if_foreign(folder / name, earlier[name], text)
            write_text(folder / name, text)


def _tables(classes: Classes) -> dict[str, str]:
    colours = class_colours(len(classes.names) - 1)
    # ITK-SNAP recognises a table that is dragged onto its window by the second line.
    snap = ["#" * 48, "# ITK-SnAP Label Description File", '0 0 0 0 0 0 0 "Clear Label"']
    slicer = ["# Color table file for 3D Slicer", "0 background 0 0 0 0"]
    for value, name, colour in zip(classes.values[1:], classes.names[1:], colours, strict=True):
        rgb, words = " ".join(map(str, colour)), re.sub(r"\s+", " ", name).replace('"', "'")
        snap.append(f'{value} {rgb} 1 1 1 "{words}"')
        slicer.append(f"{value} {words.replace(' ', '_')} {rgb} 255")
    return {ITK_SNAP_FILE: "\n".join(snap) + "\n", SLICER_FILE: "\n".join(slicer) + "\n"}
