"""An open case. Each edit is saved at once, and a thread then estimates the other slices."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.core.batch import Failure, attempt
from hqrf.core.channels import fat_water
from hqrf.core.errors import HqrfError, InputError
from hqrf.core.parallel import workers
from hqrf.finishing.work import Work
from hqrf.io.event_log import Conflict, until_no_conflict
from hqrf.measuring.fat import scan_fat_fraction
from hqrf.methods.finishing.evidence import Plane
from hqrf.methods.finishing.mending import MaskPair
from hqrf.review.slices import has_signal, window
from hqrf.study.run import find_masks_of
from hqrf.workbench.drawing import Drawing
from hqrf.workbench.edits import Edit, apply, on_screen, with_estimate
from hqrf.workbench.study import Stamp, Study, stamp_of

WHITE = 1000
"""The pixel value that is shown as white by default. It also stands for a fat fraction of 1."""

_PAUSE_S = 1.5  # between a stroke on a confirmed slice and the new estimate
_NO_FRACTION = 2**16 - 1


class Editor:
    """A case's `scan`, and its present `drawing`.

    `step` is the last revision that a person made, here or elsewhere. Later ones are estimates.
    `problem` says why the last estimate failed.
    """

    def __init__(self, study: Study, name: str) -> None:
        self.study, self.name = study, name
        self.lock, self._estimating = threading.RLock(), threading.Lock()
        masks = study.files.masks([study.files.case(name).name])
        self.case = masks.cases[0]
        if not self.case.channels:
            raise InputError(f"{study.files.config.data} has no column of image paths.")
        self._scan_stamp, self.scan = stamp_of(self.case.images), masks.read_scan(self.case)
        self.fractions, self.scan_flags = scan_fat_fraction(self.scan)
        self._remapped = masks.remapped.get(name)
        self._timer: threading.Timer | None = None
        self._n_reads = 0
        self.problem, self._stamps = "", self._stamp()
        self.drawing: Drawing = Drawing.read(masks, self.scan.geometry)
        self.previous, self.step = self.drawing, self.drawing.number

    @property
    def has_old_scan(self) -> bool:
        """Whether the scan's files have changed, or `predict --channel` has chosen other images."""
        images = self.study.files.case(self.name).images
        is_same = {*images} == {*self.case.images} and self.drawing.masks.remapped.get(
            self.name
        ) == self._remapped
        return not is_same or stamp_of(self.case.images) != self._scan_stamp

    @property
    def is_estimating(self) -> bool:
        return self._timer is not None

    def picture(self, plane: Plane, channel: int) -> Array:
        """A slice of a channel. The index after the last channel gives the fat fraction."""
        if channel < len(self.scan.channels):
            grey = self._grey(channel, lambda volume: on_screen(volume, plane))
            return np.rint(WHITE * grey).clip(0, _NO_FRACTION - 1).astype("<u2")
        return self._fat_fraction(lambda volume: on_screen(volume, plane))

    def refresh(self) -> Drawing:
        """Take in what another program has done to the case or to the config."""
        with self.lock:
            if (stamps := self._stamp()) != self._stamps:
                if stamps[0] != self._stamps[0] or not self._has_same_mask():
                    self._read_again()
                self._stamps = stamps
            return self.drawing

    def edit(self, edit: Edit) -> None:
        """Apply and save an edit. If another program saves first, it is applied to that mask."""

        def save() -> None:
            before = self.refresh()
            allowed = self._within(*edit.within) if edit.within else None
            version = apply(edit, before.version, before.classes, self.scan, allowed)
            note = edit.in_words(before.grid, before.classes)
            self._save(lambda: before.save(version, note))
            self.step = self.drawing.number
            confirmed = {part.plane for own in version.evidence.confirmed.values() for part in own}
            if self.step and edit.kind in ("confirm", "reopen"):
                self.estimate()
            elif edit.plane in confirmed:
                self.estimate(_PAUSE_S)

        with self.lock:
            until_no_conflict(save)

    def restore(self, number: int, step: int) -> None:
        """Go back to a revision or, with 0, to no mask, unless the page's `step` is outdated."""
        with self.lock:
            drawing = self.refresh()
            if step != self.step:
                raise InputError("the mask has just been changed elsewhere. Look at it first.")
            self._read(drawing.restore(number))

    def estimate(self, pause_s: float = 0.0) -> None:
        """Estimate the rest of the mask after a pause, in place of any estimate that is waiting."""
        with self.lock:
            self._cancel_estimate()
            self._timer = threading.Timer(pause_s, self._estimate)
            self._timer.daemon, self.problem = True, ""
            self._timer.start()

    def wait_for_estimate(self) -> None:
        """Bring the estimate up to date."""
        if self.refresh().is_outdated:
            self.estimate()
        if timer := self._timer:
            timer.join()

    def _cancel_estimate(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _estimate(self) -> None:
        """Run one estimate at a time, and skip any that a later one has replaced."""
        with self._estimating:
            try:
                is_wanted = self._timer is threading.current_thread()
                outcome = attempt(self._complete) if is_wanted else None
            except (HqrfError, MemoryError) as error:
                outcome = Failure(str(error) or "there is not enough memory.")
            with self.lock:
                if self._timer is threading.current_thread():
                    self._timer, self.problem = None, outcome.cause if outcome else ""

    def _complete(self) -> None:
        with self.lock:
            then, n_reads = self.drawing.version, self._n_reads
            if not self.drawing.number or self.drawing.copy.revision.finishing:
                return
        masks = MaskPair(then.labels, then.start, then.start_is_known)
        with workers():
            found = Work(masks, then.evidence).complete(self.scan, masks)
        with self.lock:
            now = self.refresh()
            if n_reads != self._n_reads or not now.number:
                return  # the mask was replaced meanwhile
            if now.version is then:
                self._save(lambda: now.save_finished(found))
            elif now.version.evidence.confirmed:
                merged = with_estimate(now.version, then, found.labels)
                self._save(lambda: now.save(merged, "estimated"))

    def _save(self, save: Callable[[], Drawing]) -> None:
        try:
            self.previous, self.drawing = self.drawing, save()
        except Conflict:
            self._stamps = (), ()
            raise
        self._stamps = self._stamps[0], self._stamp()[1]

    def _read(self, drawing: Drawing | None = None) -> None:
        """Replace the open mask by `drawing`, or else by the one on disk."""
        stamps = self._stamp()
        drawing = drawing or Drawing.read(self.study.files.masks([self.name]), self.scan.geometry)
        self.previous, self.drawing = self.drawing, drawing
        self._stamps, self.step, self._n_reads = stamps, drawing.number, self._n_reads + 1
        self._cancel_estimate()

    def _read_again(self) -> None:
        """Read the case again. If its mask is the same, keep `step` and resume the estimate."""
        number, step, was_estimating = self.drawing.number, self.step, self.is_estimating
        self._read()
        if number == self.drawing.number:
            self.step = step
            if was_estimating:
                self.estimate()

    def _has_same_mask(self) -> bool:
        """Whether the mask on disk is still the open one. If so, load any new verdicts on it."""
        drawing = self.drawing
        files = {self.name: find_masks_of(self.study.folder, self.name)}
        copy = replace(drawing.masks.folder, files=files).working_copy(drawing.case, drawing.grid)
        if is_same := copy.is_readable and copy.revision.number == drawing.number:
            self.drawing = replace(drawing, copy=copy)
        return is_same and not drawing.refusal

    def _stamp(self) -> tuple[Stamp, Stamp]:
        """Two stamps: of the classes and the case's row in the manifest, and of its files."""
        files = self.study.files
        case = files.case(self.name)
        own = files.case_stamp(case, find_masks_of(self.study.folder, self.name))
        return (files.classes, case, stamp_of([case.labels])), own

    @cached_property
    def _windows(self) -> list[tuple[float, float]]:
        return [window(channel) for channel in self.scan.channels]

    def _grey(self, channel: int, cut: Callable[[Floats], Floats]) -> Floats:
        low, width = self._windows[channel]
        return (cut(self.scan.channels[channel]) - np.float32(low)) / np.float32(width)

    def _fat_fraction(self, cut: Callable[[Floats], Floats]) -> Array:
        """The fat fraction in thousandths, and `_NO_FRACTION` in air."""
        pair = fat_water(self.scan.channel_names)
        if self.fractions is None or pair is None:
            raise InputError("this scan has no fat fraction.")
        fractions = np.rint(WHITE * cut(self.fractions)).clip(0, WHITE)
        is_known = has_signal(*(self._grey(one, cut) for one in pair)) & ~np.isnan(fractions)
        return np.where(is_known, fractions, _NO_FRACTION).astype("<u2")

    @cached_property
    def _all_fractions(self) -> Array:
        return self._fat_fraction(lambda volume: volume)

    def _within(self, low: float, high: float) -> Mask:
        return np.asarray((self._all_fractions >= low) & (self._all_fractions < high))
