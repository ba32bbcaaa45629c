import pytest

from hqrf.core.errors import DataError
from hqrf.methods.search import Search
from hqrf.methods.trials import TrialTable

CANDIDATES = [{"depth": depth, "penalty": depth / 7} for depth in range(30)]


def run(path, key="key", seconds=None, stop_at=None):
    """The best depth, of a score that peaks at 4, and the depths that had to be tried."""
    tried = []

    def score(values):
        if values["depth"] == stop_at:
            raise KeyboardInterrupt
        tried.append(values["depth"])
        return -abs(values["depth"] - 4) / 3

    search = Search(TrialTable(path, ("penalty", "depth", "unused"), key), seconds)
    return search.best(1, CANDIDATES, score, patience=3).values["depth"], tried


def test_the_search_stops_when_its_patience_ends(tmp_path):
    assert run(tmp_path / "trials.csv") == (4, list(range(8)))


def test_an_interrupted_search_resumes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "trials.csv", stop_at=5)
    assert run(tmp_path / "trials.csv") == (4, [5, 6, 7])
    assert run(tmp_path / "trials.csv") == (4, [])


def test_without_time_each_run_makes_one_trial(tmp_path):
    assert [run(tmp_path / "trials.csv", seconds=0) for _ in range(2)] == [(0, [0]), (1, [1])]


def test_trials_of_other_data_are_not_reused(tmp_path):
    run(tmp_path / "trials.csv")
    assert run(tmp_path / "trials.csv", key="other") == (4, list(range(8)))


def test_a_foreign_table_is_refused(tmp_path):
    (tmp_path / "trials.csv").write_text("patient,arm\n1,placebo\n")
    with pytest.raises(DataError, match="not a table of trials"):
        run(tmp_path / "trials.csv")
