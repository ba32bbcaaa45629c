"""The role of each image in a folder, from the names of the file and of the folders above it.

A role is a channel's name, `LABELS` or `FAT_FRACTION`.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from hqrf.core.case import SPLITS
from hqrf.core.channels import DIXON_ROLES, FAT_FRACTION, ROLES, DixonName, parse_dixon_name
from hqrf.importing.sidecar_roles import SidecarRole, sidecar_roles
from hqrf.io.images.formats import image_stem, is_dicom_labels
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN

LABELS = "labels"
SEPARATOR = re.compile(r"[-_. ]+")

_CONTRASTS = ("t1", "t1w", "t1c", "t1ce", "t2", "t2w", "flair", "pd", "pdw", "stir", "adc", "dwi")
_ROLES = {
    **dict.fromkeys(("seg", "dseg", "segmentation", "label", "mask", "gt"), LABELS),
    **dict.fromkeys(("segs", "segmentations", "labels", "masks", "rtstruct", "rtss"), LABELS),
    **dict.fromkeys(("ff", "pdff", "fatfraction", "fatfrac", "fatpercent", "fatpct"), FAT_FRACTION),
    **dict.fromkeys(("img", "image", "images"), ALL_CHANNELS_COLUMN),
    **{name: name for name in _CONTRASTS},
}
_ROLE_THEN_NUMBER = re.compile(r"(fat|water|wat|seg|labels?|mask)(\d.*)", re.IGNORECASE)
_SEQUENCE = re.compile(r"(?i)(?<![a-z0-9])(t[12]w?|vibe|m?dixon|dual|acq|part|rec)+(?![a-z0-9])")
_DICOM_WORDS = re.compile(r"(?i)([-_. ]?(?<![a-z])(rt_?struct|rtss|rs))?(\.dcm)?$")
_SERIES_NUMBER = re.compile(r"(?<![a-zA-Z0-9])e?\d+(?![a-zA-Z0-9])")


@dataclass(frozen=True)
class ParsedPath:
    """An image's role, and what is left of its path to name its case."""

    path: Path
    role: str | None
    rest: str
    """The file's name without the role: ``s01`` for ``s01_fat.nii``, and empty for ``fat.nii``."""
    folders: tuple[str, ...]
    """The folders above it, except those that are named for a role or a split."""


def parse_paths(images: Sequence[Path], root: Path) -> list[ParsedPath]:
    """The images under `root` whose role can be told. The others are left out."""
    parsed = [_parse_path(path, root) for path in images]
    if case_folders := _cases_named_like_contrasts(parsed):
        parsed = [_parse_path(path, root, case_folders) for path in images]
    told = sidecar_roles({one.path: one.folders for one in parsed if one.role != LABELS})
    parsed = [_unless_denied(image, told.get(image.path)) for image in parsed]
    parsed = _with_visits_for_dates(_match_labels_to_scans(_add_inner_roles(parsed, told)), told)
    if _is_each_unnamed_image_a_scan(parsed):
        return [replace(image, role=image.role or ALL_CHANNELS_COLUMN) for image in parsed]
    return [image for image in parsed if image.role]


def role_of(words: str) -> str | None:
    """The role that the text names, if its other words only name the sequence."""
    if plain := _ROLES.get(SEPARATOR.sub("", words.casefold())):
        return plain
    name = parse_dixon_name(words)
    if name is None or _SEQUENCE.sub("", f"{name.before} {name.after}").strip("-_. "):
        return None
    return name.role


def split_name(name: str) -> tuple[str | None, str]:
    """The role that a name ends or starts with, and the rest of the name."""
    gaps = list(SEPARATOR.finditer(name))
    cuts = [(name, "")]
    cuts += [(name[gap.end() :], name[: gap.start()]) for gap in gaps]
    # A short word in front, as in "F_01" or "in_vivo_3", is seldom a channel.
    cuts += [(name[: gap.start()], name[gap.end() :]) for gap in gaps[::-1] if gap.start() > 2]
    if match := _ROLE_THEN_NUMBER.fullmatch(name):
        cuts.append((match[1], match[2]))
    roles = [(role, rest) for words, rest in cuts if (role := role_of(words))]
    # "mask_01_water" is a mask drawn on the water image.
    return min(roles, key=lambda pair: pair[0] != LABELS, default=(None, name))


def _cases_named_like_contrasts(images: Sequence[ParsedPath]) -> set[str]:
    """The folders such as ``t1`` and ``t2`` that name cases, as they hold the same channels."""
    twins: defaultdict[object, set[str]] = defaultdict(set)
    for image in images:
        folder = image.path.parent
        twins[folder.parent, image.role, image.rest.replace(folder.name, "")].add(folder.name)
    side_by_side = (name for names in twins.values() if len(names) > 1 for name in names)
    return {name for name in side_by_side if role_of(name) in _CONTRASTS}


def _parse_path(path: Path, root: Path, case_folders: Collection[str] = ()) -> ParsedPath:
    role, rest = split_name(image_stem(path.name))
    if is_dicom_labels(path):
        role, rest = LABELS, split_name(_DICOM_WORDS.sub("", path.name))[1]
    folders = path.relative_to(root).parts[:-1]
    roles = {name: role_of(name) for name in folders if name not in case_folders}
    folder_role = next(filter(None, map(roles.get, reversed(folders))), None)
    if folder_role == LABELS or (folder_role and role in (None, ALL_CHANNELS_COLUMN)):
        role = folder_role
    if role == LABELS and rest:
        rest = split_name(rest)[1]  # without the channel that they were drawn on
    kept = tuple(name for name in folders if not roles.get(name) and name.lower() not in SPLITS)
    return ParsedPath(path, role, rest, kept)


def _unless_denied(image: ParsedPath, told: SidecarRole | None) -> ParsedPath:
    """Drop or correct a Dixon role from the image's path that its JSON sidecar contradicts."""
    if told is None or image.role not in ROLES or image.role == told.role:
        return image
    if image.role == "water" and told.may_be_water:
        return image
    if told.role == FAT_FRACTION and split_name(image_stem(image.path.name))[0]:
        return replace(image, role=FAT_FRACTION)
    return replace(image, role=None, rest=image_stem(image.path.name))


def _add_inner_roles(
    images: Sequence[ParsedPath], told: Mapping[Path, SidecarRole]
) -> list[ParsedPath]:
    """Add the Dixon roles that stand in the middle of a name, or only in a JSON sidecar.

    Such names hold series numbers, which differ between the channels of a case. Several ways to
    remove them are tried. The one with the fewest clashes (two images with the same case and role)
    wins, and then the one with the fewest cases.
    """
    named_by_role_alone = {(image.folders, image.role) for image in images if not image.rest}
    names = {
        image: name
        for image in images
        if (name := _inner_name(image, told.get(image.path)))
        and (image.folders, name.role) not in named_by_role_alone
    }
    roles = {name.role for name in names.values()} | {image.role for image in images}
    if len(roles.intersection(DIXON_ROLES)) < 2:
        return list(images)

    def with_rest(image: ParsedPath, rest_of: Callable[[DixonName], str]) -> ParsedPath:
        if image not in names:
            return image
        rest = _SEQUENCE.sub("", rest_of(names[image]))
        rest = re.sub(r"([-_. ])[-_. ]+", r"\1", rest).strip("-_. ")
        return replace(image, role=names[image].role, rest=rest)

    def by_sidecar(image: ParsedPath, is_dated: bool) -> ParsedPath:
        if (own := told.get(image.path)) is None or own.role is None:
            return with_rest(image, ways[0])
        rest = f"{own.person}_{own.date}".strip("_") if is_dated else own.person
        return replace(image, role=own.role, rest=rest)

    def count_clashes_and_cases(parsed: list[ParsedPath]) -> tuple[int, int]:
        keys = [(one.folders, one.rest, one.role) for one in parsed if one.role in ROLES]
        return len(keys) - len(set(keys)), len({key[:2] for key in keys})

    ways: list[Callable[[DixonName], str]] = [
        lambda name: name.before or name.after,
        lambda name: f"{name.before}_{_SERIES_NUMBER.sub('', name.after)}",
        lambda name: f"{name.before}_{name.after}",
        lambda name: f"{re.sub('^[0-9]+', '', name.before)}_{name.after}",
    ]
    results = [[with_rest(image, way) for image in images] for way in ways]
    results += ([by_sidecar(image, is_dated) for image in images] for is_dated in (False, True))
    return min(results, key=count_clashes_and_cases)


def _inner_name(image: ParsedPath, told: SidecarRole | None) -> DixonName | None:
    """The image's name, split at a Dixon role that `split_name` did not find."""
    if image.role in (LABELS, *ROLES):
        return None
    stem = image_stem(image.path.name)
    name = parse_dixon_name(stem)
    if told is None or (name and name.role == told.role):
        return name
    if told.role is None:
        return None
    if series := re.search(r"[-_. ](\d+[a-z]?(_e\d+)?|e\d+)$", stem):  # dcm2niix appends it
        return DixonName(told.role, stem[: series.start()], series[1])
    return DixonName(told.role, stem)


def _match_labels_to_scans(images: Sequence[ParsedPath]) -> list[ParsedPath]:
    """Give names such as ``s01_vibe_W_6_seg`` and ``s01_seg_01`` the `rest` of their scan."""
    scans = {image.rest for image in images if image.role in DIXON_ROLES and image.rest}

    def matched(image: ParsedPath) -> ParsedPath:
        stem = image_stem(image.path.name)
        gaps = list(SEPARATOR.finditer(stem))
        if image.role == LABELS and image.rest not in scans:
            starts = (stem[: gap.start()] for gap in reversed(gaps))
            return replace(image, rest=next((s for s in starts if s in scans), image.rest))
        if image.role is None:
            for first, second in pairwise(gaps):
                before, after = stem[: first.start()], stem[second.end() :]
                rest = next((r for r in (f"{before}_{after}", before) if r in scans), None)
                if rest and role_of(stem[first.end() : second.start()]) == LABELS:
                    return replace(image, role=LABELS, rest=rest)
        return image

    return list(map(matched, images))


def _with_visits_for_dates(
    images: Sequence[ParsedPath], told: Mapping[Path, SidecarRole]
) -> list[ParsedPath]:
    """Replace a date in a case's name by a visit number, since names appear in shared files."""
    counts: Counter[str] = Counter()
    names = {}
    for rest, date in sorted({(i.rest, told[i.path].date) for i in images if i.path in told}):
        if date and date in rest and not rest.startswith("sub-"):  # BIDS's sessions stay
            person = re.sub(rf"[-_. ]?{date}\d*", "", rest)
            counts[person] += 1
            names[rest] = f"{person}_visit{counts[person]}".lstrip("_")
    return [replace(image, rest=names.get(image.rest, image.rest)) for image in images]


def _is_each_unnamed_image_a_scan(images: Sequence[ParsedPath]) -> bool:
    """Whether each image is a whole scan: none has a role, and none looks like a channel."""
    scans = [image for image in images if image.role != LABELS]
    per_folder = Counter(scan.folders for scan in scans)
    # Names that recur side by side, as a/x, a/y, b/x and b/y, are channels rather than cases.
    side_by_side = [scan.rest for scan in scans if per_folder[scan.folders] > 1]
    return len(set(side_by_side)) == len(side_by_side) and not any(scan.role for scan in scans)
