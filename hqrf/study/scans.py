"""Checking whether a scan is still the one that a mask was made for."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import permutations

import numpy as np

from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import find_channel
from hqrf.core.errors import InputError
from hqrf.io.cache import key_of
from hqrf.io.images.digests import channel_digests
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_geometry
from hqrf.study.events import ScanRecord

FINGERPRINT_VERSION = "0.1.0"
"""Part of every stored fingerprint. It is not hqrf's version: changing it redoes all masks."""

_SAME_PLACE_MM = 1e-3


def scan_hashes(case: Case) -> dict[str, str]:
    """By channel, the hash of its file. For a 4-D file, a colon and the channel's volume follow.

    A channel for which the case names no file is left out.
    """
    hashes = {path: file_hash(path) for path in case.images if path != NO_FILE}
    if len(case.images) < len(case.channels) or case.stored_channels:
        stored = case.stored_channels or case.channels
        return {c: f"{h}:{stored.index(c)}" for c in case.channels for h in hashes.values()}
    return {c: hashes[p] for c, p in zip(case.channels, case.images, strict=True) if p in hashes}


def without_volume(channel_hash: str) -> str:
    return channel_hash.partition(":")[0]


def scan_digests(case: Case) -> dict[str, str]:
    """By channel, the digest of its voxels."""
    return dict(_digests(case, *scan_hashes(case).values()))


@lru_cache(maxsize=256)  # every case of a subject needs the digests of all its scans
def _digests(case: Case, *_hashes: str) -> Mapping[str, str]:
    return channel_digests(case)


def record_scan(case: Case) -> ScanRecord:
    hashes = scan_hashes(case)
    return ScanRecord(hashes, dict(_digests(case, *hashes.values())), scan_affine(case))


def has_changed(recorded: ScanRecord, case: Case) -> bool:
    """Whether a case's images are no longer the recorded ones. Saving them again is no change."""
    return _differ(recorded.hashes, scan_hashes(case)) and not has_same_voxels(recorded, case)


def are_exchanged(recorded: ScanRecord, case: Case) -> bool:
    """Whether a case's two channels now have each other's files."""
    now = scan_hashes(case)
    return any(recorded.hashes.get(one) == now[other] for one, other in permutations(now, 2))


def has_same_voxels(recorded: ScanRecord, case: Case) -> bool:
    """Whether a case's images are known to have the recorded voxels, in the recorded place."""
    if recorded.digests and NO_FILE not in case.images:
        with suppress(InputError):  # they could be read when they were recorded
            if is_in_place(recorded, scan_affine(case)):
                return not _differ(recorded.digests, channel_digests(case))
    return False


def is_in_place(recorded: ScanRecord, affine: tuple[float, ...]) -> bool:
    """Whether the scan was recorded with this affine. It is false if none was recorded."""
    is_known = len(recorded.affine) == len(affine) > 0
    return is_known and np.allclose(affine, recorded.affine, 0, _SAME_PLACE_MM)


def fingerprint(
    case: Case,
    hashes: Mapping[str, str],
    model_key: str,
    refine: str | None,
    channel_sources: Mapping[str, str] | None = None,
) -> str:
    """A hash of a prediction's inputs: the scan, the model, its channels and the refinement."""
    files = [without_volume(hashes.get(c, "")) or None for c in case.channels[: len(case.images)]]
    sources = (channel_sources or {}).items()
    return key_of(FINGERPRINT_VERSION, model_key, refine, files, case.stored_channels, *sources)


def scan_affine(case: Case) -> tuple[float, ...]:
    return tuple(read_geometry(case.images[0]).affine[:3].ravel().tolist())


def _differ(earlier: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Whether any channel that both have has changed."""
    names = list(now)
    pairs = ((find_channel(channel, names), digest) for channel, digest in earlier.items())
    return any(index is not None and now[names[index]] != digest for index, digest in pairs)
