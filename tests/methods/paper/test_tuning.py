from dataclasses import replace

import numpy as np
import pytest

from hqrf.core.parallel import workers
from hqrf.methods.paper import preparation, tuning
from hqrf.methods.paper.features.patches import Patches
from hqrf.methods.paper.settings import PaperSettings
from hqrf.methods.paper.training import fit
from hqrf.methods.search import Search
from hqrf.methods.trials import TrialTable


def test_the_score_averages_precision_and_recall_of_the_classes_present():
    confusion = np.array([[90, 6, 0, 3], [2, 2, 0, 0], [5, 0, 0, 0], [0, 0, 0, 0]])
    assert tuning.precision_recall(confusion) == pytest.approx((2 / 8 + 2 / 4 + 0 + 0) / 4)


def test_the_search_mends_a_penalty_and_training_repeats_its_score(data, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_PATIENCE", 2)
    start = PaperSettings(penalties=(0.15, 0.38, 0.52, 0.27, 10.0))
    table = TrialTable(tmp_path / "trials.csv", tuning.SEARCHED, "key")
    with workers(1):
        best, winners = tuning.tune(data, frozenset({"scan3"}), start, 0, None, Search(table))
        forest = fit(replace(data, examples=data.examples[:3]), best, 0)
    assert best.penalties[:2] == start.penalties[:2]  # no patch of 24³ voxels is mostly ball
    assert best.penalties[-1] < 1
    assert [winner.layer for winner in winners][-2:] == [2, 1]

    scan = preparation.octrees_of(data, best)[3]
    estimates = forest.votes(Patches.of(scan.example.image(), 4))[1].priors().argmax(axis=0)
    confusion = np.zeros((3, 3))
    np.add.at(confusion, (scan.layer_shares(1).argmax(axis=1), estimates.ravel()), 1)
    assert tuning.precision_recall(confusion) == winners[-1].score > 0.8
