"""Guards for writing: refusing an output that is an input, and keeping replaced files."""

import itertools
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.limits import MAX_TABLE_BYTES
from hqrf.core.notices import warn
from hqrf.io.atomic import Staging, changing, writing
from hqrf.io.images.formats import image_files, image_suffix, is_folder
from hqrf.io.images.hashing import file_hash

REPLACED_FOLDER = "replaced"


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is an input (also through a link), or lies in an input folder."""
    targets = {identity(path): path for path in outputs}
    folders = {identity(path.parent): path for path in targets.values()}
    for path in filter(None, inputs) if targets else ():
        files = [path]
        with suppress(InputError):
            files = files if is_folder(path) else image_files(path)
        keys = list(map(identity, files))
        if output := next(filter(None, map(targets.get, keys)), None):
            raise ConfigError(f"{output} is an input, and would be overwritten. Write elsewhere.")
        if (output := folders.get(keys[0])) and is_folder(path):
            raise ConfigError(f"{output} would lie in {path}, which is an input. Write elsewhere.")


def identity(path: Path) -> object:
    """What identifies a file under any name: its inode or, if it is missing, its real path."""
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:  # some network drives report no inode numbers
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


def set_aside_if_foreign(path: Path, *markers: str) -> None:
    """Set a file aside unless it contains one of the `markers`, which show that hqrf wrote it."""
    if not os.path.isfile(path):  # noqa: PTH113 (false, not an error, if it cannot be reached)
        return
    with changing(path, "replace"), path.open("rb") as file:
        content = file.read(MAX_TABLE_BYTES)
    if content and not any(text.encode(errors="replace") in content for text in markers):
        warn(f"{path} is not as hqrf wrote it. It is now {set_aside(path)}.")


def replace_text(path: Path, text: str) -> None:
    """Write a file that users edit. An earlier one that differs is set aside."""
    with Staging() as staging:
        with staging.writing(path) as file:
            file.write(text.encode())
        publish_keeping_earlier(staging, path)


def publish_keeping_earlier(staging: Staging, path: Path) -> bool:
    """Publish a staged file. An earlier one that differs is set aside; returns whether one was."""
    differs = path.is_file() and file_hash(path) != file_hash(staging.hidden[path])
    if moved := differs and path.stat().st_size > 0:
        warn(f"The earlier {path.name} is now {set_aside(path)}.")
    staging.publish(path)
    return moved


def set_aside(path: Path, folder: Path | None = None) -> Path:
    """Move a file to an unused name in ``replaced``, under `folder` or else beside the file."""
    target = _free_name(path, folder or path.parent)
    with changing(path, "set aside"):
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.is_symlink():  # a relative link would lead nowhere from there
            target.symlink_to(path.resolve())
            path.unlink()
        else:
            path.rename(target)
    return target


def keep_copy(path: Path) -> None:
    """Copy a file to where `set_aside` would move it."""
    with changing(path, "copy"), writing(_free_name(path, path.parent)) as file:
        file.write(path.read_bytes())


def copy_image(source: Path, target: Path) -> None:
    """Copy a file, or a folder of one mask per structure. Files in the way are set aside."""
    files = {target / file.name: file for file in image_files(source)}
    files = files if is_folder(source) else {target: source}
    with Staging() as staging:
        for path, file in files.items():
            with changing(file, "copy"), staging.writing(path) as new:
                new.write(file.read_bytes())
        for path in set(image_files(target)) - files.keys():
            set_aside(path)
        for path in files:
            publish_keeping_earlier(staging, path)


def _free_name(path: Path, folder: Path) -> Path:
    first = folder / REPLACED_FOLDER / path.relative_to(folder)
    ending = image_suffix(path.name) or path.suffix
    stem = path.name[: len(path.name) - len(ending)]
    later = (first.with_name(f"{stem}.{number}{ending}") for number in itertools.count(2))
    return next(name for name in itertools.chain([first], later) if not os.path.lexists(name))
