"""Class balancing by SMOTE (Chawla et al., 2002): thin the large classes, interpolate the small."""

import numpy as np

from hqrf.core.arrays import Array, Floats


def balance(
    x: Floats, members: list[Array], count: int, mix: float, rng: np.random.Generator
) -> Floats:
    """A table with `count` columns for each class in turn.

    `members` lists each class's columns of ``x[feature, sample]``. A class with too many gives a
    random choice of them. One with too few gives them all, and synthetic samples that weigh a real
    one by `mix` and one of its nearest neighbours by ``1 − mix``.
    """
    kept = [
        x[:, rng.choice(columns, count, replace=False) if len(columns) > count else columns]
        for columns in members
    ]
    spread = np.concatenate(kept, axis=1).std(axis=1, keepdims=True)
    spread[spread == 0] = 1
    parts = []
    for real in kept:
        parts.append(real)
        if real.shape[1] < count:
            own, other = _pairs(real / spread, count - real.shape[1], rng)
            parts.append(np.float32(mix) * real[:, own] + np.float32(1 - mix) * real[:, other])
    return np.concatenate(parts, axis=1)


def _pairs(x: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Pair every sample with its nearest neighbour, then with its second nearest, and so on."""
    n_real = x.shape[1]
    rank, turn = np.divmod(np.arange(count), n_real)
    seeds = rng.permutation(n_real)[:count]
    x = x - x.mean(axis=1, keepdims=True)
    distances = np.square(x).sum(axis=0) - 2 * x[:, seeds].T @ x  # up to a constant in each row
    distances[np.arange(len(seeds)), seeds] = np.inf
    if count <= n_real:
        return seeds, distances.argmin(axis=1)
    return seeds[turn], np.argsort(distances, axis=1)[turn, rank % max(n_real - 1, 1)]
