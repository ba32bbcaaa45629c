"""Runs on a real Dask scheduler and two workers, all started here on the loopback address."""

import json
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client

import hqrf
from tests.tiny import CONFIG, write_task


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the workers' processes."""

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
    processes += [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with Client(scheduler_file=tmp_path / "dask.json", timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
        yield json.loads((tmp_path / "dask.json").read_text())["address"], processes[1:]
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
    address, (first, _) = cluster
    local = {method: results(tmp_path / method, method, jobs=1) for method in ("paper", "cascade")}
    assert results(tmp_path / "calm", "paper", scheduler=address) == local["paper"]

    moment = (first, tmp_path / "rough/run/cache", "scratch-*/table 0.npy")
    threading.Thread(target=kill_when, args=moment, daemon=True).start()
    assert results(tmp_path / "rough", "cascade", scheduler=address) == local["cascade"]
    assert first.poll() is not None
