"""Filling a folder of masks, in a way that survives bad cases and interruptions."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import DataError, HqrfError, MachineError
from hqrf.core.flags import Flag
from hqrf.core.parallel import TASK_BYTES
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging, remove
from hqrf.io.guards import set_aside
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry, read_scan
from hqrf.io.results.case_records import (
    CaseRecord,
    confirm_case_record,
    detach_records,
    read_case_record,
    remove_case_record,
    write_case_record,
)
from hqrf.io.results.fingerprints import (
    ScanHashes,
    fingerprint,
    scan_hashes,
    scans_differ,
    without_volume,
)
from hqrf.io.results.label_tables import write_label_tables
from hqrf.io.results.outputs import FailureList, Outputs
from hqrf.io.results.run import Run, find_masks, mask_path, read_run, write_run
from hqrf.methods.model import Model
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.masks.provenance import find_origin, is_missing_or_empty, record_proving
from hqrf.pipeline.predicting.segment import checks_off, segment, stage_segmentation
from hqrf.pipeline.predicting.segmenter import ModelFile

logger = logging.getLogger(__name__)

_BYTES_PER_VALUE = 20  # of a scan, while it is segmented


@dataclass(frozen=True)
class Predictions:
    """The mask files, quality flags and causes of failure, each by case.

    `skipped` names the cases whose masks were up to date already, and `kept` those whose masks a
    person has edited or put there.
    """

    masks: Mapping[str, Path]
    flags: Mapping[str, tuple[Flag, ...]]
    failures: Mapping[str, str] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Outcome:
    kind: Literal["written", "skipped", "kept"]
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
    other_formats: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    """The folder's masks that are not ``.nii.gz``, by case. `run` fills this in."""

    def is_finished(self, case: Case) -> bool:
        """Whether the case has this model's own mask."""
        outcome = self._keep_or_skip(case, scan_hashes(case))
        return outcome is not None and outcome.kind == "skipped"

    def run(self, model: Model | ModelFile, cases: Sequence[Case]) -> Predictions:
        task = partial(replace(self, other_formats=_other_formats(self.folder))._update, model)
        outcomes, failures = each_case(task, cases, "predict", _memory_per_case(cases))
        for name, cause in failures.items():
            self.failures.add(name, cause)
        skipped = tuple(name for name, outcome in outcomes.items() if outcome.kind == "skipped")
        kept = tuple(name for name, outcome in outcomes.items() if outcome.kind == "kept")
        if kept:
            logger.warning(
                "Kept the masks of %s, which are edited or not hqrf's. --overwrite would set them "
                "aside and predict again.",
                some_of(kept, 50),
            )
        if moved := [name for name, outcome in outcomes.items() if outcome.set_files_aside]:
            logger.warning(
                "The earlier files of %s are in %s/replaced.", some_of(moved), self.folder
            )
        masks = {name: outcome.mask for name, outcome in outcomes.items()}
        flags = {name: outcome.flags for name, outcome in outcomes.items()}
        return Predictions(masks, flags, failures, skipped, kept)

    def _update(self, model: Model | ModelFile, case: Case) -> _Outcome:
        hashes: ScanHashes = {}
        try:
            self._finish_interrupted_job(case)
            hashes = scan_hashes(case)
            outcome = self._keep_or_skip(case, hashes) or self._predict(model, case, hashes)
            self.failures.discard(case.name)
            return outcome
        except (MachineError, MemoryError):
            raise
        except HqrfError as error:
            cause = str(error)
            if hashes and self._remove_if_stale(case, hashes):
                cause += " The mask of its earlier scan is removed."
        except Exception as error:  # one odd scan must not end a batch of thousands
            logger.debug("case %s", case.name, exc_info=True)
            cause = f"hqrf itself failed on it ({error!r}). Please report this."
        if os.path.lexists(mask_path(self.folder, case.name)):
            cause += " Its earlier mask is kept."
        raise DataError(cause)

    def _finish_interrupted_job(self, case: Case) -> None:
        """Confirm the record of a job that died just after it had written the mask."""
        pending = read_case_record(self.folder, case.name, pending=True)
        if pending and pending.proves_unedited("mask", mask_path(self.folder, case.name)):
            confirm_case_record(self.folder, case.name)

    def _keep_or_skip(self, case: Case, hashes: ScanHashes) -> _Outcome | None:
        """The outcome if the mask stays, as a person's work or as up to date; else `None`."""
        if self.overwrite:
            return None
        predicted = filter(os.path.lexists, [mask_path(self.folder, case.name)])
        paths = [*predicted, *self.other_formats.get(case.name, ())]
        origin = find_origin(self.folder, case.name, paths)
        if origin.source != "model" and not is_missing_or_empty(origin.path):
            return _Outcome("kept", origin.path)
        if origin.record and self._is_current(case, origin.record, hashes):
            return _Outcome("skipped", origin.path, origin.record.flags)
        return None

    def _is_current(self, case: Case, record: CaseRecord, hashes: ScanHashes) -> bool:
        """Whether the record is of this model and scan, and every wanted file is as written."""
        wanted = Outputs.in_folder(self.folder, case.name).by_kind(self.probabilities)
        return record.fingerprint == fingerprint(case, hashes, self.model_key, self.refine) and all(
            path.exists() and path.stat().st_size and record.shows_no_edit(kind, path)
            for kind, path in wanted.items()
        )

    def _predict(self, model: Model | ModelFile, case: Case, hashes: ScanHashes) -> _Outcome:
        """Segment the scan. No file is replaced before all the new ones are written."""
        model = model.read() if isinstance(model, ModelFile) else model
        found = segment(model, read_scan(case), self.refine)
        outputs = Outputs.in_folder(self.folder, case.name)
        with Staging() as staging:
            stage_segmentation(found, outputs, self.probabilities, staging)
            staged = outputs.by_kind(self.probabilities)
            record = CaseRecord(
                fingerprint(case, hashes, self.model_key, self.refine),
                found.confidence,
                found.flags,
                files={kind: file_hash(staging.hidden[path]) for kind, path in staged.items()},
                scan=hashes,
                model=self.model_key,
                classes=model.classes.mapping,
                checks_off=checks_off(model),
                trained_on=_is_trained_on(model, case, hashes),
                renumbered=_is_renumbered(read_case_record(self.folder, case.name), model.classes),
            )
            if (now := self._keep_or_skip(case, hashes)) and now.kind == "kept":
                return now  # a correction was saved while the scan was being segmented
            foreign = self._foreign_files(case, outputs)
            write_case_record(self.folder, case.name, record, pending=True)
            for path in foreign:
                set_aside(path, self.folder)
            remove(path for path in outputs.by_kind().values() if path not in staging.hidden)
            for path in staging.hidden:
                staging.publish(path)
            confirm_case_record(self.folder, case.name)
        return _Outcome("written", outputs.mask, found.flags, bool(foreign))

    def _remove_if_stale(self, case: Case, hashes: ScanHashes) -> bool:
        """Remove a failed case's files, but only if they are hqrf's own and of another scan."""
        outputs = Outputs.in_folder(self.folder, case.name)
        record = record_proving(self.folder, case.name, "mask", outputs.mask)
        if not record or not scans_differ(record.scan, hashes) or case.name in self.other_formats:
            return False
        remove(set(outputs.by_kind().values()) - set(self._foreign_files(case, outputs)))
        remove_case_record(self.folder, case.name)
        return True

    def _foreign_files(self, case: Case, outputs: Outputs) -> list[Path]:
        """The files in the way of a new mask that no record proves to be hqrf's."""
        unproven = (
            path
            for kind, path in outputs.by_kind().items()
            if not (is_missing_or_empty(path) or record_proving(self.folder, case.name, kind, path))
        )
        others = (f for path in self.other_formats.get(case.name, ()) for f in image_files(path))
        return [*unproven, *(file for file in others if file.parent == self.folder)]


def _is_trained_on(model: Model, case: Case, hashes: ScanHashes) -> bool:
    """Recognise a training scan by its content, or a labelled case by its name or subject."""
    origin = model.origin
    is_named = case.name in origin["cases"] or case.subject in origin["subjects"]
    if is_named and case.labels and case.split != "test":
        return True
    return any(without_volume(digest) in origin["scans"] for digest in hashes.values())


def _is_renumbered(earlier: CaseRecord | None, classes: Classes) -> bool:
    """Whether an earlier mask gave a class another value. Such a mask may come back, edited."""
    if earlier is None:
        return False
    by_value, by_name = classes.index_of(), classes.index_of(earlier.classes, exact=True)
    return earlier.renumbered or any(by_value.get(v) != by_name.get(v) for v in earlier.classes)


def _other_formats(folder: Path) -> dict[str, list[Path]]:
    found = find_masks(folder).items()
    others = {case: [p for p in paths if p != mask_path(folder, case)] for case, paths in found}
    return {case: paths for case, paths in others.items() if paths}


def _memory_per_case(cases: Sequence[Case]) -> float:
    """The bytes that one case may need, estimated from the first."""
    with suppress(DataError, IndexError):
        voxels = math.prod(read_geometry(cases[0].images[0]).shape)
        return 3e8 + _BYTES_PER_VALUE * len(cases[0].channels) * voxels
    return TASK_BYTES
