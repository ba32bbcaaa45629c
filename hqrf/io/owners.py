"""Names for a job's temporary files, from which a later job can tell whether they are in use."""

import hashlib
import os
import platform
import re
import secrets
import shutil
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_ABANDONED_SECONDS = 7 * 24 * 3600
_TAG = re.compile(r"(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}|[0-9a-f]{16}")


def new_tag() -> str:
    """A unique tag for a file name, which identifies this machine and process."""
    return f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"


def remove_abandoned(folder: Path, pattern: str) -> None:
    """Remove the files and folders of jobs that have ended. The ``*`` in `pattern` is the tag."""
    prefix, suffix = pattern.split("*")
    with suppress(OSError):
        for path in folder.glob(pattern):
            if _is_abandoned(path, path.name.removeprefix(prefix).removesuffix(suffix)):
                with suppress(OSError):  # another job may be removing it too
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_abandoned(path: Path, tag: str) -> bool:
    """Whether the file's job has ended. A job on another machine counts as ended after a week."""
    match = _TAG.fullmatch(tag)
    try:
        if match and match["machine"] == _machine() and os.name == "posix":
            os.kill(int(match["process"]), 0)
            return False
        return bool(match) and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
    except OSError as error:
        return isinstance(error, ProcessLookupError)


@cache
def _machine() -> str:
    """A short hash of the host or container, within which process numbers can be looked up."""
    namespace = Path("/proc/self/ns/pid")
    identity = platform.node(), namespace.stat().st_ino if namespace.exists() else 0
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:8]
