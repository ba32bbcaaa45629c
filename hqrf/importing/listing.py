"""The images in a folder of scans."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from hqrf.core.case import SPLITS
from hqrf.importing.file_roles import LABELS, SEPARATOR, role_of, split_name
from hqrf.importing.imports import LABELS_FOLDER
from hqrf.io.guards import REPLACED_FOLDER
from hqrf.io.images import formats
from hqrf.io.images.formats import is_folder
from hqrf.study.adopted import AdoptedFolder
from hqrf.study.history import HISTORY_FOLDER, RECORDS_FOLDER
from hqrf.study.run import RUN_FILE

CONVERT_MARKER = ".hqrf-convert"
"""The file that marks an output folder of `convert`."""

_MAX_DEPTH = 6
_NAMES_TRIED = 20  # mask names per folder that are compared with every scan's path


def list_images(folder: Path) -> list[Path]:
    """The image files and DICOM folders under `folder`, except the masks that hqrf keeps.

    A folder with a mask for each structure counts as one image.
    """
    images = list(_walk(folder, _MAX_DEPTH))
    joined = _structure_folders(images, folder)
    return list(dict.fromkeys(path.parent if path.parent in joined else path for path in images))


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    for path in formats.visible_entries(folder):
        if not formats.is_folder(path):
            if formats.is_image_name(path.name) or _is_drawn_in_dicom(path):
                yield path
        elif formats.is_dicom_folder(path):
            yield path
        elif depth > 0 and not _is_written_by_hqrf(path):
            yield from _walk(path, depth - 1)


def _is_drawn_in_dicom(path: Path) -> bool:
    """Whether a file holds DICOM labels, other than the masks that `convert` has written."""
    return formats.is_dicom_labels(path) and not (path.parent.parent / CONVERT_MARKER).exists()


def _is_written_by_hqrf(folder: Path) -> bool:
    if folder.name == RECORDS_FOLDER and is_folder(folder.parent / HISTORY_FOLDER):
        return True
    is_output = (folder / RUN_FILE).exists() or bool(AdoptedFolder(folder).copies)
    return is_output or folder.name in (REPLACED_FOLDER, LABELS_FOLDER)


def _structure_folders(images: Sequence[Path], root: Path) -> set[Path]:
    """The folders of labels whose files are named for structures, and not for cases.

    ``masks/s01/liver.nii`` lies in one. A folder with a single mask counts only if that mask's name
    is a structure's in another folder.
    """
    masks: defaultdict[Path, set[str]] = defaultdict(set)
    scans = []
    for path in images:
        parts = path.relative_to(root).parts
        if len(parts) > 2 and LABELS in map(role_of, parts[-3:-1]) and parts[-2] not in SPLITS:
            masks[path.parent].add(formats.structure_name(path))
        elif LABELS not in map(role_of, parts[:-1]):
            scans.append(path.relative_to(root).as_posix().casefold())

    @cache
    def tells_scans_apart(words: str) -> bool:
        whole = re.compile(rf"(?<![a-z]){re.escape(words.casefold())}(?![a-z])")
        return len({bool(whole.search(scan)) for scan in scans}) > 1

    def names_a_case(name: str) -> bool:
        role, rest = split_name(name)
        starts = (rest[: gap.start()] for gap in SEPARATOR.finditer(rest))
        return any(map(tells_scans_apart, (rest, *starts))) if rest else role == LABELS

    def name_structures(names: set[str]) -> bool:
        sample = sorted(names)[:_NAMES_TRIED]
        return len(names) > 1 and sum(map(names_a_case, sample)) < len(sample) / 2

    structures = {name for names in masks.values() if name_structures(names) for name in names}
    return {folder for folder, names in masks.items() if names <= structures}
