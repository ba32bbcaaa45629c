"""Apply a model to one scan, or to a list of cases."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import pick_channels
from hqrf.core.errors import ConfigError
from hqrf.core.notices import inform, warn, with_notices
from hqrf.core.parallel import workers
from hqrf.core.words import some_of
from hqrf.io.atomic import Staging
from hqrf.io.guards import protect_inputs, publish_keeping_earlier
from hqrf.io.images.formats import NIFTI_SUFFIXES, image_stem, image_suffix, is_folder
from hqrf.io.text import locate
from hqrf.methods.model import Model
from hqrf.predicting.batch import Batch, Predictions, describe_folder
from hqrf.predicting.outputs import FailureList, Outputs, folder_outputs
from hqrf.predicting.recording import publish_case, segment_case
from hqrf.predicting.segment import checked_refine, checks_off, stage_segmentation
from hqrf.predicting.segmenter import ModelFile, Segmenter, open_model
from hqrf.predicting.sources import ChannelSources
from hqrf.study.adopted import read_adoptions
from hqrf.study.cases import select_cases, shard_slice
from hqrf.study.cohorts.cases import image_names, inputs_of, read_cases
from hqrf.study.cohorts.manifest import ALL_CHANNELS_COLUMN
from hqrf.study.folder import MaskFolder
from hqrf.study.run import RUN_FILE, Run, VolumeError, find_masks_of, mask_path


@with_notices
def predict(
    model: str | Path | Segmenter,
    cases: str | Path | Mapping[str, str | Path],
    output: str | Path,
    *,
    split: str | None = None,
    case: str | Sequence[str] = (),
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

    A case is left alone if its mask is up to date, is edited or is not hqrf's. With `overwrite` it
    is predicted again, and a mask that is not the model's moves into ``replaced``. A case that
    fails does not stop the others, and is returned under `failures`. `shard`, as in ``"2/8"``,
    takes every eighth case from the second on. `case` names the only cases to predict.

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
        if split or case or shard or scheduler:
            raise ConfigError("--split, --case, --shard and --scheduler apply to a list of cases.")
        with workers(jobs):
            return _predict_scan(loaded, file, cases, sources, output, refine, probabilities)
    if image_suffix(output.name):
        raise ConfigError(f"{output} must be a folder. For one scan, give --image, not a list.")
    dataset = _read_cases(Path(cases), sources.images(loaded.channels))
    selected = select_cases(dataset, split, [case] if isinstance(case, str) else case)
    failures = FailureList(output, dataset.path)
    own = selected[own_shard]
    with workers(jobs, scheduler):
        protect_inputs(folder_outputs(output, selected), (file.path, *inputs_of(dataset)))
        folder = MaskFolder.at(output, None if is_folder(output) else {})
        batch = Batch(
            folder, failures, file.digest, refine, probabilities, overwrite, sources, dataset.cases
        )
        _prepare_folder(batch, loaded, dataset, selected, channel or {})
        batch = replace(batch, folder=folder.with_renamed_cases(dataset.cases, own))
        result = batch.run(loaded if isinstance(model, Segmenter) else file, own)
    if overwrite:
        _warn_of_adopted([one for one in own if one.name in result.masks])
    failures.publish({one.name for one in dataset.cases})
    return result


def _warn_of_adopted(cases: Sequence[Case]) -> None:
    if names := [case for case, one in read_adoptions(cases).items() if one.kind != "accepted"]:
        warn(
            f"The model's masks have replaced the adopted corrections of {some_of(names, 50)}, "
            "which are still their labels. To measure those, give 'hqrf measure' --use-labels."
        )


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
    found, revision = segment_case(model, model_file.digest, refine, case, sources)
    with Staging() as staging:
        stage_segmentation(found, outputs, probabilities, staging)
        if os.path.lexists(mask.parent / RUN_FILE):  # or it would pass for a person's edit
            earlier = find_masks_of(mask.parent, case.name)
            protect_inputs(earlier, given.values())
            copy = MaskFolder.at(mask.parent, {case.name: earlier}).working_copy(case)
            if publish_case(copy, case, revision, found, staging, outputs):
                warn(f"The earlier files of {case.name} are in {mask.parent}/replaced.")
        else:
            for path in staging.hidden:
                publish_keeping_earlier(staging, path)
    for flag in found.flags:
        warn(flag.message)
    return Predictions({case.name: mask}, {case.name: found.flags})


def _prepare_folder(
    batch: Batch,
    model: Model,
    dataset: DataSet,
    selected: Sequence[Case],
    channel: Mapping[str, str],
) -> None:
    """Refuse to overwrite another program's masks, then write ``run.json`` and the label tables."""
    folder, previous = batch.folder, batch.folder.run
    if previous is None and not batch.overwrite:
        for case in (case for case in selected if case.name in folder.files):
            path = mask_path(folder.path, case.name)
            if os.path.lexists(path) and not folder.working_copy(case).origin:
                raise ConfigError(
                    f"{path} was not written by hqrf. Choose another -o, or give --overwrite."
                )
    run = Run(
        dataset.channels,
        model.classes.mapping,
        batch.model_key,
        {"refine": batch.refine},
        model.classes.ignore,
        volume_errors=msgspec.convert(model.origin["forecast"], dict[str, VolumeError]),
        channel=dict(channel),
    )
    if previous and (previous.model_hash, previous.settings) != (run.model_hash, run.settings):
        names = {case.name for case in selected}
        if others := [name for name in folder.files if name not in names]:
            warn(f"{folder.path} keeps masks from another model or setting: {some_of(others)}.")
    for code, classes in checks_off(model).items():
        inform(
            f"This model cannot check {some_of(classes)} for '{code}', as its training scans give "
            "no limit for it. Check those classes by eye in the report."
        )
    describe_folder(folder, run, dataset.cases)
