"""An image whose header has been read, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hqrf.core.arrays import Array
from hqrf.core.geometry import Geometry


@dataclass(frozen=True)
class Segment:
    """A named structure of a 3D Slicer segmentation."""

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
