"""What the page may ask for. A request names a case at most, and never a file."""

import threading
from collections.abc import Callable
from typing import Annotated, Any, get_type_hints

import msgspec
from msgspec import Meta, Struct

from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError, MachineError
from hqrf.core.limits import MAX_CHANNELS
from hqrf.io.text import read_bytes
from hqrf.measuring.fat import MaskWithFat
from hqrf.methods.finishing.evidence import Plane
from hqrf.review.content import case_data, class_data, cohort_data, sample_data
from hqrf.review.revisions import listed_revisions
from hqrf.review.slices import Layout
from hqrf.study.cohort import Masks
from hqrf.workbench.changes import mask_changes, packed
from hqrf.workbench.classes import name_class, remove_class
from hqrf.workbench.compiling import Compiler
from hqrf.workbench.editor import Editor
from hqrf.workbench.edits import Axis, Count, Edit
from hqrf.workbench.jobs import Job, Kind, Order, table_path
from hqrf.workbench.judging import Judgement, judge, use_for_training
from hqrf.workbench.overview import overview
from hqrf.workbench.study import Study
from hqrf.workbench.survey import Survey

_OPEN_CASES = 2  # a scan and its masks may take a gigabyte
_QUICK_S, _BATCH_S = 0.05, 1.5  # the survey's time for its first answer, and for each later one

Name = Annotated[str, Meta(max_length=200)]


class Nothing(Struct, frozen=True, forbid_unknown_fields=True, rename="camel"):
    pass


class OnCase(Nothing, frozen=True):
    """A request about one case. `revision` is that of the page's copy of the mask."""

    case: Name
    revision: Count | None = None


class OnSlice(OnCase, frozen=True, kw_only=True):
    axis: Axis
    place: Count
    channel: Annotated[int, Meta(ge=0, le=MAX_CHANNELS)]


class Editing(OnCase, frozen=True, kw_only=True):
    edit: Edit


class Restoring(OnCase, frozen=True, kw_only=True):
    number: Count
    step: Count


class Judging(OnCase, frozen=True, kw_only=True):
    judgements: Annotated[list[Judgement], Meta(max_length=256)]


class Using(OnCase, frozen=True, kw_only=True):
    is_used: bool


class Naming(Nothing, frozen=True):
    name: Annotated[str, Meta(max_length=80)]
    value: Count | None = None


class Removing(Nothing, frozen=True):
    value: Count


class Surveying(Nothing, frozen=True):
    is_first: bool = False


class Sampling(Nothing, frozen=True):
    size: Annotated[int, Meta(ge=1, le=100_000)]


class Starting(Nothing, frozen=True):
    kind: Kind
    cases: list[Name] = []
    split_sides: bool = False


class Workbench:
    """Each public method answers the request of its name, with bytes or with what JSON can hold."""

    def __init__(self, study: Study) -> None:
        self._study, self._survey, self._compiler = study, Survey(study), Compiler()
        self._editors: dict[str, Editor] = {}
        self._opening, self._starting, self._naming = (threading.Lock() for _ in range(3))
        self._job: Job | None = None

    def status(self, _: Nothing) -> dict[str, Any]:
        return {"job": self._job and self._job.report, "isCompiling": self._compiler.n_running > 0}

    def overview(self, asked: Surveying) -> dict[str, Any]:
        statuses = self._survey.statuses(_QUICK_S if asked.is_first else _BATCH_S)
        return overview(self._study.files, statuses)

    def name_class(self, asked: Naming) -> list[dict[str, Any]]:
        with self._naming:
            name_class(self._study.files, asked.name, asked.value)
        return class_data(self._study.files.classes.foreground)

    def remove_class(self, asked: Removing) -> list[dict[str, Any]]:
        with self._naming:
            in_masks = {value for one in self._survey.statuses().values() for value in one.values}
            remove_class(self._study.files, asked.value, in_masks)
        return class_data(self._study.files.classes.foreground)

    def cohort(self, _: Nothing) -> dict[str, Any]:
        return cohort_data(self._survey.cohort())

    def measure_some(self, asked: Surveying) -> int:
        return self._survey.measure(_QUICK_S if asked.is_first else _BATCH_S)

    def samples(self, _: Nothing) -> list[dict[str, Any]]:
        return list(map(sample_data, self._survey.samples()))

    def draw_sample(self, asked: Sampling) -> int:
        return self._survey.draw_sample(asked.size)

    def open_case(self, asked: OnCase) -> dict[str, Any]:
        editor = self._editor(asked)
        drawing = editor.refresh()
        labels = drawing.version.labels
        shows_labels = drawing.number and not (
            drawing.refusal or drawing.masks.references.adoptions
        )
        reference = drawing.reference if shows_labels else None
        truth = labels if reference is None else reference
        return {
            "layout": Layout.of(editor.scan, editor.fractions is not None, labels, truth),
            "reference": None if reference is None else packed(reference),
            "mask": mask_changes(editor, None),
        }

    def picture(self, asked: OnSlice) -> bytes:
        return packed(self._editor(asked).picture(Plane(asked.axis, asked.place), asked.channel))

    def mask(self, asked: OnCase) -> dict[str, Any]:
        return mask_changes(self._editor(asked), asked.revision)

    def edit(self, asked: Editing) -> dict[str, Any]:
        editor = self._editor_for_saving(asked)
        with editor.lock:
            editor.edit(asked.edit)
            return mask_changes(editor, asked.revision) | {"before": editor.previous.number}

    def restore(self, asked: Restoring) -> dict[str, Any]:
        editor = self._editor(asked)
        with editor.lock:
            editor.restore(asked.number, asked.step)
            return mask_changes(editor, asked.revision) | {"before": editor.previous.number}

    def estimate(self, asked: OnCase) -> dict[str, Any]:
        if (editor := self._editor(asked)).refresh().is_outdated:
            editor.estimate()
        return mask_changes(editor, asked.revision)

    def summary(self, asked: OnCase) -> dict[str, Any]:
        editor = self._editor(asked)

        def read(masks: Masks, case: Case) -> MaskWithFat:
            copy = masks.folder.working_copy(case, editor.scan.geometry)
            mask = masks.reader.read(case, copy, editor.scan.geometry)
            return MaskWithFat(copy, mask, editor.scan, editor.fractions, editor.scan_flags)

        names = self._study.files.classes.names[1:]
        return case_data(self._survey.summary(asked.case, read), names)

    def history(self, asked: OnCase) -> object:
        return listed_revisions(self._editor(asked).refresh().copy).revisions

    def judge(self, asked: Judging) -> object:
        editor = self._editor_for_saving(asked)
        with editor.lock:
            before = judge(editor.refresh(), asked.judgements)
            return mask_changes(editor, asked.revision) | {"takingBack": before}

    def use_for_training(self, asked: Using) -> list[str]:
        editor = self._editor(asked)
        editor.wait_for_estimate()
        return use_for_training(self._study.files, editor.refresh(), asked.is_used)

    def start(self, asked: Starting) -> dict[str, Any]:
        with self._starting:
            if self._job and self._job.report.outcome == "running":
                raise ConfigError("Another job is running. Wait for it, or cancel it.")
            for editor in list(self._editors.values()) if asked.kind != "predict" else ():
                editor.wait_for_estimate()
            files = self._study.files
            cases = [files.case(name).name for name in asked.cases]
            paths = str(files.config.path), str(files.folder)
            self._job = Job(Order(asked.kind, *paths, cases, asked.split_sides))
        return self.status(asked)

    def cancel(self, _: Nothing) -> None:
        if self._job:
            self._job.cancel()

    def table(self, _: Nothing) -> bytes:
        return read_bytes(table_path(self._study.files.config))

    def _editor_for_saving(self, asked: OnCase) -> Editor:
        """The case's editor. If the study is unreadable, `MachineError` makes the page retry."""
        try:
            editor = self._editor(asked)
            if (drawing := editor.refresh()).copy.unreadable:
                raise InputError(drawing.refusal)
        except (ConfigError, InputError) as error:
            raise MachineError(str(error)) from None
        return editor

    def _editor(self, asked: OnCase) -> Editor:
        """The case's editor. If too many cases are open, the oldest is closed."""
        if (editor := self._editors.get(asked.case)) and not editor.has_old_scan:
            return editor
        with self._opening:
            if not (editor := self._editors.get(asked.case)) or editor.has_old_scan:
                self._editors.pop(asked.case, None)
                for name in list(self._editors)[: 1 - _OPEN_CASES]:
                    del self._editors[name]
                editor = self._editors[asked.case] = Editor(self._study, asked.case)
            return editor


def answerer(workbench: Workbench, name: str) -> Callable[[bytes], object] | None:
    """The function that answers the request `name` from its body; `None` for an unknown name."""
    if name.startswith("_") or name not in vars(Workbench):
        return None
    method = getattr(workbench, name)
    kind = next(iter(get_type_hints(method).values()))
    return lambda body: method(msgspec.json.decode(body, type=kind))
