"""The trees that ship with the package, and their format. `scripts/stroke_trees.py` makes them."""

import base64
import json
import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.forest.booster import Booster
from hqrf.forest.trees import trees_from_record
from hqrf.io.assets import read_asset

CERTAIN = 6.0
"""The log-odds at which a pixel skips the remaining trees."""


@cache
def shipped_boosters(name: str, n_features: tuple[int, ...]) -> tuple[Booster, ...]:
    """The boosters of an asset, each checked against the number of features that it will read."""
    return decode(read_asset(__package__, f"{name}.json"), n_features)


def log_odds(booster: Booster, table: Floats) -> Floats:
    """The estimate for each column of ``table[feature, pixel]``."""
    wanted: Mask = np.ones(table.shape[1], bool)
    start = np.zeros(table.shape[1], np.float32)
    return booster.log_odds(table, wanted, start, (-CERTAIN, CERTAIN), every=4)


def encode(boosters: Sequence[Booster]) -> str:
    """JSON with each array compressed, and its floats at half precision."""

    def packed(array: Array) -> list[object]:
        whole = np.min_scalar_type(-np.abs(array).max(initial=0) - 1).newbyteorder("<")
        small = array.astype("<f2" if array.dtype.kind == "f" else whole)
        data = base64.b64encode(zlib.compress(small.tobytes(), 9)).decode()
        return [small.dtype.str, small.shape, data]

    records = [
        one.trees._asdict() | {"leaves": one.leaves, "strengths": 0 * one.trees.strengths}
        for one in boosters
    ]
    return json.dumps([{k: packed(v) for k, v in one.items()} for one in records]) + "\n"


def decode(text: str, n_features: Sequence[int]) -> tuple[Booster, ...]:
    """The boosters that `encode` wrote."""

    def unpacked(kind: str, shape: list[int], data: str) -> Array:
        small = np.frombuffer(zlib.decompress(base64.b64decode(data)), kind).reshape(shape)
        return small.astype(np.float32 if small.dtype.kind == "f" else np.int32)

    boosters = []
    for stored, count in zip(json.loads(text), n_features, strict=True):
        record = {name: unpacked(*array) for name, array in stored.items()}
        trees = trees_from_record(record, count, len(record["leaves"]))
        boosters.append(Booster(trees, trees.roots, record["leaves"]))
    return tuple(boosters)
