"""From a scan's own grid and intensities to the working ones, and back."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import IGNORE, Array, Floats, Labels, Shape, Spacing
from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.core.records import Record, require
from hqrf.core.scan import Scan
from hqrf.imaging import filters
from hqrf.imaging.frame import Frame
from hqrf.imaging.image import Image, thick_axes
from hqrf.imaging.placement import Placement

CACHE_VERSION = 2
"""Raise this with any edit that changes a prepared image, so that caches are rebuilt."""

MAX_WORKING_VOXELS = 1024**3
_MAX_GROWTH = 64  # the factor by which resampling may multiply a scan's voxels
_SMALL = 2**25  # a result of up to this many voxels is allowed at any factor
_SAME = 1.02  # spacings this close count as equal, so that rounding noise changes no grid
_KEPT = (1.25, 1.7)  # the factor off the median up to which a fine, or a thick, axis is kept
BRIGHT = 1.6
"""The intensity that bright tissue has in a prepared image."""


@dataclass(frozen=True)
class Preparation:
    """How a model's scans are reoriented to its `frame`, resampled and scaled.

    An axis whose spacing lies between `finest_mm` and `coarsest_mm` keeps its voxels; any other is
    resampled to `spacing_mm`. The `joint` channels share one scale, so their ratios survive.
    """

    spacing_mm: Spacing
    finest_mm: Spacing
    coarsest_mm: Spacing
    joint: tuple[int, ...]
    n4: bool
    frame: Frame

    @classmethod
    def plan(
        cls,
        geometries: Sequence[Geometry],
        joint: Sequence[int],
        *,
        n4: bool,
        tolerant: bool,
        spacing_mm: Spacing | None = None,
    ) -> "Preparation":
        """Resample to `spacing_mm`, or else to the median; `tolerant` keeps spacings near it."""
        frame = Frame.plan(geometries)
        own = [frame.order_of(geometry).of(geometry.spacing_mm) for geometry in geometries]
        spacings = [spacing_mm] if spacing_mm else own
        median = np.sort(spacings, axis=0)[(len(spacings) - 1) // 2].round(6)
        finest = coarsest = median
        if tolerant and not spacing_mm:
            reach = np.where(thick_axes(median), _KEPT[1], _KEPT[0])
            finest = np.clip(np.min(spacings, axis=0), median / reach, median / 1.1).round(6)
            coarsest = np.clip(np.max(spacings, axis=0), median * 1.1, median * reach).round(6)
        usual, low, high = (tuple(spacing.tolist()) for spacing in (median, finest, coarsest))
        return cls(usual, low, high, tuple(joint), n4, frame)

    def grid(self, geometry: Geometry) -> tuple[Shape, Spacing]:
        """The working shape and spacing of a scan."""
        order = self.frame.order_of(geometry)
        shape, spacing_mm = order.of(geometry.shape), order.of(geometry.spacing_mm)
        own = np.array(spacing_mm)
        kept = (own * _SAME >= self.finest_mm) & (own / _SAME <= self.coarsest_mm)
        sizes = np.where(kept, shape, np.maximum(np.rint(own * shape / self.spacing_mm), 1))
        check_growth(geometry, tuple(own * shape / sizes))
        # A slab thinner than a working voxel still counts as one.
        spacing = np.where(sizes > 1, own * shape / sizes, self.spacing_mm).round(4)
        return tuple(sizes.astype(int).tolist()), tuple(spacing.tolist())

    def place(self, scan: Scan) -> tuple[Image, Placement]:
        """The prepared image, and the placement that maps results back to the scan's grid."""
        order = self.frame.order_of(scan.geometry)
        channels, (shape, spacing) = order.apply(scan.channels), self.grid(scan.geometry)
        out = np.empty((len(channels), *shape), np.float32)
        for index, channel in enumerate(channels):
            out[index] = channel if shape == channel.shape else filters.resize(channel, shape)
        groups = [[index] for index in range(len(out)) if index not in self.joint]
        for group in filter(None, [list(self.joint), *groups]):
            _normalise([out[index] for index in group])
            if self.n4:
                field = _bias_field(out[group].mean(axis=0), spacing)
                out[group] /= field
                _normalise([out[index] for index in group])
        return Image(out, spacing), Placement(scan.geometry.shape, shape, order)

    def to_record(self) -> Record:
        lists = {k: list(v) for k, v in asdict(self).items() if isinstance(v, tuple)}
        return {"n4": self.n4, "frame": self.frame.to_record(), **lists}

    @classmethod
    def from_record(cls, record: Record, n_channels: int) -> "Preparation":
        def spacing(key: str) -> Spacing:
            found = records.values(record, key, float)
            require(len(found) == 3 and all(1e-4 < s < 1e4 for s in found), f"three '{key}'")
            return tuple(found)

        joint = records.values(record, "joint", int)
        require(all(0 <= index < n_channels for index in joint), "known joint channels")
        return cls(
            spacing("spacing_mm"),
            spacing("finest_mm"),
            spacing("coarsest_mm"),
            tuple(joint),
            records.value(record, "n4", bool),
            Frame.from_record(records.value(record, "frame", dict)),
        )


def check_growth(geometry: Geometry, working_mm: Spacing) -> None:
    """Refuse a scan that resampling would make far too large, as wrong units do."""
    own = math.prod(geometry.shape)
    count = own * math.prod(geometry.spacing_mm) / math.prod(working_mm)
    if count > min(max(_MAX_GROWTH * own, _SMALL), MAX_WORKING_VOXELS):
        raise InputError(
            f"{geometry.source}: voxels of {_text(geometry.spacing_mm)} mm would give {count:.3g} "
            f"voxels at the working size of {_text(working_mm)} mm. Check the header's units."
        )


def resize_labels(labels: Labels, shape: Shape) -> Labels:
    """Labels on another grid of the same extent: the class that fills most of each voxel."""
    if shape == labels.shape:
        return labels
    present = np.flatnonzero(np.bincount(labels.ravel(), minlength=IGNORE + 1))
    best, out = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    for index in present:
        share = filters.resize(labels == index, shape)
        out[share > best] = index
        np.maximum(best, share, out=best)
    return out


def _normalise(channels: Sequence[Floats]) -> None:
    """Scale channels, in place, so that typical tissue is near 1.

    The reference is bright tissue: the median would jump from muscle to fat with a subject's build.
    """
    step = max(round((channels[0].size / 100_000) ** (1 / 3)), 1)
    for stride in (step, 1):  # a subsample may miss a tiny object
        sample = np.mean([np.abs(c[::stride, ::stride, ::stride]) for c in channels], axis=0)
        sample = sample[sample > 0]
        if sample.size:
            tissue = sample[sample > 0.15 * np.quantile(sample, 0.99)]
            for channel in channels:
                channel /= np.quantile(tissue, 0.9) / BRIGHT
            return


def _bias_field(volume: Floats, spacing_mm: Spacing) -> Floats:
    """N4's estimate (Tustison et al., 2010), made on at most 48 cells per axis."""
    import SimpleITK as sitk  # slow to import, and rarely needed

    shape = tuple(min(max(size, 4), 48) for size in volume.shape)
    small = np.maximum(filters.resize(volume, shape), 1e-3)
    tissue = small > 0.25
    if tissue.sum() < 64 or np.ptp(small[tissue]) < 1e-3:
        return np.ones_like(volume)
    image, mask = sitk.GetImageFromArray(small), sitk.GetImageFromArray(tissue.astype(np.uint8))
    for itk in (image, mask):
        itk.SetSpacing((np.multiply(spacing_mm, volume.shape) / shape)[::-1].tolist())
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetNumberOfThreads(1)
    n4.SetNumberOfWorkUnits(1)
    n4.SetMaximumNumberOfIterations([20, 20])
    n4.Execute(image, mask)
    log_field = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(image))
    return np.exp(filters.resize(log_field, volume.shape))


def _text(values: Sequence[float] | Array) -> str:
    return " × ".join(f"{value:.4g}" for value in values)
