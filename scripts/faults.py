"""Kill and interrupt hqrf at random moments, and check that nothing is lost or corrupt.

    python scripts/faults.py [kills] [batch] [interrupt]

Runs on tiny generated scans, in a temporary folder, on Linux or macOS.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from hqrf.study.cohorts.manifest import write_manifest
from tests.tiny import CHANNELS, write_case, write_task


@dataclass(frozen=True)
class Ending:
    status: int
    messages: str
    peak_mb: float
    seconds_after_signal: float


def run(
    folder: Path,
    command: str,
    stop_when: Callable[[], bool] | None = None,
    stop_with: int = signal.SIGKILL,
) -> Ending:
    """Run an hqrf command to its end, or signal it once `stop_when` holds."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "hqrf", *command.split()],
            cwd=folder,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as on a terminal
        )
        signalled = None
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            if stop_when and signalled is None and stop_when():
                os.kill(process.pid, stop_with)
                signalled = time.monotonic()
            time.sleep(0.002)
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        log.seek(0)
        peak_mb = ended[2].ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        lag = time.monotonic() - signalled if signalled else 0
        return Ending(process.returncode, log.read(), peak_mb, lag)


def complete(folder: Path, command: str, status: int = 0) -> Ending:
    ending = run(folder, command)
    require(ending.status == status, f"'{command}' ended with {ending.status}:\n{ending.messages}")
    return ending


def require(condition: object, fault: str) -> None:
    if not condition:
        sys.exit(f"FAULT: {fault}")


def final_files(folder: Path) -> dict[Path, bytes]:
    """The content of each file under a final name: not hidden, and not a running job's."""
    names = (path.relative_to(folder) for path in folder.rglob("[!.]*") if path.is_file())
    final = (name for name in names if "scratch-" not in str(name) and "lease-" not in name.name)
    return {name: (folder / name).read_bytes() for name in final}


def after_appearing(path: Path, seconds: float) -> Callable[[], bool]:
    """True from `seconds` after `path` is first seen, which leaves Python's start-up out."""
    seen: list[float] = []

    def due() -> bool:
        if not seen and path.exists():
            seen.append(time.monotonic())
        return bool(seen) and time.monotonic() >= seen[0] + seconds

    return due


def working_seconds(folder: Path, command: str, output: Path) -> float:
    """How long an undisturbed run spends between creating `output` and its last write."""
    started: list[float] = []

    def watch() -> bool:
        if not started and output.exists():
            started.append(time.time())
        return False

    shutil.rmtree(output, ignore_errors=True)
    require(run(folder, command, watch).status == 0, f"'{command}' failed")
    return max(0, max(path.stat().st_mtime for path in output.rglob("*")) - started[0])


def kills(folder: Path, moments: int) -> None:
    for command, name in (
        ("extract config.yaml -j 1", "run"),
        ("train config.yaml -j 1", "run"),
        ("predict model.pkl cases.csv -o masks --probabilities -j 1", "masks"),
    ):
        output = folder / name
        seconds = working_seconds(folder, command, output)
        expected, killed, unfinished = final_files(output), 0, 0
        for _ in range(moments):
            shutil.rmtree(output)
            ending = run(folder, command, after_appearing(output, random.uniform(0, seconds)))
            killed += ending.status == -signal.SIGKILL
            left = final_files(output)
            require(left.items() <= expected.items(), f"a killed '{command}' left a corrupt file")
            unfinished += left != expected
            complete(folder, command)
            require(final_files(output) == expected, f"a rerun of '{command}' differs")
        require(unfinished > 0 and 2 * killed >= moments, f"'{command}' was seldom killed mid-way")
        print(f"{command.split()[0]}: {killed} kills, {unfinished} mid-way; every rerun is equal")


def write_batch(folder: Path, size: int) -> str:
    """A manifest of `size` cases, three of them broken, and the command that predicts it."""
    subjects = [write_case(folder / "subjects" / str(seed), seed) for seed in range(100, 120)]
    cases = [replace(subjects[index % 20], name=f"c{index:04}") for index in range(size)]
    fat, water = subjects[0].images
    (folder / "cut.nii.gz").write_bytes(fat.read_bytes()[:900])
    (folder / "text.nii.gz").write_text("not an image")
    for index, name in enumerate(("cut.nii.gz", "text.nii.gz", "missing.nii.gz"), start=1):
        place = index * size // 4
        cases[place] = replace(cases[place], images=(folder / name, water))
    write_manifest(folder / f"batch{size}.csv", cases, CHANNELS)
    return f"predict model.pkl batch{size}.csv"


def batch(folder: Path, size: int) -> None:
    small = complete(folder, f"{write_batch(folder, size // 10)} -o small -j 1", status=1)
    command = write_batch(folder, size)
    whole = complete(folder, f"{command} -o whole -j 1", status=1)
    halfway = folder / "resumed" / f"c{size // 2 + 1:04}.nii.gz"
    killed = run(folder, f"{command} -o resumed -j 1", halfway.exists)
    require(killed.status == -signal.SIGKILL, "the batch ended before it could be killed")
    resumed = complete(folder, f"{command} -o resumed -j 1", status=1)
    require(
        final_files(folder / "resumed") == final_files(folder / "whole"),
        "the resumed batch differs",
    )
    require(len(list(folder.glob("whole/*.nii.gz"))) == size - 3, "masks are missing")
    require(len((folder / "whole/failures.csv").read_text().splitlines()) == 4, "not 3 failures")
    print(next(line for line in resumed.messages.splitlines() if line.startswith("Wrote")))
    print(
        f"peak memory: {small.peak_mb:.0f} MB for {size // 10}, {whole.peak_mb:.0f} MB for {size}"
    )


def interrupt(folder: Path) -> None:
    shutil.rmtree(folder / "run")
    for command, sign in (
        ("train config.yaml -j 2", "run"),
        (f"{write_batch(folder, 500)} -o interrupted -j 2", "interrupted/c0020.nii.gz"),
    ):
        ending = run(folder, command, after_appearing(folder / sign, 0.1), signal.SIGINT)
        require(ending.status == 130, f"'{command}' ended with {ending.status} after Ctrl-C")
        require("Traceback" not in ending.messages, ending.messages)
        print(f"{command.split()[0]}: left {ending.seconds_after_signal:.2f} s after Ctrl-C")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["kills", "batch", "interrupt"])
    parser.add_argument("--moments", type=int, default=20, help="kills per command")
    parser.add_argument("--cases", type=int, default=2000, help="size of the batch")
    options = parser.parse_args()
    parts: dict[str, Callable[[Path], None]] = {
        "kills": lambda folder: kills(folder, options.moments),
        "batch": lambda folder: batch(folder, options.cases),
        "interrupt": interrupt,
    }
    if not set(options.parts) <= set(parts):
        parser.error(f"the parts are: {', '.join(parts)}")
    random.seed(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_task(folder, n_train=4, n_test=4)
        complete(folder, "train config.yaml -j 1")  # also compiles the kernels
        shutil.copy(folder / "run/model.pkl", folder)
        for part in options.parts:
            parts[part](folder)


if __name__ == "__main__":
    main()
