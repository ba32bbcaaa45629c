"""What is known of every case. It is gathered a little at a time, and kept until a file changes."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from hqrf.core.batch import Failure, attempt
from hqrf.core.case import Case
from hqrf.core.errors import InputError, MachineError
from hqrf.core.parallel import each, workers
from hqrf.core.version import __version__
from hqrf.imaging.overlap import known_mean
from hqrf.io.cache import Cache, key_of
from hqrf.measuring.fat import MaskWithFat, read_mask_with_fat
from hqrf.predicting.outputs import has_failed
from hqrf.review.content import Cohort
from hqrf.review.ranking import CaseSummary, worst_first
from hqrf.review.samples import Sample, Sampler
from hqrf.review.summaries import summarise
from hqrf.study.cases import memory_per_case
from hqrf.study.cohort import Masks
from hqrf.study.events import Adoption, Draw
from hqrf.study.folder import MaskFolder
from hqrf.workbench.study import Files, Stamp, Study, stamp_of

_Reader = Callable[[Masks, Case], MaskWithFat]

_READ_SCAN: _Reader = partial(read_mask_with_fat, must_fit_scan=False)
_MOST_AT_ONCE = 200


@dataclass(frozen=True)
class Status:
    """What a case's history says, without its voxels. `source` is empty if it has no mask.

    `model` is the hash of the model that began the mask, and `values` are the mask's label values.
    `doubt` is highest for the masks that will probably be ranked worst.
    """

    source: str = ""
    model: str = ""
    values: tuple[int, ...] = ()
    n_confirmed: int = 0
    is_adopted: bool = False
    is_sampled: bool = False
    doubt: float = 0.0

    @classmethod
    def of(cls, folder: MaskFolder, case: Case) -> "Status":
        copy = folder.working_copy(case)
        status = cls(is_sampled=bool(copy.history.events(Draw)))
        if not copy.is_readable:
            return replace(status, source="other" if copy.hashes else "")
        evidence, said = copy.revision.evidence, copy.origin and copy.origin.prediction
        parts = [part for own in evidence.confirmed.values() for part in own] if evidence else []
        adoptions = copy.history.events(Adoption)[-1:]
        status = replace(
            status,
            source=copy.source,
            values=tuple(copy.history.structures(copy.revision) or ()),
            n_confirmed=len({part[:2] for part in parts}),
            is_adopted=bool(case.labels) and any(copy.has_digest(a.mask_digest) for a in adoptions),
        )
        if not said:
            return status
        confidence = known_mean(math.nan if c is None else c for c in said.confidence.values())
        doubt = bool(said.flags) + 1 - float(np.nan_to_num(confidence, nan=1))
        return replace(status, model=said.model, doubt=doubt)


class Survey:
    """The statuses and summaries of all cases.

    A method that takes `seconds` stops after that time, and goes on at its next call.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._lock = study, threading.Lock()
        self._statuses: dict[str, tuple[Stamp, Status]] = {}
        self._summaries: dict[str, tuple[str, CaseSummary]] = {}

    def statuses(self, seconds: float = math.inf) -> dict[str, Status]:
        """The statuses by case, in the manifest's order. Cases with labels are read first."""
        files, end = self._study.files, time.monotonic() + seconds
        folder = files.list_masks()
        stamps = {n: files.case_stamp(c, folder.files.get(n, ())) for n, c in files.cases.items()}
        unread = [n for n, stamp in stamps.items() if self._statuses.get(n, [None])[0] != stamp]
        for name in sorted(unread, key=lambda name: not files.cases[name].labels):
            status = Status()
            if stamps[name] and time.monotonic() > end:
                continue
            with suppress(InputError):  # its summary gives the cause
                status = Status.of(folder, files.cases[name]) if stamps[name] else status
            self._statuses[name] = stamps[name], status
        known = ((name, self._statuses.get(name)) for name in stamps)
        return {name: own[1] for name, own in known if own and own[0] == stamps[name]}

    def measure(self, seconds: float) -> int:
        """Summarise the cases, the most doubtful first. Returns how many are left."""
        with self._lock, workers():
            files, end = self._study.files, time.monotonic() + seconds
            statuses, keys = self.statuses(seconds), self._keys(files)
            waiting = [n for n in statuses if n in keys and not self._find(files, n, keys[n])]
            waiting.sort(key=lambda name: -statuses[name].doubt)
            n_left = len(waiting) + len(keys.keys() - statuses.keys())
            size = 4
            while waiting and (size == 4 or time.monotonic() < end):
                names, waiting, size = waiting[:size], waiting[size:], min(2 * size, _MOST_AT_ONCE)
                masks = files.masks(names)
                task = partial(self._summarise, files, masks, keys)
                n_left -= len(list(each(task, masks.cases, None, memory_per_case(masks.cases))))
            return n_left

    def summary(self, name: str, read: _Reader) -> CaseSummary:
        """One case's present summary. `read` gets its mask, and a scan that is in memory."""
        files = self._study.files
        masks = files.masks([name])
        if not (paths := masks.folder.files.get(name)):
            return CaseSummary(name, source="")
        keys = {name: _key(files, files.case(name), paths)}
        found = self._find(files, name, keys[name])
        return found or self._summarise(files, masks, keys, masks.cases[0], read)

    def cohort(self) -> Cohort:
        """All cases, ranked. One that is not summarised yet is listed without figures."""
        files = self._study.files
        keys = self._keys(files)

        def summary(name: str) -> CaseSummary:
            key, found = self._summaries.get(name, ("", None))
            is_failed = name not in keys and has_failed(files.folder, name)
            failure = "the model failed on it. failures.csv gives the cause." if is_failed else ""
            return (
                found
                if found and key == keys.get(name)
                else CaseSummary(name, source="", failure=failure)
            )

        ranked, order = worst_first(list(map(summary, files.cases)))
        return Cohort(
            files.classes.foreground, ranked, order, self.samples(1), files.dataset.covariates
        )

    def samples(self, seconds: float = math.inf) -> list[Sample]:
        """The recorded random samples. The list is empty until all histories have been read."""
        files, statuses = self._study.files, self.statuses(seconds)
        sampled = [name for name, status in statuses.items() if status.is_sampled]
        if not sampled or len(statuses) < len(files.cases):
            return []
        model = files.run.model_hash if files.run else ""
        unpredicted = sum(
            not (files.cases[name].labels or one.is_sampled)
            and (not one.source or one.model != model)
            for name, one in statuses.items()
        )
        masks = files.masks(sampled)
        withdrawn = [case.name for case in masks.folder.unlisted(masks.listed)]
        return Sampler(masks, "", sampled, [*sampled, *withdrawn]).recorded(unpredicted)

    def draw_sample(self, size: int) -> int:
        """Draw a random sample for review. Returns its size, which may be less than asked for."""
        masks = self._study.files.masks([])
        drawn = Sampler(masks, "", masks.folder.files).update(size)[-1].cases
        self.statuses()
        return len(drawn)

    def _keys(self, files: Files) -> dict[str, str]:
        """For each case with a mask, a key of all that shapes its summary."""
        masks = files.list_masks().files
        return {n: _key(files, case, masks[n]) for n, case in files.cases.items() if n in masks}

    def _find(self, files: Files, name: str, key: str) -> CaseSummary | None:
        if name not in self._summaries and (kept := _cache(files).find(key_of(name))) is not None:
            with suppress(msgspec.DecodeError):
                self._summaries[name] = msgspec.msgpack.decode(
                    kept.data, type=tuple[str, CaseSummary]
                )
        found_key, found = self._summaries.get(name, ("", None))
        return found if found_key == key else None

    def _summarise(
        self,
        files: Files,
        masks: Masks,
        keys: Mapping[str, str],
        case: Case,
        read: _Reader = _READ_SCAN,
    ) -> CaseSummary:
        found = attempt(lambda: summarise(masks, case, read(masks, case))[0])
        if isinstance(found, Failure):
            found = CaseSummary(case.name, source="", failure=found.cause)
        self._summaries[case.name] = entry = keys[case.name], found
        with suppress(MachineError):  # it is only a cache
            stored = msgspec.msgpack.encode(entry, enc_hook=lambda number: number.item())
            _cache(files).save(key_of(case.name), np.frombuffer(stored, np.uint8))
        return found


def _key(files: Files, case: Case, mask_files: Iterable[Path]) -> str:
    own = files.case_stamp(case, sorted(mask_files)), stamp_of(case.images)
    return key_of(__version__, files.classes, files.config.drawn_slices, case, own)


def _cache(files: Files) -> Cache:
    return Cache(files.config.output / "cache" / "summaries")
