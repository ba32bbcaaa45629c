"""From a folder of scans to a manifest and a config."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from hqrf.core.case import NO_FILE, Case, name_fault
from hqrf.core.channels import FAT_FRACTION, fat_water
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.words import comparable, some_of
from hqrf.io.cohorts.cases import read_cases
from hqrf.io.cohorts.discovery import (
    LABELS,
    Found,
    list_images,
    match_patterns,
    recognise,
)
from hqrf.io.cohorts.manifest import MANIFEST_FILE, RESERVED_COLUMNS, write_manifest
from hqrf.io.cohorts.nnunet import DESCRIPTION
from hqrf.io.config.config_file import default_output, write_config
from hqrf.io.images.formats import is_folder
from hqrf.io.images.volumes import read_geometry
from hqrf.io.results.guards import protect_inputs
from hqrf.pipeline.configs import new_config

logger = logging.getLogger(__name__)

_USE_PATTERNS = (
    "Say which is which with patterns, as in --image 'fat={case}/f.nii.gz' "
    "--labels '{case}/organs.nii.gz'."
)


def init(
    data: str | Path,
    output: str | Path = "config.yaml",
    *,
    images: Mapping[str, str] | None = None,
    labels: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write the config `output` for `data`, and beside it a ``cases.csv`` if `data` needs one.

    `data` is a folder of scans, a manifest, or an nnU-Net or Decathlon folder. Where its files
    have unusual names, `images` (by channel) and `labels` give patterns: paths below `data` in
    which ``{case}`` stands for the case's name and ``*`` for anything. Returns the config's path.
    """
    data, output = Path(data).absolute(), Path(output).absolute()
    manifest = output.with_name(MANIFEST_FILE)
    patterns = _patterns(images or {}, labels)
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise ConfigError(f"the config's name must end in .yaml; {output.name} does not.")
    listed = None if patterns else _existing_list(data, manifest if overwrite else None)
    for path in [output] if listed else [output, manifest]:
        if os.path.lexists(path) and not overwrite:
            raise ConfigError(f"{path} exists. Write elsewhere with -o, or give --overwrite.")
    protect_inputs([output], [data] if not is_folder(data) else [])
    if listed is None:
        cases, channels = _discover(data, patterns)
        if len(channels) == 1:
            _warn_of_shared_grids(cases)
        write_manifest(manifest, cases, cases[0].channels)
        logger.info("Wrote %s.", manifest)
    else:
        dataset = read_cases(listed)
        cases = list(dataset.cases)
        channels = tuple(name for name in dataset.channels if name != FAT_FRACTION)
        if not channels:
            raise DataError(f"{listed} has no column of image paths.")
        logger.info("Using the cases of %s.", listed)
    write_config(
        output, new_config(output, listed or manifest, default_output(output), channels=channels)
    )
    _describe(cases, channels, output)
    return output


def _patterns(images: Mapping[str, str], labels: str | None) -> dict[str, str]:
    patterns = {comparable(name): pattern for name, pattern in images.items()}
    if len(patterns) < len(images) or set(patterns) & {"", "label", *RESERVED_COLUMNS}:
        raise ConfigError(
            f"each channel needs a name of its own, other than {', '.join(RESERVED_COLUMNS)}."
        )
    return patterns | ({LABELS: labels} if labels else {})


def _existing_list(data: Path, to_replace: Path | None) -> Path | None:
    """The manifest or described folder that `data` is, or holds."""
    if not is_folder(data) or os.path.lexists(data / DESCRIPTION):
        return data
    own = data / MANIFEST_FILE
    replaced = to_replace is not None and to_replace.resolve() == own.resolve()
    return own if os.path.lexists(own) and not replaced else None


def _discover(folder: Path, patterns: Mapping[str, str]) -> tuple[list[Case], tuple[str, ...]]:
    """The cases with a column for each kind of image found, and the channels to train on."""
    found = _find(folder, patterns)
    columns = _columns(found, patterns)
    channels = [role for role in columns if role != FAT_FRACTION]
    if (pair := fat_water(channels)) and not set(patterns) - {LABELS}:
        channels = [channels[index] for index in pair]
    if not channels:
        raise DataError(f"cannot tell which images under {folder} are scans. {_USE_PATTERNS}")
    cases, incomplete = [], []
    for name, files in sorted(_by_case(found, folder).items()):
        if missing := [channel for channel in channels if channel not in files]:
            incomplete.append(f"{name} (no {', '.join(missing)})")
            continue
        paths = {role: file.path for role, file in files.items()}
        images = tuple(paths.get(column, NO_FILE) for column in columns)
        cases.append(Case(name, images, columns, paths.get(LABELS), files[channels[0]].split))
    if not cases:
        raise DataError(
            f"no case under {folder} has all of {', '.join(channels)}: {some_of(incomplete)}. "
            f"{_USE_PATTERNS}"
        )
    if any(file.role == LABELS for file in found) and not any(case.labels for case in cases):
        raise DataError(
            f"cannot tell which scans under {folder} the labels belong to: {some_of(incomplete)}. "
            f"{_USE_PATTERNS}"
        )
    if incomplete:
        logger.warning("Left out, as they lack an image: %s.", some_of(incomplete))
    return cases, tuple(channels)


def _warn_of_shared_grids(cases: Sequence[Case]) -> None:
    """Two scans seldom lie on the same grid; the channels of one always do."""
    grids: defaultdict[object, list[str]] = defaultdict(list)
    for case in cases:
        with suppress(DataError):  # `check` lists those
            grid = read_geometry(case.images[0])
            grids[grid.shape, (grid.affine.round(2) + 0).tobytes()].append(case.name)
    if shared := [" and ".join(names[:4]) for names in grids.values() if len(names) > 1]:
        logger.warning(
            "Made separate cases of files on one grid: %s. Are they channels of one scan? %s",
            *(some_of(shared, 3), _USE_PATTERNS),
        )


def _find(folder: Path, patterns: Mapping[str, str]) -> list[Found]:
    """Patterns first. The usual names fill in the channels, or the labels, if these have none."""
    images = list(list_images(folder))
    if not images:
        raise DataError(
            f"{folder} holds no NIfTI, Analyze, NRRD or MetaImage file, and no folder of DICOM."
        )
    found = match_patterns(images, folder, patterns)
    matched = {file.path for file in found}
    given = {role == LABELS for role in patterns}
    usual = recognise([path for path in images if path not in matched], folder)
    found += [file for file in usual if (file.role == LABELS) not in given]
    if unused := sorted(set(images) - {file.path for file in found}):
        logger.warning(
            "Not used, as their names do not say what they are: %s. %s",
            _listed(unused, folder),
            _USE_PATTERNS,
        )
    return found


def _columns(found: Sequence[Found], patterns: Mapping[str, str]) -> tuple[str, ...]:
    roles = {file.role for file in found} - {LABELS}
    order = [*patterns, "fat", "water", *sorted(roles)]
    return tuple(role for role in dict.fromkeys(order) if role in roles)


def _by_case(found: Sequence[Found], folder: Path) -> dict[str, dict[str, Found]]:
    cases: defaultdict[str, dict[str, Found]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for file in found:
        name = spellings.setdefault(comparable(file.case), file.case)
        if fault := name_fault(name):
            raise DataError(f"{file.path}: the case name {name!r} {fault}. Rename it.")
        other = cases[name].setdefault(file.role, file)
        if other is not file:
            raise DataError(
                f"cannot tell which file under {folder} is the {file.role} of case {name}: "
                f"{_listed([other.path, file.path], folder)}. {_USE_PATTERNS}"
            )
    return cases


def _listed(paths: Iterable[Path], folder: Path) -> str:
    return some_of([str(path.relative_to(folder)) for path in paths])


def _describe(cases: Sequence[Case], channels: Sequence[str], config: Path) -> None:
    labelled = sum(case.labels is not None for case in cases)
    logger.info(
        "Wrote %s. Cases: %d, of which %d with labels. Channels: %s.",
        *(config, len(cases), labelled, ", ".join(channels)),
    )
    if not labelled:
        logger.warning(
            "No labels were found, and training needs some. Name them with --labels PATTERN."
        )
