"""How far a study has come, and what to do next."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from hqrf.core.errors import InputError
from hqrf.io.images.formats import saved_at
from hqrf.methods.forecast import Forecast
from hqrf.predicting.segmenter import open_model
from hqrf.review.content import class_data
from hqrf.review.samples import random_order
from hqrf.study.adopted import ADOPTED_FOLDER, AdoptedFolder
from hqrf.study.renamed_classes import RenamedClasses
from hqrf.study.run import mask_path
from hqrf.study.working_copy import CORRECTED
from hqrf.workbench.classes import undrawn_classes
from hqrf.workbench.study import Files, Stamp, stamp_of
from hqrf.workbench.survey import Status

# A few slices of many scans teach more than whole scans do. A model is trained after three
# scans, as correcting its masks is quicker than drawing.
_SLICES, _FIRST_MODEL, _ENOUGH = 3, 3, 10


@dataclass(frozen=True)
class Progress:
    """A study's cases by how far they have come. `statuses` may lack some of them."""

    files: Files
    statuses: Mapping[str, Status]

    def status(self, name: str) -> Status:
        return self.statuses.get(name, Status())

    @cached_property
    def training(self) -> list[str]:
        return [n for n, case in self.files.cases.items() if case.labels and case.split != "test"]

    @cached_property
    def drawn(self) -> list[str]:
        return [name for name, own in self.statuses.items() if own.source in CORRECTED]

    @cached_property
    def begun(self) -> list[str]:
        """The cases that were drawn in, but are not used for training."""
        cases = self.files.cases
        return [n for n in self.drawn if not cases[n].labels and cases[n].split != "test"]

    @cached_property
    def adopted(self) -> list[str]:
        """The training cases whose labels were adopted from a mask. Training updates only these."""
        folder = AdoptedFolder(self.files.config.data.parent / ADOPTED_FOLDER)
        labels = {name: self.files.cases[name].labels for name in self.training}
        return [name for name, path in labels.items() if path and folder.holds(path)]

    @cached_property
    def changed(self) -> list[str]:
        """The training cases that were drawn in after they were adopted."""
        return [n for n in self.drawn if n in self.adopted and not self.status(n).is_adopted]

    def state(self, name: str) -> str:
        """How training uses a case that is drawn or labelled."""
        if name in self.adopted:
            return "changed" if name in self.changed else "used"
        return "labelled" if name in self.training else "begun"

    @cached_property
    def candidates(self) -> list[str]:
        """One scan of each subject with no drawn or test scan, in a fixed random order."""
        cases, done = self.files.cases, {*self.training, *self.drawn}
        taken = {one.subject for name, one in cases.items() if name in done or one.split == "test"}
        by_subject: dict[str, str] = {}
        for name in random_order(cases, "to draw"):
            by_subject.setdefault(cases[name].subject, name)
        return [name for subject, name in by_subject.items() if subject not in taken]

    @cached_property
    def n_wanted(self) -> int:
        return min(_ENOUGH, len(self.training) + len(self.begun) + len(self.candidates))

    @cached_property
    def lacking(self) -> dict[str, list[str]]:
        """The classes that each training scan will lack, once its changes are adopted."""
        classes, undrawn = self.files.classes, undrawn_classes(self.files)

        def lacks(name: str) -> list[str]:
            since = self.status(name).values if name in self.changed else ()
            return [
                classes.names[i] for i in sorted(undrawn[name]) if classes.values[i] not in since
            ]

        return {name: lacks(name) for name in self.training}

    @cached_property
    def rare_class(self) -> str:
        """A class that is in too few training scans to be scored out of bag, if there is one."""
        counts = Counter(name for own in self.lacking.values() for name in own)
        count = len(self.training)
        return next((name for name in counts if count - counts[name] < min(count, 2)), "")

    def unpredicted(self, model: str) -> set[str]:
        """The cases that `predict` would give a mask."""
        own = self.statuses.items()
        return {
            n for n, one in own if not one.source or (one.source == "model" and one.model != model)
        }

    def step(self, model: str, is_outdated: bool) -> str:
        """What to do next, given the hash of the study's model if it has one."""
        count, unpredicted = len(self.training), self.unpredicted(model)
        is_short = count < self.n_wanted
        if not self.files.classes.foreground:
            return "name"
        if len({*self.drawn, *self.training}) == len(self.files.cases):  # no model is needed
            is_half_done = any(self.status(n).n_confirmed < _SLICES for n in self.begun)
            return "continue" if is_half_done else "review"
        if is_short and self.begun:
            return "continue"
        if not model and count < max(min(_FIRST_MODEL, self.n_wanted), 1):
            return "draw"
        if model and is_short and self.candidates:
            return "predict next" if self.candidates[0] in unpredicted else "correct"
        if not model or is_outdated:
            return "add class" if self.rare_class else "train"
        return "predict" if unpredicted - {*self.training} else "review"


def overview(files: Files, statuses: Mapping[str, Status]) -> dict[str, Any]:
    """The study, as ``Overview`` in ``types.d.ts`` describes it."""
    progress, model = (
        Progress(files, statuses),
        _Model.at(files.model_file, stamp_of([files.model_file])),
    )
    training, changed = progress.training, progress.changed
    is_outdated = bool(model.digest) and _is_older(files, training, changed)
    present = RenamedClasses.read(files.folder).apply(model.classes)
    names = {former: present[value] for value, former in model.classes.items()}
    scores = score_rows({names.get(name, name): own for name, own in model.scores.items()})
    return {
        "title": files.config.path.name,
        "classes": class_data(files.classes.foreground),
        "step": progress.step(model.digest, is_outdated),
        "isComplete": len(statuses) == len(files.cases),
        "nCases": len(files.cases),
        "nMasks": sum(bool(own.source) for own in statuses.values()),
        "nUnpredicted": len(progress.unpredicted(model.digest)),
        "nWanted": progress.n_wanted,
        "nTraining": len(training),
        "upcoming": progress.candidates[: max(progress.n_wanted - len(training), 1)],
        "adopted": [n for n in progress.adopted if n in changed or progress.status(n).is_adopted],
        "rareClass": progress.rare_class,
        "drawn": [
            {
                "name": name,
                "nConfirmed": progress.status(name).n_confirmed,
                "state": progress.state(name),
                "lacks": progress.lacking.get(name, []),
            }
            for name in dict.fromkeys([*progress.begun, *progress.drawn, *training])
        ],
        "model": {"isOutdated": is_outdated, "scores": scores} if model.digest else None,
        "problem": model.problem,
    }


def score_rows(scores: Forecast) -> list[dict[str, Any]]:
    keys = {"dice": "dice", "volumeError": "volume_error", "change": "change"}
    return [{"name": n} | {key: own.get(keys[key]) for key in keys} for n, own in scores.items()]


@dataclass(frozen=True)
class _Model:
    """A model's hash, classes and out-of-bag scores, or else why it cannot be read."""

    digest: str = ""
    classes: Mapping[int, str] = field(default_factory=dict)
    scores: Forecast = field(default_factory=dict)
    problem: str = ""

    @staticmethod
    @lru_cache(maxsize=1)
    def at(path: Path, stamp: Stamp) -> "_Model":
        if not stamp:
            return _Model()
        try:
            model, file = open_model(path)
        except InputError as error:
            return _Model(problem=str(error))
        return _Model(file.digest, model.classes.mapping, model.origin["forecast"])


def _is_older(files: Files, training: list[str], changed: list[str]) -> bool:
    """Whether the model is older than some labels, or than a change that is yet to be adopted."""
    paths = [files.cases[name].labels for name in training]
    paths += (mask_path(files.folder, name) for name in changed)
    trained = saved_at(files.model_file)
    return any(path and path.exists() and saved_at(path) > trained for path in paths)
