"""From a scan's own grid and intensities to the working ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.arrays import Array, Floats, Shape, Spacing
from hqrf.core.errors import DataError
from hqrf.core.records import Record, require
from hqrf.core.scan import Scan
from hqrf.imaging import filters
from hqrf.imaging.image import Image
from hqrf.imaging.placement import Placement

MAX_WORKING_VOXELS = 1024**3
_SAME = 1.02  # spacings this close count as equal, so that rounding noise changes no grid
_BRIGHT = 1.6


@dataclass(frozen=True)
class Preparation:
    """How every scan of a model is resampled and scaled.

    An axis whose spacing lies between `finest_mm` and `coarsest_mm` keeps its voxels; any other is
    resampled to `spacing_mm`. The `joint` channels share one scale, so their ratios survive.
    """

    spacing_mm: Spacing
    finest_mm: Spacing
    coarsest_mm: Spacing
    joint: tuple[int, ...]
    n4: bool

    def _grid(self, shape: Shape, spacing_mm: Spacing, source: str) -> tuple[Shape, Spacing]:
        """The working shape and spacing of the scan in the file `source`."""
        own = np.array(spacing_mm)
        kept = (own * _SAME >= self.finest_mm) & (own / _SAME <= self.coarsest_mm)
        sizes = np.where(kept, shape, np.maximum(np.rint(own * shape / self.spacing_mm), 1))
        if sizes.prod() > MAX_WORKING_VOXELS:
            raise DataError(
                f"{source}: voxels of {_text(spacing_mm)} mm would give {_text(sizes)} voxels at "
                f"the working size of {_text(self.spacing_mm)} mm. Check the header's units."
            )
        # A slab thinner than a working voxel still counts as one.
        spacing = np.where(sizes > 1, own * shape / sizes, self.spacing_mm).round(4)
        return tuple(sizes.astype(int).tolist()), tuple(spacing.tolist())

    def place(self, scan: Scan) -> tuple[Image, Placement]:
        """The scan as the forest is to see it, and the way back."""
        geometry = scan.geometry
        image = self._apply(scan.channels, geometry.spacing_mm, geometry.source)
        return image, Placement(geometry.shape, image.shape)

    def _apply(self, channels: Floats, spacing_mm: Spacing, source: str) -> Image:
        shape, spacing = self._grid(channels.shape[1:], spacing_mm, source)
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
        return Image(out, spacing)

    @classmethod
    def from_record(cls, record: Record, n_channels: int) -> "Preparation":
        records.integer(record, "version", 1, 1)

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
        )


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
                channel /= np.quantile(tissue, 0.9) / _BRIGHT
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
