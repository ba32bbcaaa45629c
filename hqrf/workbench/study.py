"""The study that the workbench has open. Its files are read again whenever they change."""

import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.io.atomic import make_folder
from hqrf.io.images.formats import is_folder
from hqrf.io.model_folder import MODEL_FILE
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.config.config_file import Config, read_config
from hqrf.study.folder import MaskFolder
from hqrf.study.history import HISTORY_FOLDER
from hqrf.study.run import RUN_FILE, Run, find_masks, read_run

Stamp = tuple[object, ...]
"""The sizes and times of some files, which show a change without reading them."""

_FEW_CASES = 5  # how many cases are read to find the classes, if the config names none


def stamp_of(paths: Iterable[Path | None]) -> Stamp:
    found: list[object] = []
    for path in filter(None, paths):
        with suppress(OSError):
            status = path.stat()
            found.append((path.name, status.st_size, status.st_mtime_ns, status.st_nlink))
    return tuple(found)


@dataclass(frozen=True)
class Files:
    """The config, the list of cases and the folder of masks, as they were at one moment."""

    config: Config
    folder: Path
    stamp: Stamp

    @cached_property
    def dataset(self) -> DataSet:
        return read_cases(self.config.data, self.config.channels)

    @cached_property
    def cases(self) -> dict[str, Case]:
        return {case.name: case for case in self.dataset.cases}

    @cached_property
    def run(self) -> Run | None:
        return read_run(self.folder)

    @property
    def model_file(self) -> Path:
        return self.config.output / MODEL_FILE

    @cached_property
    def classes(self) -> Classes:
        """The config's classes, or else those of the model, the labels or the masks."""
        if self.config.classes:
            return Classes.from_names(self.config.classes, self.config.ignore)
        labelled = [name for name, case in self.cases.items() if case.labels]
        masked = [name for name in find_masks(self.folder) if name in self.cases]
        names = labelled[:_FEW_CASES] + masked[:_FEW_CASES] or list(self.cases)[:1]
        return self._open(self.config, names).classes

    def list_masks(self) -> MaskFolder:
        """The folder with every case's mask files, as they are now."""
        found = MaskFolder.at(self.folder)
        return found if found.run else found.with_structure_folders(self.cases.values())

    def masks(self, names: Sequence[str]) -> Masks:
        """Open these cases, as the commands do. No other case is read."""
        return self._open(replace(self.config, classes=self.classes.mapping or None), names)

    def _open(self, config: Config, names: Sequence[str]) -> Masks:
        return open_masks(
            self.folder, config.data, None, config, only=names, may_be_empty=True, with_labels=True
        )

    def case(self, name: str) -> Case:
        if name not in self.cases:
            raise InputError(f"{self.config.data} no longer lists this case. Reload the page.")
        return self.cases[name]

    def case_stamp(self, case: Case, mask_files: Iterable[Path]) -> Stamp:
        """The stamp of a case's history, masks and labels."""
        return stamp_of([self.folder / HISTORY_FOLDER / case.name, *mask_files, case.labels])


class Study:
    """A config, and its folder of masks."""

    def __init__(self, config: Path, folder: Path | None = None) -> None:
        settings = read_config(config)
        self.folder = (folder or settings.path.parent / "masks").absolute()
        self._files, self._lock = Files(settings, self.folder, ()), threading.RLock()
        if self.files.cases and not is_folder(self.folder):
            make_folder(self.folder)

    @property
    def files(self) -> Files:
        with self._lock:
            config = self._files.config
            stamp = stamp_of([config.path, config.data, self.folder / RUN_FILE])
            if stamp != self._files.stamp:
                self._files = Files(read_config(config.path), self.folder, stamp)
            return self._files
