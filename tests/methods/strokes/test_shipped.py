import numpy as np
import pytest
from stroke_trees import Examples

from hqrf.core.records import RecordError
from hqrf.methods.strokes.shipped import decode, encode, log_odds


def test_trees_keep_their_answers_when_stored_and_refuse_a_narrower_table():
    rng, examples = np.random.default_rng(0), Examples()
    table = rng.standard_normal((3, 2000), np.float32)
    truth = np.hypot(table[0], table[2]) < 1
    examples.add(table, truth, np.ones(truth.size), truth.size, 1.0, rng)
    text = encode([examples.fit(6, rng)])
    (booster,) = decode(text, [3])
    assert np.mean((log_odds(booster, table) > 0) == truth) > 0.97
    with pytest.raises(RecordError, match="known features"):
        decode(text, [2])
