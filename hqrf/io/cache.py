"""Arrays on disk: a cache keyed by content, and scratch space for one run."""

import hashlib
import math
import mmap
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.errors import InputError
from hqrf.io.atomic import writing
from hqrf.io.owners import new_tag, remove_abandoned

_KEYED = re.compile(r"[0-9a-f]{24}-")
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '(?P<dtype>[<>|][a-z]\d+)', 'fortran_order': False, "
    rb"'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)


def key_of(*parts: object) -> str:
    """A digest of values whose `repr` tells them apart."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Cache:
    """A folder of named arrays. Each name includes a hash of the array's inputs."""

    folder: Path

    def get(self, name: str, compute: Callable[[], Array]) -> Array:
        """The array, computed and saved first if it is missing or damaged."""
        found = self.find(name)
        if found is None:
            self.save(name, compute())
            return self.load(name)
        return found

    def find(self, name: str) -> Array | None:
        """The array, mapped read-only; `None` if it is missing or damaged."""
        self.keep(name)
        try:
            return _mapped(self.folder / f"{name}.npy")
        except (OSError, ValueError, TypeError):
            return None

    def load(self, name: str) -> Array:
        """An array that this run has saved, mapped read-only."""
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.folder / name}.npy vanished during the run. Run it again.")
        return found

    def save(self, name: str, array: Array) -> None:
        array = np.asarray(array, order="C")
        with writing(self.folder / f"{name}.npy", durable=False) as file:
            header = np.lib.format.header_data_from_array_1_0(array)
            np.lib.format.write_array_header_1_0(file, header)
            file.write(array.reshape(-1).view(np.uint8).data)  # np.save would hide the OS's reason

    def remove(self, name: str) -> None:
        (self.folder / f"{name}.npy").unlink(missing_ok=True)

    def keep(self, name: str) -> None:
        """Mark an array as just used, so that `prune` spares it."""
        with suppress(OSError):
            os.utime(self.folder / f"{name}.npy")

    @contextmanager
    def lease(self) -> Iterator[None]:
        """Register a running job. Until it ends, `prune` spares the arrays used since its start."""
        self._remove_abandoned()
        path = self.folder / f"lease-{new_tag()}"
        with writing(path, durable=False):
            pass
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()

    def prune(self) -> None:
        """Remove the arrays not used since the oldest lease began. Call it within a `lease`."""
        self._remove_abandoned()
        with suppress(OSError):  # if a lease ends meanwhile, the next training prunes
            oldest = min(path.stat().st_mtime_ns for path in self.folder.glob("lease-*"))
            for path in self.folder.glob("*.npy"):
                if _KEYED.match(path.name) and path.stat().st_mtime_ns < oldest:
                    path.unlink(missing_ok=True)

    @contextmanager
    def scratch(self) -> Iterator["Cache"]:
        """A temporary cache, removed at the end. Those that killed runs left are removed first."""
        self._remove_abandoned()
        folder = self.folder / f"scratch-{new_tag()}"
        try:
            yield Cache(folder)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _remove_abandoned(self) -> None:
        remove_abandoned(self.folder, "scratch-*")
        remove_abandoned(self.folder, "lease-*")


def _mapped(path: Path) -> Array:
    """Map a file that `Cache.save` wrote.

    `np.load` parses its header with `ast`, which in Python 3.11 can fail when two threads use it.
    """
    with path.open("rb") as file:
        header = _HEADER.match(file.read(1024))
        if header is None:
            raise ValueError(f"{path} has no array header")
        shape = tuple(map(int, re.findall(rb"\d+", header["shape"])))
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    dtype = np.dtype(header["dtype"].decode())
    return np.frombuffer(content, dtype, math.prod(shape), header.end()).reshape(shape)
