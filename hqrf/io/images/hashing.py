"""Hashes that tell whether an input has changed."""

import hashlib
from pathlib import Path

from hqrf.io.images.formats import image_files, structure_files
from hqrf.io.text import reading


def file_hash(path: Path) -> str:
    """The SHA-256 of a file, or one hash of all the files of a DICOM folder or a split image."""
    digests = [_digest(file) for file in image_files(path)]
    digests += map(ascii, structure_files(path))  # a mask's name says which class it is
    return (
        digests[0] if len(digests) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
    )


def _digest(path: Path) -> str:
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
