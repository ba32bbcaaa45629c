"""Which files are images, and which files make up one image."""

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path

from hqrf.core.errors import InputError
from hqrf.io.text import read_bytes, reading

NIFTI_SUFFIXES = (".nii.gz", ".nii")
PAIR_SUFFIXES = (".hdr", ".img", ".hdr.gz", ".img.gz")
NRRD_SUFFIXES = (".nrrd", ".nhdr")
META_SUFFIXES = (".mha", ".mhd")
IMAGE_SUFFIXES = NIFTI_SUFFIXES + PAIR_SUFFIXES + NRRD_SUFFIXES + META_SUFFIXES
DICOM_LABEL_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{end}" for end in ("66.4", "66.7", "481.3"))
"""Segmentations, label maps and RT structure sets."""

_DATA_FILE = re.compile(
    r"^(?:data ?file *:|ElementDataFile *=) *(.+)", re.IGNORECASE | re.MULTILINE
)
_DETACHED_HEADER_BYTES = 2**20
_SOP_CLASS = re.compile(rb"1\.2\.840\.10008\.(5\.1\.4\.1\.1\.[\d.]+|1\.3\.10)")


def image_suffix(name: str) -> str:
    """The ending, in lower case, that marks a file name as an image's; empty if there is none."""
    return next((suffix for suffix in IMAGE_SUFFIXES if name.lower().endswith(suffix)), "")


def is_image_name(name: str) -> bool:
    """Whether a file of this name is an image. Of a pair, only the ``.hdr`` counts."""
    return image_suffix(name) not in ("", ".img", ".img.gz")


def image_stem(name: str) -> str:
    """A file name without its image ending."""
    return name[: len(name) - len(image_suffix(name))]


def is_folder(path: Path) -> bool:
    """Like `Path.is_dir`, but false where access is denied or the name is too long."""
    return os.path.isdir(path)  # noqa: PTH112


def visible_entries(folder: Path) -> list[Path]:
    """A folder's entries in the order of their names, without system files."""
    with reading(folder):
        return [path for path in sorted(folder.iterdir()) if not is_system_file(path.name)]


def is_system_file(name: str) -> bool:
    """Whether a file is hidden, or was left by a file manager or an archiver."""
    return name.startswith(".") or name in ("__MACOSX", "Thumbs.db", "desktop.ini")


def is_dicom_folder(path: Path) -> bool:
    """Whether one of the first files in this folder is a DICOM file, other than of labels."""
    if not is_folder(path):
        return False
    files = (f for f in visible_entries(path) if f.is_file() and not is_dicom_labels(f))
    return any(
        file.suffix.lower() in (".dcm", ".ima") or read_bytes(file, 132)[128:] == b"DICM"
        for file in itertools.islice(files, 5)
        if not image_suffix(file.name) and file.name != "DICOMDIR"
    )


def is_dicom_labels(path: Path) -> bool:
    """Whether a file is a DICOM segmentation or structure set, by the first SOP class UID in it."""
    if image_suffix(path.name) or not os.path.isfile(path):  # noqa: PTH113 (false if denied)
        return False
    with suppress(InputError):
        start = read_bytes(path, 1024)
        found = _SOP_CLASS.search(start)
        return b"\0" in start and found is not None and found[0].decode() in DICOM_LABEL_CLASSES
    return False


def dicom_label_files(path: Path) -> list[Path]:
    """The DICOM labels that `path` is or holds, unless it is a folder with a mask per structure."""
    if not is_folder(path):
        return [path] if is_dicom_labels(path) else []
    return [] if structure_files(path) else list(filter(is_dicom_labels, visible_entries(path)))


def images_in(folder: Path) -> list[Path]:
    """The image files directly in a folder."""
    return [path for path in visible_entries(folder) if is_image_name(path.name)]


def structure_files(path: Path) -> dict[str, Path]:
    """The files of a folder with a mask per structure, by name. Empty for any other path."""
    files = images_in(path) if is_folder(path) and not is_dicom_folder(path) else ()
    return {structure_name(file): file for file in files}


def holds_masks(path: Path) -> bool:
    """Whether a path holds masks in DICOM, or is a folder with a mask per structure."""
    return bool(structure_files(path) or is_dicom_folder(path) or dicom_label_files(path))


def looks_like_path(cell: str) -> bool:
    """Whether a table's cell may name an image, or a DICOM folder."""
    return bool(image_suffix(cell)) or cell.lower().endswith(".dcm") or "/" in cell or "\\" in cell


def structure_name(file: Path) -> str:
    """A mask's structure name: the file's stem, or its BIDS ``label-`` entity."""
    stem = image_stem(file.name).removesuffix(".seg")
    return found[1] if (found := re.match(r"sub-.*_label-([^_]+)_", stem)) else stem


def pair_member(path: Path, kind: str) -> Path:
    """The ``.hdr``, ``.img`` or ``.mat`` file of the image pair that `path` belongs to."""
    if image_suffix(path.name).startswith(kind):
        return path
    endings = (kind, f"{kind}.gz", kind.upper(), f"{kind}.gz".upper())
    candidates = [path.with_name(image_stem(path.name) + ending) for ending in endings]
    return next(filter(os.path.exists, candidates), candidates[0])


def image_files(path: Path) -> list[Path]:
    """Every file that is a part of the image at `path`."""
    if is_folder(path):
        return [entry for entry in visible_entries(path) if entry.is_file()]
    suffix = image_suffix(path.name)
    if suffix in PAIR_SUFFIXES:
        header, voxels, matrix = (pair_member(path, kind) for kind in (".hdr", ".img", ".mat"))
        return [header, voxels, *filter(os.path.exists, [matrix])]
    if suffix in (".nhdr", ".mhd"):
        return [path, *_detached_data(path)]
    return [path]


def saved_at(path: Path) -> float:
    """When a file, or any part of an image, was last written."""
    with reading(path):
        return max(file.stat().st_mtime for file in image_files(path))


def header_text(path: Path) -> str:
    """The start of a NRRD or MetaImage file."""
    return os.fsdecode(read_bytes(path, _DETACHED_HEADER_BYTES))


def _detached_data(header: Path) -> list[Path]:
    text = header_text(header)
    match = _DATA_FILE.search(text)
    if match is None or match[1].strip().upper() == "LOCAL":
        return []
    name = match[1].strip()
    if name.split()[:1] == ["LIST"]:
        lines = text[match.end() :].splitlines()
        return [header.parent / line.strip() for line in lines if line.strip()]
    if numbered := re.match(r"(.*)%\d*d(\S*)\s", name):
        first = header.parent / f"{numbered[1]}0"
        slices = re.compile(rf"{re.escape(first.name[:-1])} *\d+{re.escape(numbered[2])}")
        return [path for path in visible_entries(first.parent) if slices.fullmatch(path.name)]
    return [header.parent / name]
