"""The files that `predict` writes for a case, and its list of failures."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.io.atomic import remove
from hqrf.io.guards import set_aside_if_foreign
from hqrf.io.images.formats import image_stem, is_folder, visible_entries
from hqrf.io.tables import read_json, write_csv, write_json
from hqrf.study.history import RECORDS_FOLDER
from hqrf.study.label_tables import ITK_SNAP_FILE, SLICER_FILE
from hqrf.study.run import RUN_FILE, find_masks, mask_path

FAILURES_FILE = "failures.csv"
_NOTES_FOLDER = Path(RECORDS_FOLDER, "failed")


@dataclass(frozen=True)
class Outputs:
    """Where the images of one prediction go."""

    mask: Path
    probabilities: Path
    uncertainty: Path

    @classmethod
    def in_folder(cls, folder: Path, case: str) -> Self:
        """The extra images go into subfolders, so that the folder's own images are all masks."""
        places = (folder, folder / "probabilities", folder / "uncertainty")
        return cls(*(mask_path(place, case) for place in places))

    @classmethod
    def beside(cls, mask: Path) -> Self:
        stem = image_stem(mask.name)
        ending = mask.name[len(stem) :]
        names = (f"{stem}_probabilities{ending}", f"{stem}_uncertainty{ending}")
        return cls(mask, *map(mask.with_name, names))

    def by_kind(self, with_probabilities: bool = True) -> dict[str, Path]:
        return dict(vars(self)) if with_probabilities else {"mask": self.mask}


def folder_outputs(folder: Path, cases: Collection[Case]) -> list[Path]:
    """The files that a batch may write, move or remove."""
    fixed = (RUN_FILE, FAILURES_FILE, ITK_SNAP_FILE, SLICER_FILE)
    images = (p for case in cases for p in Outputs.in_folder(folder, case.name).by_kind().values())
    found = find_masks(folder) if is_folder(folder) else {}
    others = (path for case in cases for path in found.get(case.name, ()))
    return [*(folder / name for name in fixed), *images, *others]


def has_failed(folder: Path, case: str) -> bool:
    """Whether the last attempt to predict a case into this folder failed."""
    return os.path.lexists(folder / _NOTES_FOLDER / f"{case}.json")


@dataclass(frozen=True)
class FailureList:
    """``failures.csv``, gathered from a note per case so that many jobs can share a folder."""

    folder: Path
    cases_path: Path

    @property
    def path(self) -> Path:
        return self.folder / FAILURES_FILE

    def add(self, case: str, cause: str) -> None:
        note = {"cases": self.cases_path, "error": cause}
        write_json(self._note_path(case), note, durable=False)

    def discard(self, case: str) -> None:
        remove([self._note_path(case)])

    def publish(self, listed: Collection[str]) -> None:
        """Bring the table up to date. The failures of cases no longer `listed` are dropped."""
        for case, (source, _) in self._notes().items():
            if source == str(self.cases_path) and case not in listed:
                self.discard(case)
        # Repeat until the notes stay the same, or this job could overwrite a newer table.
        published = None
        set_aside_if_foreign(self.path, "case,error\n")
        while published != (notes := self._notes()):
            if notes:
                rows = ((case, cause) for case, (_, cause) in notes.items())
                write_csv(self.path, ("case", "error"), rows)
            elif os.path.lexists(self.path):
                remove([self.path])
            published = notes

    def _note_path(self, case: str) -> Path:
        return self.folder / _NOTES_FOLDER / f"{case}.json"

    def _notes(self) -> dict[str, tuple[str, str]]:
        folder, notes = self.folder / _NOTES_FOLDER, {}
        for path in visible_entries(folder) if is_folder(folder) else ():
            with suppress(InputError, KeyError, TypeError):  # another job may just have removed it
                note = read_json(path)
                notes[path.stem] = (note["cases"], note["error"])
        return notes
