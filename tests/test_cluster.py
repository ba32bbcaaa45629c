"""Runs on a real Dask scheduler and two workers, all started here on the loopback address."""

import json
import os
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client

import hqrf
from hqrf.core.parallel import each, workers
from tests.tiny import CONFIG, write_task


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, its process, and a way to start a worker."""

    def dask(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += [
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            tmp_path / "dask.json",
        ]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path)

    processes = [dask("scheduler", "--port", "0")]

    def add_worker():
        processes.append(dask("worker", "--nthreads", "1", "--no-nanny"))
        return processes[-1]

    try:
        Client(scheduler_file=tmp_path / "dask.json", timeout=90).close()
        yield json.loads((tmp_path / "dask.json").read_text())["address"], processes[0], add_worker
    finally:
        for process in processes:
            process.kill()
            process.wait()


def kill_when(process, folder, pattern):
    deadline = time.monotonic() + 200
    while not any(folder.glob(pattern)) and time.monotonic() < deadline:
        time.sleep(0.005)
    process.kill()


def results(folder, method, **where):
    config = write_task(folder, n_train=3, n_test=2)
    config.write_text(f"{CONFIG}method: {method}\n".replace("copies: 0", "copies: 3"))
    hqrf.extract(config, **where)
    model = hqrf.train(config, **where)
    masks = hqrf.predict(model, folder / "cases.csv", folder / "masks", **where).masks
    return model.read_bytes(), [mask.read_bytes() for mask in masks.values()]


def test_results_equal_the_local_ones_also_when_a_worker_dies(tmp_path, cluster):
    address, _, add_worker = cluster
    first, _ = add_worker(), add_worker()
    local = {method: results(tmp_path / method, method, jobs=1) for method in ("paper", "cascade")}
    assert results(tmp_path / "calm", "paper", scheduler=address) == local["paper"]

    moment = (first, tmp_path / "rough/run/cache", "scratch-*/table 0.npy")
    threading.Thread(target=kill_when, args=moment, daemon=True).start()
    assert results(tmp_path / "rough", "cascade", scheduler=address) == local["cascade"]
    assert first.poll() is not None


def test_tasks_wait_for_a_late_worker_and_a_lost_scheduler_is_one_error(cluster):
    address, scheduler, add_worker = cluster
    with workers(scheduler=address):
        worker = add_worker()
        assert set(each(lambda _: os.getpid(), range(3))) == {worker.pid}
    threading.Timer(1, scheduler.kill).start()
    with pytest.raises(hqrf.MachineError, match="scheduler was lost"), workers(scheduler=address):
        list(each(time.sleep, [30]))
