"""Which case each image belongs to: by the layout of its folder, or by the user's patterns."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.channels import DIXON_ROLES
from hqrf.core.errors import ConfigError
from hqrf.importing.file_roles import LABELS, ParsedPath, parse_paths, split_name
from hqrf.io.images.formats import structure_files
from hqrf.io.scanner.bids import LABEL, BidsName
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN


@dataclass(frozen=True)
class CaseFile:
    """An image with its case and its role."""

    path: Path
    case: str
    role: str


def _has_folder_per_case(images: Sequence[ParsedPath]) -> bool:
    """Whether all images are in subfolders, most of which hold some channel exactly once."""
    roles: defaultdict[tuple[str, ...], Counter[str | None]] = defaultdict(Counter)
    for image in images:
        roles[image.folders][image.role] += 1
    n_fitting = sum(
        counts.total()
        for counts in roles.values()
        if any(count == 1 for role, count in counts.items() if role != LABELS)
    )
    return () not in roles and n_fitting > len(images) / 2


def _has_bids_runs(images: Sequence[ParsedPath]) -> bool:
    """Whether a folder holds a kind of image twice, and BIDS's runs or chunks tell them apart."""
    scans = [image for image in images if image.role != LABELS]
    n_by_folder = len({(scan.folders, scan.role) for scan in scans})
    n_by_run = len({(_by_run(scan), scan.role) for scan in scans})
    return all(scan.folders for scan in scans) and n_by_folder < n_by_run == len(scans)


def _by_run(image: ParsedPath) -> tuple[str, ...]:
    name = BidsName.parse(image.path.name)
    return (*image.folders, *(name.repeats.values() if name else ()))


def _layout(images: Sequence[ParsedPath]) -> tuple[str, list[tuple[str, ...]]]:
    """The name of the folder's layout, and a key for each image. One case's images share a key."""
    if _has_bids_runs(images):
        return "BIDS, with a case per run", list(map(_by_run, images))
    if _has_folder_per_case(images):
        return "a folder per case", [image.folders for image in images]
    keys = [(*image.folders, image.rest) if image.rest else image.folders for image in images]
    if len({image.role for image in images} - {LABELS}) == 1:
        return "one image per case", keys
    folder_roles = {(image.path.parent, image.role) for image in images}
    if len(folder_roles) == len({image.path.parent for image in images}):
        return "a folder per kind", keys
    return "files side by side", keys


def match_layout(images: Sequence[Path], root: Path) -> tuple[str, list[CaseFile]]:
    """The name of the layout under `root`, and the images whose names give their role."""
    parsed = parse_paths(images, root)
    layout, case_keys = _layout(parsed)
    keys = {image: key or (root.name,) for image, key in zip(parsed, case_keys, strict=True)}
    names = {key: _with_bids_subject(n, key) for key, n in short_names(set(keys.values())).items()}
    return layout, [CaseFile(image.path, names[keys[image]], str(image.role)) for image in parsed]


def short_names(keys: set[tuple[str, ...]]) -> dict[tuple[str, ...], str]:
    """A name for each key: its last part if those are unique, or else all parts that vary."""
    if len({key[-1] for key in keys}) == len(keys):
        return {key: key[-1] for key in keys}
    shared = set.intersection(*map(set, keys))
    return {key: "_".join(part for part in key if part not in shared) or key[-1] for key in keys}


def _with_bids_subject(name: str, key: tuple[str, ...]) -> str:
    """Add the BIDS subject to a name such as ``ses-2``, which later cases may have too."""
    subject = next((part for part in key if re.fullmatch(f"sub-{LABEL}", part)), "")
    if subject in name:
        return name
    return "_".join(part for part in key[key.index(subject) :] if part != "anat")


def match_patterns(
    images: Sequence[Path], root: Path, patterns: Mapping[str, str]
) -> list[CaseFile]:
    """The images that fit the pattern of a role, such as ``{case}/dixon*_F.nii.gz``."""
    found = []
    for role, pattern in patterns.items():
        expression = _compile(pattern)
        candidates = [
            *images,
            *(mask for path in images for mask in structure_files(path).values()),
        ]
        if role == LABELS:  # the pattern may mean a folder with a mask for each structure
            folders = dict.fromkeys(path.parent for path in images if path.parent != root)
            candidates += [folder for folder in folders if not _holds_scans(folder)]
        fitting = [
            CaseFile(path, match["case"], role)
            for path in candidates
            if (match := expression.fullmatch(path.relative_to(root).as_posix()))
        ]
        if not fitting:
            raise ConfigError(
                f"no image under {root} fits the pattern '{pattern}'. Patterns start at that "
                f"folder, where the first image is {images[0].relative_to(root)}."
            )
        found += fitting
    return found


def _holds_scans(folder: Path) -> bool:
    """Whether a folder holds scans, judging by its files' names.

    Fat and contrasts such as T1 do not count, as masks have names like ``torso_fat`` and
    ``vertebrae_T1``.
    """
    roles = {split_name(name)[0] for name in structure_files(folder)}
    return bool(roles & {*DIXON_ROLES, ALL_CHANNELS_COLUMN} - {"fat"})


def _compile(pattern: str) -> re.Pattern[str]:
    if "{case}" not in pattern:
        raise ConfigError(f"the pattern '{pattern}' needs {{case}}, as in '{{case}}/fat.nii.gz'.")
    expression = re.escape(pattern.replace("\\", "/").removeprefix("./")).replace(r"\*", "[^/]*")
    before, *after = expression.split(re.escape("{case}"))
    return re.compile(f"{before}(?P<case>[^/]+){'(?P=case)'.join(after)}")
