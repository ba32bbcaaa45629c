"""The loop that fills a folder of masks, and outlives bad cases and interruptions."""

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
    read_case_record,
    remove_case_record,
    write_case_record,
)
from hqrf.io.results.label_tables import write_label_tables
from hqrf.io.results.outputs import FailureList, Outputs
from hqrf.io.results.run import Run, find_masks, mask_path, read_run, write_run
from hqrf.methods.model import Model
from hqrf.pipeline.cases import each_case
from hqrf.pipeline.masks import provenance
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
    set_aside: bool = False


def describe_folder(folder: Path, run: Run) -> None:
    """Write ``run.json`` and the label tables, which earlier masks must no longer depend on."""
    previous = read_run(folder)
    if previous and previous != run:
        provenance.complete_records(folder, previous)
    write_label_tables(folder, run.classes, previous.classes if previous else None)
    write_run(folder, run)


@dataclass(frozen=True)
class Batch:
    """The masks that are wanted in the folder of `failures`. `model_key` stands for their model."""

    failures: FailureList
    model_key: str
    refine: str | None = None
    probabilities: bool = False
    overwrite: bool = False
    others: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    """The folder's masks in other formats than hqrf's, by case."""

    @property
    def folder(self) -> Path:
        return self.failures.folder

    def is_finished(self, case: Case) -> bool:
        """Whether the case has this model's own mask."""
        outcome = self._settled(case, provenance.scan_hashes(case))
        return outcome is not None and outcome.kind == "skipped"

    def run(self, model: Model | ModelFile, cases: Sequence[Case]) -> Predictions:
        """Bring the cases' files up to date."""
        task = partial(replace(self, others=_other_formats(self.folder))._update, model)
        outcomes, failures = each_case(task, cases, "predict", _bytes_for(cases))
        for name, cause in failures.items():
            self.failures.add(name, cause)
        skipped, kept = (
            tuple(name for name, outcome in outcomes.items() if outcome.kind == kind)
            for kind in ("skipped", "kept")
        )
        if kept:
            logger.warning(
                "Kept the masks of %s, which are edited or not hqrf's. --overwrite would set them "
                "aside and predict again.",
                some_of(kept, 50),
            )
        if moved := [name for name, outcome in outcomes.items() if outcome.set_aside]:
            logger.warning(
                "The earlier files of %s are in %s/replaced.", some_of(moved), self.folder
            )
        masks = {name: outcome.mask for name, outcome in outcomes.items()}
        flags = {name: outcome.flags for name, outcome in outcomes.items()}
        return Predictions(masks, flags, failures, skipped, kept)

    def _update(self, model: Model | ModelFile, case: Case) -> _Outcome:
        """A case that fails keeps its files, unless they are hqrf's and of another scan."""
        hashes = None
        try:
            provenance.finish_interrupted(self.folder, case.name)
            hashes = provenance.scan_hashes(case)
            outcome = self._settled(case, hashes) or self._write(model, case, hashes)
            self.failures.discard(case.name)
            return outcome
        except (MachineError, MemoryError):
            raise
        except HqrfError as error:
            cause = str(error)
        except Exception as error:  # one odd scan must not end a batch of thousands
            logger.debug("case %s", case.name, exc_info=True)
            cause, hashes = f"hqrf itself failed on it ({error!r}). Please report this.", None
        outputs = Outputs.in_folder(self.folder, case.name)
        record = (
            provenance.record_of(self.folder, case.name, "mask", outputs.mask) if hashes else None
        )
        if record and provenance.differ(record.scan, hashes or {}) and case.name not in self.others:
            remove(set(outputs.paths()) - set(self._foreign_files(case, outputs)))
            remove_case_record(self.folder, case.name)
            cause += " The mask of its earlier scan is removed."
        raise DataError(cause + " Its earlier mask is kept." * os.path.lexists(outputs.mask))

    def _origin(self, case: Case) -> provenance.Origin:
        own = filter(os.path.lexists, [mask_path(self.folder, case.name)])
        return provenance.find_origin(
            self.folder, case.name, [*own, *self.others.get(case.name, ())]
        )

    def _settled(self, case: Case, hashes: dict[str, str]) -> _Outcome | None:
        """The outcome, if there is nothing to predict."""
        if self.overwrite:
            return None
        found, outputs = self._origin(case), Outputs.in_folder(self.folder, case.name)
        if provenance.is_handmade(found):
            return _Outcome("kept", found.path)
        record = found.record
        if not record or record.fingerprint != self._fingerprint(case, hashes):
            return None
        for kind, path in zip(vars(outputs), outputs.paths(self.probabilities), strict=False):
            if not path.exists() or not path.stat().st_size:
                return None
            if kind == "mask" or not record.files:  # finding the origin has checked the mask
                continue
            if provenance.record_of(self.folder, case.name, kind, path) != record:
                return None
        return _Outcome("skipped", found.path, record.flags)

    def _write(self, model: Model | ModelFile, case: Case, hashes: dict[str, str]) -> _Outcome:
        """Nothing is replaced before all is written."""
        model = model.read() if isinstance(model, ModelFile) else model
        found = segment(model, read_scan(case), self.refine)
        outputs = Outputs.in_folder(self.folder, case.name)
        with Staging() as staging:
            stage_segmentation(found, outputs, self.probabilities, staging)
            staged = {kind: path for kind, path in vars(outputs).items() if path in staging.hidden}
            record = CaseRecord(
                self._fingerprint(case, hashes),
                found.confidence,
                found.flags,
                files={kind: file_hash(staging.hidden[path]) for kind, path in staged.items()},
                scan=hashes,
                model=self.model_key,
                classes=model.classes.mapping,
                checks_off=checks_off(model),
                trained_on=provenance.is_trained_on(case, hashes, model.origin),
                renumbered=provenance.renumbers(
                    read_case_record(self.folder, case.name), model.classes
                ),
            )
            # Somebody may have saved a correction while the scan was segmented.
            if not self.overwrite and provenance.is_handmade(now := self._origin(case)):
                return _Outcome("kept", now.path)
            foreign = self._foreign_files(case, outputs)
            write_case_record(self.folder, case.name, record, ahead=True)
            for path in foreign:
                set_aside(path, self.folder)
            remove(path for path in outputs.paths() if path not in staging.hidden)
            for path in staging.hidden:
                staging.publish(path)
            confirm_case_record(self.folder, case.name)
        return _Outcome("written", outputs.mask, found.flags, bool(foreign))

    def _foreign_files(self, case: Case, outputs: Outputs) -> list[Path]:
        """Those in the way that no record proves to be hqrf's."""
        own = (
            path
            for kind, path in vars(outputs).items()
            if not provenance.is_blank(path)
            and not provenance.record_of(self.folder, case.name, kind, path)
        )
        others = (file for path in self.others.get(case.name, ()) for file in image_files(path))
        return [*own, *(file for file in others if file.parent == self.folder)]

    def _fingerprint(self, case: Case, hashes: dict[str, str]) -> str:
        return provenance.fingerprint(case, hashes, self.model_key, self.refine)


def _other_formats(folder: Path) -> dict[str, list[Path]]:
    found = find_masks(folder).items()
    others = {case: [p for p in paths if p != mask_path(folder, case)] for case, paths in found}
    return {case: paths for case, paths in others.items() if paths}


def _bytes_for(cases: Sequence[Case]) -> float:
    """What one case may need, going by the first."""
    with suppress(DataError, IndexError):
        voxels = math.prod(read_geometry(cases[0].images[0]).shape)
        return 3e8 + _BYTES_PER_VALUE * len(cases[0].channels) * voxels
    return TASK_BYTES
