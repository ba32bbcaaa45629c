"""Which image in a folder of scans is which, going by the names of files and folders."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path

from hqrf.core.case import SPLITS
from hqrf.core.channels import DIXON_ROLES, FAT_FRACTION, Role, find_role
from hqrf.core.errors import ConfigError, DataError
from hqrf.io.cohorts.manifest import ALL_CHANNELS_COLUMN
from hqrf.io.cohorts.sidecars import sidecar_role
from hqrf.io.guards import REPLACED_FOLDER
from hqrf.io.images.formats import (
    image_stem,
    image_suffix,
    is_dicom_folder,
    is_folder,
    structure_files,
    structure_name,
    visible_entries,
)
from hqrf.io.results.adoptions import ADOPTIONS_FILE
from hqrf.io.results.run import RUN_FILE

LABELS = "labels"

_CONTRASTS = ("t1", "t1w", "t1c", "t1ce", "t2", "t2w", "flair", "pd", "pdw", "stir", "adc", "dwi")
_ROLES = {
    **dict.fromkeys(("seg", "segmentation", "label", "mask", "gt"), LABELS),
    **dict.fromkeys(("segs", "segmentations", "labels", "masks"), LABELS),
    **dict.fromkeys(("ff", "pdff", "fatfraction", "fatfrac", "fatpercent", "fatpct"), FAT_FRACTION),
    **dict.fromkeys(("img", "image", "images"), ALL_CHANNELS_COLUMN),
    **{name: name for name in _CONTRASTS},
}
_SEPARATOR = re.compile(r"[-_. ]+")
_GLUED_PREFIX = re.compile(r"(fat|water|wat|seg|labels?|mask)(\d.*)", re.IGNORECASE)
_SEQUENCE = re.compile(r"(?i)(?<![a-z0-9])(t[12]w?|vibe|m?dixon|dual|acq|part|rec)+(?![a-z0-9])")
_NUMBERS = re.compile(r"(?<![a-zA-Z0-9])e?\d+(?![a-zA-Z0-9])")
_MAX_DEPTH = 6
_NAMES_TRIED = 20  # of a folder's masks, each against every scan


@dataclass(frozen=True)
class Found:
    """An image, its case, and its role: a channel's name, `LABELS` or `FAT_FRACTION`."""

    path: Path
    case: str
    role: str
    split: str | None = None


@dataclass(frozen=True)
class _Reading:
    """What one path says: its role, the rest of its name, and the folders that hold it."""

    path: Path
    role: str | None
    rest: str
    folders: tuple[str, ...]
    split: str | None


def list_images(folder: Path) -> list[Path]:
    """The image files and DICOM folders under `folder`, except hqrf's own predictions.

    A folder of one mask per structure counts as one image.
    """
    images = list(_walk(folder, _MAX_DEPTH))
    joined = _structure_folders(images, folder)
    return list(dict.fromkeys(path.parent if path.parent in joined else path for path in images))


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    for path in visible_entries(folder):
        if not is_folder(path):
            if image_suffix(path.name) not in ("", ".img", ".img.gz"):  # a pair counts as its .hdr
                yield path
        elif is_dicom_folder(path):
            yield path
        elif depth > 0 and path.name != REPLACED_FOLDER and not _is_own(path):
            yield from _walk(path, depth - 1)


def _is_own(folder: Path) -> bool:
    return (folder / RUN_FILE).exists() or (folder / ADOPTIONS_FILE).exists()


def _structure_folders(images: Sequence[Path], root: Path) -> set[Path]:
    """Such as ``s01/segmentations`` and ``masks/s01`` with ``liver.nii``; not with ``s01.nii``.

    A lone mask is a structure's only if another folder has one of its name among several.
    """
    names: defaultdict[Path, set[str]] = defaultdict(set)
    scans = []
    for path in images:
        parts = path.relative_to(root).parts
        if len(parts) > 2 and LABELS in map(_role, parts[-3:-1]) and parts[-2] not in SPLITS:
            names[path.parent].add(structure_name(path))
        elif LABELS not in map(_role, parts[:-1]):
            scans.append(path.relative_to(root).as_posix().casefold())

    @cache
    def tells_scans_apart(words: str) -> bool:
        whole = re.compile(rf"(?<![a-z]){re.escape(words.casefold())}(?![a-z])")
        return len({bool(whole.search(scan)) for scan in scans}) > 1

    def is_a_cases(name: str) -> bool:
        role, rest = _read_name(name)
        starts = (rest[: gap.start()] for gap in _SEPARATOR.finditer(rest))
        return any(map(tells_scans_apart, (rest, *starts))) if rest else role == LABELS

    def are_structures(own: set[str]) -> bool:
        sample = sorted(own)[:_NAMES_TRIED]
        return len(own) > 1 and sum(map(is_a_cases, sample)) < len(sample) / 2

    found = {folder for folder, own in names.items() if are_structures(own)}
    known = {name for folder in found for name in names[folder]}
    return found | {folder for folder, own in names.items() if own <= known}


def match_patterns(images: Sequence[Path], root: Path, patterns: Mapping[str, str]) -> list[Found]:
    """The images that fit a role's pattern, such as ``{case}/dixon*_F.nii.gz``."""
    found = []
    for role, pattern in patterns.items():
        expression = _compile(pattern)
        folders = {path.parent: 0 for path in images if role == LABELS and path.parent != root}
        inner = (file for path in images for file in structure_files(path).values())
        matches = [
            (path, expression.fullmatch(path.relative_to(root).as_posix()))
            for path in (*images, *inner, *(path for path in folders if not _has_scans(path)))
        ]
        fitting = [
            Found(path, match["case"], role, _split(path.relative_to(root).parts[:-1]))
            for path, match in matches
            if match
        ]
        if not fitting:
            raise ConfigError(
                f"no image under {root} fits the pattern '{pattern}'. Patterns start at that "
                f"folder, where the first image is {images[0].relative_to(root)}."
            )
        found += fitting
    return found


def _has_scans(folder: Path) -> bool:
    """Not by fat or a contrast: masks are called ``torso_fat`` and ``vertebrae_T1``."""
    roles = {_read_name(name)[0] for name in structure_files(folder)}
    return bool(roles & {*DIXON_ROLES, ALL_CHANNELS_COLUMN} - {"fat"})


def recognise(images: Sequence[Path], root: Path) -> list[Found]:
    """The images whose names are usual ones. The others are left out."""
    readings = _with_labels_matched(_with_inner_roles([_read_path(path, root) for path in images]))
    if _has_one_unnamed_channel(readings):
        readings = [replace(one, role=one.role or ALL_CHANNELS_COLUMN) for one in readings]
    known = [reading for reading in readings if reading.role]
    per_case = _has_folder_per_case(known)
    keys = [
        (*one.folders, *([] if per_case or not one.rest else [one.rest])) or (root.name,)
        for one in known
    ]
    names = _case_names(set(keys))
    return [
        Found(reading.path, names[key], str(reading.role), reading.split)
        for reading, key in zip(known, keys, strict=True)
    ]


def _compile(pattern: str) -> re.Pattern[str]:
    if "{case}" not in pattern:
        raise ConfigError(f"the pattern '{pattern}' needs {{case}}, as in '{{case}}/fat.nii.gz'.")
    expression = re.escape(pattern.replace("\\", "/").removeprefix("./")).replace(r"\*", "[^/]*")
    before, *after = expression.split(re.escape("{case}"))
    return re.compile(f"{before}(?P<case>[^/]+){'(?P=case)'.join(after)}")


def _role(words: str) -> str | None:
    """The role that the words stand for, with nothing else in them but the sequence."""
    if plain := _ROLES.get(_SEPARATOR.sub("", words.casefold())):
        return plain
    role = find_role(words)
    rest = f"{role.before} {role.after}" if role else ""
    return role.kind if role and not _SEQUENCE.sub("", rest).strip("-_. ") else None


def _read_name(name: str) -> tuple[str | None, str]:
    """The role that a name ends or starts with, and the rest of it."""
    gaps = list(_SEPARATOR.finditer(name))
    cuts = [(name, "")]
    cuts += [(name[gap.end() :], name[: gap.start()]) for gap in gaps]
    # A short word in front, as in "F_01" or "in_vivo_3", is seldom a channel.
    cuts += [(name[: gap.start()], name[gap.end() :]) for gap in gaps[::-1] if gap.start() > 2]
    if glued := _GLUED_PREFIX.fullmatch(name):
        cuts.append((glued[1], glued[2]))
    roles = [(role, rest) for words, rest in cuts if (role := _role(words))]
    # "mask_01_water" is a mask drawn on the water image.
    return min(roles, key=lambda pair: pair[0] != LABELS, default=(None, name))


def _read_path(path: Path, root: Path) -> _Reading:
    role, rest = _read_name(image_stem(path.name))
    folders = path.relative_to(root).parts[:-1]
    if folder_role := next(filter(None, map(_role, reversed(folders))), None):
        role = folder_role if folder_role == LABELS or role in (None, ALL_CHANNELS_COLUMN) else role
    if role == LABELS and rest:
        inner_role, inner_rest = _read_name(rest)
        rest = inner_rest if inner_role else rest
    kept = tuple(name for name in folders if not _role(name) and name.lower() not in SPLITS)
    return _Reading(path, role, rest, kept, _split(folders))


def _with_inner_roles(readings: Sequence[_Reading]) -> list[_Reading]:
    """Add the Dixon roles that stand amid a name, or only in a JSON sidecar.

    The series numbers around them differ from channel to channel. So the case's name is the first
    part of the rest that tells the cases apart, and gives most of them all their channels.
    """
    plain = {(one.folders, one.role) for one in readings if not one.rest}
    roles = {one: role for one in readings if (role := _inner_role(one))}
    roles = {one: role for one, role in roles.items() if (one.folders, role.kind) not in plain}
    if (
        len(
            {role.kind for role in roles.values()}
            | {r.role for r in readings if r.role in DIXON_ROLES}
        )
        < 2
    ):
        return list(readings)

    def named(rest: Callable[[Role], str]) -> list[_Reading]:
        def tidy(role: Role) -> str:
            return re.sub(r"([-_. ])[-_. ]+", r"\1", _SEQUENCE.sub("", rest(role))).strip("-_. ")

        return [
            replace(one, role=roles[one].kind, rest=tidy(roles[one])) if one in roles else one
            for one in readings
        ]

    def faults(candidates: list[_Reading]) -> tuple[int, int]:
        places = Counter(
            (one.folders, one.rest, one.role) for one in candidates if one.role in DIXON_ROLES
        )
        return places.total() - len(places), len({place[:2] for place in places})

    rests: list[Callable[[Role], str]] = [
        lambda role: role.before or role.after,
        lambda role: f"{role.before}_{_NUMBERS.sub('', role.after)}",
        lambda role: f"{role.before}_{role.after}",
        lambda role: f"{re.sub('^[0-9]+', '', role.before)}_{role.after}",
    ]
    return min(map(named, rests), key=faults)


def _with_labels_matched(readings: Sequence[_Reading]) -> list[_Reading]:
    """Give labels whose name is no case's to the case that it starts with, or spells around."""
    cases = {one.rest for one in readings if one.role in DIXON_ROLES and one.rest}

    def matched(one: _Reading) -> _Reading:
        stem = image_stem(one.path.name)
        gaps = list(_SEPARATOR.finditer(stem))
        if one.role == LABELS and one.rest not in cases:
            starts = (stem[: gap.start()] for gap in reversed(gaps))
            return replace(one, rest=next((s for s in starts if s in cases), one.rest))
        for first, second in pairwise(gaps if one.role is None else ()):
            before, after = stem[: first.start()], stem[second.end() :]
            rest = next((r for r in (f"{before}_{after}", before) if r in cases), None)
            if rest and _role(stem[first.end() : second.start()]) == LABELS:
                return replace(one, role=LABELS, rest=rest)
        return one

    return list(map(matched, readings))


def _inner_role(reading: _Reading) -> Role | None:
    if reading.role in (LABELS, FAT_FRACTION):
        return None
    stem, stated = image_stem(reading.path.name), sidecar_role(reading.path)
    role = None if reading.role in DIXON_ROLES else find_role(stem)
    named = role.kind if role else reading.role
    if stated and named in DIXON_ROLES and named != stated:
        raise DataError(f"{reading.path} is {named} by its name, but {stated} by its JSON file.")
    if stated and named not in DIXON_ROLES:
        series = re.search(r"[-_. ](\d+[a-z]?(_e\d+)?|e\d+)$", stem)  # as dcm2niix appends it
        return Role(stated, stem[: series.start()], series[1]) if series else Role(stated, stem)
    return role


def _has_one_unnamed_channel(readings: Sequence[_Reading]) -> bool:
    """Whether each file that holds no labels can only be a scan of its own."""
    others = [reading for reading in readings if reading.role != LABELS]
    per_folder = Counter(reading.folders for reading in others)
    # Names that recur side by side, as a/x, a/y, b/x and b/y, are channels rather than cases.
    side_by_side = [reading.rest for reading in others if per_folder[reading.folders] > 1]
    recurring = len(set(side_by_side)) < len(side_by_side)
    return not recurring and not any(reading.role for reading in others)


def _has_folder_per_case(readings: Sequence[_Reading]) -> bool:
    """Whether most images lie in a subfolder that has just one image of some channel."""
    roles: defaultdict[tuple[str, ...], Counter[str | None]] = defaultdict(Counter)
    for reading in readings:
        roles[reading.folders][reading.role] += 1
    single = sum(
        counts.total()
        for folders, counts in roles.items()
        if folders and min((n for role, n in counts.items() if role != LABELS), default=2) == 1
    )
    return () not in roles and single > len(readings) / 2


def _case_names(keys: set[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """The last part of each key if that tells them apart, or else all parts that vary."""
    if len({key[-1] for key in keys}) == len(keys):
        return {key: key[-1] for key in keys}
    shared = set.intersection(*map(set, keys))
    return {key: "_".join(part for part in key if part not in shared) or key[-1] for key in keys}


def _split(folders: Sequence[str]) -> str | None:
    return next((name.lower() for name in folders if name.lower() in SPLITS), None)
