"""Records of earlier model formats, brought to the current one when they are read.

Each format has a list of changes that lead to the next. A constant that is added gets the value
with which the earlier release computed, so an old model keeps its masks.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from hqrf.core import records
from hqrf.core.records import Record


@dataclass(frozen=True)
class Change:
    """An edit of the dictionaries at `path`, such as ``"forest.layers"``, in a model's record.

    A list on the path stands for each of its items. With a `method`, other methods' models are
    left as they are.
    """

    path: str
    method: str | None = None
    renamed: Mapping[str, str] = field(default_factory=dict)
    added: Mapping[str, Any] = field(default_factory=dict)
    removed: tuple[str, ...] = ()
    derived: Mapping[str, Callable[[Record], Any]] = field(default_factory=dict)


_FROM_FORMAT_1 = (
    Change("preparation", added={"frame": {}}),
    Change("training", added={"support": [-1e30, 1e30]}),
    Change(
        "origin",
        added={"subjects": [], "scans": [], "labels": [], "forecast": {}, "out_of_bag": {}}
        | {"drawn_slices": "all", "partly_labelled": 0, "adopted": {}},
    ),
    Change("forest.layers", "cascade", renamed={"stages": "juries"}),
    Change(
        "forest",
        "paper",
        added={
            "floor": 0.01,
            "patch_graphs": {"terms": 24, "foreground_gain": 1.4, "fidelity": 0.15, "certain": 0.9}
            | {"neighbour_cutoff": 0.7, "parent_cutoff": 3.0, "coupling": 0.1},
            "voxel_graph": {"cutoff": 0.2, "fidelity": 0.02, "certain": 0.9}
            | {"tile": 128, "halo": 6},
        },
    ),
)

_FROM_FORMAT_2 = (
    Change("preparation", removed=("version",)),
    Change("training", added={"body_in_any_channel": True}),
    Change("forest", removed=("feature_version",)),
    Change("forest", "cascade", renamed={"guide": "atlas_prior"}, added={"limb_model": {}}),
    Change("forest.layers", "cascade", renamed={"juries": "ensembles", "reads": "features"}),
    Change(
        "forest.layers.ensembles",
        "cascade",
        renamed={"chains": "boosters", "faint": "log_prevalence"},
    ),
    Change(
        "forest.constants",
        "cascade",
        renamed={
            "tissue": "tissue_threshold",
            "dark": "log_offset",
            "thick": "thick_slice_ratio",
            "soft": "soft_sigma",
            "wide": "wide_sigma",
            "class_soft": "class_soft_sigma",
            "class_wide": "class_wide_sigma",
            "local": "local_mean_sigma",
            "faraway": "global_mean_weight",
            "evenness": "min_sd",
            "rim": "map_margin",
            "faintest_peak": "min_peak",
            "trust": "inherited_weight",
            "round": "early_stop_interval",
            "settled": "early_stop_log_odds",
            "decisive": "one_booster_log_odds",
        },
        added={"inherited_clip": 0.01, "detail_falloff": 2.0, "detail_offset": 1e-3}
        | {"distrusted_share": 0.0, "trusted_share": 0.0},
    ),
    Change("forest.clean_up", "cascade", added={"keeps_volume": False}),
    Change(
        "forest.atlas_prior",
        "cascade",
        renamed={"scheme": "registration", "is_read": "prior_is_feature"},
        added={"roi_threshold": 0.1, "first_layer_share": 0.5},
    ),
    Change(
        "forest.atlas_prior.registration",
        "cascade",
        renamed={
            "knee": "log_offset",
            "unlike": "similarity_thresholds",
            "slopes": "gradient_thresholds",
            "shades": "intensity_thresholds",
            "n_scouts": "n_first_probes",
            "spring": "smoothness_weight",
            "inertia": "move_penalty",
            "merit": "cost_weight",
            "conformity": "consensus_power",
            "least_trust": "min_atlas_weight",
            "hearsay": "truncated_vote_weight",
        },
        added={"n_restarts": 0, "elongation": 1.0},
    ),
    Change(
        "forest.atlas_prior.atlases",
        "cascade",
        renamed={f"words_{level}": f"descriptors_{level}" for level in range(16)},
    ),
)

_FROM_FORMAT_3 = (
    Change("forest.atlas_prior.registration", "cascade", added={"is_cropped": 0}),
    Change(
        "origin",
        added={"model_labelled": 0},
        derived={
            "n_scans": lambda origin: len(records.values(origin, "cases", str)),
            "n_subjects": lambda origin: len(set(records.values(origin, "subjects", str))),
        },
    ),
)

CHANGES: dict[int, tuple[Change, ...]] = {1: _FROM_FORMAT_1, 2: _FROM_FORMAT_2, 3: _FROM_FORMAT_3}
"""The changes that lead from each format to the next."""


def upgrade(record: Record, version: int) -> None:
    """Bring the record of a model of format `version` to the current format, in place."""
    for earlier in range(version, len(CHANGES) + 1):
        for change in CHANGES[earlier]:
            if change.method in (None, record.get("method")):
                for part in _parts(record, change.path.split(".")):
                    _apply(change, part)


def _apply(change: Change, part: Record) -> None:
    for key in change.removed:
        part.pop(key, None)
    for old in change.renamed.keys() & part.keys():
        part[change.renamed[old]] = part.pop(old)
    for key, value in change.added.items():
        part.setdefault(key, deepcopy(value))
    for key, derive in change.derived.items():
        part[key] = derive(part)


def _parts(value: object, path: list[str]) -> Iterator[Record]:
    """The dictionaries at a path. Empty or damaged parts are skipped, and checked on reading."""
    if isinstance(value, list):
        for item in value:
            yield from _parts(item, path)
    elif isinstance(value, dict) and value:
        if path:
            yield from _parts(value.get(path[0]), path[1:])
        else:
            yield value
