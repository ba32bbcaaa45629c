"""The random sample for an error rate. It is drawn once for each model and split, and recorded.

Drawn anew, it would lack the masks that were found wrong and corrected.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hqrf.core.case import Case
from hqrf.core.notices import warn
from hqrf.core.words import counted
from hqrf.review.content import DrawStatus, ShownSample
from hqrf.review.ranking import CaseSummary, random_sample
from hqrf.study.cohort import Masks
from hqrf.study.qc_file import Verdict
from hqrf.study.reviews import SAMPLES_FILE, Draw, Sample, read_samples, write_samples
from hqrf.study.verdicts import WHOLE_CASE, MaskDigests


@dataclass(frozen=True)
class Sampler:
    """Keeps the samples of a `split`. Cases that failed have no summary."""

    masks: Masks
    split: str
    summaries: Mapping[str, CaseSummary]
    rows: Sequence[Verdict]

    def update(self, size: int) -> list[ShownSample]:
        """Record the verdicts, and have at least `size` cases drawn.

        Returns the samples to show: earlier models', then the first `size` cases of this one's.
        """
        stored = read_samples(self.masks.folder.path)
        samples = list(stored)
        if size and not any(map(self._is_current, samples)) and self._population:
            # In an earlier model's order, the cases that were accepted then would come first.
            seed = self._model if any(one.model != self._model for one in samples) else ""
            order = random_sample(self._population, len(self._population), seed)
            samples.append(Sample(self._model, self.split, 0, list(map(Draw, order))))
        samples = [self._updated(one, size) if one.split == self.split else one for one in samples]
        if samples != stored:
            write_samples(self.masks.folder.path, samples)
        if not size:
            return []
        own = [one for one in samples if one.split == self.split]
        current = next(filter(self._is_current, own), Sample(self._model, self.split, 0, ()))
        self._warn(current, size)
        earlier = [self._shown(one, one.size) for one in own if one is not current]
        return [*earlier, self._shown(current, size)]

    @property
    def _model(self) -> str:
        run = self.masks.folder.run
        return f"{run.model_hash} {run.settings.get('refine', '')}".strip() if run else ""

    def _is_current(self, sample: Sample) -> bool:
        return (sample.model, sample.split) == (self._model, self.split)

    @cached_property
    def _population(self) -> list[str]:
        return [case.name for case in self.masks.cases if self._may_be_drawn(case)]

    def _may_be_drawn(self, case: Case) -> bool:
        """Whether a mask, or the lack of one, is a model's own work on a scan that it never saw."""
        folder = self.masks.folder
        if summary := self.summaries.get(case.name):
            return not summary.leakage_flags and not folder.may_be_by_hand(summary.source)
        may_be_trained_on = folder.run and not folder.run.is_crossval and case.split != "test"
        return not (case.labels and may_be_trained_on)

    @cached_property
    def _cases(self) -> set[str]:
        return {case.name for case in self.masks.cases}

    @cached_property
    def _rows_by_case(self) -> Mapping[str, list[Verdict]]:
        by_case = defaultdict(list)
        for row in self.rows:
            by_case[row.case].append(row)
        return by_case

    def _updated(self, sample: Sample, size: int) -> Sample:
        is_current = self._is_current(sample)
        size = max(sample.size, size) if is_current else sample.size
        draws = []
        for place, draw in enumerate(sample.draws):
            if draw.case not in self._cases:
                draw = replace(draw, case=self.masks.case_names.respelt(draw.case))
            if is_current and self._is_to_be_judged_now(draw):
                digests = self.summaries[draw.case].digests
                # Only the whole mask's, until the case is drawn, to keep the record small.
                names = digests if place < size else [WHOLE_CASE]
                draw = Draw(draw.case, {name: list(digests[name]) for name in names})
            draws.append(replace(draw, verdicts={**draw.verdicts, **self._verdicts_on(draw)}))
        return replace(sample, size=size, draws=draws)

    def _is_to_be_judged_now(self, draw: Draw) -> bool:
        """Whether the present mask is the drawn one, or takes the place of one nobody judged."""
        if not (summary := self.summaries.get(draw.case)):
            return False
        if not draw.digests:
            return not self.masks.folder.may_be_by_hand(summary.source)
        status, is_judged = self._status(draw), draw.verdicts or self._verdicts_on(draw)
        return status == "as drawn" or (status == "gone" and not is_judged)

    def _verdicts_on(self, draw: Draw) -> dict[str, str]:
        drawn = MaskDigests({WHOLE_CASE: (), **draw.digests})
        rows = self._rows_by_case.get(draw.case, ())
        return {r.name: r.verdict for r in rows if r.verdict and drawn.cover(r.name, r.mask)}

    def _status(self, draw: Draw) -> DrawStatus:
        summary = self.summaries.get(draw.case)
        if not draw.digests.get(WHOLE_CASE) or (summary is None and draw.case in self._cases):
            return "failed"
        if summary is None:
            return "gone"
        if draw.digests[WHOLE_CASE][0] in summary.digests[WHOLE_CASE]:
            return "as drawn"
        record = self.masks.folder.provenance(draw.case).record
        is_predicted_again = summary.source == "model" and record and record.detects_edits
        return "gone" if is_predicted_again else "corrected"

    def _shown(self, sample: Sample, size: int) -> ShownSample:
        draws = sample.draws[:size]
        return ShownSample(draws, list(map(self._status, draws)), len(sample.draws))

    def _warn(self, sample: Sample, size: int) -> None:
        if len(sample.draws) < size:
            warn(
                f"The random sample has {counted(len(sample.draws), 'case')}, and not {size}: no "
                "more could be drawn. Training scans and corrected masks are left out."
            )
        if added := set(self._population) - {draw.case for draw in sample.draws}:
            warn(
                f"The random sample says nothing of the {counted(len(added), 'case')} added since "
                f"it was drawn. To draw another, remove {self.masks.folder.path / SAMPLES_FILE}."
            )
