"""Complete the masks in which a person has drawn some slices."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import Result, inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.finishing.advice import Advice
from hqrf.finishing.batch import Finisher, Predictor
from hqrf.finishing.named_slices import SliceNumbers, checked_slices
from hqrf.io.guards import identity
from hqrf.predicting.segmenter import Segmenter, open_model
from hqrf.predicting.sources import ChannelSources
from hqrf.study.cases import memory_per_case
from hqrf.study.cohort import Masks, open_masks
from hqrf.study.cohorts.cases import image_names, read_cases


@dataclass(frozen=True)
class Finished(Result):
    """The finished `masks`, the `advice` on each, and the causes of `failures`, by case.

    `skipped` names the masks that were finished already, and `undrawn` the cases that were left
    alone, as nothing is drawn in them.
    """

    masks: Mapping[str, Path]
    advice: Mapping[str, Advice]
    failures: Mapping[str, str]
    skipped: tuple[str, ...]
    undrawn: tuple[str, ...]


@with_notices
def finish(
    folder: str | Path,
    cases: str | Path,
    *,
    model: str | Path | Segmenter | None = None,
    case: str | Sequence[str] = (),
    slices: SliceNumbers = (),
    strokes: bool = False,
    config: str | Path | None = None,
    jobs: int | None = None,
) -> Finished:
    """Keep what was drawn or corrected in the masks of `folder`, and estimate the rest.

    The file that a person saved is kept in ``replaced``. `case` names the only cases to finish.
    The classes that were drawn are right on the named `slices`, which count from 0 as in the scan's
    own array: ``[3, 8]``, or ``{"coronal": [3, 8]}``. With `strokes`, each change is a stroke that
    corrects a region. A `model` makes the mask to start from, in place of the one drawn in.
    """
    numbers = checked_slices(slices, strokes)
    with workers(jobs):
        asked = [case] if isinstance(case, str) else case
        masks = open_masks(folder, cases, None, config, only=asked)
        chosen = masks.cases if asked else _not_adopted(masks)
        if numbers and not asked:
            chosen = _case_for_slices(masks, chosen)
        named = (path for one in masks.listed for path in (*one.images, one.labels) if path)
        inputs = frozenset(map(identity, named))
        predictor = None if model is None else _predictor(model, Path(cases), masks)
        finisher = Finisher(masks, inputs, numbers, strokes, predictor)
        outcomes, failures = each_case(finisher.finish, chosen, "finish", memory_per_case(chosen))
    done = {name: outcome for name, outcome in outcomes.items() if outcome}
    undrawn = tuple(name for name in outcomes if name not in done)
    if asked and undrawn:
        warn(f"Nothing is drawn in {some_of(undrawn)}. Correct some slices first.")
    return Finished(
        masks={name: outcome.mask for name, outcome in done.items()},
        advice={name: outcome.advice for name, outcome in done.items()},
        failures=failures,
        skipped=tuple(name for name, outcome in done.items() if not outcome.is_new),
        undrawn=undrawn,
    )


def _not_adopted(masks: Masks) -> list[Case]:
    """The cases with masks, except those whose corrections were adopted as complete."""
    files, adoptions = masks.folder.files, masks.references.adoptions
    adopted = []
    for case in (case for case in masks.cases if case.name in adoptions):
        with suppress(InputError):  # it is reported when the case is finished
            adoption = adoptions[case.name]
            if adoption.kind == "edited" and masks.folder.working_copy(case).has_digest(
                adoption.mask_digest
            ):
                adopted.append(case.name)
    if adopted:
        inform(f"Left {some_of(adopted)} as adopted. To finish one, name it with --case.")
    return [case for case in masks.cases if case.name in files and case.name not in adopted]


def _case_for_slices(masks: Masks, cases: Sequence[Case]) -> list[Case]:
    """The case that ``--slices`` applies to. A newly drawn mask goes before a finished one."""
    sources = {}
    for case in cases:
        with suppress(InputError):
            sources[case.name] = masks.folder.working_copy(case).source
    drawn = [case for case in cases if sources.get(case.name) != "model"]
    chosen = [case for case in drawn if sources.get(case.name) != "finished"] or drawn or [*cases]
    if len(chosen) > 1:
        raise ConfigError(
            f"--slices could be meant for any of {some_of([case.name for case in chosen])}. Name "
            "the case with --case."
        )
    return chosen


def _predictor(model: str | Path | Segmenter, cases: Path, masks: Masks) -> Predictor:
    """A model that reads each case's images as the model of its present mask did."""
    (loaded, file), available = open_model(model), image_names(cases)

    @cache
    def with_images(names: tuple[str, ...]) -> dict[str, Case]:
        return {case.name: case for case in read_cases(cases, names).cases}

    inputs = {}
    for case in (case for case in masks.cases if case.name in masks.folder.files):
        origin = masks.origins.get(case.name)
        recorded = origin.prediction.channel_sources if origin and origin.prediction else {}
        sources = ChannelSources.recorded(loaded.channels, available, recorded)
        inputs[case.name] = with_images(sources.images(loaded.channels))[case.name], sources
    run = masks.folder.run
    refine = run.settings.get("refine") if run and run.model_hash == file.digest else None
    return Predictor(loaded, file.digest, inputs, refine)
