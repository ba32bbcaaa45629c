"""The records of a cascade's layers. Trees that several classes share are stored once."""

from collections.abc import Callable

import numpy as np

from hqrf.core import records
from hqrf.core.records import Record, require
from hqrf.forest.booster import Booster
from hqrf.forest.trees import trees_from_record
from hqrf.methods.cascade.features.context import ContextFeatures
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.features.position import count_position_features
from hqrf.methods.cascade.layer import ClassEnsemble, Layer

MapNames = Callable[[bool], tuple[str, ...]]
"""Gives the maps that a layer may read, from whether it inherits probabilities."""


def layer_record(layer: Layer) -> Record:
    shared = layer.distinct_trees()
    places = {id(trees): place for place, trees in enumerate(shared)}

    def ensemble_record(ensemble: ClassEnsemble) -> Record:
        boosters = [vars(own) | {"trees": places[id(own.trees)]} for own in ensemble.boosters]
        return vars(ensemble) | {"boosters": boosters, "landmarks": list(ensemble.landmarks)}

    return {
        "cell_mm": layer.scale.cell_mm,
        "cell": list(layer.scale.cell),
        "features": records.record_of(layer.features),
        "trees": list(map(records.record_of, shared)),
        "ensembles": [
            ensemble_record(ensemble) if ensemble else {} for ensemble in layer.ensembles
        ],
    }


def read_layers(
    record: Record, maps: MapNames, n_foreground: int, has_prior: bool
) -> tuple[Layer, ...]:
    layers = tuple(
        _read_layer(layer, maps, n_foreground, inherits=number > 0 or has_prior)
        for number, layer in enumerate(records.values(record, "layers", dict))
    )
    require(layers, "at least one layer")
    cells = np.array([layer.scale.cell for layer in layers])
    require((cells[:-1] % cells[1:] == 0).all(), "cells that divide their predecessors'")
    return layers


def _read_layer(record: Record, maps: MapNames, n_foreground: int, inherits: bool) -> Layer:
    cell = records.values(record, "cell", int)
    require(len(cell) == 3 and all(1 <= size <= 1024 for size in cell), "cells of three sides")
    scale = Scale(records.number(record, "cell_mm", 1e-4, 1e5), tuple(cell))
    features = ContextFeatures.from_record(
        records.value(record, "features", dict), maps(inherits), inherits
    )
    stored = records.values(record, "trees", dict)
    shared = [trees_from_record(trees, 2**31 - 1, 2**31 - 1) for trees in stored]

    def read_booster(booster: Record, n_features: int) -> Booster:
        trees = shared[records.integer(booster, "trees", 0, len(shared) - 1)]
        leaves = records.array(booster, "leaves", np.float32, None)
        require((np.abs(leaves) < 1e3).all(), "leaves that hold log-odds")
        require(trees.features.max(initial=0) < n_features, "known features")
        require((np.diff(trees.starts[:, 3]) == 2).all(), "nodes with two branches")
        lowest = min(trees.roots.min(initial=0), trees.children.min(initial=0))
        require(lowest >= -len(leaves), "a value for each leaf")
        roots = records.array(booster, "roots", np.int32, None)
        require(np.isin(roots, trees.roots).all(), "known roots")
        return Booster(trees, roots, leaves)

    def read_ensemble(ensemble: Record) -> ClassEnsemble:
        landmarks = records.values(ensemble, "landmarks", int)
        require(all(0 <= index < n_foreground for index in landmarks), "known landmarks")
        require(len(landmarks) < n_foreground, "fewer landmarks than classes")
        n_features = len(features) + count_position_features(len(landmarks), inherits)
        boosters = [
            read_booster(booster, n_features)
            for booster in records.values(ensemble, "boosters", dict)
        ]
        require(boosters, "trees in an ensemble")
        return ClassEnsemble(
            boosters=tuple(boosters),
            floor=records.number(ensemble, "floor", 0, 1),
            blend=records.number(ensemble, "blend", 0, 1),
            log_prevalence=records.number(ensemble, "log_prevalence", -100, 0),
            landmarks=tuple(landmarks),
        )

    ensembles = [
        read_ensemble(ensemble) if ensemble else None
        for ensemble in records.values(record, "ensembles", dict)
    ]
    require(len(ensembles) == n_foreground, "an ensemble for each class")
    return Layer(scale, features, tuple(ensembles))
