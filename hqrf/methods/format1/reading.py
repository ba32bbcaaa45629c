"""The parts of a record of format 1."""

from hqrf.core import records
from hqrf.core.records import Record, require
from hqrf.methods.format1.cascade import CascadeForest
from hqrf.methods.format1.preparation import Preparation
from hqrf.methods.method import Forest
from hqrf.methods.paper.forest import PaperForest

# What the paper's forests of this format did not store.
_PAPER = {
    "floor": 0.01,
    "patch_graphs": {
        "terms": 24,
        "foreground_gain": 1.4,
        "neighbour_cutoff": 0.7,
        "parent_cutoff": 3.0,
        "fidelity": 0.15,
        "coupling": 0.1,
        "certain": 0.9,
    },
    "voxel_graph": {"cutoff": 0.2, "fidelity": 0.02, "certain": 0.9, "tile": 128, "halo": 6},
}


def read_parts(
    record: Record, channels: tuple[str, ...], classes: tuple[str, ...]
) -> tuple[Preparation, Forest]:
    preparation = Preparation.from_record(records.value(record, "preparation", dict), len(channels))
    method, forest = records.value(record, "method", str), records.value(record, "forest", dict)
    if method == "paper":
        return preparation, PaperForest.from_record(forest | _PAPER, channels, len(classes))
    require(method == "cascade", "a known method")
    return preparation, CascadeForest.from_record(forest, channels, classes)
