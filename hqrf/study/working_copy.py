"""A case's mask file, which people may edit, and the revision that it holds.

A new revision is saved in the history before the file is replaced. If a job dies in between, the
file still holds the earlier revision, which then counts as restored. Nothing is lost.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from shlex import quote
from typing import Final, Literal, Self

from msgspec import structs

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.geometry import Geometry
from hqrf.io.atomic import Staging, remove
from hqrf.io.event_log import Conflict
from hqrf.io.guards import keep_copy, set_aside
from hqrf.io.images.digests import DIGEST_LENGTH
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import LabelMap
from hqrf.study.events import Revision
from hqrf.study.history import History
from hqrf.study.run import mask_path
from hqrf.study.take_in import take_in

Source = Literal["model", "edited", "finished", "other", "labels"]
"""The column ``source``: a revision's author, or ``labels`` that stand in place of the mask."""

SOURCES: Mapping[str, Source] = {
    "model": "model",
    "person": "edited",
    "finish": "finished",
    "other": "other",
}
CORRECTED: Final = ("edited", "finished")
"""The sources of the masks that a person is known to have drawn in."""


@dataclass(frozen=True)
class WorkingCopy:
    """A case's history, and its mask files: their `hashes`, and the revision that each `holds`.

    There is usually one file. An editor may have saved another beside it, in another format.
    """

    history: History
    hashes: Mapping[Path, str] = field(default_factory=dict)
    holds: Mapping[Path, Revision] = field(default_factory=dict)
    unreadable: Mapping[Path, str] = field(default_factory=dict)
    """The cause for each file that cannot be read."""

    @classmethod
    def of(
        cls, history: History, hashes: Mapping[Path, str], scan_grid: Callable[[], Geometry | None]
    ) -> Self:
        """Find the revision of each file. A file that matches none is added as a new revision."""
        holds, unreadable = {}, {}
        for path, own in reversed(list(hashes.items())):
            if known := next((one for one in history.revisions if one.file_hash == own), None):
                holds[path] = [one for one in history.revisions if one.digest == known.digest][-1]
                continue
            try:
                history, holds[path] = take_in(history, path, own, scan_grid())
            except InputError as error:
                unreadable[path] = str(error)
        copy = cls(history, hashes, holds, unreadable)
        if copy.is_readable and history.revisions[-1] not in holds.values():
            note = f"{copy.path.name} holds revision {copy.revision.number} again"
            history = history.with_revision(repeated(copy.revision, note))
            return cls(history, hashes, holds | {copy.path: history.revisions[-1]})
        return copy

    @property
    def path(self) -> Path:
        """The file to read: the newest that is not a model's, or else the model's."""
        if not self.is_readable:
            path = mask_path(self.history.folder, self.history.case)
            cause = next(iter(self.unreadable.values()), f"{path} is missing.")
            advice = "" if self.hashes else "Predict this case, or leave it out with --split."
            raise InputError(f"{cause} {self.how_to_restore or advice}".strip())
        rank = {path: (one.author != "model", one.number) for path, one in self.holds.items()}
        return max(self.hashes, key=lambda path: rank[path])

    @property
    def how_to_restore(self) -> str:
        """Advice on restoring a missing or damaged mask; empty unless it was a correction."""
        history = self.history
        if not (history.revisions and SOURCES[history.revisions[-1].author] in CORRECTED):
            return ""
        return (
            f"To get your last correction back, run: hqrf history {quote(str(history.folder))} "
            f"--case {quote(history.case)} --restore {len(history.revisions)}"
        )

    @property
    def revision(self) -> Revision:
        return self.holds[self.path]

    @property
    def source(self) -> Source:
        return SOURCES[self.revision.author]

    @property
    def origin(self) -> Revision | None:
        """The revision that records the mask's scan, classes and model; `None` without a mask."""
        return self.history.origin(self.revision) if self.is_readable else None

    @property
    def is_readable(self) -> bool:
        return bool(self.hashes) and self.holds.keys() == self.hashes.keys()

    @property
    def is_the_models(self) -> bool:
        return self.is_readable and self.revision.author == "model"

    @property
    def may_hide_edits(self) -> bool:
        """Whether it is the model's mask but has no recorded hash, so that edits would not show."""
        return self.is_the_models and not self.revision.file_hash

    @property
    def rivals(self) -> list[Path]:
        """The other files, if they hold work that the case's mask may lack."""
        current = self.revision
        absorbed = list(self.history.lineage(current)) if current.author == "finish" else [current]
        by_hand = ((p, one) for p, one in self.holds.items() if one.author in ("person", "other"))
        return sorted(path for path, revision in by_hand if revision not in absorbed)

    def has_digest(self, digest: str) -> bool:
        return digest in digests_of(self.revision)

    def check_unchanged(self) -> None:
        """Refuse to go on if an editor or another job has saved the mask since it was read."""
        path = mask_path(self.history.folder, self.history.case)
        if hash_files([path, *self.hashes]) != self.hashes:
            raise Conflict(f"{path} was saved while hqrf worked on it. Run this again.")

    def with_history(self, history: History) -> Self:
        return replace(self, history=history)

    def save(self, revision: Revision, mask: LabelMap) -> Self:
        """Add a revision and write it as the case's mask. Returns the new working copy."""
        path = mask_path(self.history.folder, self.history.case)
        with Staging() as staging:
            write_volume(path, mask.values, mask.geometry, staging.writing)
            self.check_unchanged()
            history = self.record(revision, mask, staging, path)
            self.publish(staging, path)
        saved = history.revisions[-1]
        return type(self)(history, {path: saved.file_hash}, {path: saved})

    def restore(self, number: int) -> Self:
        """Make the revision of this number the case's mask again, as a new revision."""
        history = self.history
        if not 1 <= number <= len(history.revisions):
            raise ConfigError(
                f"there is no revision {number}: {history.case} has 1 to {len(history.revisions)}."
            )
        earlier = history.revisions[number - 1]
        if not history.has_mask(earlier.digest):
            raise InputError(f"the voxels of revision {number} were not kept. Choose another.")
        return self.save(repeated(earlier, f"restores {number}"), history.read_mask(earlier.digest))

    def without_mask(self) -> Self:
        """Remove the case's mask. Its history keeps the voxels."""
        history = self.history.save()
        self.check_unchanged()
        for path in self.hashes:
            remove([path]) if self._is_hqrfs(path) else set_aside(path, history.folder)
        return type(self)(history)

    def _is_hqrfs(self, path: Path) -> bool:
        """Whether hqrf wrote a file, so that its history holds all that is in it."""
        own = (one for one in self.history.revisions if one.author == "model" or one.evidence)
        return self.hashes[path] in (one.file_hash for one in own)

    def record(self, revision: Revision, mask: LabelMap, staging: Staging, path: Path) -> History:
        """Save a revision whose file `path` is staged. `publish` then puts that file in place."""
        revision = structs.replace(revision, file_hash=file_hash(staging.hidden[path]))
        history = self.history
        # Predicting again, or running a job again that died, may give the last revision once more.
        last = [structs.replace(one, number=0, structures=None) for one in history.revisions[-1:]]
        if last != [revision] or not history.has_mask(revision.digest):
            history = history.with_revision(revision, mask)
        return history.save()

    def publish(self, staging: Staging, path: Path) -> bool:
        """Make the staged file the case's only mask. The case has a mask at every moment.

        Files that hqrf did not write are kept in ``replaced``. Returns whether there were any.
        """
        if is_foreign := path in self.hashes and not self._is_hqrfs(path):
            keep_copy(path)
        self.check_unchanged()
        staging.publish(path)
        for other in (others := self.hashes.keys() - {path}):
            for file in [other] if other.is_dir() else image_files(other):
                if file.is_relative_to(self.history.folder):
                    set_aside(file, self.history.folder)
        return is_foreign or bool(others)


def hash_files(paths: Sequence[Path]) -> dict[Path, str]:
    """The hashes of those files that are there and not empty."""
    return {path: file_hash(path) for path in dict.fromkeys(paths) if not is_missing_or_empty(path)}


def is_missing_or_empty(path: Path) -> bool:
    return not os.path.lexists(path) or (path.is_file() and path.stat().st_size == 0)


def repeated(revision: Revision, note: str) -> Revision:
    """A child with the same voxels, whose scan and prediction are found through its parent."""
    return structs.replace(revision, parent=revision.number, note=note, scan=None, prediction=None)


def digests_of(revision: Revision) -> list[str]:
    """The digests that may refer to a revision: that of its voxels, and its file's short hash."""
    return [revision.digest, *filter(None, [revision.file_hash[:DIGEST_LENGTH]])]
