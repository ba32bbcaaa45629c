"""How many cores a job could use: its tasks are timed on one core, and then laid out on many.

The times are lower bounds. They leave out the interpreter's lock and the speed of memory.
"""

import shutil
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import harness

import hqrf
import hqrf.methods.cascade.method
from hqrf.cli.process import prepare_process
from hqrf.core import parallel

CORES = (2, 4, 12, 32, 128)


@dataclass
class Task:
    """Its whole time, and the groups of tasks that it started, one group after another."""

    seconds: float = 0.0
    groups: list[list["Task"]] = field(default_factory=list)

    def on(self, cores: int) -> float:
        """A group takes as long as its slowest task, or as its share of all work."""
        total = self.seconds
        for group in self.groups:
            work = sum(task.seconds for task in group)
            total += max(work / cores, *(task.on(cores) for task in group), 0) - work
        return total


def trace(job: Callable[[], object]) -> Task:
    stack = [Task()]

    def recording(task: Callable[[Any], Any], items: Iterable[Any], _title: str = "") -> list[Any]:
        group, results = [], []
        stack[-1].groups.append(group)
        for item in items:
            stack.append(Task())
            start = time.perf_counter()
            results.append(task(item))
            stack[-1].seconds = time.perf_counter() - start
            group.append(stack.pop())
        return results

    modules = [m for name, m in sys.modules.items() if name.startswith("hqrf.") and m != parallel]
    uses = [(module, name) for module in modules for name in ("each", "share")]
    uses = [(m, name) for m, name in uses if getattr(m, name, None) is getattr(parallel, name)]
    for module, name in uses:
        setattr(module, name, recording)
    recording(lambda _: job(), [None])
    for module, name in uses:
        setattr(module, name, getattr(parallel, name))
    return stack[0].groups[0][0]


def main() -> None:
    options = harness.part_options(__doc__)
    prepare_process()
    manifest, folder = options.data / "chaos/cases.csv", options.output / "graph"
    shutil.rmtree(folder, ignore_errors=True)
    config, train, predict = harness.write_config(folder, manifest), hqrf.train, hqrf.predict
    jobs = {"Train": trace(lambda: train(config, jobs=1))}
    model, row = hqrf.load_model(folder / "model.pkl"), harness.read_rows(manifest, "test")[0]
    images = {name: row[name] for name in model.channels}
    for _ in range(2):  # the first loads the kernels
        jobs["Predict one"] = trace(lambda: predict(model, images, folder / "mask.nii.gz", jobs=1))
    harness.print_header("chaos, speed-up on", *(f"{cores} cores" for cores in CORES))
    for name, task in jobs.items():
        harness.print_row([name, *(f"{task.seconds / task.on(cores):.1f}×" for cores in CORES)])


if __name__ == "__main__":
    main()
