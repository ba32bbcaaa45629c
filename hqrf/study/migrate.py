"""Reading the records of releases 0.1 to 0.3, and converting them to events.

A case without a history gets one from its old records, which stay as they are. That history is
saved when something is added to it, or when it has masks that would otherwise not be kept.
"""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct, structs

from hqrf.core.case import Case
from hqrf.core.classes import Classes
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.geometry import PLANES
from hqrf.io.images.digests import DIGEST_LENGTH, labels_digest, mask_digest
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_labels
from hqrf.io.tables import read_record
from hqrf.study.events import (
    Adoption,
    Digest,
    Draw,
    Evidence,
    Finishing,
    Part,
    Prediction,
    Revision,
    ScanRecord,
    Slices,
    Verdict,
)
from hqrf.study.history import RECORDS_FOLDER, History
from hqrf.study.run import Run, mask_path
from hqrf.study.scans import fingerprint, scan_hashes

_ADVICE = "Put it back from a backup, or remove it."


class _Record(Struct):
    """``records/<case>.json``, apart from the keys that `Prediction` has too."""

    fingerprint: str
    confidence: dict[str, float | None]
    classes: dict[int, str] = {}
    scan: dict[str, str] = {}
    scan_digests: dict[str, str] = {}
    scan_affine: tuple[float, ...] = ()
    digest: Digest = ""
    earlier_digests: tuple[Digest, ...] = ()
    renumbered: bool = False
    trained_on: bool | None = None


class _Round(Struct):
    """One run of `finish`, in ``records/finished/<case>.json``. Classes go by name."""

    start: Digest
    given: Digest
    finished: Digest
    classes: dict[int, str]
    drawn: dict[str, Slices]
    start_is_known: bool
    next_slice: Slices
    model: str
    grid: tuple[float, ...]

    def parts(self, slices: Slices) -> list[Part]:
        width = int(self.grid[0])
        return [(PLANES.index(name), at, 0, width) for name, own in slices.items() for at in own]


class _Draw(Struct):
    """The digests of a sampled mask and the verdicts on it, by class name; "" is the whole case."""

    case: str
    digests: dict[str, list[str]]
    verdicts: dict[str, str]


class _Sample(Struct):
    """All the cases that could be drawn, in the order of drawing. The first `size` were."""

    model: str
    split: str
    size: int
    draws: list[_Draw]


class _Row(Struct):
    case: str
    name: str
    verdict: Literal["accept", "edit", "reject", ""]
    note: str
    mask: str
    is_by_date: bool


class _VerdictFile(Struct):
    saved_at: float
    rows: list[_Row]


class _Adoption(Struct):
    case: str
    kind: str
    mask: str
    labels: str
    labelled: str = ""
    classes: dict[int, str] = {}
    model_structures: tuple[str, ...] = ()
    rejected: tuple[str, ...] | None = None


@dataclass(frozen=True)
class OldFolder:
    """The old records of a folder of masks, whose last job was `run`."""

    path: Path
    run: Run | None
    _adoptions: dict[Path, dict[str, _Adoption]] = field(default_factory=dict)

    def history(self, name: str, case: Case, hashes: Mapping[Path, str]) -> History:
        """The history of the case that is stored under `name`, and has files with these hashes."""
        history, now = History(self.path, name), hashes.get(mask_path(self.path, name), "")
        drawing = None
        for file in (f"{name}.json", f".{name}.next"):  # the second is of a job that died
            with suppress(InputError, msgspec.ValidationError):  # a damaged one counts as missing
                stored = read_record(self.path / RECORDS_FOLDER / file, dict[str, Any], "")
                record = msgspec.convert(stored, _Record, str_keys=True)
                if "drawing" in stored.get("files", {}):  # `finish` wrote it, without a model
                    drawing = record
                else:
                    history = self._with_prediction(history, stored, record, case, now)
        history = self._with_rounds(history, drawing, now)
        classes = history.revisions[-1].classes if history.revisions else {}
        rows = [*self._left_out_of_adoption(case, classes), *self._rows_on(name, case, now)]
        verdicts = (_with_parts(row, classes) for row in rows)
        return history.with_events(*verdicts, *(draw for draw, _ in self._draws_of(name, case)))

    def sampled_cases(self) -> set[str]:
        return set(self._draws)

    def relies_on_run(self) -> bool:
        """Whether records may lack their classes, and must be saved before ``run.json`` changes."""
        return self.run is not None and self.run.version == "0.1.0"

    def _with_prediction(
        self, history: History, stored: dict[str, Any], record: _Record, case: Case, now: str
    ) -> History:
        """Add a model's revision. `now` is the hash of the case's present ``.nii.gz``."""
        may_be_trained_on = bool(case.labels) and case.split != "test"
        if record.trained_on is None:
            stored |= {"trained_on": may_be_trained_on and not (self.run and self.run.is_crossval)}
        prediction = msgspec.convert({"model": "", **stored}, Prediction)
        scan, classes = _scan_of(record), record.classes
        file = prediction.files.get("mask", "")
        if not prediction.files and self.run:
            prediction, classes, scan = self._of_first_release(prediction, classes, case, self.run)
        if record.renumbered and file != now:
            prediction = structs.replace(
                prediction, flags=(*prediction.flags, Flag.of("renumbered"))
            )
        # Releases 0.1 and 0.2 kept no copy. 0.1 kept no hash either, so edits cannot be detected.
        digest, mask = record.digest or file[:DIGEST_LENGTH], None
        if not record.digest and now and file in ("", now):
            with suppress(InputError):
                digest = mask_digest(mask := read_labels(mask_path(self.path, history.case)))
        for earlier in record.earlier_digests:
            history = history.with_revision(Revision("other", earlier, note="an earlier model's"))
        revision = Revision(
            "model", digest, classes=classes, file_hash=file, scan=scan, prediction=prediction
        )
        return history.with_revision(revision, mask)

    def _of_first_release(
        self, prediction: Prediction, classes: dict[int, str], case: Case, run: Run
    ) -> tuple[Prediction, dict[int, str], ScanRecord]:
        """Release 0.1 left the model and the classes to ``run.json``, and recorded no scan."""
        if not classes:
            names, values = list(prediction.confidence), run.classes.foreground
            is_another_models = len(names) == len(values) and names != list(values.values())
            classes = (
                dict(zip(values, names, strict=True)) if is_another_models else run.class_names
            )
            prediction = structs.replace(prediction, model=run.model_hash)
        hashes = {}
        if case.channels == run.channels and not run.is_crossval:
            with suppress(InputError):
                # The fingerprint covers the images, so making it again shows if they are the same.
                hashes = scan_hashes(case)
                keys = (fingerprint(case, hashes, prediction.model, r) for r in ("none", "graph"))
                if prediction.fingerprint not in keys:
                    hashes = dict.fromkeys(hashes, "another")
        return prediction, classes, ScanRecord(hashes)

    def _with_rounds(self, history: History, drawing: _Record | None, now: str) -> History:
        """Add two revisions for each run of `finish`: the person's mask, and the result."""
        path = self.path / RECORDS_FOLDER / "finished" / f"{history.case}.json"
        if not os.path.lexists(path):
            return history
        model = history.revisions[-1] if history.revisions else None
        parent = model.number if model else 0
        for one in read_record(path, dict[str, list[_Round]], _ADVICE).get("rounds", ()):
            if model and model.file_hash == now and model.digest != one.start:
                continue  # a later model has replaced it, and the person's file is in `replaced`
            for digest in (one.start, one.given, one.finished):
                with suppress(InputError):
                    kept = path.with_name(f"{history.case}.{digest}.nii.gz")
                    history = history.with_mask(digest, read_labels(kept))
            classes = model.classes if model else drawing.classes if drawing else {}
            given = Revision("person" if parent else "other", one.given, 0, parent, classes)
            history = history.with_revision(given)
            values = {name: value for value, name in one.classes.items()}
            drawn = {values[name]: own for name, own in one.drawn.items()}
            confirmed = {value: one.parts(own) for value, own in drawn.items()}
            finished = Revision(
                "finish",
                one.finished,
                parent=len(history.revisions),
                classes=classes,
                scan=_scan_of(drawing) if drawing and not parent else None,
                # The old errors are dropped: they assumed that any touched slice was complete.
                finishing=Finishing({}, one.next_slice, drawn),
                evidence=Evidence(one.start, one.start_is_known, one.model, confirmed),
            )
            history = history.with_revision(finished)
            parent = len(history.revisions)
        return history

    def _rows_on(self, name: str, case: Case, now: str) -> Iterator[Verdict]:
        """The verdicts on a sampled mask that has since changed, then the last ``--qc`` file's."""
        for draw, old in self._draws_of(name, case):
            if now[:DIGEST_LENGTH] not in old.digests.get("", ()):
                for own, word in old.verdicts.items():
                    yield msgspec.convert(
                        {"verdict": word, "mask_digest": draw.mask_digest, "name": own}, Verdict
                    )
                    yield Verdict("none", "", own)  # it counts for the sample alone
        yield from self._rows.get(name) or self._rows.get(case.name, [])

    def _left_out_of_adoption(self, case: Case, names: dict[int, str]) -> Iterator[Verdict]:
        """Recover verdicts from the classes that `adopt --qc` left out, its only record of them."""
        if not case.labels:
            return
        if (folder := case.labels.parent) not in self._adoptions:
            self._adoptions[folder] = _read_adoptions(folder)
        old = self._adoptions[folder].get(case.labels.name)
        if old and old.labelled and old.kind != "accepted":
            classes = Classes.from_names(names)
            taken = set(map(classes.named, old.labelled.split("; ")))
            for name in (classes.names[index] for index in classes.foreground_indices - taken):
                is_rejected = old.rejected is None or name in old.rejected
                yield Verdict("reject" if is_rejected else "edit", old.mask[:DIGEST_LENGTH], name)

    def _draws_of(self, name: str, case: Case) -> list[tuple[Draw, _Draw]]:
        return self._draws.get(name) or self._draws.get(case.name, [])

    @cached_property
    def _draws(self) -> dict[str, list[tuple[Draw, _Draw]]]:
        by_case = defaultdict(list)
        if os.path.lexists(path := self.path / RECORDS_FOLDER / "report" / "samples.json"):
            for sample in read_record(path, dict[str, list[_Sample]], _ADVICE).get("samples", ()):
                for place, old in enumerate(sample.draws[: sample.size]):
                    mask = next(iter(old.digests.get("", ())), "")
                    draw = Draw(sample.model, sample.split, place, len(sample.draws), mask)
                    by_case[old.case].append((draw, old))
        return dict(by_case)

    @cached_property
    def _rows(self) -> dict[str, list[Verdict]]:
        by_case = defaultdict(list)
        if os.path.lexists(path := self.path / RECORDS_FOLDER / "report" / "verdicts.json"):
            file = read_record(path, _VerdictFile, _ADVICE)
            for row in file.rows:
                said = Verdict(row.verdict, row.mask, row.name, {}, row.note, file.saved_at)
                by_case[row.case].append(structs.replace(said, is_by_date=row.is_by_date))
        return dict(by_case)


def old_adoptions(folder: Path) -> dict[str, Adoption]:
    """The records in a folder of adopted labels, by the name of their copy."""
    adoptions = {}
    for name, old in _read_adoptions(folder).items():
        with suppress(InputError):  # release 0.2 recorded the hashes of files
            if len(old.labels) > DIGEST_LENGTH and file_hash(folder / name) == old.labels:
                old = structs.replace(old, labels=labels_digest(folder / name))
        keys = structs.asdict(old) | {"mask_digest": old.mask[:DIGEST_LENGTH]}
        keys["copy_digest"] = old.labels
        adoptions[name] = msgspec.convert(keys, Adoption)
    return adoptions


def _read_adoptions(folder: Path) -> dict[str, _Adoption]:
    if not os.path.lexists(path := folder / "adoptions.json"):
        return {}
    adoptions = read_record(path, dict[str, _Adoption], _ADVICE)
    for pending in folder.glob(".*.next"):  # of a job that died; its copy may have been written
        for name, old in read_record(pending, dict[str, _Adoption], _ADVICE).items():
            with suppress(InputError):
                if labels_digest(folder / name) == old.labels:
                    adoptions[name] = old
    return adoptions


def _scan_of(record: _Record) -> ScanRecord:
    return ScanRecord(record.scan, record.scan_digests, record.scan_affine)


def _with_parts(row: Verdict, classes: Mapping[int, str]) -> Verdict:
    """Old verdicts have only their class's name, which may be a placeholder such as ``label_2``."""
    return structs.replace(row, parts={v: name for v, name in classes.items() if name == row.name})
