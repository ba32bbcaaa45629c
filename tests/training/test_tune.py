import pytest

from hqrf.core.case import Case
from hqrf.core.errors import ConfigError, DataError
from hqrf.methods.cascade import tuning as cascade_tuning
from hqrf.methods.paper import tuning as paper_tuning
from hqrf.study.config.config_file import read_config
from hqrf.training.train import train
from hqrf.training.tune import tune, validation_subjects
from tests.support.cohort import read_table
from tests.tiny import CONFIG, write_task


@pytest.fixture(params=["paper", "cascade"])
def config(request, tmp_path, monkeypatch):
    for module in (paper_tuning, cascade_tuning):
        monkeypatch.setattr(module, "_PATIENCE", 1)
    path = write_task(tmp_path)
    path.write_text(f"{CONFIG}method: {request.param}\nchannels: [fat]\njobs: 1\n")
    for file in (tmp_path / "s3").iterdir():
        file.write_text("the test case must never be read")
    return path


def test_a_stopped_search_resumes_and_its_winner_trains(config):
    stopped = tune(config, minutes=1e-9)
    (first,) = read_table(stopped.trials_file)
    assert not stopped.complete
    assert read_config(stopped.config_file).method == read_config(config).method

    resumed = tune(config)
    trials = read_table(resumed.trials_file)
    assert resumed.complete
    assert trials[0] == first
    winner, best = resumed.winners[-1], read_config(resumed.config_file)
    assert winner.score == max(float(t["score"]) for t in trials if t["layer"] in ("", "1")) > 0.3
    assert best.section.depth == winner.values["depth"]
    assert train(resumed.config_file).exists()

    resumed.trials_file.unlink()
    afresh = read_table(tune(config).trials_file)
    assert [t | {"seconds": 0} for t in afresh] == [t | {"seconds": 0} for t in trials]


def cases(*rows):
    return [Case(f"c{i}", (), (), split=split, subject=s) for i, (s, split) in enumerate(rows)]


def test_validation_goes_by_subject():
    assert validation_subjects(cases(("a", "train"), ("a", "val"), ("b", None)), 0) == {"a"}
    assert len(validation_subjects(cases(*[(s, "train") for s in "aabbcdefgh"]), 0)) == 2


def test_one_subject_cannot_be_tuned_on():
    with pytest.raises(DataError, match="at least two subjects"):
        validation_subjects(cases(("a", "train"), ("a", "train")), 0)


@pytest.mark.parametrize("minutes", [0, -1, float("nan")])
def test_a_budget_must_be_positive(minutes):
    with pytest.raises(ConfigError, match="time budget"):
        tune("config.yaml", minutes=minutes)
