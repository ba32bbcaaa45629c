"""Finishing the masks of a folder, one case at a time."""

from collections.abc import Collection, Mapping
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
from hqrf.finishing.named_slices import Named
from hqrf.finishing.revisions import Revisions
from hqrf.finishing.strokes import Strokes
from hqrf.finishing.work import HOLDS_STROKES, Version, Work, find_work
from hqrf.io.guards import identity
from hqrf.io.images.volumes import read_geometry, read_scan
from hqrf.methods.finishing.evidence import STROKE
from hqrf.methods.finishing.finish import Completion
from hqrf.methods.model import Model
from hqrf.methods.strokes.recognising import holds_strokes
from hqrf.predicting.segment import segment
from hqrf.predicting.sources import ChannelSources
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask
from hqrf.study.run import mask_path
from hqrf.study.working_copy import WorkingCopy


@dataclass(frozen=True)
class Predictor:
    """A `model` and its file's hash. `inputs` has each case's images and channel sources."""

    model: Model
    key: str
    inputs: Mapping[str, tuple[Case, ChannelSources]]
    refine: str | None

    def labels(self, case: Case, classes: Classes) -> Labels:
        """Predict a case's mask, as indices of `classes`. Any other class is left out."""
        with_images, sources = self.inputs[case.name]
        scan = sources.apply(read_scan(with_images), self.model.channels)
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
    """Finishes a case's mask. `slices` and `strokes` are the options of `finish`.

    `inputs` identifies the files that the list of cases names, which must not be replaced.
    """

    masks: Masks
    inputs: Collection[object]
    slices: Named = ()
    strokes: bool = False
    predictor: Predictor | None = None

    def finish(self, case: Case) -> Outcome | None:
        """Finish one case's mask. Returns `None` if nothing is drawn in it."""
        copy = self.masks.folder.working_copy(case)
        if copy.is_the_models and not (self.slices and copy.may_hide_edits):
            return None
        mask = self.masks.reader.read(case, copy, read_geometry(case.images[0]))
        revisions = Revisions(case, copy, self.masks.reader.class_map, mask.grid)
        revisions.check_writable(mask.labels)
        base = self._base(case, mask, revisions)
        model = base.model if base else ""
        work = self._find_work(mask, copy, base)
        if work is None:
            self._keep_if_foreign(copy)
            return None
        is_new_model = self.predictor is not None and self.predictor.key != model
        is_drawn_further = base is None or work.evidence.confirmed != base.evidence.confirmed
        if copy.revision.finishing and not (is_new_model or is_drawn_further):
            if self.strokes and not (work.evidence.marks == STROKE).any():
                warn(
                    f"case {case.name} was finished without --strokes. To redo that, first restore "
                    f"your revision {copy.revision.parent} with 'hqrf history'."
                )
            return Outcome(mask.path, revisions.advice(copy.revision), is_new=False)
        refuse_doubtful(mask, copy, self.inputs)
        if self.predictor and is_new_model:
            work = work.with_prediction(self.predictor.labels(case, mask.classes))
            model = self.predictor.key

        start, found = work.finish(read_scan(case))
        version = Version(found.labels, start, work.evidence, work.masks.start_is_known, model)
        copy = revisions.add_finished(version, found, work.doubts)
        _warn_of_missing(case, mask.classes, work, found)
        return Outcome(copy.path, revisions.advice(copy.revision), is_new=True)

    def _base(self, case: Case, mask: Mask, revisions: Revisions) -> Version | None:
        """The mask as it was before the latest drawing, or `None` if that is not known."""
        if base := revisions.base(mask.labels):
            return base
        if self.predictor and mask.prediction and self.predictor.key == mask.prediction.model:
            return Version.undrawn(self.predictor.labels(case, mask.classes), self.predictor.key)
        if self.strokes and not mask.prediction and (first := revisions.first_mask()) is not None:
            return Version.undrawn(first)
        return None

    def _keep_if_foreign(self, copy: WorkingCopy) -> None:
        """Save another program's mask as a revision, against which later strokes can be seen."""
        if self.strokes and copy.history.unsaved_masks:
            copy.history.save()
            warn(
                "The other program's masks are now recorded as the starting point, including any "
                "strokes already in them. Draw your strokes in them, and run this again."
            )

    def _find_work(self, mask: Mask, copy: WorkingCopy, base: Version | None) -> Work | None:
        if self.strokes and (base or not mask.prediction):
            values = copy.history.read_mask(copy.revision.digest, mask.grid).values
            return Strokes.find(mask.labels, (values != 0) & (mask.labels == 0), base)
        work = find_work(mask.labels, mask.grid, base, self.slices)
        if work is None and mask.prediction and not base:
            raise InputError(
                "the model's own mask was not kept, so the corrected slices cannot be found. Give "
                "that mask's model with --model, or name them with --slices."
            )
        if work is None and not base and holds_strokes(mask.labels):
            raise InputError(HOLDS_STROKES)
        return work


def refuse_doubtful(mask: Mask, copy: WorkingCopy, inputs: Collection[object]) -> None:
    """Refuse to replace a mask that may be misread, or that is among the list's `inputs`."""
    was_drawn = any(one.evidence for one in copy.history.revisions)
    for flag in barring("adopt", mask.flags):
        is_by_drawing = flag.code == "classes_exchanged" and was_drawn
        if not (is_by_drawing or flag.code == "unfinished"):
            raise InputError(f"its mask is left as it is. {flag.message}")
    if mask.prediction and (lost := mask.unknown - mask.untouched) and copy.revision.is_by_name:
        raise InputError(
            f"{mask.path} has no segment for {some_of(sorted(lost))}, which would count as erased. "
            "Export it again with all its segments."
        )
    path = mask_path(copy.history.folder, copy.history.case)
    if any(identity(file) in inputs for file in (path, *copy.hashes)):
        raise InputError(
            f"the list of cases names {mask.path}, which hqrf would replace. Clear the cell, and "
            "enter the finished mask with 'hqrf adopt'."
        )


def _warn_of_missing(case: Case, classes: Classes, work: Work, found: Completion) -> None:
    missing = classes.foreground_indices - {*values_in(found.labels), *work.classes}
    if missing and not work.masks.start.any():
        warn(
            f"case {case.name}: {some_of([classes.names[index] for index in sorted(missing)])} is "
            "drawn on no slice, and so is neither measured nor learned from this scan."
        )
