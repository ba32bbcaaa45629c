import threading
import time

import pytest
from threadpoolctl import threadpool_info

from hqrf.core.errors import ConfigError
from hqrf.core.parallel import each, share, workers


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


def test_no_jobs_is_refused():
    with pytest.raises(ConfigError, match="at least 1"), workers(0):
        pass


def test_a_last_task_gets_the_cores_that_the_others_left():
    barrier, finished = threading.Barrier(3, timeout=30), threading.Semaphore(0)

    def task(number):
        if number:
            return finished.release()
        assert finished.acquire(timeout=30) and finished.acquire(timeout=30)
        time.sleep(0.2)  # for the others to return
        return sorted(share(lambda _: barrier.wait(), range(3)))

    with workers(3):
        assert list(each(task, range(3))) == [[0, 1, 2], None, None]


def test_parts_keep_their_order_and_never_pass_the_budget():
    running, most = [], []

    def part(number):
        running.append(number)
        most.append(len(running))
        time.sleep(0.002)
        running.remove(number)
        return number

    def task(first):
        return share(lambda tens: share(part, range(tens, tens + 10)), range(first, first + 30, 10))

    with workers(3):
        found = [task(0), *each(task, range(30, 150, 30))]
    assert [n for parts in found for tens in parts for n in tens] == list(range(150))
    assert max(most) == 3


def test_an_error_in_a_part_reaches_the_caller_and_costs_no_core():
    barrier = threading.Barrier(2, timeout=30)
    with workers(2):
        for divisors in ([0, 1], [1, 0], [0, 1]):
            with pytest.raises(ZeroDivisionError):
                share(lambda divisor: barrier.wait() / divisor, divisors)
