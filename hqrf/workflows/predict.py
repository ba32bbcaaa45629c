"""Apply a model to one scan, or to a batch that outlives bad cases and interruptions."""

import logging
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path

from hqrf.analysis.quality import flag_case, profile_scan
from hqrf.errors import ConfigError, DataError, HqrfError
from hqrf.io.cache import key_of
from hqrf.io.cases import NO_FILE, Case, DataSet, read_cases
from hqrf.io.dataset import pick_channels
from hqrf.io.formats import NIFTI_SUFFIXES, image_stem, image_suffix
from hqrf.io.hashing import file_hash
from hqrf.io.label_tables import write_label_tables
from hqrf.io.manifest import ALL_CHANNELS_COLUMN
from hqrf.io.model_file import refuse_foreign
from hqrf.io.outputs import FailureList, Outputs, protect_inputs, remove
from hqrf.io.run import (
    CaseRecord,
    Flag,
    Run,
    find_masks,
    mask_path,
    read_case_record,
    read_run,
    remove_case_record,
    write_case_record,
    write_run,
)
from hqrf.io.text import locate, some_of, suggestion
from hqrf.io.volumes import read_scan, write_volume
from hqrf.methods.model import Model, load_model
from hqrf.parallel import each, workers
from hqrf.version import __version__
from hqrf.workflows.segment import segment

logger = logging.getLogger(__name__)

_REFINEMENTS = ("none", "graph")


@dataclass(frozen=True)
class Predictions:
    """The mask files, quality flags and causes of failure, each by case.

    `skipped` names the cases whose masks were up to date already.
    """

    masks: Mapping[str, Path]
    flags: Mapping[str, tuple[Flag, ...]]
    failures: Mapping[str, str] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Recipe:
    """How to predict. It names the model by its path, so that it is cheap to send to a worker."""

    model_path: Path
    model_hash: str
    refine: str
    probabilities: bool

    @property
    def model(self) -> Model:
        return _load_once(self.model_path, self.model_hash)


@dataclass(frozen=True, slots=True)
class _Outcome:
    flags: tuple[Flag, ...] = ()
    skipped: bool = False
    failure: str | None = None


def predict(
    model: str | Path,
    cases: str | Path | Mapping[str, str | Path],
    output: str | Path,
    *,
    split: str | None = None,
    probabilities: bool = False,
    refine: str | None = None,
    overwrite: bool = False,
    shard: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Predictions:
    """Write a mask for each of `cases` into the folder `output`.

    Masks that are up to date stay unless `overwrite` is set, and a case that fails is returned
    under `failures`. `shard`, as in ``"2/8"``, takes every eighth case from the second on.

    If `cases` gives one scan's files by channel, `output` is its mask, and a failure is raised.
    """
    output = Path(output).absolute()
    share = _share(shard)
    recipe = _recipe(Path(model).absolute(), refine, probabilities)
    if isinstance(cases, Mapping):
        if split or shard or scheduler:
            raise ConfigError("--split, --shard and --scheduler apply to a list of cases only.")
        with workers(jobs):
            return _predict_scan(recipe, cases, output)
    if image_suffix(output.name):
        raise ConfigError(f"{output} must be a folder. For one scan, give --image, not a list.")
    dataset = read_cases(Path(cases), recipe.model.channels)
    selected = dataset.select(split)
    if not selected:
        raise DataError(f"{dataset.path} has no case in the split '{split}'.")
    failures = FailureList(output, dataset.path)
    with workers(jobs, scheduler):
        _prepare_folder(output, recipe, dataset, selected, overwrite)
        task = partial(_update_case, recipe, failures, overwrite)
        result = _gather(selected[share], each(task, selected[share], "predict"), output)
    failures.publish({case.name for case in dataset.cases})
    return result


def checked_refine(refine: str | None) -> str | None:
    """`refine`, if it is left open or names a refinement."""
    if refine is not None and refine not in _REFINEMENTS:
        raise ConfigError(f"refine cannot be '{refine}'. {suggestion(str(refine), _REFINEMENTS)}")
    return refine


def _share(shard: str | None) -> slice:
    """0/N is N/N, so that a job array covers all cases whether it counts from 0 or from 1."""
    if shard is None:
        return slice(None)
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", str(shard))
    if not match or int(match[2]) < max(int(match[1]), 1):
        raise ConfigError(f"the shard is '{shard}'; expected I/N with I at most N, as in 2/8.")
    index, count = int(match[1]), int(match[2])
    return slice((index - 1) % count, None, count)


def _recipe(model_path: Path, refine: str | None, probabilities: bool) -> _Recipe:
    refuse_foreign(model_path)
    digest = file_hash(model_path)
    refine = checked_refine(refine) or _load_once(model_path, digest).refine
    return _Recipe(model_path, digest, refine, probabilities)


@lru_cache(maxsize=1)
def _load_once(path: Path, digest: str) -> Model:
    model = load_model(path)
    if file_hash(path) != digest:
        raise DataError(f"{path} was replaced while the job ran. Run it again.")
    return model


def _predict_scan(recipe: _Recipe, images: Mapping[str, str | Path], mask: Path) -> Predictions:
    if image_suffix(mask.name) not in NIFTI_SUFFIXES:
        raise ConfigError(f"the mask's name must end in .nii.gz or .nii; {mask.name} does not.")
    channels = recipe.model.channels
    given = {name: locate(str(file), Path.cwd()) for name, file in images.items()}
    files = given if list(given) == [ALL_CHANNELS_COLUMN] else pick_channels(given, channels)
    case = Case(image_stem(mask.name), tuple(files.values()), channels)
    outputs = Outputs.beside(mask)
    protect_inputs(outputs.paths(recipe.probabilities), (recipe.model_path, *given.values()))
    _, flags = write_case(recipe.model, case, outputs, recipe.refine, recipe.probabilities)
    for flag in flags:
        logger.warning("%s", flag.message)
    return Predictions({case.name: mask}, {case.name: flags})


def _prepare_folder(
    folder: Path, recipe: _Recipe, dataset: DataSet, selected: Sequence[Case], overwrite: bool
) -> None:
    """Make sure that nobody's files are in the way, then describe the masks to come."""
    protect_inputs(
        (path for case in selected for path in Outputs.in_folder(folder, case.name).paths()),
        (path for case in dataset.cases for path in (*case.images, case.labels) if path),
    )
    # Masks before run.json: a job that shares the folder writes them in the other order.
    masks = (mask_path(folder, case.name) for case in selected)
    existing = next(filter(os.path.lexists, masks), None)
    previous = read_run(folder)
    if existing and previous is None and not overwrite:
        raise ConfigError(
            f"{existing} was not written by hqrf. Choose another -o, or give --overwrite."
        )
    model = recipe.model
    run = Run(model.channels, model.classes, recipe.model_hash, {"refine": recipe.refine})
    if previous and (previous.model_hash, previous.settings) != (run.model_hash, run.settings):
        names = {case.name for case in selected}
        if others := [name for name in find_masks(folder) if name not in names]:
            logger.warning(
                "%s keeps masks from another model or setting: %s.", folder, some_of(others)
            )
    write_run(folder, run)
    write_label_tables(folder, model.classes)


def _gather(cases: Sequence[Case], outcomes: Iterator[_Outcome], folder: Path) -> Predictions:
    masks, flags, failures, skipped = {}, {}, {}, []
    for case, outcome in zip(cases, outcomes, strict=True):
        if outcome.failure is not None:
            logger.error("case %s: %s", case.name, outcome.failure)
            failures[case.name] = outcome.failure
            continue
        masks[case.name], flags[case.name] = mask_path(folder, case.name), outcome.flags
        if outcome.skipped:
            skipped.append(case.name)
    return Predictions(masks, flags, failures, tuple(skipped))


def _update_case(recipe: _Recipe, failures: FailureList, overwrite: bool, case: Case) -> _Outcome:
    """Bring one case's files up to date. If it fails, those that were out of date are gone.

    Images that cannot be reached say nothing against a mask: their disk may just be unmounted.
    """
    folder = failures.folder
    outputs = Outputs.in_folder(folder, case.name)
    fingerprint = None
    try:
        fingerprint = _fingerprint(recipe, case)
        record = None if overwrite else read_case_record(folder, case.name)
        complete = all(map(os.path.exists, outputs.paths(recipe.probabilities)))
        if record and record.fingerprint == fingerprint and complete:
            failures.discard(case.name)
            return _Outcome(record.flags, skipped=True)
        remove_case_record(folder, case.name)
        if not recipe.probabilities:
            remove([outputs.probabilities, outputs.uncertainty])
        confidence, flags = write_case(
            recipe.model, case, outputs, recipe.refine, recipe.probabilities
        )
        failures.discard(case.name)
        write_case_record(folder, case.name, CaseRecord(fingerprint, confidence, flags))
        return _Outcome(flags)
    except HqrfError as error:
        cause = str(error)
    except MemoryError:
        cause = "there is not enough memory for it. Try fewer --jobs."
    except Exception as error:  # one odd scan must not end a batch of thousands
        logger.debug("case %s", case.name, exc_info=True)
        cause = f"hqrf itself failed on it ({error!r}). Please report this."
    with suppress(DataError):  # on a full disk, the cause is still returned
        if fingerprint is not None:
            remove_case_record(folder, case.name)
            remove(outputs.paths())
        elif os.path.lexists(outputs.mask):
            cause += " Its earlier mask is kept."
        failures.add(case.name, cause)
    return _Outcome(failure=cause)


def _fingerprint(recipe: _Recipe, case: Case) -> str:
    contents = [None if path == NO_FILE else file_hash(path) for path in case.images]
    return key_of(__version__, recipe.model_hash, recipe.refine, contents, case.stored_channels)


def write_case(
    model: Model,
    case: Case,
    outputs: Outputs,
    refine: str | None = None,
    with_probabilities: bool = False,
) -> tuple[Mapping[str, float], tuple[Flag, ...]]:
    """Segment a case and write its images. Returns its confidence by class, and its flags."""
    scan = read_scan(case)
    names, geometry = model.classes.names, scan.geometry
    found = segment(model, scan, refine)
    profile = profile_scan(
        scan.channels, case.channels, geometry.spacing_mm, found.labels, len(names)
    )
    flags = flag_case(
        profile, [found.confidence[name] for name in names[1:]], model.training, names
    )
    if with_probabilities:
        probabilities = found.probabilities()
        write_volume(outputs.probabilities, probabilities, geometry)
        write_volume(outputs.uncertainty, (1 - probabilities.max(axis=0)).clip(0, 1), geometry)
    write_volume(outputs.mask, model.classes.to_values(found.labels), geometry)
    return found.confidence, flags
