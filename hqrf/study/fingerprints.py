"""The hashes that tell whether a mask is up to date."""

from collections.abc import Mapping

from hqrf.core.case import NO_FILE, Case
from hqrf.core.channels import find_channel
from hqrf.io.cache import key_of
from hqrf.io.images.hashing import file_hash

FINGERPRINT_VERSION = "0.1.0"
"""Part of every stored fingerprint. It is not hqrf's version: changing it redoes all masks."""

ScanHashes = Mapping[str, str]
"""By channel, the hash of its file. For a 4-D file, a colon and the channel's volume follow."""


def scan_hashes(case: Case) -> ScanHashes:
    """Hash a case's images. A channel for which it names no file is left out."""
    hashes = {path: file_hash(path) for path in case.images if path != NO_FILE}
    if len(case.images) < len(case.channels) or case.stored_channels:
        stored = case.stored_channels or case.channels
        return {c: f"{h}:{stored.index(c)}" for c in case.channels for h in hashes.values()}
    return {c: hashes[p] for c, p in zip(case.channels, case.images, strict=True) if p in hashes}


def without_volume(channel_hash: str) -> str:
    return channel_hash.partition(":")[0]


def scans_differ(earlier: ScanHashes, now: ScanHashes) -> bool:
    """Whether any channel that both have has changed."""
    names = list(now)
    pairs = ((find_channel(channel, names), digest) for channel, digest in earlier.items())
    return any(index is not None and now[names[index]] != digest for index, digest in pairs)


def fingerprint(
    case: Case,
    hashes: ScanHashes,
    model_key: str,
    refine: str | None,
    channel_sources: Mapping[str, str] | None = None,
) -> str:
    """One key for all that shapes a mask: the scan, the model, its channels and the refinement."""
    files = [without_volume(hashes.get(c, "")) or None for c in case.channels[: len(case.images)]]
    sources = (channel_sources or {}).items()
    return key_of(FINGERPRINT_VERSION, model_key, refine, files, case.stored_channels, *sources)
