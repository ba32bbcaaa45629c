import errno
import os
import subprocess
import sys
from functools import partial

import numba
import pytest

from hqrf.core.jit import kernel


def test_only_a_run_that_compiles_says_so(tmp_path):
    code = (
        "import logging, numpy; logging.basicConfig(level='INFO');"
        "from hqrf.imaging.augment import _apply_curve;"
        "_apply_curve(numpy.ones(3, 'f4'), numpy.ones(7))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = partial(subprocess.run, env=environment, capture_output=True, text=True, check=True)
    first, second = (run([sys.executable, "-c", code]).stderr for _ in range(2))
    assert (first.count("Compiling"), second) == (1, "")


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Makes a kernel afresh, as a new process does."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def start():
        @kernel
        def twice(number):
            return 2 * number

        return twice

    return start


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_compiled_again_once(start, tmp_path, ending, kept):
    start()(1)
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:kept])
    runs = [start(), start()]
    assert [(twice(4), len(twice.stats.cache_hits)) for twice in runs] == [(8, 0), (8, 1)]


def test_a_full_disk_only_costs_the_cache(start, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    twice = start()
    monkeypatch.setattr(os, "replace", full)
    assert twice(4) == 8 and "NUMBA_CACHE_DIR" in caplog.text


def test_jobs_that_save_at_once_never_load_each_others_code(start, tmp_path):
    files = start()._cache._cache_file
    files.save("old processor", "plain code")
    (index,) = tmp_path.rglob("*.nbi")
    first = index.read_bytes()
    index.unlink()  # the other job looked before it was there
    files.save("new processor", "vector code")
    index.write_bytes(first)
    assert files.load("old processor") == "plain code"
