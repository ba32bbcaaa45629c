"""One volume of a study, and what its tags say of it, whether it came as DICOM or as NIfTI."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from hqrf.io.images.entries import Entry
from hqrf.io.images.stored import StoredImage


@dataclass(frozen=True)
class Protocol:
    """How a volume was acquired and reconstructed.

    The patient's name and any dates have been removed from the `description`.
    """

    description: str = ""
    types: tuple[str, ...] = ()
    """The words of the image type, in capitals."""
    echo_ms: float | None = None
    repetition_ms: float | None = None
    field_t: float | None = None
    manufacturer: str = ""
    is_spin_echo: bool = False

    @property
    def is_philips(self) -> bool:
        return "PHILIPS" in self.manufacturer.upper()

    @property
    def is_dixon(self) -> bool:
        """Whether the description or the type names a sequence that separates fat and water."""
        words = " ".join((self.description, *self.types))
        return bool(
            re.search(r"(?i)dixon|ideal|(?<![a-z])dix(?![a-z])|(lava|vibrant).?flex", words)
        )

    @property
    def is_lossy(self) -> bool:
        """Whether an archive has noted lossy compression in the type, as in ``JP2K LOSSY 6:1``."""
        return any("LOSSY" in word for word in self.types)


@dataclass(frozen=True, eq=False)
class Series:
    """One volume: the images of one type and echo. A scanner's series may hold several."""

    uid: str
    """Equal for the volumes that the scanner stored as one series."""
    label: str
    """The series' number, as in ``5``, or ``5.2`` for its second volume."""
    protocol: Protocol
    image: Callable[[bool], StoredImage]
    """Opens the volume, and raises if it is incomplete.

    Pass true for a map such as the fat fraction, which keeps its displayed units.
    """
    problem: str = ""
    """Why it is not an MR volume, if it is not."""
    lost_role: str = ""
    """Why the conversion to NIfTI may have lost its Dixon role, and what to do; or empty."""
    is_damaged: bool = False
    """Whether all its files are truncated within their headers, so that its type is unknown."""
    bids_name: str = ""
    """The name of its file, if that follows BIDS."""
    label_files: tuple[Entry, ...] = ()
    """Its DICOM segmentations or structure sets."""


def in_tesla(field: float | None) -> float | None:
    """The field strength in tesla. Older GE scanners state it in gauss."""
    return round(field / 10_000 if field > 100 else field, 3) if field else None
