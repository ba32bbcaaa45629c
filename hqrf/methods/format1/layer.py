"""Applying a layer to one class: its boosters revise the inherited probability."""

import numpy as np

from hqrf.core.arrays import Array, Floats
from hqrf.forest.booster import Booster
from hqrf.forest.boosting import sigmoid
from hqrf.forest.traversal import find_leaves
from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.layer import ClassEnsemble, Layer, Revision, starting_log_odds
from hqrf.methods.cascade.layer_input import Band, LayerInput
from hqrf.methods.format1.features import windows

_BLOCK = 2048  # cells whose features are held at once: enough to fill the vectors of deep nodes
_ROUND = 4  # trees between two checks for settled cells
_SETTLED = 4.5  # log-odds beyond which a cell skips the rest of a booster
_DECISIVE = 3.0  # log-odds beyond which the other boosters are skipped


def apply_layer(layer: Layer, given: LayerInput, index: int) -> Field:
    """A class's field after the layer."""
    ensemble, field, constants = layer.ensembles[index], given.field(index), given.constants
    if ensemble is None:
        return Revision(field, field).blended(0, constants)
    if ensemble.floor == 0 and not given.is_first_layer:
        band = Band(field, np.ones(field.values.shape, bool))
    else:
        band = given.band(index, ensemble.floor)
    after = band.field.values.copy()
    for window in windows(layer, given, index, band.cells(band.field.box), ensemble.landmarks):
        for first in range(0, window.cells.shape[1], _BLOCK):
            cells = window.cells[:, first : first + _BLOCK]
            start = starting_log_odds(after[band.places(cells)], constants)
            after[band.places(cells)] = _vote(ensemble, window.table(cells), start)
    return Revision(band.field, Field(after, band.field.start)).blended(ensemble.blend, constants)


def _vote(ensemble: ClassEnsemble, table: Floats, start: Floats) -> Floats:
    """The boosters' mean probability, or the first booster's where that is decisive.

    `Booster.log_odds` sums a node's terms in another order, and would decide some ties otherwise.
    """

    def unsettled(log_odds: Floats, margin: float) -> Array:
        lowest = min(-margin, ensemble.log_prevalence - margin / 2)
        return (log_odds < margin) & (log_odds > lowest)

    def estimate(booster: Booster, columns: Array) -> Floats:
        totals, open_ = start.copy(), columns
        for tree in range(len(booster.roots)):
            totals[open_] += booster.leaves[find_leaves(booster.trees, tree, table, open_)]
            if (tree + 1) % _ROUND == 0:
                open_ = open_[unsettled(totals[open_], _SETTLED)]
        return totals[columns]

    first = estimate(ensemble.boosters[0], np.arange(len(start)))
    undecided, votes = np.flatnonzero(unsettled(first, _DECISIVE)), sigmoid(first)
    for booster in ensemble.boosters[1:]:
        votes[undecided] += sigmoid(estimate(booster, undecided))
    votes[undecided] /= len(ensemble.boosters)
    return votes
