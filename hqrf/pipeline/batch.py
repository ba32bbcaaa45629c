"""The loop that fills a folder of masks, and outlives bad cases and interruptions."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from hqrf.core.case import NO_FILE, Case
from hqrf.core.errors import DataError, HqrfError
from hqrf.core.flags import Flag
from hqrf.core.parallel import each
from hqrf.core.version import __version__
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_scan
from hqrf.io.results.outputs import FailureList, Outputs, remove
from hqrf.io.results.run import (
    CaseRecord,
    mask_path,
    read_case_record,
    remove_case_record,
    write_case_record,
)
from hqrf.io.store.cache import key_of
from hqrf.methods.model import Model
from hqrf.pipeline.cases import NO_MEMORY
from hqrf.pipeline.segment import segment, write_segmentation
from hqrf.pipeline.segmenter import ModelFile

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Predictions:
    """The mask files, quality flags and causes of failure, each by case.

    `skipped` names the cases whose masks were up to date already.
    """

    masks: Mapping[str, Path]
    flags: Mapping[str, tuple[Flag, ...]]
    failures: Mapping[str, str] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Outcome:
    flags: tuple[Flag, ...] = ()
    skipped: bool = False
    failure: str | None = None


@dataclass(frozen=True)
class Batch:
    """The masks that are wanted in the folder of `failures`. `model_key` stands for their model."""

    failures: FailureList
    model_key: str
    refine: str | None = None
    probabilities: bool = False
    overwrite: bool = False

    @property
    def folder(self) -> Path:
        return self.failures.folder

    def is_finished(self, case: Case) -> bool:
        return self._current_record(case, self._fingerprint(case)) is not None

    def run(self, model: Model | ModelFile, cases: Sequence[Case]) -> Predictions:
        """Bring the cases' files up to date."""
        masks, flags, failures, skipped = {}, {}, {}, []
        outcomes = each(partial(self._update, model), cases, "predict")
        for case, outcome in zip(cases, outcomes, strict=True):
            if outcome.failure is not None:
                logger.error("case %s: %s", case.name, outcome.failure)
                failures[case.name] = outcome.failure
                continue
            masks[case.name], flags[case.name] = mask_path(self.folder, case.name), outcome.flags
            if outcome.skipped:
                skipped.append(case.name)
        return Predictions(masks, flags, failures, tuple(skipped))

    def _update(self, model: Model | ModelFile, case: Case) -> _Outcome:
        """If a case fails, those of its files that were out of date are gone.

        Images that cannot be reached say nothing against a mask: their disk may just be unmounted.
        """
        outputs, fingerprint = Outputs.in_folder(self.folder, case.name), None
        try:
            fingerprint = self._fingerprint(case)
            if record := self._current_record(case, fingerprint):
                self.failures.discard(case.name)
                return _Outcome(record.flags, skipped=True)
            return _Outcome(self._write(model, case, outputs, fingerprint))
        except HqrfError as error:
            cause = str(error)
        except MemoryError:
            cause = NO_MEMORY
        except Exception as error:  # one odd scan must not end a batch of thousands
            logger.debug("case %s", case.name, exc_info=True)
            cause = f"hqrf itself failed on it ({error!r}). Please report this."
        with suppress(DataError):  # on a full disk, the cause is still returned
            if fingerprint is not None:
                remove_case_record(self.folder, case.name)
                remove(outputs.paths())
            elif os.path.lexists(outputs.mask):
                cause += " Its earlier mask is kept."
            self.failures.add(case.name, cause)
        return _Outcome(failure=cause)

    def _write(
        self, model: Model | ModelFile, case: Case, outputs: Outputs, fingerprint: str
    ) -> tuple[Flag, ...]:
        remove_case_record(self.folder, case.name)
        if not self.probabilities:
            remove([outputs.probabilities, outputs.uncertainty])
        model = model.read() if isinstance(model, ModelFile) else model
        found = segment(model, read_scan(case), self.refine)
        write_segmentation(found, outputs, self.probabilities)
        self.failures.discard(case.name)
        record = CaseRecord(fingerprint, found.confidence, found.flags)
        write_case_record(self.folder, case.name, record)
        return found.flags

    def _fingerprint(self, case: Case) -> str:
        contents = [None if path == NO_FILE else file_hash(path) for path in case.images]
        return key_of(__version__, self.model_key, self.refine, contents, case.stored_channels)

    def _current_record(self, case: Case, fingerprint: str) -> CaseRecord | None:
        record = None if self.overwrite else read_case_record(self.folder, case.name)
        paths = Outputs.in_folder(self.folder, case.name).paths(self.probabilities)
        complete = all(map(os.path.exists, paths))
        return record if record and record.fingerprint == fingerprint and complete else None
