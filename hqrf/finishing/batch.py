"""Finishing the masks of a folder, one case at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.arrays import IGNORE, Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, is_placeholder, values_in
from hqrf.core.errors import ConfigError, HqrfError, InputError
from hqrf.core.flags import barring
from hqrf.core.notices import logger, warn
from hqrf.core.words import some_of
from hqrf.finishing.advice import Advice
from hqrf.finishing.history import History
from hqrf.finishing.work import Version, Work, find_work
from hqrf.io.atomic import Staging
from hqrf.io.guards import keep_copy, protect_inputs, set_aside
from hqrf.io.images.digests import channel_digests, has_digest, labels_digest
from hqrf.io.images.formats import image_files
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import read_geometry, read_scan
from hqrf.methods.finishing.finish import Completion, complete
from hqrf.methods.model import Model
from hqrf.predicting.segment import segment
from hqrf.predicting.sources import ChannelSources
from hqrf.study.case_records import CaseRecord, scan_affine, write_case_record
from hqrf.study.cohort import Masks
from hqrf.study.fingerprints import scan_hashes
from hqrf.study.finishes import read_rounds
from hqrf.study.mask import Mask
from hqrf.study.provenance import Provenance
from hqrf.study.run import mask_path


@dataclass(frozen=True)
class Predictor:
    """A `model` with its file's hash, and by name the `cases` with the images that it reads."""

    model: Model
    key: str
    sources: ChannelSources
    cases: Mapping[str, Case]
    refine: str | None

    def labels(self, case: Case, classes: Classes) -> Labels:
        """Its mask, as indices of `classes`. A class that they lack is left out."""
        scan = self.sources.apply(read_scan(self.cases[case.name]), self.model.channels)
        found = segment(self.model, scan, self.refine)
        index = dict.fromkeys(found.classes, 0) | classes.index_of(found.classes, exact=True)
        return classes.to_indices(scan.geometry.to_ras(found.labels), "the model's mask", index)


@dataclass(frozen=True)
class Outcome:
    mask: Path
    advice: Advice
    is_new: bool


@dataclass(frozen=True)
class Finisher:
    """Finishes a case's mask. `slices` are right as they stand."""

    masks: Masks
    slices: Sequence[int] = ()
    predictor: Predictor | None = None

    def finish(self, case: Case) -> Outcome | None:
        """Returns `None` if nothing is drawn in it."""
        try:
            return self._finish(case)
        except (HqrfError, MemoryError):
            raise
        except Exception as error:  # one odd scan must not end a batch of thousands
            logger.debug("case %s", case.name, exc_info=True)
            raise InputError(f"hqrf itself failed on it ({error!r}). Please report this.") from None

    def _finish(self, case: Case) -> Outcome | None:
        provenance = self.masks.folder.provenance(case.name)
        record = provenance.record
        if provenance.source == "model" and record and (record.detects_edits or not self.slices):
            return None
        digest = labels_digest(provenance.path)
        mask = self.masks.read_mask(case, read_geometry(case.images[0]))
        history = self._history(case, mask, record)
        work, model = self._find_work(case, mask, record, history)
        if work is None:
            return None
        is_new_model = self.predictor is not None and self.predictor.key != model
        is_drawn_further = work.based_on is None or work.drawn != work.based_on.drawn
        if provenance.finished and not (is_new_model or is_drawn_further):
            return Outcome(mask.path, history.advice(provenance.finished), is_new=False)
        self._refuse_doubtful(mask, history)
        if self.predictor and is_new_model:
            work = work.with_prediction(self.predictor.labels(case, mask.classes))
            model = self.predictor.key
        work.check()

        scan = read_scan(case)
        found = complete(scan.channels, scan.geometry.spacing_mm, work.masks, work.drawn)
        if not has_digest(mask.path, digest):
            raise InputError(f"{mask.path} was saved while it was being finished. Run this again.")
        if record is None:
            self._write_first_record(case, history.name, digest)
        recorded = history.add(work, found, model)
        _warn_of_missing(case, mask.classes, work, found)
        path = self._publish(case, provenance, history, found)
        return Outcome(path, history.advice(recorded), is_new=True)

    def _history(self, case: Case, mask: Mask, record: CaseRecord | None) -> History:
        folder, class_map = self.masks.folder, self.masks.class_map
        name, pairs = folder.stored_name(case.name), class_map.index_for(record).items()
        values = {index: value for value, index in sorted(pairs, reverse=True) if index != IGNORE}
        own = set(Classes.from_names(record.classes).names[1:]) if record else set()
        is_merged = record and len(set(class_map.reported_names(record).values())) < len(own)
        if is_merged or not {*values_in(mask.labels)} <= {*values, IGNORE}:
            raise InputError(
                "its classes cannot be written with its model's label values. Give a config that "
                "keeps the model's classes, and has unused values for any others."
            )
        return History(
            folder.path, name, read_rounds(folder.path, name), mask.grid, mask.classes, values
        )

    def _find_work(
        self, case: Case, mask: Mask, record: CaseRecord | None, history: History
    ) -> tuple[Work | None, str]:
        """What was drawn, and the hash of the model whose mask it was drawn in, if any."""
        versions = [(version, one.model) for version, one in history.versions()]
        if record and mask.predicted is not None and mask.source != "model":
            versions.append((Version.undrawn(mask.predicted), record.model))
        elif record and self.predictor and self.predictor.key == record.model and not versions:
            predicted = self.predictor.labels(case, mask.classes)
            versions.append((Version.undrawn(predicted), record.model))
        work = find_work(mask.labels, mask.grid, [one for one, _ in versions], self.slices)
        if work is None and record and not versions:
            raise InputError(
                "an earlier release made its mask and kept no copy, so the corrected slices cannot "
                "be found. Give that mask's model with --model, or name them with --slices."
            )
        return work, next((key for one, key in versions if work and one is work.based_on), "")

    def _refuse_doubtful(self, mask: Mask, history: History) -> None:
        for flag in barring("adopt", mask.flags):
            if not (flag.code == "classes_exchanged" and history.rounds):  # drawing can do that
                raise InputError(f"its mask is not finished. {flag.message}")
        cases = self.masks.case_names.cases
        inputs = [path for one in cases for path in (*one.images, one.labels)]
        try:
            protect_inputs([mask.path, mask_path(history.folder, history.name)], inputs)
        except ConfigError:
            raise InputError(
                f"the list of cases names {mask.path}, which finishing would replace. Clear the "
                "cell, and enter the finished mask with 'hqrf adopt'."
            ) from None

    def _write_first_record(self, case: Case, name: str, digest: str) -> None:
        """For a mask that no model made, record its scan and the names of its classes."""
        classes = self.masks.class_map.models or self.masks.classes
        is_named = self.masks.class_map.models or not all(map(is_placeholder, classes.names[1:]))
        record = CaseRecord(
            fingerprint="",
            confidence={},
            files={"drawing": digest},
            scan=scan_hashes(case),
            classes=classes.mapping if is_named else {},
            trained_on=False,
            scan_digests=channel_digests(case),
            scan_affine=scan_affine(case),
        )
        write_case_record(self.masks.folder.path, name, record)

    def _publish(self, case: Case, given: Provenance, history: History, found: Completion) -> Path:
        """Write the finished mask. The case has a mask at every moment."""
        folder = history.folder
        path = mask_path(folder, history.name)
        with Staging() as staging:
            write_volume(path, history.to_values(found.labels), history.grid, staging.writing)
            if path.exists() and not given.finished:
                keep_copy(path)
            staging.publish(path)
        for other in self.masks.folder.files[case.name]:
            for file in [other] if other.is_dir() else set(image_files(other)) - {path}:
                if file.is_relative_to(folder):
                    set_aside(file, folder)
        return path


def _warn_of_missing(case: Case, classes: Classes, work: Work, found: Completion) -> None:
    missing = classes.foreground_indices - {*values_in(found.labels), *work.drawn}
    if missing and not work.masks.start.any():
        warn(
            f"case {case.name}: {some_of([classes.names[index] for index in sorted(missing)])} is "
            "drawn on no slice, and so counts as absent."
        )
