"""An image whose header has been read, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from hqrf.core.arrays import Array
from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.notices import warn


@dataclass(frozen=True)
class Segment:
    """A named structure of a segmentation from 3D Slicer or MITK."""

    name: str
    layer: int
    value: int


@dataclass(frozen=True)
class StoredImage:
    """One or more volumes on a grid. A voxel means `slope` × its stored value + `intercept`."""

    geometry: Geometry
    count: int
    volumes: Callable[[], Iterator[Array]]
    """Reads the volumes one by one, in the file's axis order and type."""
    slope: float = 1.0
    intercept: float = 0.0
    segments: tuple[Segment, ...] = ()


def with_flag(geometry: Geometry, code: str, cause: str) -> Geometry:
    """Add a flag about its file to a grid, and warn of it."""
    flag = Flag.of(code, f"{geometry.source} {cause}.")
    warn(flag.message)
    return replace(geometry, doubts=(*geometry.doubts, flag))


def without_voxel_size(geometry: Geometry) -> Geometry:
    return with_flag(geometry, "no_voxel_size", "does not state its voxel size, so 1 mm is assumed")


def with_loss(geometry: Geometry) -> Geometry:
    return with_flag(geometry, "lossy_compression", "was compressed with loss")


def without_scale_slope(geometry: Geometry) -> Geometry:
    cause = "has lost Philips's scale slope, so a fat fraction from it may be wrong"
    return with_flag(geometry, "no_scale_slope", cause)
