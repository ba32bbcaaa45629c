"""Filling a folder of masks, in a way that survives bad cases and interruptions."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal

from hqrf.core.batch import Failure, attempt, each_case
from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import Result, warn
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging, remove
from hqrf.io.event_log import until_no_conflict
from hqrf.io.images.hashing import file_hash
from hqrf.methods.model import Model
from hqrf.predicting.outputs import FailureList, Outputs
from hqrf.predicting.recording import clear_extra_images, publish_case, record_path, segment_case
from hqrf.predicting.segment import stage_segmentation
from hqrf.predicting.segmenter import ModelFile
from hqrf.predicting.sources import ChannelSources
from hqrf.study.cases import memory_per_case
from hqrf.study.events import Prediction, ScanRecord
from hqrf.study.folder import MaskFolder
from hqrf.study.label_tables import write_label_tables
from hqrf.study.renamed_classes import RenamedClasses
from hqrf.study.run import Run, mask_path, write_run
from hqrf.study.scans import fingerprint, has_changed, has_same_voxels, scan_hashes
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Predictions(Result):
    """The mask files, quality flags and causes of failure, each by case.

    Two kinds of case were not predicted: `skipped` names those whose masks were up to date, and
    `kept` those whose masks are edited or not hqrf's, and so may be a person's work.
    """

    masks: Mapping[str, Path]
    flags: Mapping[str, tuple[Flag, ...]]
    failures: Mapping[str, str] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Outcome:
    kind: Literal["written", "up to date", "by hand"]
    mask: Path
    flags: tuple[Flag, ...] = ()
    set_files_aside: bool = False


def describe_folder(folder: MaskFolder, run: Run, cases: Sequence[Case]) -> None:
    """Write ``run.json`` and the label tables for the masks that are about to be made."""
    if folder.old.relies_on_run():
        folder.working_copies([*cases, *folder.unlisted(cases)])
    renamed = RenamedClasses.read(folder.path)
    now, before = (
        Classes.from_names(renamed.apply(one.class_names), one.ignore)
        for one in (run, folder.run or run)
    )
    write_label_tables(folder.path, now, before if folder.run else None)
    write_run(folder.path, run)


@dataclass(frozen=True)
class Batch:
    """Brings a folder's masks up to date with the model that `model_key` identifies."""

    folder: MaskFolder
    failures: FailureList
    model_key: str
    refine: str | None = None
    probabilities: bool = False
    overwrite: bool = False
    sources: ChannelSources = field(default_factory=ChannelSources)
    listed: Sequence[Case] = ()
    """All the manifest's cases, from which the subjects of the training scans are found."""

    def is_up_to_date(self, case: Case) -> bool:
        """Whether the case has this model's own mask."""
        outcome = self._reason_to_leave(case, self.folder.working_copy(case))
        return outcome is not None and outcome.kind == "up to date"

    def run(self, model: Model | ModelFile, cases: Sequence[Case]) -> Predictions:
        task = partial(self._update, model)
        outcomes, failures = each_case(task, cases, "predict", memory_per_case(cases))
        for name, cause in failures.items():
            self.failures.add(name, cause)
        skipped = tuple(name for name, one in outcomes.items() if one.kind == "up to date")
        kept = tuple(name for name, one in outcomes.items() if one.kind == "by hand")
        if kept:
            warn(
                f"Kept the masks of {some_of(kept, 50)}, which are edited, finished or not hqrf's. "
                "--overwrite would set them aside and predict again."
            )
        if moved := [name for name, outcome in outcomes.items() if outcome.set_files_aside]:
            warn(f"The earlier files of {some_of(moved)} are in {self.folder.path}/replaced.")
        masks = {name: outcome.mask for name, outcome in outcomes.items()}
        flags = {name: outcome.flags for name, outcome in outcomes.items()}
        return Predictions(masks, flags, failures, skipped, kept)

    def _update(self, model: Model | ModelFile, case: Case) -> _Outcome | Failure:
        def work() -> _Outcome:
            return self._reason_to_leave(case, self.folder.working_copy(case)) or self._predict(
                model, case
            )

        if not isinstance(outcome := attempt(work), Failure):
            self.failures.discard(case.name)
            return outcome
        if self._remove_if_stale(case):
            return Failure(f"{outcome.cause} The mask of its earlier scan is removed.")
        if os.path.lexists(mask_path(self.folder.path, case.name)):
            return Failure(f"{outcome.cause} Its earlier mask is kept.")
        return outcome

    def _reason_to_leave(self, case: Case, copy: WorkingCopy) -> _Outcome | None:
        """The outcome if the mask is kept, being edited or up to date; else `None`."""
        if self.overwrite or not copy.hashes:
            return None
        if not copy.is_the_models:
            return _Outcome("by hand", copy.path if copy.is_readable else next(iter(copy.hashes)))
        if (origin := copy.origin) and origin.scan and origin.prediction:
            is_renamed = copy.history.case != case.name
            if not is_renamed and self._is_current(case, origin.scan, origin.prediction):
                return _Outcome("up to date", copy.path, origin.prediction.flags)
        return None

    def _is_current(self, case: Case, scan: ScanRecord, prediction: Prediction) -> bool:
        """Whether a prediction is of this model and scan, and its extra images are as written."""
        outputs = Outputs.in_folder(self.folder.path, case.name).by_kind(self.probabilities)
        hashes = scan_hashes(case)
        if hashes != scan.hashes and has_same_voxels(scan, case):  # it was only saved again
            hashes = scan.hashes
        key = fingerprint(case, hashes, self.model_key, self.refine, self.sources.description)
        return prediction.fingerprint == key and all(
            path.is_file() and prediction.files.get(kind) == file_hash(path)
            for kind, path in outputs.items()
            if kind != "mask"
        )

    def _predict(self, model: Model | ModelFile, case: Case) -> _Outcome:
        """Segment the scan. No file is replaced before all the new ones are written."""
        model = model.read() if isinstance(model, ModelFile) else model
        visits = [one for one in self.listed if one.subject == case.subject]
        found, revision = segment_case(
            model, self.model_key, self.refine, case, self.sources, visits
        )
        outputs = Outputs.in_folder(self.folder.path, case.name)

        def publish() -> _Outcome:
            with Staging() as staging:
                stage_segmentation(found, outputs, self.probabilities, staging)
                copy = self.folder.under_own_name(case)
                if (now := self._reason_to_leave(case, copy)) and now.kind == "by hand":
                    return now  # a correction was saved while the scan was being segmented
                if not copy.hashes and copy.how_to_restore:
                    warn(f"case {case.name}: its mask was missing. {copy.how_to_restore}")
                is_any_moved = publish_case(copy, case, revision, found, staging, outputs)
            return _Outcome("written", outputs.mask, found.flags, is_any_moved)

        return until_no_conflict(publish)

    def _remove_if_stale(self, case: Case) -> bool:
        """Remove a failed case's files, but only if they are hqrf's own and of another scan."""
        outputs = Outputs.in_folder(self.folder.path, case.name)
        with suppress(InputError):  # the scan's files may be away for now
            copy = self.folder.working_copy(case)
            is_own = copy.is_the_models and copy.hashes == {outputs.mask: copy.revision.file_hash}
            if is_own and copy.origin and copy.origin.scan and has_changed(copy.origin.scan, case):
                copy.history.save()
                clear_extra_images(copy.history, outputs)
                copy.check_unchanged()
                remove([outputs.mask, record_path(copy.history)])
                return True
        return False
