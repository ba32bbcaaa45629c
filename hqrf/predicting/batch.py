"""Filling a folder of masks, in a way that survives bad cases and interruptions."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import HqrfError, InputError, MachineError
from hqrf.core.flags import Flag
from hqrf.core.notices import Result, logger, warn
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging, remove
from hqrf.methods.model import Model
from hqrf.predicting.outputs import FailureList, Outputs
from hqrf.predicting.recording import publish_case, segment_case, unproven
from hqrf.predicting.segment import stage_segmentation
from hqrf.predicting.segmenter import ModelFile
from hqrf.predicting.sources import ChannelSources
from hqrf.study.adoptions import read_adoptions
from hqrf.study.case_records import (
    CaseRecord,
    confirm_case_record,
    detach_records,
    read_case_record,
    remove_case_record,
)
from hqrf.study.cases import memory_per_case
from hqrf.study.fingerprints import fingerprint, scan_hashes
from hqrf.study.label_tables import write_label_tables
from hqrf.study.provenance import find_provenance, is_missing_or_empty, record_proving
from hqrf.study.run import Run, find_masks, mask_path, read_run, write_run


@dataclass(frozen=True)
class Predictions(Result):
    """The mask files, quality flags and causes of failure, each by case.

    Two kinds of case were not predicted: `skipped` names those whose masks were up to date, and
    `kept` those whose masks are edited or have no record, and so may be a person's work.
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


def describe_folder(folder: Path, run: Run) -> None:
    """Write ``run.json`` and the label tables for the masks that are about to be made."""
    previous = read_run(folder)
    if previous and previous != run:
        detach_records(folder, previous)
    write_label_tables(folder, run.classes, previous.classes if previous else None)
    write_run(folder, run)


@dataclass(frozen=True)
class Batch:
    """Brings a folder's masks up to date with the model that `model_key` identifies."""

    folder: Path
    failures: FailureList
    model_key: str
    refine: str | None = None
    probabilities: bool = False
    overwrite: bool = False
    sources: ChannelSources = field(default_factory=ChannelSources)
    other_formats: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    """The folder's masks that are not ``<case>.nii.gz``, by case. `run` fills this in."""
    former_names: Mapping[str, str] = field(default_factory=dict)
    """For a renamed case whose mask is edited, the name that the mask still has."""

    def is_finished(self, case: Case) -> bool:
        """Whether the case has this model's own mask."""
        outcome = self._reason_to_leave(case)
        return outcome is not None and outcome.kind == "up to date"

    def run(self, model: Model | ModelFile, cases: Sequence[Case]) -> Predictions:
        others = _other_formats(self.folder, self.former_names)
        task = partial(replace(self, other_formats=others)._update, model)
        outcomes, failures = each_case(task, cases, "predict", memory_per_case(cases))
        for name, cause in failures.items():
            self.failures.add(name, cause)
        skipped = tuple(name for name, one in outcomes.items() if one.kind == "up to date")
        kept = tuple(name for name, one in outcomes.items() if one.kind == "by hand")
        if kept:
            warn(
                f"Kept the masks of {some_of(kept, 50)}, which are edited, finished or have no "
                "record. --overwrite would set them aside and predict again."
            )
        if moved := [name for name, outcome in outcomes.items() if outcome.set_files_aside]:
            warn(f"The earlier files of {some_of(moved)} are in {self.folder}/replaced.")
            _warn_of_adopted([case for case in cases if self.overwrite and case.name in moved])
        masks = {name: outcome.mask for name, outcome in outcomes.items()}
        flags = {name: outcome.flags for name, outcome in outcomes.items()}
        return Predictions(masks, flags, failures, skipped, kept)

    def _update(self, model: Model | ModelFile, case: Case) -> _Outcome:
        try:
            self._finish_interrupted_job(case)
            outcome = self._reason_to_leave(case) or self._predict(model, case)
            self.failures.discard(case.name)
            return outcome
        except (MachineError, MemoryError):
            raise
        except HqrfError as error:
            cause = str(error)
            if self._remove_if_stale(case):
                cause += " The mask of its earlier scan is removed."
        except Exception as error:  # one odd scan must not end a batch of thousands
            logger.debug("case %s", case.name, exc_info=True)
            cause = f"hqrf itself failed on it ({error!r}). Please report this."
        if os.path.lexists(mask_path(self.folder, case.name)):
            cause += " Its earlier mask is kept."
        raise InputError(cause)

    def _finish_interrupted_job(self, case: Case) -> None:
        """Confirm the record of a job that died just after it had written the mask."""
        pending = read_case_record(self.folder, case.name, pending=True)
        if pending and pending.proves_unedited("mask", mask_path(self.folder, case.name)):
            confirm_case_record(self.folder, case.name)

    def _reason_to_leave(self, case: Case) -> _Outcome | None:
        """The outcome if the mask stays, as a person's work or as up to date; else `None`."""
        if self.overwrite:
            return None
        predicted = filter(os.path.lexists, [mask_path(self.folder, case.name)])
        paths = [*predicted, *self.other_formats.get(case.name, ())]
        mask = find_provenance(self.folder, self.former_names.get(case.name, case.name), paths)
        if is_missing_or_empty(mask.path):
            return None
        if mask.source != "model":
            return _Outcome("by hand", mask.path)
        if mask.record and self._is_current(case, mask.record):
            return _Outcome("up to date", mask.path, mask.record.flags)
        return None

    def _is_current(self, case: Case, record: CaseRecord) -> bool:
        """Whether the record is of this model and scan, and its extra images are as written."""
        outputs = Outputs.in_folder(self.folder, case.name).by_kind(self.probabilities)
        hashes = scan_hashes(case)
        if hashes != record.scan and record.has_voxels_of(case):  # it was only saved again
            hashes = record.scan
        key = fingerprint(case, hashes, self.model_key, self.refine, self.sources.description)
        return record.fingerprint == key and all(
            not is_missing_or_empty(path) and record.shows_no_edit(kind, path)
            for kind, path in outputs.items()
            if kind != "mask"
        )

    def _predict(self, model: Model | ModelFile, case: Case) -> _Outcome:
        """Segment the scan. No file is replaced before all the new ones are written."""
        model = model.read() if isinstance(model, ModelFile) else model
        found, record = segment_case(model, self.model_key, self.refine, case, self.sources)
        outputs = Outputs.in_folder(self.folder, case.name)
        with Staging() as staging:
            stage_segmentation(found, outputs, self.probabilities, staging)
            if (now := self._reason_to_leave(case)) and now.kind == "by hand":
                return now  # a correction was saved while the scan was being segmented
            others = self.other_formats.get(case.name, ())
            moved = publish_case(self.folder, case, record, found, staging, outputs, others)
        return _Outcome("written", outputs.mask, found.flags, bool(moved))

    def _remove_if_stale(self, case: Case) -> bool:
        """Remove a failed case's files, but only if they are hqrf's own and of another scan."""
        outputs = Outputs.in_folder(self.folder, case.name)
        record = record_proving(self.folder, case.name, "mask", outputs.mask)
        if not record or case.name in self.other_formats:
            return False
        try:
            if not record.scan_has_changed(case):
                return False
        except InputError:  # its files may be away for now
            return False
        remove(set(outputs.by_kind().values()) - set(unproven(self.folder, case.name, outputs)))
        remove_case_record(self.folder, case.name)
        return True


def _other_formats(folder: Path, former_names: Mapping[str, str]) -> dict[str, list[Path]]:
    found = find_masks(folder)
    found |= {case: found.get(name, []) for case, name in former_names.items()}
    others = {case: [p for p in found[case] if p != mask_path(folder, case)] for case in found}
    return {case: paths for case, paths in others.items() if paths}


def _warn_of_adopted(cases: Sequence[Case]) -> None:
    if names := [case for case, one in read_adoptions(cases).items() if one.kind != "accepted"]:
        warn(
            f"The model's masks have replaced the adopted corrections of {some_of(names, 50)}, "
            "which are still their labels. To measure those, give 'hqrf measure' --use-labels."
        )
