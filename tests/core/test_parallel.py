import threading

import pytest
from threadpoolctl import threadpool_info

from hqrf.core.errors import ConfigError
from hqrf.core.parallel import each, granted_cores, workers


def test_the_budget_is_spent_once_however_tasks_nest():
    barrier = threading.Barrier(2, timeout=30)

    def task(_):
        barrier.wait()
        with workers():
            return set(each(lambda _: threading.get_ident(), range(5)))

    with workers(2):
        used = list(each(task, range(4)))
    assert [len(threads) for threads in used] == [1] * 4
    assert len(set.union(*used)) == 2


def test_blas_runs_on_one_thread():
    import numpy  # noqa: F401

    with workers(2):
        assert {library["num_threads"] for library in threadpool_info()} == {1}


def test_slurm_limits_the_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert granted_cores() == 1


def test_no_jobs_is_refused():
    with pytest.raises(ConfigError, match="at least 1"), workers(0):
        pass
