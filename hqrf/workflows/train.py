"""Training, and the two steps before it that fill the cache."""

import json
import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from hqrf.analysis.quality import TrainingRanges
from hqrf.io.cases import Case
from hqrf.io.classes import Classes
from hqrf.io.config import Config, read_config
from hqrf.io.geometry import Geometry
from hqrf.io.records import Record
from hqrf.methods import paper
from hqrf.methods.cascade import training as cascade
from hqrf.methods.model import Forest, Model, save_model
from hqrf.parallel import workers
from hqrf.version import __version__
from hqrf.workflows.prepare import Prepared, plan_preparation, prepare, training_cases

_log = logging.getLogger(__name__)

MODEL_FILE = "model.pkl"


@dataclass(frozen=True)
class Cost:
    """What a training is expected to take. Memory is for two workers."""

    core_seconds: float
    memory_bytes: float
    disk_bytes: float


def pyramid(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Cache the pyramid of each training scan. Returns the cache's folder."""
    return _fill_cache(read_config(Path(config)), jobs, scheduler, features=False)


def extract(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Cache the pyramid and the reusable features of each training scan. Returns their folder."""
    return _fill_cache(read_config(Path(config)), jobs, scheduler, features=True)


def train(config: str | Path, *, jobs: int | None = None, scheduler: str | None = None) -> Path:
    """Train on the labelled cases outside the ``test`` split. Returns the model's file."""
    settings = read_config(Path(config))
    cases = training_cases(settings.read_cases())
    with workers(settings.jobs if jobs is None else jobs, scheduler):
        model = fit_model(settings, cases)
    save_model(settings.output / MODEL_FILE, model)
    if dice := model.origin["out_of_bag_dice"]:
        width = max(map(len, dice))
        rows = [f"  {name:<{width}}  {score:.3f}" for name, score in dice.items()]
        _log.info(
            "out-of-bag Dice, mean %.3f:\n%s", sum(dice.values()) / len(dice), "\n".join(rows)
        )
    return settings.output / MODEL_FILE


def fit_model(config: Config, cases: Sequence[Case], classes: Classes | None = None) -> Model:
    """A model of these cases, within the enclosing budget of workers."""
    prepared = prepare(config, cases, classes)
    data = prepared.data
    _log.info("%s", _summary(prepared))
    forest: Forest
    if config.method == "paper":
        forest = paper.fit(data, config.paper, config.seed)
        refine, settings = config.refine == "graph", asdict(config.paper)
        dice, confidences = {}, None
    else:
        wanted = None if config.refine is None else config.refine == "graph"
        trained = cascade.fit(data, config.cascade, config.seed, wanted)
        forest, refine, settings = trained.forest, trained.refine, asdict(trained.settings)
        dice = dict(zip(data.classes[1:], trained.mean_dice.tolist(), strict=True))
        confidences = trained.confidence.tolist()
    origin: Record = {
        "version": __version__,
        "cases": [case.name for case in cases],
        "settings": {"seed": config.seed, **json.loads(json.dumps(settings))},
        "out_of_bag_dice": dice,
    }
    return Model(
        method=config.method,
        channels=data.channels,
        classes=prepared.classes,
        preparation=prepared.preparation,
        forest=forest,
        refine="graph" if refine else "none",
        training=TrainingRanges.from_profiles(prepared.profiles, confidences),
        origin=origin,
    )


def estimate_cost(
    config: Config, geometries: Sequence[Geometry], n_channels: int, n_classes: int
) -> Cost:
    """A rough forecast from the training scans' grids."""
    preparation = plan_preparation(config, (), geometries)
    grids = [preparation.grid(g.shape, g.spacing_mm, g.source) for g in geometries]
    shapes, spacings = zip(*grids, strict=True)
    if config.method == "paper":
        return Cost(*paper.estimate_cost(shapes, n_channels, n_classes, config.paper))
    return Cost(*cascade.estimate_cost(shapes, spacings, n_channels, n_classes, config.cascade))


def _fill_cache(config: Config, jobs: int | None, scheduler: str | None, *, features: bool) -> Path:
    cases = training_cases(config.read_cases())
    with workers(config.jobs if jobs is None else jobs, scheduler):
        data = prepare(config, cases).data
        if config.method == "cascade":
            cascade.build_pyramids(data, config.cascade)
        elif features:
            paper.extract_features(data, config.paper)
        else:
            paper.build_pyramids(data, config.paper)
    return data.cache.folder


def _summary(prepared: Prepared) -> str:
    data, preparation = prepared.data, prepared.preparation
    joint = [data.channels[index] for index in preparation.joint]
    return (
        f"training on {len(data.examples)} scan(s) of {', '.join(data.channels)} "
        f"for {', '.join(data.classes[1:])}\n"
        f"spacing_mm: [{', '.join(f'{step:.3g}' for step in preparation.spacing_mm)}]\n"
        f"normalisation: {'joint  # ' + ', '.join(joint) if len(joint) > 1 else 'separate'}\n"
        f"bias_correction: {'n4' if preparation.n4 else 'none'}"
    )
