"""The records of a cascade's layers. Trees that several classes share are stored once."""

import numpy as np

from hqrf.core import records
from hqrf.core.records import Record, require
from hqrf.forest.chain import Chain
from hqrf.forest.trees import trees_from_record
from hqrf.methods.cascade.features.context import Reads
from hqrf.methods.cascade.features.levels import Scale
from hqrf.methods.cascade.features.position import position_names
from hqrf.methods.cascade.layer import Jury, Layer


def layer_record(layer: Layer) -> Record:
    shared = layer.distinct_trees()
    places = {id(trees): place for place, trees in enumerate(shared)}

    def jury_record(jury: Jury) -> Record:
        return {
            "chains": [vars(c) | {"trees": places[id(c.trees)]} for c in jury.chains],
            "floor": jury.floor,
            "blend": jury.blend,
            "faint": jury.faint,
            "landmarks": list(jury.landmarks),
        }

    return {
        "cell_mm": layer.scale.cell_mm,
        "cell": list(layer.scale.cell),
        "reads": layer.reads.to_record(),
        "trees": [trees.to_record() for trees in shared],
        "juries": [jury_record(jury) if jury else {} for jury in layer.juries],
    }


def read_layers(
    record: Record, n_channels: int, n_foreground: int, reads_prior: bool
) -> tuple[Layer, ...]:
    layers = tuple(
        _read_layer(layer, n_channels, n_foreground, inherits=number > 0 or reads_prior)
        for number, layer in enumerate(records.values(record, "layers", dict))
    )
    require(layers, "at least one layer")
    cells = np.array([layer.scale.cell for layer in layers])
    require((cells[:-1] % cells[1:] == 0).all(), "cells that divide their predecessors'")
    return layers


def _read_layer(record: Record, n_channels: int, n_foreground: int, inherits: bool) -> Layer:
    cell = records.values(record, "cell", int)
    require(len(cell) == 3 and all(1 <= size <= 1024 for size in cell), "cells of three sides")
    scale = Scale(records.number(record, "cell_mm", 1e-4, 1e5), tuple(cell))
    reads = Reads.from_record(records.value(record, "reads", dict), n_channels, inherits)
    stored = records.values(record, "trees", dict)
    shared = [trees_from_record(trees, 2**31 - 1, 2**31 - 1) for trees in stored]

    def read_chain(chain: Record, n_features: int) -> Chain:
        trees = shared[records.integer(chain, "trees", 0, len(shared) - 1)]
        leaves = records.array(chain, "leaves", np.float32, None)
        require((np.abs(leaves) < 1e3).all(), "leaves that hold log-odds")
        require(trees.features.max(initial=0) < n_features, "known features")
        require((np.diff(trees.starts[:, 3]) == 2).all(), "nodes with two branches")
        lowest = min(trees.roots.min(initial=0), trees.children.min(initial=0))
        require(lowest >= -len(leaves), "a value for each leaf")
        roots = records.array(chain, "roots", np.int32, None)
        require(np.isin(roots, trees.roots).all(), "known roots")
        return Chain(trees, roots, leaves)

    def read_jury(jury: Record) -> Jury:
        landmarks = records.values(jury, "landmarks", int)
        require(all(0 <= index < n_foreground for index in landmarks), "known landmarks")
        require(len(landmarks) < n_foreground, "fewer landmarks than classes")
        n_features = len(reads) + len(position_names([""] * len(landmarks) if inherits else None))
        chains = [read_chain(chain, n_features) for chain in records.values(jury, "chains", dict)]
        require(chains, "trees in a jury")
        return Jury(
            chains=tuple(chains),
            floor=records.number(jury, "floor", 0, 1),
            blend=records.number(jury, "blend", 0, 1),
            faint=records.number(jury, "faint", -100, 0),
            landmarks=tuple(landmarks),
        )

    juries = [read_jury(jury) if jury else None for jury in records.values(record, "juries", dict)]
    require(len(juries) == n_foreground, "a jury for each class")
    return Layer(scale, reads, tuple(juries))
