"""From a folder of scans to a manifest and a config."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import FAT_FRACTION, find_channels
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import inform, warn
from hqrf.core.words import comparable, some_of
from hqrf.importing.bids_cases import named_classes
from hqrf.importing.file_roles import LABELS
from hqrf.importing.gathering import find_cases, find_labels
from hqrf.importing.imports import is_import_folder
from hqrf.io.guards import protect_inputs
from hqrf.io.images.formats import is_folder
from hqrf.io.text import path_text
from hqrf.study.adopted import read_adoptions
from hqrf.study.cohorts import editing
from hqrf.study.cohorts.cases import is_manifest, read_cases
from hqrf.study.cohorts.manifest import (
    ALL_CHANNELS_COLUMN,
    MANIFEST_FILE,
    RESERVED_COLUMNS,
    has_subjects,
    write_manifest,
)
from hqrf.study.cohorts.nnunet import DESCRIPTION
from hqrf.study.config.config_file import default_output, new_config, read_config, write_config


def init(
    data: str | Path,
    output: str | Path = "config.yaml",
    *,
    images: Mapping[str, str] | None = None,
    labels: str | None = None,
    overwrite: bool = False,
    update: bool = False,
) -> Path:
    """Write the config `output` for `data`, and beside it a ``cases.csv`` if `data` needs one.

    `data` is a folder of scans, a manifest, or an nnU-Net or Decathlon folder. Where its files
    have unusual names, `images` (by channel) and `labels` give patterns: paths below `data` in
    which ``{case}`` stands for the case's name and ``*`` for anything. Returns the config's path.

    With `update`, an existing config is kept, and its manifest gains the new scans and labels.
    """
    data, output = Path(data).absolute(), Path(output).absolute()
    manifest = output.with_name(MANIFEST_FILE)
    patterns = _patterns(images or {}, labels)
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise ConfigError(f"the config's name must end in .yaml; {output.name} does not.")
    if update and overwrite:
        raise ConfigError("--update keeps your edits and --overwrite does not. Give one of them.")
    if update and is_folder(data) and os.path.lexists(manifest) and not os.path.lexists(output):
        init(manifest, output)
    if update and not os.path.lexists(output) and os.path.lexists(own := data / output.name):
        raise ConfigError(f"there is no {output} to update. Did you mean '-o {own}'?")
    if update and os.path.lexists(output):
        _update(data, output, patterns)
        return output
    is_imported = _is_imported(data, data / MANIFEST_FILE, patterns)
    is_listed = is_imported or not patterns
    to_replace = manifest if overwrite and not is_imported else None
    listed = _existing_list(data, to_replace) if is_listed else None
    for path in [output] if listed else [output, manifest]:
        if os.path.lexists(path) and not overwrite:
            raise ConfigError(f"{path} exists. Give --update or --overwrite, or another -o.")
    protect_inputs([output], [data] if not is_folder(data) else [])
    if listed is None:
        cases, channels = find_cases(data, patterns)
        classes = _bids_classes(cases)
        write_manifest(manifest, cases, cases[0].channels)
        editing.record_written(manifest, _cells_by_case(cases, manifest))
        editing.record_patterns(manifest, data, patterns)
        inform(f"Wrote {manifest}.")
    else:
        if is_imported:
            _add_labels(data, listed, editing.recorded_patterns(listed, data) | patterns)
        dataset = read_cases(listed)
        cases = list(dataset.cases)
        classes = _bids_classes(cases)
        channels = tuple(name for name in dataset.channels if name != FAT_FRACTION)
        if not channels:
            raise InputError(f"{listed} has no column of image paths. Add one for each channel.")
        inform(f"Using the cases of {listed}.")
    keys = {"channels": channels, "classes": classes or None}
    write_config(output, new_config(output, listed or manifest, default_output(output), **keys))
    _log_summary(f"Wrote {output}", cases, channels)
    return output


def _bids_classes(cases: Sequence[Case]) -> dict[int, str]:
    return named_classes(case.labels for case in cases if case.labels)


def _patterns(images: Mapping[str, str], labels: str | None) -> dict[str, str]:
    patterns = {comparable(name): pattern for name, pattern in images.items()}
    if len(patterns) < len(images) or set(patterns) & {"", "label", *RESERVED_COLUMNS}:
        raise ConfigError(
            f"each channel needs a name of its own, other than {', '.join(RESERVED_COLUMNS)}."
        )
    return patterns | ({LABELS: labels} if labels else {})


def _existing_list(data: Path, to_replace: Path | None) -> Path | None:
    """The manifest, nnU-Net folder or Decathlon folder that `data` is or holds, if any."""
    if not is_folder(data) or os.path.lexists(data / DESCRIPTION):
        return data
    own = data / MANIFEST_FILE
    replaced = to_replace is not None and to_replace.resolve() == own.resolve()
    return own if os.path.lexists(own) and not replaced else None


def _update(data: Path, config: Path, patterns: Mapping[str, str]) -> None:
    settings = read_config(config)
    if not is_manifest(manifest := settings.data):
        raise ConfigError(f"{manifest} is not a manifest, so it needs no update.")
    if not is_folder(data):
        raise ConfigError(f"--update looks for scans in a folder, but {data} is not one.")
    listed = read_cases(manifest, settings.channels)
    patterns = {**editing.recorded_patterns(manifest, data), **patterns}
    if _is_imported(data, manifest, patterns):
        merge = _add_labels(data, manifest, patterns)
    else:
        cases, _ = find_cases(data, patterns)
        is_one_file = ALL_CHANNELS_COLUMN in cases[0].channels and len(listed.cases[0].images) == 1
        if None in find_channels(listed.channels, cases[0].channels) and not is_one_file:
            raise ConfigError(
                f"{manifest} has {', '.join(listed.channels)}, but under {data} there is "
                f"{', '.join(cases[0].channels)}. Give the patterns that made the manifest."
            )
        merge = editing.merge_rows(manifest, _cells_by_case(cases, manifest))
        editing.record_patterns(manifest, data, patterns)
        _warn_of_unused_labels(manifest, {c.name: c.labels for c in cases if c.labels})
    for verb, names in {"Added": merge.added, "Added new files of": merge.changed}.items():
        if names:
            inform(f"{verb} {some_of(names)}.")
    if merge.conflicts:
        warn(
            f"Other files were found for {some_of(merge.conflicts)}, but what {manifest} says is "
            "kept."
        )
    if merge.name_clashes:
        warn(
            f"Left out {some_of(merge.name_clashes)} under {data}: in {manifest}, other scans have "
            "these names. Add them by hand, under new ones."
        )
    if merge.removed:
        warn(
            f"Left out {some_of(merge.removed)}, as their rows were removed from {manifest}. If "
            "that was not meant, add them by hand."
        )
    merged = read_cases(manifest, settings.channels).cases
    if merge.changed and not settings.classes and (classes := _bids_classes(merged)):
        inform(f"To name the classes as dseg.tsv does, set 'classes: {classes}'.")
    summary = "Updated" if merge.added or merge.changed else "Found nothing new for"
    _log_summary(f"{summary} {manifest}", merged, listed.channels)


def _is_imported(data: Path, manifest: Path, patterns: Mapping[str, str]) -> bool:
    """Whether `import` wrote this manifest for `data`, so that only labels can be missing."""
    is_its_own = manifest.resolve() == (data / MANIFEST_FILE).resolve()
    return is_its_own and is_import_folder(data) and not set(patterns) - {LABELS}


def _add_labels(data: Path, manifest: Path, patterns: Mapping[str, str]) -> editing.MergeResult:
    found = find_labels(data, patterns, read_cases(manifest).cases)
    merge = editing.merge_rows(
        manifest, {c: {LABELS: path_text(path, data)} for c, path in found.items()}
    )
    editing.record_patterns(manifest, data, patterns)
    _warn_of_unused_labels(manifest, found)
    return merge


def _warn_of_unused_labels(manifest: Path, found: Mapping[str, Path]) -> None:
    """Warn of label files that the manifest does not list.

    A cell that the user emptied stays empty, but it may have been emptied by mistake, as when an
    older manifest is saved over a newer one.
    """
    cases = read_cases(manifest, ()).cases
    used, adopted = {case.labels.resolve() for case in cases if case.labels}, read_adoptions(cases)
    if unused := [
        p for case, p in found.items() if p.resolve() not in used and case not in adopted
    ]:
        warn(
            "These label files are not used: "
            f"{some_of([path_text(path, manifest.parent) for path in unused], 50)}. To use one, "
            f"name it in the column 'labels' of {manifest}."
        )


def _cells_by_case(cases: Sequence[Case], manifest: Path) -> editing.CellsByCase:
    with_subjects = has_subjects(cases)

    def cells(case: Case) -> dict[str, str]:
        files = {**dict(zip(case.channels, case.images, strict=True)), LABELS: case.labels}
        given = {name: file for name, file in files.items() if file and file != NO_FILE}
        paths = {name: path_text(file, manifest.parent) for name, file in given.items()}
        others = {"split": case.split, "subject": case.subject if with_subjects else None}
        others |= case.extra
        return paths | {name: text for name, text in others.items() if text}

    return {case.name: cells(case) for case in cases}


def _log_summary(summary: str, cases: Sequence[Case], channels: Sequence[str]) -> None:
    labelled = sum(case.labels is not None for case in cases)
    inform(
        f"{summary}. Cases: {len(cases)}, of which {labelled} with labels. Channels: "
        f"{', '.join(channels)}."
    )
    if not labelled:
        inform(
            "No labels were found. Draw some with 'hqrf open' and the config or, if you have "
            "label files, run this again with --labels PATTERN."
        )
