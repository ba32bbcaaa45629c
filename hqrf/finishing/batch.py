"""Finishing the masks of a folder, one case at a time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.arrays import Labels
from hqrf.core.case import Case
from hqrf.core.classes import Classes, values_in
from hqrf.core.errors import InputError
from hqrf.core.flags import barring
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.finishing.advice import Advice
from hqrf.finishing.revisions import Revisions
from hqrf.finishing.work import Version, Work, find_work
from hqrf.io.guards import identity
from hqrf.io.images.volumes import read_geometry, read_scan
from hqrf.methods.finishing.finish import Completion, complete
from hqrf.methods.model import Model
from hqrf.predicting.segment import segment
from hqrf.predicting.sources import ChannelSources
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask
from hqrf.study.run import mask_path
from hqrf.study.working_copy import WorkingCopy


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
    """Finishes a case's mask. `slices` are right as they stand.

    `inputs` identifies the files that the list of cases names, which must not be replaced.
    """

    masks: Masks
    inputs: Collection[object]
    slices: Sequence[int] = ()
    predictor: Predictor | None = None

    def finish(self, case: Case) -> Outcome | None:
        """Returns `None` if nothing is drawn in it."""
        copy = self.masks.folder.working_copy(case)
        if copy.is_the_models and not (self.slices and copy.may_hide_edits):
            return None
        mask = self.masks.reader.read(case, copy, read_geometry(case.images[0]))
        revisions = Revisions(case, copy, self.masks.reader.class_map, mask.grid)
        revisions.check_writable(mask.labels)
        work, model = self._find_work(case, mask, revisions)
        if work is None:
            return None
        is_new_model = self.predictor is not None and self.predictor.key != model
        is_drawn_further = work.based_on is None or work.drawn != work.based_on.drawn
        if copy.revision.finishing and not (is_new_model or is_drawn_further):
            return Outcome(mask.path, revisions.advice(copy.revision), is_new=False)
        path = mask_path(self.masks.folder.path, copy.history.case)
        self._refuse_doubtful(mask, copy, path)
        if self.predictor and is_new_model:
            work = work.with_prediction(self.predictor.labels(case, mask.classes))
            model = self.predictor.key
        work.check()

        scan = read_scan(case)
        found = complete(scan.channels, scan.geometry.spacing_mm, work.masks, work.drawn)
        revision = revisions.add(work, found, model)
        _warn_of_missing(case, mask.classes, work, found)
        return Outcome(path, revisions.advice(revision), is_new=True)

    def _find_work(self, case: Case, mask: Mask, revisions: Revisions) -> tuple[Work | None, str]:
        """What was drawn, and the hash of the model whose mask it was drawn in, if any."""
        base, predictor = revisions.base(), self.predictor
        if (
            base is None
            and predictor
            and mask.prediction
            and predictor.key == mask.prediction.model
        ):
            base = Version.undrawn(predictor.labels(case, mask.classes)), predictor.key
        work = find_work(mask.labels, mask.grid, [base[0]] if base else [], self.slices)
        if work is None and mask.prediction and not base:
            raise InputError(
                "the model's own mask was not kept, so the corrected slices cannot be found. Give "
                "that mask's model with --model, or name them with --slices."
            )
        return work, base[1] if base else ""

    def _refuse_doubtful(self, mask: Mask, copy: WorkingCopy, path: Path) -> None:
        was_finished = any(one.finishing for one in copy.history.revisions)
        for flag in barring("adopt", mask.flags):
            if not (flag.code == "classes_exchanged" and was_finished):  # drawing can do that
                raise InputError(f"its mask is not finished. {flag.message}")
        if any(identity(file) in self.inputs for file in (path, *copy.hashes)):
            raise InputError(
                f"the list of cases names {mask.path}, which finishing would replace. Clear the "
                "cell, and enter the finished mask with 'hqrf adopt'."
            )


def _warn_of_missing(case: Case, classes: Classes, work: Work, found: Completion) -> None:
    missing = classes.foreground_indices - {*values_in(found.labels), *work.drawn}
    if missing and not work.masks.start.any():
        warn(
            f"case {case.name}: {some_of([classes.names[index] for index in sorted(missing)])} is "
            "drawn on no slice, and so counts as absent."
        )
