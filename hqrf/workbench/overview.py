"""How far a study has come, and what to do next."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from hqrf.core.errors import InputError
from hqrf.methods.forecast import Forecast
from hqrf.predicting.segmenter import open_model
from hqrf.review.content import class_data
from hqrf.review.samples import random_order
from hqrf.study.working_copy import CORRECTED
from hqrf.workbench.study import Files, Stamp, stamp_of
from hqrf.workbench.survey import Status

# A few slices of many scans teach more than whole scans do. From three, a model helps to draw.
_FIRST_MODEL, _ENOUGH = 3, 10


def overview(files: Files, statuses: Mapping[str, Status]) -> dict[str, Any]:
    """The study, as ``Overview`` in ``types.d.ts`` describes it. `statuses` may lack some cases."""
    cases = files.cases
    status = dict.fromkeys(cases, Status()) | dict(statuses)
    training = [name for name, case in cases.items() if case.labels and case.split != "test"]
    drawn = [name for name in cases if status[name].source in CORRECTED]
    changed = [name for name in drawn if cases[name].labels and not status[name].is_adopted]
    candidates = _to_draw(files, {*training, *drawn})
    wanted = min(_ENOUGH, len(training) + len(candidates) + len({*drawn} - {*training}))
    begun = [name for name in drawn if not cases[name].labels and cases[name].split != "test"]

    model, scores, problem = _model(files.model_file, stamp_of([files.model_file]))
    is_outdated = bool(model and (changed or _has_newer_labels(files, training)))
    unpredicted = [
        name
        for name, own in statuses.items()
        if not own.source or (own.source == "model" and own.model != model)
    ]
    upcoming = candidates[: max(wanted - len(training), 0)]
    is_short = len(training) < wanted
    if not files.classes.foreground:
        step = "name"
    elif is_short and begun:
        step = "continue"
    elif not model:
        step = "draw" if len(training) < min(_FIRST_MODEL, wanted) or not training else "train"
    elif is_short and upcoming:
        step = "predict next" if upcoming[0] in unpredicted else "correct"
    elif is_outdated:
        step = "train"
    else:
        step = "predict" if {*unpredicted} - {*training} else "review"
    return {
        "title": files.config.path.name,
        "classes": class_data(files.classes.foreground),
        "step": step,
        "isComplete": len(statuses) == len(cases),
        "nCases": len(cases),
        "nMasks": sum(bool(own.source) for own in statuses.values()),
        "nUnpredicted": len(unpredicted),
        "nWanted": wanted,
        "nTraining": len(training),
        "upcoming": upcoming or candidates[:1],
        "drawn": [
            {
                "name": name,
                "nConfirmed": status[name].n_confirmed,
                "state": "changed" if name in changed else "used" if name in training else "begun",
            }
            for name in dict.fromkeys([*begun, *drawn, *training])
        ],
        "model": {"isOutdated": is_outdated, "scores": score_rows(scores)} if model else None,
        "problem": problem,
    }


def score_rows(scores: Forecast) -> list[dict[str, Any]]:
    keys = {"dice": "dice", "volumeError": "volume_error", "change": "change"}
    return [{"name": n} | {key: own.get(keys[key]) for key in keys} for n, own in scores.items()]


def _to_draw(files: Files, drawn: set[str]) -> list[str]:
    """One scan of each subject who is not drawn or tested, in a fixed random order."""
    cases = files.cases
    taken = {case.subject for name, case in cases.items() if name in drawn or case.split == "test"}
    by_subject: dict[str, str] = {}
    for name in random_order(cases, "to draw"):
        by_subject.setdefault(cases[name].subject, name)
    return [name for subject, name in by_subject.items() if subject not in taken]


@lru_cache(maxsize=1)
def _model(path: Path, stamp: Stamp) -> tuple[str, Forecast, str]:
    """A model's hash and its out-of-bag scores, or else why it cannot be read."""
    try:
        model, file = open_model(path) if stamp else (None, None)
    except InputError as error:
        return "", {}, str(error)
    return (file.digest, model.origin["forecast"], "") if model and file else ("", {}, "")


def _has_newer_labels(files: Files, training: list[str]) -> bool:
    trained = files.model_file.stat().st_mtime
    labels = filter(None, (files.cases[name].labels for name in training))
    return any(path.exists() and path.stat().st_mtime > trained for path in labels)
