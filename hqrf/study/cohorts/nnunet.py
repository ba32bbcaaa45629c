"""Folders that a ``dataset.json`` describes: nnU-Net v2 and the Medical Segmentation Decathlon."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hqrf.core.case import NO_FILE, Case, DataSet, Fold, case_name_problem
from hqrf.core.channels import find_channels
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.limits import MAX_CHANNELS
from hqrf.core.notices import warn
from hqrf.core.words import comparable, tidy
from hqrf.io.images.formats import image_stem, image_suffix, visible_entries
from hqrf.io.tables import read_json
from hqrf.io.text import locate

DESCRIPTION = "dataset.json"
FOLDS_FILE = "splits_final.json"
_CHANNEL_FILE = re.compile(r"(.+)_(\d{4})")
_INTEGER = re.compile(r"-?\d{1,10}(\.0*)?")


def read_dataset_json(path: Path, channels: Sequence[str] | None) -> DataSet:
    """The cases that the ``dataset.json`` at `path` describes. See `read_cases` for `channels`."""
    content = read_json(path)
    if not isinstance(content, dict):
        raise InputError(f"{path} does not describe a data set: expected an object with keys.")
    content = {comparable(key): value for key, value in content.items()}
    available = _channel_names(content, path)
    wanted = available if channels is None else tuple(channels)
    indices = _channel_indices(wanted, available, path)
    stored = tuple(
        wanted[indices.index(i)] if i in indices else name for i, name in enumerate(available)
    )
    cases: dict[str, Case] = {}
    for entry in _entries(content, path, len(available)):
        if problem := case_name_problem(entry.name):
            raise InputError(f"{path}: the case name {entry.name!r} {problem}.")
        if comparable(entry.name) in cases:
            raise InputError(f"{path}: the case {entry.name} is repeated.")
        is_one_file = len(entry.images) < len(available) and bool(wanted)
        cases[comparable(entry.name)] = replace(
            entry,
            images=entry.images if is_one_file else tuple(entry.images[index] for index in indices),
            channels=wanted,
            stored_channels=stored if is_one_file and stored != wanted else (),
        )
    if not cases:
        raise InputError(f"{path.parent} has no cases: expected images in imagesTr or imagesTs.")
    classes, ignore = _classes(content.get("labels"), path)
    return DataSet(path.parent, tuple(cases.values()), wanted, classes, ignore, _folds(path.parent))


def _integer(value: Any) -> int | None:
    text = str(value).strip()
    return int(float(text)) if _INTEGER.fullmatch(text) else None


def _channel_names(content: dict[str, Any], path: Path) -> tuple[str, ...]:
    listed = content.get("channel_names", content.get("modality"))
    numbered = {_integer(k): name for k, name in listed.items()} if isinstance(listed, dict) else {}
    names = [numbered.get(index) for index in range(len(numbered))]
    if not names or not all(isinstance(name, str) and tidy(name) for name in names):
        raise InputError(
            f"{path} must name its channels, numbered from 0, as in "
            '"channel_names": {"0": "fat", "1": "water"}.'
        )
    if len(names) > MAX_CHANNELS:
        raise InputError(f"{path} names {len(names)} channels; the limit is {MAX_CHANNELS}.")
    # nnU-Net lets a name stand for a normalisation, so several channels may be called "zscore".
    texts = [tidy(str(name)) for name in names]
    folded = [comparable(text) for text in texts]
    return tuple(f"{t}_{i}" if folded.count(comparable(t)) > 1 else t for i, t in enumerate(texts))


def _channel_indices(channels: Sequence[str], available: tuple[str, ...], path: Path) -> list[int]:
    found = find_channels(channels, available)
    if None in found:
        missing = channels[found.index(None)]
        raise ConfigError(
            f"{path} has no channel '{missing}'; its channels are {', '.join(available)}."
        )
    return [index for index in found if index is not None]


def _entries(content: dict[str, Any], path: Path, n_channels: int) -> list[Case]:
    """Cases with a file for each of the data set's channels, or one file for all."""
    folder = path.parent
    if "dataset" in content:
        return _listed_entries(content["dataset"], path, n_channels)
    if "channel_names" not in content and "training" in content:
        return _decathlon_entries(content, path, n_channels)
    return [
        *_nnunet_entries(folder / "imagesTr", folder / "labelsTr", "train", n_channels),
        *_nnunet_entries(folder / "imagesTs", folder / "labelsTs", "test", n_channels),
    ]


def _images_in(folder: Path) -> dict[str, Path]:
    paths = visible_entries(folder) if folder.is_dir() else []
    return {image_stem(path.name): path for path in paths if image_suffix(path.name)}


def _nnunet_entries(images: Path, labels: Path, split: str, n_channels: int) -> list[Case]:
    """The cases of a folder of nnU-Net's ``CASE_0000`` files."""
    files: dict[str, dict[int, Path]] = {}
    for stem, path in _images_in(images).items():
        match = _CHANNEL_FILE.fullmatch(stem)
        if not match or int(match[2]) >= n_channels:
            raise InputError(
                f"{path} is not named CASE_0000 to CASE_{n_channels - 1:04}, as the channels in "
                f"{DESCRIPTION} require."
            )
        files.setdefault(match[1], {})[int(match[2])] = path
    masks, channels = _images_in(labels), range(n_channels)
    return [
        Case(name, tuple(paths.get(i, NO_FILE) for i in channels), (), masks.get(name), split)
        for name, paths in files.items()
    ]


def _listed_entries(listed: Any, path: Path, n_channels: int) -> list[Case]:
    """The cases under nnU-Net's optional key ``dataset``, which lists the files of each."""

    def entry(name: str, files: Any) -> Case:
        texts = (*files["images"], files["label"])
        *images, label = (locate(os.path.expandvars(text), path.parent) for text in texts)
        return Case(name, tuple(images), (), label, "train")

    with suppress(AttributeError, KeyError, TypeError):
        entries = [entry(name, files) for name, files in listed.items()]
        if all(len(entry.images) == n_channels for entry in entries):
            return entries
    raise InputError(f"{path}: 'dataset' must give each case a 'label' and {n_channels} 'images'.")


def _decathlon_entries(content: dict[str, Any], path: Path, n_channels: int) -> list[Case]:
    test_labels = _images_in(path.parent / "labelsTs")

    def entry(item: Any, split: str) -> Case:
        files = item if isinstance(item, dict) else {"image": item}
        image = locate(tidy(files["image"]), path.parent)
        name = image_stem(image.name)
        label = locate(tidy(files["label"]), path.parent) if files.get("label") else None
        # nnU-Net v1 kept this list, but split each image into channel files.
        parts = tuple(
            image.with_name(f"{name}_{index:04}{image.name[len(name) :]}")
            for index in range(n_channels)
        )
        is_split = not os.path.lexists(image) and os.path.lexists(parts[0])
        return Case(
            name, parts if is_split else (image,), (), label or test_labels.get(name), split
        )

    splits = {"training": "train", "validation": "val", "test": "test"}
    try:
        return [
            entry(item, split) for key, split in splits.items() for item in content.get(key) or ()
        ]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path}: 'training' must list objects with an 'image' and a 'label' path, "
            "and 'test' must list paths."
        ) from None


def _classes(labels: Any, path: Path) -> tuple[dict[int, str] | None, int | None]:
    """The names by label value, and the ignored value."""
    if not isinstance(labels, dict):
        raise InputError(f'{path} must name its classes, as in "labels": {{"liver": 1}}.')
    by_value = all(
        isinstance(name, str) and _integer(key) is not None for key, name in labels.items()
    )
    pairs = [(name, key) if by_value else (key, name) for key, name in labels.items()]
    names: dict[int, str] = {}
    ignore, regions = None, False
    for name, given in pairs:
        values = [_integer(value) for value in (given if isinstance(given, list) else [given])]
        if not values or values[0] is None or None in values:
            raise InputError(f"{path}: the label '{name}' must have a whole number as its value.")
        if comparable(name) == "ignore":
            ignore = values[0]
        elif len(values) > 1 or values[0] in names:
            regions = True
        elif values[0] != 0:
            names[values[0]] = tidy(name)
    if regions:
        warn(
            f"{path} defines regions that may overlap. Each label value becomes a class instead; "
            "name or merge them under 'classes' in the config."
        )
    return None if regions else names or None, ignore


def _folds(folder: Path) -> tuple[Fold, ...] | None:
    """The folds in the data set's folder, or where nnU-Net's preprocessing keeps them."""
    preprocessed = os.environ.get("nnUNet_preprocessed")  # noqa: SIM112 (nnU-Net's spelling)
    root = Path(preprocessed) if preprocessed else folder.parent.parent / "nnUNet_preprocessed"
    places = (place / FOLDS_FILE for place in (folder, root / folder.name))
    path = next(filter(os.path.exists, places), None)
    if path is None:
        return None
    folds = read_json(path)
    if not isinstance(folds, list) or not all(
        isinstance(one, dict) and isinstance(one.get(key), list)
        for one in folds
        for key in ("train", "val")
    ):
        raise InputError(f"{path} must list folds, each with the case names of 'train' and 'val'.")
    return tuple(Fold(*(tuple(map(str, one[key])) for key in ("train", "val"))) for one in folds)
