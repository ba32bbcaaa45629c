import os
import subprocess
import sys
import time

import numpy as np
import pytest

from hqrf.io.cache import Cache, key_of


@pytest.mark.parametrize("array", [np.arange(24.0).reshape(2, 3, 4).T, np.empty((2, 0, 0))])
def test_arrays_come_back(tmp_path, array):
    Cache(tmp_path).save("a", array)
    assert np.array_equal(Cache(tmp_path).get("a", pytest.fail), array)


@pytest.mark.parametrize("length", [0, 20, 150])
def test_a_truncated_array_is_rebuilt(tmp_path, length):
    Cache(tmp_path).save("a", np.zeros(100))
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:length])
    assert Cache(tmp_path).get("a", lambda: np.ones(3)).tolist() == [1, 1, 1]


def test_threads_read_without_the_parser_that_they_would_share(tmp_path, monkeypatch):
    Cache(tmp_path).save("a", np.float16(2.5))
    with monkeypatch.context() as patch:
        patch.delattr("ast.literal_eval")
        found = Cache(tmp_path).load("a")
    assert found == np.load(tmp_path / "a.npy") == 2.5


def test_scratch_of_a_killed_run_is_removed_and_that_of_a_live_one_is_not(tmp_path):
    script = """import os, sys, pathlib, numpy, hqrf.io.cache as c
with c.Cache(pathlib.Path(sys.argv[1])).scratch() as scratch:
    scratch.save("a", numpy.ones(3))
    os._exit(0)"""
    with Cache(tmp_path).scratch() as live:
        live.save("a", np.ones(3))
        subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
        assert len(list(tmp_path.iterdir())) == 2
        with Cache(tmp_path).scratch():
            assert list(tmp_path.iterdir()) == [live.folder]
    assert not list(tmp_path.iterdir())


def test_pruning_spares_what_any_running_job_has_used_and_what_is_foreign(tmp_path):
    cache, names = Cache(tmp_path), [f"{key_of(n)}-image" for n in range(3)] + ["mine"]
    for name in names:
        cache.save(name, np.ones(3))
        os.utime(tmp_path / f"{name}.npy", (0, 0))
    with cache.lease():
        cache.load(names[0])
        time.sleep(0.02)
        with cache.lease():
            cache.get(names[1], pytest.fail)
            cache.prune()
    assert {path.stem for path in tmp_path.iterdir()} == {names[0], names[1], "mine"}
