"""A trained model of any method and format, and its record."""

import json
from dataclasses import dataclass
from pathlib import Path

from hqrf.core import records
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.limits import MAX_CHANNELS
from hqrf.core.records import NewerRecordError, Record, RecordError, require
from hqrf.imaging.preparation import Preparation
from hqrf.io.model_file import VERSION, made_by_newer, read_model_file
from hqrf.methods import registry
from hqrf.methods.method import Fitted, Forest
from hqrf.methods.quality import TrainingRanges
from hqrf.methods.upgrades import upgrade

REFINEMENTS = ("none", "graph")
_NAME_KEYS = ("cases", "subjects")


@dataclass(frozen=True)
class Model:
    """A forest with all that is needed to apply it to a scan.

    `origin` records how it was trained: the settings, the out-of-bag Dice, and the digests of the
    training scans. Nothing in it changes a prediction.
    """

    method: str
    channels: tuple[str, ...]
    classes: Classes
    preparation: Preparation
    forest: Forest
    refine: str
    training: TrainingRanges
    origin: Record

    @property
    def names(self) -> dict[str, list[str]]:
        """The training ``cases`` and ``subjects``, which only models before format 4 hold."""
        return {key: self.origin[key] for key in _NAME_KEYS if self.origin.get(key)}


def model_record(
    method: str,
    channels: tuple[str, ...],
    classes: Classes,
    preparation: Preparation,
    fitted: Fitted,
    training: TrainingRanges,
    origin: Record,
) -> Record:
    """The record of a new model, in the current format."""
    return {
        "method": method,
        "channels": list(channels),
        "label_values": list(classes.mapping),
        "label_names": list(classes.mapping.values()),
        "ignore": classes.ignore,
        "preparation": preparation.to_record(),
        "forest": fitted.forest.to_record(),
        "refine": "graph" if fitted.refine else "none",
        "training": training.to_record(),
        "origin": origin,
    }


def read_model(path: Path) -> Model:
    """Read a model, and check every index and shape that a kernel will rely on."""
    try:
        return from_record(*read_model_file(path))
    except NewerRecordError as sign:
        raise made_by_newer(path, sign) from None
    except (RecordError, ConfigError) as error:
        raise InputError(f"{path} is not a model that this hqrf can use: {error}.") from None


def from_record(record: Record, version: int = VERSION) -> Model:
    """The model in a record of format `version`, which is upgraded in place."""
    upgrade(record, version)
    channels = tuple(records.values(record, "channels", str))
    require(1 <= len(channels) <= MAX_CHANNELS, f"1 to {MAX_CHANNELS} channels")
    require(len(set(channels)) == len(channels), "channels with different names")
    classes = _read_classes(record)
    ranges = records.value(record, "training", dict)
    training = TrainingRanges.from_record(ranges, len(channels), len(classes.names))
    refine = records.known(record, "refine", REFINEMENTS)
    origin = _read_origin(records.value(record, "origin", dict))
    method = records.known(record, "method", registry.NAMES)
    preparation = Preparation.from_record(records.value(record, "preparation", dict), len(channels))
    stored = records.value(record, "forest", dict)
    if (version, method) == (1, "cascade"):
        from hqrf.methods.format1.cascade import Format1Cascade  # no later model needs this code

        frozen = Format1Cascade.from_record(stored, channels, classes.names)
        return Model(method, channels, classes, preparation, frozen, refine, training, origin)

    forest = registry.find_method(method).read(stored, channels, classes.names)
    fitted = Fitted(forest, None, refine == "graph")
    records.refuse_unread(
        record, model_record(method, channels, classes, preparation, fitted, training, origin)
    )
    return Model(method, channels, classes, preparation, forest, refine, training, origin)


def _read_classes(record: Record) -> Classes:
    values = records.values(record, "label_values", int)
    names = records.values(record, "label_names", str)
    require(len(values) == len(names), "a name for each label value")
    ignore = None if record.get("ignore") is None else records.value(record, "ignore", int)
    classes = Classes.from_names(dict(zip(values, names, strict=True)), ignore)
    require(len(classes.names) > 1, "a foreground class")
    return classes


def _read_origin(record: Record) -> Record:
    records.value(record, "version", str)
    n_scans = records.integer(record, "n_scans", 1, 2**31)
    records.integer(record, "n_subjects", 0, n_scans)  # 0 if the model did not record its subjects
    for key in ("scans", "labels", *(key for key in _NAME_KEYS if key in record)):
        require(len(records.values(record, key, str)) in (0, n_scans), f"all {key}")
    kinds = {"drawn_slices": str, "partly_labelled": int, "adopted": dict, "settings": dict}
    records.integer(record, "model_labelled", 0, 2**31)
    for key, kind in kinds.items():
        records.value(record, key, kind)
    dice = records.value(record, "out_of_bag_dice", dict)
    for name in dice:
        records.number(dice, name, 0, 1)
    forecast = records.value(record, "forecast", dict)
    keys = {tuple(records.value(forecast, name, dict)) for name in forecast}
    require(len(keys) <= 1, "the same figures for each class in 'forecast'")
    try:
        json.dumps(record, allow_nan=False)
    except (TypeError, ValueError):
        raise RecordError("expected 'origin' to hold text and numbers only") from None
    return record
