"""A trained model of either method, and its file."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from hqrf.analysis.quality import TrainingRanges
from hqrf.errors import ConfigError, DataError
from hqrf.features.belief import Belief
from hqrf.features.image import Image
from hqrf.features.working import Preparation
from hqrf.io import records
from hqrf.io.classes import Classes
from hqrf.io.limits import MAX_CHANNELS
from hqrf.io.model_file import read_model_file, write_model_file
from hqrf.io.records import Record, RecordError, require


class Forest(Protocol):
    """What a method's trained forest can do."""

    def predict(self, image: Image, refine: bool = False) -> Belief: ...

    def describe(self) -> dict[str, Any]: ...

    def to_record(self) -> Record: ...


@dataclass(frozen=True)
class Model:
    """A forest with all that is needed to apply it to a scan.

    `origin` tells people how it came about: the cases, the settings and the out-of-bag Dice.
    Nothing in it changes a prediction.
    """

    method: str
    channels: tuple[str, ...]
    classes: Classes
    preparation: Preparation
    forest: Forest
    refine: str
    training: TrainingRanges
    origin: Record


def save_model(path: Path, model: Model) -> None:
    mapping = model.classes.mapping
    record = {
        "method": model.method,
        "channels": list(model.channels),
        "label_values": list(mapping),
        "label_names": list(mapping.values()),
        "ignore": model.classes.ignore,
        "preparation": model.preparation.to_record(),
        "forest": model.forest.to_record(),
        "refine": model.refine,
        "training": model.training.to_record(),
        "origin": model.origin,
    }
    write_model_file(path, record)


def load_model(path: Path) -> Model:
    """Read a model, and check every index and shape that a kernel will rely on."""
    record = read_model_file(path)
    try:
        return _from_record(record)
    except (RecordError, ConfigError) as error:
        raise DataError(f"{path} is not a model that this hqrf can use: {error}.") from None


def _from_record(record: Record) -> Model:
    channels = tuple(records.values(record, "channels", str))
    require(1 <= len(channels) <= MAX_CHANNELS, f"1 to {MAX_CHANNELS} channels")
    require(len(set(channels)) == len(channels), "channels with different names")
    values = records.values(record, "label_values", int)
    names = records.values(record, "label_names", str)
    require(len(values) == len(names), "a name for each label value")
    ignore = None if record.get("ignore") is None else records.value(record, "ignore", int)
    classes = Classes.from_names(dict(zip(values, names, strict=True)), ignore)
    require(len(classes.names) > 1, "a foreground class")
    refine = records.value(record, "refine", str)
    require(refine in ("none", "graph"), "a known refinement")
    method = records.value(record, "method", str)
    ranges = records.value(record, "training", dict)
    return Model(
        method=method,
        channels=channels,
        classes=classes,
        preparation=Preparation.from_record(
            records.value(record, "preparation", dict), len(channels)
        ),
        forest=_read_forest(method, records.value(record, "forest", dict), channels, classes),
        refine=refine,
        training=TrainingRanges.from_record(ranges, len(channels), len(classes.names)),
        origin=_read_origin(records.value(record, "origin", dict)),
    )


def _read_forest(
    method: str, record: Record, channels: tuple[str, ...], classes: Classes
) -> Forest:
    # A prediction pays for the imports of its own method only.
    if method == "paper":
        from hqrf.methods.paper import PaperForest

        return PaperForest.from_record(record, channels, len(classes.names))
    require(method == "cascade", "a known method")
    from hqrf.methods.cascade.forest import CascadeForest

    return CascadeForest.from_record(record, channels, classes.names)


def _read_origin(record: Record) -> Record:
    records.value(record, "version", str)
    records.values(record, "cases", str)
    records.value(record, "settings", dict)
    dice = records.value(record, "out_of_bag_dice", dict)
    for name in dice:
        records.number(dice, name, 0, 1)
    try:
        json.dumps(record, allow_nan=False)
    except (TypeError, ValueError):
        raise RecordError("expected 'origin' to hold text and numbers only") from None
    return record
