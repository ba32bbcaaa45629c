"""The random sample of a model's masks, and its error rate.

A mask can be sampled even if it has been corrected or removed since, so that the sample is
unbiased. Each draw is an event in its case's history, which keeps it in the sample from then on.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.words import counted
from hqrf.predicting.outputs import has_failed
from hqrf.study.cohort import Masks
from hqrf.study.events import Draw, Revision, Verdict
from hqrf.study.verdicts import ACCEPT, EDIT, REJECT, WHOLE_CASE, MaskDigests, Verdicts
from hqrf.study.working_copy import WorkingCopy

Status = Literal["as drawn", "corrected", "failed", "gone"]
"""What has become of a sampled mask. One that is gone can no longer be reviewed: it was predicted
again or removed, or its case has left the list or the split."""


@dataclass(frozen=True)
class SampledCase:
    """A sampled mask. It `is_error` if it failed, was corrected, or was judged wrong.

    `is_error` is `None` until every class has been judged.
    """

    name: str
    status: Status
    is_error: bool | None


@dataclass(frozen=True)
class ErrorRate:
    """A sample's `size`, the number of its masks that are `judged`, and the `errors` among those.

    `uncounted` further masks were sampled, but were withdrawn or replaced before a verdict.
    """

    size: int
    judged: int
    errors: int
    uncounted: int


@dataclass(frozen=True)
class Sample:
    """The `cases` in the order of drawing, and the `population` that they were drawn from.

    `unpredicted` counts the cases that could not be drawn, as the model has not been run on them.
    """

    cases: Sequence[SampledCase]
    population: int
    unpredicted: int = 0

    @property
    def error_rate(self) -> ErrorRate:
        outcomes = [case.is_error for case in self.cases]
        uncounted = sum(case.status == "gone" and case.is_error is None for case in self.cases)
        judged = len(outcomes) - outcomes.count(None)
        return ErrorRate(len(outcomes) - uncounted, judged, outcomes.count(True), uncounted)

    def in_words(self) -> str:
        """The progress of the review, and the error rate so far."""
        if not self.cases:
            return "none, as the model has masks of training scans only."
        rate, statuses = self.error_rate, [case.status for case in self.cases]
        words = f"{rate.judged} of {rate.size} judged"
        if rate.judged:
            kinds = [
                f"{n} {kind}" for kind in ("failed", "corrected") if (n := statuses.count(kind))
            ]
            words += f", {counted(rate.errors, 'error')}"
            words += f" ({', '.join(kinds)})" if kinds else ""
            low, high = _wilson(rate.errors, rate.judged)
            words += f". Error rate {rate.errors / rate.judged:.1%}"
            words += f" (95% interval {low:.1%} to {high:.1%})"
            words += ", provisional until all are judged" if rate.judged < rate.size else ""
        words += f". Drawn from {counted(self.population, 'case')}."
        if rate.uncounted:
            words += f" Not counted: {rate.uncounted} withdrawn or replaced before a verdict."
        if self.unpredicted:
            words += f" Not counted: {self.unpredicted} not predicted by this model."
        return words


def _wilson(hits: int, n: int) -> tuple[float, float]:
    """Wilson's 95% interval of a proportion."""
    z = 1.96
    middle = (hits + z**2 / 2) / (n + z**2)
    reach = z * math.sqrt(hits * (n - hits) / n + z**2 / 4) / (n + z**2)
    return max(middle - reach, 0), min(middle + reach, 1)


def random_order(names: Iterable[str], seed: str) -> list[str]:
    """Order cases by a hash of their names, so that a larger sample begins with a smaller one."""
    start = f"hqrf sample {seed}".encode()
    return sorted(names, key=lambda name: hashlib.sha256(start + name.encode()).digest())


@dataclass(frozen=True)
class Sampler:
    """Draws and reads the samples of a `split`. `shown` names the cases that can be reviewed.

    If `to_read` is given, only the histories of those cases are searched for draws.
    """

    masks: Masks
    split: str
    shown: Collection[str]
    to_read: Collection[str] | None = None

    def recorded(self, unpredicted: int) -> list[Sample]:
        """The recorded samples, without drawing. The last is the present model's, even if empty."""
        draws = self._draws()
        own = draws.pop(self._model, {})
        earlier = (self._sample(one, len(one)) for one in draws.values())
        return [*earlier, self._sample(own, len(own), unpredicted)]

    def update(self, size: int) -> list[Sample]:
        """Draw until the present model's sample has `size` cases.

        Returns the samples of earlier models, and then the first `size` cases of that one.
        """
        population = {c.name: mask for c in self.masks.cases if (mask := self._mask(c)) is not None}
        draws = self._draws()
        own = draws.pop(self._model, {})
        for name in own.keys() & population.keys():
            if self._is_replaced(name, own[name], population[name]):
                own[name] = self._draw(
                    name, own[name].place, own[name].population, population[name]
                )
        waiting = random_order(population.keys() - own.keys(), self._model)
        for name in waiting[: max(size - len(own), 0)]:
            own[name] = self._draw(name, len(own), len(population), population[name])

        others = (c for c in self.masks.cases if c.name not in population and c.name not in own)
        unpredicted = sum(not self._is_training_scan(case) for case in others)
        sample = self._sample(own, size, unpredicted)
        if len(own) < size:
            warn(
                f"The random sample has {counted(len(own), 'case')}, and not {size}: no more could "
                "be drawn. Training scans are left out."
            )
        if unpredicted:
            warn(
                f"The random sample does not cover {counted(unpredicted, 'case')} without a mask "
                "from this model."
            )
        if (added := len(population) - sample.population) > 0:
            warn(
                f"The random sample does not cover the {counted(added, 'case')} added since it "
                "was drawn. A larger --random draws from them too."
            )
        return [*(self._sample(earlier, len(earlier)) for earlier in draws.values()), sample]

    @cached_property
    def _model(self) -> str:
        run = self.masks.folder.run
        return f"{run.model_hash} {run.settings.get('refine', '')}".strip() if run else ""

    @cached_property
    def _cases(self) -> dict[str, Case]:
        """Every case that may hold a draw: also those of other splits, and withdrawn ones."""
        listed, folder = self.masks.listed, self.masks.folder
        withdrawn = folder.unlisted(listed, folder.old.sampled_cases())
        cases = {case.name: case for case in (*listed, *withdrawn)}
        return cases if self.to_read is None else {n: cases[n] for n in {*self.to_read} & {*cases}}

    @cached_property
    def _copies(self) -> dict[str, WorkingCopy]:
        copies = {}
        for name, case in self._cases.items():
            with suppress(InputError):  # the report names a damaged history
                copy = self.masks.folder.working_copy(case)
                copies[name] = copy.with_history(replace(copy.history, unsaved_masks={}))
        return copies

    def _predicted(self, case: Case) -> Revision | None:
        """The present model's last revision or, for another program's masks, the first revision."""
        run, copy = self.masks.folder.run, self._copies.get(case.name)
        revisions = copy.history.revisions if copy else []
        if run is None:
            return next(iter(revisions), None)
        for one in reversed(revisions):
            if one.prediction and (run.is_crossval or one.prediction.model == run.model_hash):
                return one
        return None

    def _is_training_scan(self, case: Case) -> bool:
        if revision := self._predicted(case):
            return bool(revision.prediction and revision.prediction.trained_on)
        run = self.masks.folder.run
        return bool(case.labels and run and not run.is_crossval and case.split != "test")

    def _mask(self, case: Case) -> str | None:
        """The digest of the mask to draw: empty if the model failed, `None` if there is none."""
        if self._is_training_scan(case):
            return None
        if revision := self._predicted(case):
            return revision.digest
        return "" if has_failed(self.masks.folder.path, case.name) else None

    def _draws(self) -> dict[str, dict[str, Draw]]:
        """The draws by model and case. A renamed case counts under its listed name only."""
        by_place: defaultdict[str, dict[int, tuple[str, Draw]]] = defaultdict(dict)
        for name, copy in reversed(self._copies.items()):
            for draw in copy.history.events(Draw):
                if draw.split == self.split:
                    by_place[draw.model][draw.place] = name, draw
        return {model: dict(own[at] for at in sorted(own)) for model, own in by_place.items()}

    def _is_replaced(self, name: str, draw: Draw, mask: str) -> bool:
        """Whether a new mask replaces a sampled failure, or a sampled mask that nobody judged."""
        return mask != draw.mask_digest and (
            not draw.mask_digest or self._sampled(name, draw).is_error is None
        )

    def _draw(self, name: str, place: int, population: int, mask: str) -> Draw:
        draw = Draw(self._model, self.split, place, population, mask)
        self.masks.folder.add(self._cases[name], draw)
        self._copies[name] = self.masks.folder.working_copy(self._cases[name])
        return draw

    def _sample(self, draws: Mapping[str, Draw], size: int, unpredicted: int = 0) -> Sample:
        cases = [self._sampled(name, draw) for name, draw in list(draws.items())[:size]]
        return Sample(cases, max((d.population for d in draws.values()), default=0), unpredicted)

    def _sampled(self, name: str, draw: Draw) -> SampledCase:
        copy, reader = self._copies[name], self.masks.reader
        history = copy.history
        sampled = next((one for one in history.revisions if one.digest == draw.mask_digest), None)
        by_name = dict(MaskDigests.of_revision(history, reader.class_map, sampled).by_name)
        digests = MaskDigests(by_name | {WHOLE_CASE: [draw.mask_digest, *by_name[WHOLE_CASE]]})
        events = history.events(Verdict) if reader.with_verdicts else []
        rows = Verdicts.of(events, reader.class_map, digests).rows.values()
        given = {row.name: row.verdict for row in rows if digests.cover(row.name, row.mask_digest)}
        names = reader.class_map.classes.names[1:] or [WHOLE_CASE]
        said = {given.get(one) or given.get(WHOLE_CASE) for one in names}
        status = self._status(name, draw)
        if status in ("corrected", "failed") or said & {EDIT, REJECT}:
            return SampledCase(name, status, is_error=True)
        return SampledCase(name, status, is_error=False if said == {ACCEPT} else None)

    def _status(self, name: str, draw: Draw) -> Status:
        if not draw.mask_digest:
            return "failed"
        copy = self._copies[name]

        def is_as_sampled(revision: Revision) -> bool:
            return revision.digest == draw.mask_digest or revision.author == "model"

        def stems_from_draw(revision: Revision) -> bool:
            return any(one.digest == draw.mask_digest for one in copy.history.lineage(revision))

        changes = [one for one in copy.history.revisions if one.parent and stems_from_draw(one)]
        if changes and not is_as_sampled(changes[-1]):
            return "corrected"
        is_there = name in self.shown and copy.is_readable and stems_from_draw(copy.revision)
        return "as drawn" if is_there else "gone"
