"""The volumes of an export's study, each with the DICOM frames that it consists of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hqrf.core.errors import InputError
from hqrf.core.geometry import Geometry
from hqrf.io.images.dicom.frames import Frame, read_frames
from hqrf.io.images.dicom.stacks import in_slice_order, series_with_frames
from hqrf.io.images.entries import Entry
from hqrf.io.images.stored import StoredImage


@dataclass(frozen=True, eq=False)
class SourceVolume:
    """A DICOM volume with its `frames`, which run along the image's last stored axis.

    `label` is the series number as ``skipped.csv`` shows it.
    """

    label: str
    image: StoredImage
    frames: Sequence[Frame]

    @property
    def grid(self) -> Geometry:
        return self.image.geometry

    @property
    def is_lossy(self) -> bool:
        return any(flag.code == "lossy_compression" for flag in self.grid.doubts)


def source_volumes(entries: Sequence[Entry]) -> Iterator[SourceVolume]:
    """The complete MR volumes in these files that have a position and an orientation."""
    for series, frames in series_with_frames(f for entry in entries for f in read_frames(entry)):
        is_placed = all(one.position_mm and one.orientation and one.pixel_mm for one in frames)
        if series.problem or not is_placed:
            continue
        try:
            yield SourceVolume(series.label, series.image(False), in_slice_order(frames))
        except InputError:  # no case can have been made from it
            continue
