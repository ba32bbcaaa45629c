"""Class names and colours in the forms that viewers load."""

import colorsys
import re
from pathlib import Path

from hqrf.core.classes import Classes
from hqrf.io.atomic import write_text

ITK_SNAP_FILE = "labels_itksnap.txt"
SLICER_FILE = "labels_slicer.ctbl"


def class_colours(count: int) -> list[tuple[int, int, int]]:
    """Bright colours whose hues lie a golden angle apart."""
    shades = (colorsys.hsv_to_rgb((0.08 + 0.382 * i) % 1, 0.8, 1) for i in range(count))
    return [(round(255 * r), round(255 * g), round(255 * b)) for r, g, b in shades]


def write_label_tables(folder: Path, classes: Classes) -> None:
    """Write a table for ITK-SNAP and one for 3D Slicer."""
    colours = class_colours(len(classes.names) - 1)
    snap = ["# ITK-SNAP label descriptions", '0 0 0 0 0 0 0 "Clear Label"']
    slicer = ["# Color table file for 3D Slicer", "0 background 0 0 0 0"]
    for value, name, colour in zip(classes.values[1:], classes.names[1:], colours, strict=True):
        rgb, words = " ".join(map(str, colour)), re.sub(r"\s+", " ", name).replace('"', "'")
        snap.append(f'{value} {rgb} 1 1 1 "{words}"')
        slicer.append(f"{value} {words.replace(' ', '_')} {rgb} 255")
    write_text(folder / ITK_SNAP_FILE, "\n".join(snap) + "\n")
    write_text(folder / SLICER_FILE, "\n".join(slicer) + "\n")
