"""The gains by which rare classes are favoured in the vote.

The trees are weak, so the mean of their frequencies lies near the class priors, and a small class
would win nowhere. Each class's vote is therefore divided by a power of its prior. No one power
suits all data: the best lies between 0.1 and 0.7, and missing it by 0.15 can cost 0.1 of Dice.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.core.parallel import each
from hqrf.methods.paper.preparation import Octrees
from hqrf.methods.paper.sampling import keep_chances, sampling_rates
from hqrf.methods.paper.tree import Tree
from hqrf.methods.paper.voting import collect_votes

_POWERS = np.linspace(0, 1, 41)
_SWEEPS = 3
_SCANS = (4, 24)  # the fewest and most scans to choose the powers on, aiming at _VOXELS
_VOXELS = 12e6


@dataclass(frozen=True)
class _VoteSample:
    """Votes and truth, both ``[class, patch]``, on some patches of one layer."""

    votes: Floats
    truth: Floats
    """How many patches or voxels of each class the patch stands for."""


def class_gains(
    trees: Sequence[Tree], scans: Sequence[Octrees], channels: tuple[str, ...], power: float | None
) -> Floats:
    """``[layer, class]``: the background's prior over the class's, to a power.

    Without a given `power`, each class takes the power that gives its best Dice on some of the
    `scans`.
    """
    counts = np.array([scan.class_counts() for scan in scans])
    leaders = counts[:, 0].sum(axis=0) + 1
    odds = leaders[:, :1] / leaders
    powers = np.full(odds.shape, 0.5 if power is None else power)
    if power is None:
        chosen = _choose_scans(scans, counts[:, 0, 0] > 0)
        rates = sampling_rates(counts[chosen, 1].sum(axis=0))
        samples = list(
            each(partial(_sample_votes, trees, channels, rates), [scans[i] for i in chosen])
        )
        for layer in samples[0]:
            votes = np.concatenate([sample[layer].votes for sample in samples], axis=1)
            truth = np.concatenate([sample[layer].truth for sample in samples], axis=1)
            powers[layer] = best_powers(votes, truth, odds[layer])
    gains: Floats = (odds**powers).astype(np.float32)
    return gains


def best_powers(votes: Floats, truth: Floats, odds: Array) -> Array:
    """Choose each class's power in turn. Of equally good ones, the nearest to 0.5 wins."""
    powers = np.full(len(odds), 0.5)
    candidates = _POWERS[np.argsort(np.abs(_POWERS - 0.5), kind="stable")]
    sizes = truth.sum(axis=0)
    for label in list(range(1, len(odds))) * _SWEEPS:
        gains = (odds**powers).astype(np.float32)
        gains[label] = 0
        rivals = (votes * gains[:, None]).max(axis=0)
        near = np.flatnonzero(votes[label] * max(odds[label], 1) > rivals)
        wins = (odds[label] ** candidates)[:, None] * votes[label, near] > rivals[near]
        dice = wins @ truth[label, near] / (wins @ sizes[near] + truth[label].sum() + 1e-9)
        powers[label] = candidates[dice.argmax()]
    return powers


def _choose_scans(scans: Sequence[Octrees], has_class: Array) -> list[int]:
    """The indices of evenly spaced scans, and of one more for each class that those lack."""
    voxels = np.mean([math.prod(scan.example.shape) for scan in scans])
    count = int(np.clip(_VOXELS / voxels, *_SCANS))
    chosen = set(np.linspace(0, len(scans) - 1, count).round().astype(int).tolist())
    for holders in has_class.T:
        if not holders[list(chosen)].any():
            chosen.add(int(holders.argmax()))
    return sorted(chosen)


def _sample_votes(
    trees: Sequence[Tree], channels: tuple[str, ...], rates: Array, scan: Octrees
) -> dict[int, _VoteSample]:
    """The votes on a scan's patches by layer, thinned as the training samples are."""
    rng = np.random.default_rng(0)
    samples = {}
    for layer, votes in collect_votes(trees, scan.patches(), channels, np.ones_like(rates)).items():
        shares = scan.layer_shares(max(layer, 1))
        chances = keep_chances(shares, rates[max(layer, 1)])
        kept = np.flatnonzero(rng.random(len(chances)) < chances)
        truth = shares[kept]
        if layer > 0:
            truth = np.eye(scan.n_classes, dtype=np.float32)[truth.argmax(axis=1)]
        means = votes.means.reshape(scan.n_classes, -1).take(kept, axis=1)
        samples[layer] = _VoteSample(means, truth.T / chances[kept])
    return samples
