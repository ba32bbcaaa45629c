"""Which of a study's series a scan was made from, judged by their voxels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from hqrf.core.arrays import Array, Floats, Mask
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.imaging.stitching import Station, is_one_grid
from hqrf.io.images.volumes import read_floats
from hqrf.io.scanner.sources import SourceVolume

_SAME = 2e-3  # the relative difference of two values that count as equal
_NEARLY_ALL = 0.99
_LEAST_OF_A_STATION = 0.15  # the fraction of a station that must equal the scan, unblended
_DIM = 0.1  # of a channel's mean; dimmer voxels say little
_SAMPLE = 50_000


@dataclass(frozen=True)
class _Match:
    """The comparison of a volume with one channel, within the `station`'s box of the scan.

    `covers` marks the voxels that the volume has values for, and `equals` those where its value
    times `gain` equals the channel's. `share` is the fraction of bright, covered voxels that are
    equal.
    """

    volume: SourceVolume
    station: Station
    covers: Mask
    equals: Mask
    share: float
    gain: float


def find_volumes(scan: Scan, volumes: Sequence[SourceVolume]) -> list[SourceVolume]:
    """The volumes that hold the scan's channels, whole or as stations; none if any is lacking."""
    found = []
    for channel in scan.channels:
        others = [volume for volume in volumes if volume not in found]
        own = _whole(channel, scan.geometry, others) or _stations(channel, scan.geometry, others)
        if not own:
            return []
        found += own
    return found


def _whole(channel: Floats, grid: Geometry, volumes: Sequence[SourceVolume]) -> list[SourceVolume]:
    """The volumes on the scan's own grid that have the channel's values."""
    found = []
    for volume in volumes:
        values = _read(volume, grid)
        if values is not None:
            is_seen = (values != 0) | (channel != 0)
            if is_seen.any() and np.isclose(values, channel, _SAME)[is_seen].mean() > _NEARLY_ALL:
                found.append(volume)
    return found


def _stations(
    channel: Floats, grid: Geometry, volumes: Sequence[SourceVolume]
) -> list[SourceVolume]:
    """The volumes that were joined, each with its own gain, or from which the scan was cropped."""
    is_bright = np.abs(channel) > _DIM * np.abs(channel).mean()
    matches = list(_matches(channel, is_bright, grid, volumes))
    chosen: list[_Match] = []
    for match in sorted(matches, key=lambda m: (-round(m.share, 2), abs(np.log(m.gain)))):
        if not any(is_one_grid(match.volume.grid, other.volume.grid) for other in chosen):
            chosen.append(match)
    counts, is_equal = np.zeros(grid.shape, np.uint8), np.zeros(grid.shape, bool)
    for match in chosen:
        counts[match.station.box] += match.covers
        is_equal[match.station.box] |= match.equals
    # Where stations overlap, the scan is a blend that equals neither.
    is_explained = chosen and (is_equal | (counts > 1))[is_bright].mean() > _NEARLY_ALL
    return [match.volume for match in chosen] if is_explained else []


def _matches(
    channel: Floats, is_bright: Mask, grid: Geometry, volumes: Sequence[SourceVolume]
) -> Iterator[_Match]:
    for volume in volumes:
        station = None if is_one_grid(volume.grid, grid) else _place(volume.grid, grid)
        if station is None or (values := _read(volume, volume.grid)) is None:
            continue
        covers = station.weights(values) > 0
        own, theirs = channel[station.box], station.sample(values)
        counted = covers & is_bright[station.box]
        if gain := _commonest_ratio(own[counted], theirs[counted]):
            equals = covers & np.isclose(theirs * gain, own, _SAME)
            if (share := float(equals[counted].mean())) >= _LEAST_OF_A_STATION:
                yield _Match(volume, station, covers, equals, share, gain)


def _place(own: Geometry, grid: Geometry) -> Station | None:
    """Where a volume lies on the scan's grid; `None` if it lies outside."""
    to_own = np.linalg.inv(own.affine) @ grid.affine
    corners = apply_affine(np.linalg.inv(to_own), own.corners)
    lows = np.floor(corners.min(axis=0)).clip(0).astype(int)
    highs = np.minimum(np.ceil(corners.max(axis=0)) + 1, grid.shape).astype(int)
    box = tuple(map(slice, lows.tolist(), highs.tolist()))
    return Station(own, box, to_own, axis=2) if (lows < highs).all() else None


def _commonest_ratio(ones: Array, others: Array) -> float | None:
    step = 1 + len(ones) // _SAMPLE
    ones, others = ones[::step], others[::step]
    is_usable = np.sign(ones) * np.sign(others) > 0
    ratios = np.sort(ones[is_usable] / others[is_usable])
    if not ratios.size:
        return None
    ends = ratios.searchsorted(ratios * (1 + _SAME))
    start = int(np.argmax(ends - np.arange(len(ratios))))
    return float(np.median(ratios[start : ends[start]]))


def _read(volume: SourceVolume, grid: Geometry) -> Floats | None:
    """A volume's values; `None` if it lies on another grid, or its pixels cannot be read."""
    try:
        return read_floats(volume.image, grid)
    except InputError:
        return None
