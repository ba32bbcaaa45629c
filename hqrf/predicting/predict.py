"""Apply a model to one scan, or to a list of cases."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import pick_channels
from hqrf.core.errors import ConfigError
from hqrf.core.notices import inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging
from hqrf.io.guards import protect_inputs, publish_keeping_earlier
from hqrf.io.images.formats import NIFTI_SUFFIXES, image_stem, image_suffix
from hqrf.io.text import locate
from hqrf.methods.model import Model
from hqrf.predicting.batch import Batch, Predictions, describe_folder
from hqrf.predicting.outputs import FailureList, Outputs, folder_outputs
from hqrf.predicting.recording import publish_case, segment_case
from hqrf.predicting.segment import checked_refine, checks_off, stage_segmentation
from hqrf.predicting.segmenter import ModelFile, Segmenter, open_model
from hqrf.predicting.sources import ChannelSources
from hqrf.study.cases import select_cases, shard_slice
from hqrf.study.cohorts.cases import image_names, inputs_of, read_cases
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN
from hqrf.study.finishes import read_rounds
from hqrf.study.folder import MaskFolder
from hqrf.study.run import RUN_FILE, Run, find_masks, mask_path, read_run, volume_errors_in


@with_notices
def predict(
    model: str | Path | Segmenter,
    cases: str | Path | Mapping[str, str | Path],
    output: str | Path,
    *,
    split: str | None = None,
    channel: Mapping[str, str] | None = None,
    probabilities: bool = False,
    refine: str | None = None,
    overwrite: bool = False,
    shard: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Predictions:
    """Write a mask for each of `cases` into the folder `output`.

    `model` is a model's file, or what `load_model` returned.

    A case is left alone if its mask is up to date, is edited or has no record. With `overwrite` it
    is predicted again, and a mask that is not the model's moves into ``replaced``. A case that
    fails does not stop the others, and is returned under `failures`. `shard`, as in ``"2/8"``,
    takes every eighth case from the second on.

    `channel` maps the model's name of a channel to the user's. In-phase and opposed images that the
    model needs and the cases lack are derived from fat and water.

    If `cases` gives one scan's files by channel, `output` is its mask, and a failure is raised.
    """
    output = Path(output).absolute()
    own_shard = shard_slice(shard)
    loaded, file = open_model(model)
    refine = checked_refine(refine) or loaded.refine
    available = list(cases) if isinstance(cases, Mapping) else image_names(Path(cases))
    sources = ChannelSources.choose(loaded.channels, available, channel or {})
    for name in sources.derived:
        inform(f"The model's channel {name} is {sources.description[name]}.")
    if isinstance(cases, Mapping):
        if split or shard or scheduler:
            raise ConfigError("--split, --shard and --scheduler apply to a list of cases only.")
        with workers(jobs):
            return _predict_scan(loaded, file, cases, sources, output, refine, probabilities)
    if image_suffix(output.name):
        raise ConfigError(f"{output} must be a folder. For one scan, give --image, not a list.")
    dataset = _read_cases(Path(cases), sources.images(loaded.channels))
    selected = select_cases(dataset, split)
    failures = FailureList(output, dataset.path)
    batch = Batch(output, failures, file.digest, refine, probabilities, overwrite, sources)
    with workers(jobs, scheduler):
        _prepare_folder(batch, loaded, file.path, dataset, selected)
        batch = replace(batch, former_names=_renamed_edits(output, dataset, selected[own_shard]))
        result = batch.run(loaded if isinstance(model, Segmenter) else file, selected[own_shard])
    failures.publish({case.name for case in dataset.cases})
    return result


def _read_cases(path: Path, channels: Sequence[str]) -> DataSet:
    try:
        return read_cases(path, channels)
    except ConfigError as error:  # a channel is missing
        raise ConfigError(
            f"{error} If yours has another name, give --channel MODELS_NAME=YOUR_COLUMN."
        ) from None


def _predict_scan(
    model: Model,
    model_file: ModelFile,
    images: Mapping[str, str | Path],
    sources: ChannelSources,
    mask: Path,
    refine: str,
    probabilities: bool,
) -> Predictions:
    if image_suffix(mask.name) not in NIFTI_SUFFIXES:
        raise ConfigError(f"the mask's name must end in .nii.gz or .nii; {mask.name} does not.")
    channels = sources.images(model.channels)
    given = {name: locate(str(file), Path.cwd()) for name, file in images.items()}
    files = given if list(given) == [ALL_CHANNELS_COLUMN] else pick_channels(given, channels)
    case = Case(image_stem(mask.name), tuple(files.values()), channels)
    case = replace(case, order_is_assumed=len(case.images) < len(channels))
    outputs = Outputs.beside(mask)
    protect_inputs(outputs.by_kind(probabilities).values(), (model_file.path, *given.values()))
    found, record = segment_case(model, model_file.digest, refine, case, sources)
    with Staging() as staging:
        stage_segmentation(found, outputs, probabilities, staging)
        if os.path.lexists((folder := mask.parent) / RUN_FILE):  # or it would pass for an edit
            others = [path for path in find_masks(folder).get(case.name, ()) if path != mask]
            protect_inputs(others, given.values())
            for path in publish_case(folder, case, record, found, staging, outputs, others):
                warn(f"The earlier file is now {path}.")
        else:
            for path in staging.hidden:
                publish_keeping_earlier(staging, path)
    for flag in found.flags:
        warn(flag.message)
    return Predictions({case.name: mask}, {case.name: found.flags})


def _renamed_edits(path: Path, dataset: DataSet, cases: Sequence[Case]) -> dict[str, str]:
    """The former names of the cases whose edited masks still have them."""
    folder = MaskFolder(path, find_masks(path), read_run(path))
    unnamed = folder.files.keys() - {case.name for case in dataset.cases}
    edited = {name: folder.files[name] for name in unnamed if not folder.is_the_models(name)}
    named = {name: paths for name, paths in folder.files.items() if name not in unnamed}
    folder = replace(folder, files=named | edited).with_renamed_cases(dataset.cases, cases)
    folder.warn_of_unread_files(dataset.cases)
    return dict(folder.former_names)


def _prepare_folder(
    batch: Batch, model: Model, file: Path, dataset: DataSet, selected: Sequence[Case]
) -> None:
    """Make sure that nobody's files are in the way, then describe the masks to come."""
    folder = batch.folder
    protect_inputs(folder_outputs(folder, selected), (file, *inputs_of(dataset)))
    # Look for masks before run.json: a job that shares the folder writes them in the other order.
    masks = (
        mask_path(folder, case.name) for case in selected if not read_rounds(folder, case.name)
    )
    existing = next(filter(os.path.lexists, masks), None)
    previous = read_run(folder)
    if existing and previous is None and not batch.overwrite:
        raise ConfigError(
            f"{existing} was not written by hqrf. Choose another -o, or give --overwrite."
        )
    run = Run(
        dataset.channels,
        model.classes,
        batch.model_key,
        {"refine": batch.refine},
        volume_errors=volume_errors_in(model.origin["forecast"]),
    )
    if previous and (previous.model_hash, previous.settings) != (run.model_hash, run.settings):
        names = {case.name for case in selected}
        if others := [name for name in find_masks(folder) if name not in names]:
            warn(f"{folder} keeps masks from another model or setting: {some_of(others)}.")
    for code, classes in checks_off(model).items():
        inform(
            f"This model cannot check {some_of(classes)} for '{code}', as its training scans set "
            "no limit. Look for that in the report."
        )
    describe_folder(folder, run)
