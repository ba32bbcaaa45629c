"""The fat fraction of a scan, for every command that reports one."""

from dataclasses import dataclass

import numpy as np

from hqrf.core.arrays import Floats
from hqrf.core.case import Case
from hqrf.core.channels import fat_water
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag
from hqrf.core.notices import warn
from hqrf.core.scan import Scan
from hqrf.measuring.structures import Tissue, fat_fraction_map, is_centred
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask
from hqrf.study.working_copy import WorkingCopy


def scan_fat_fraction(scan: Scan) -> tuple[Floats | None, tuple[Flag, ...]]:
    """The fat fraction of each voxel, if the scan has fat and water, and the scan's flags."""
    pair = fat_water(scan.channel_names)
    if pair is None:
        return None, scan.doubts
    fat, water = (scan.channels[index] for index in pair)
    fractions = fat_fraction_map(fat, water)
    if scan.valid is not None:
        fractions[~scan.valid] = np.nan
    if is_centred(fat) or is_centred(water):
        fractions[:] = np.nan
        cause = "are centred on zero, as after z-scoring, so they give no fat fraction"
    elif (peak := fat.max()) == water.max() and peak in (1, 255):
        cause = f"both peak at {peak:g}: if they were scaled apart, the fat fraction is wrong"
    else:
        return fractions, scan.doubts
    flag = Flag.of("normalised_channels", f"Fat and water {cause}.")
    warn(f"{scan.name}: {flag.message}")
    return fractions, (*scan.doubts, flag)


def scan_tissue(scan: Scan | None) -> tuple[Tissue, tuple[Flag, ...]]:
    """The values to average, and the scan's flags. Without fat and water, they are its channels."""
    if scan is None:
        return Tissue(), ()
    fractions, flags = scan_fat_fraction(scan)
    if fractions is not None:
        return _dixon_tissue(scan, fractions), flags
    channels = scan.channels if scan.valid is None else np.where(scan.valid, scan.channels, np.nan)
    return Tissue(channels=dict(zip(scan.channel_names, channels, strict=True))), flags


def _dixon_tissue(scan: Scan, fractions: Floats | None) -> Tissue:
    """The fat fractions, with the fat and the water that they were made from."""
    return Tissue(fractions, [scan.channels[at] for at in fat_water(scan.channel_names) or ()])


@dataclass(frozen=True)
class MaskWithFat:
    """A case's mask. If there are fat and water, also its scan, or the `error` in reading that."""

    copy: WorkingCopy
    mask: Mask
    scan: Scan | None = None
    fractions: Floats | None = None
    scan_flags: tuple[Flag, ...] = ()
    error: str = ""

    @property
    def tissue(self) -> Tissue:
        return _dixon_tissue(self.scan, self.fractions) if self.scan else Tissue()


def read_mask_with_fat(masks: Masks, case: Case, *, must_fit_scan: bool) -> MaskWithFat:
    """Read a case's mask and its fat fractions. If the scan is unreadable, there are none.

    A mask on another grid than its scan is refused if `must_fit_scan`, and else read alone.
    """
    copy, scan, cause = masks.folder.working_copy(case), None, ""
    if masks.has_fat:
        try:
            scan = masks.read_scan(case)
            mask = masks.reader.read(case, copy, scan.geometry)
            return MaskWithFat(copy, mask, scan, *scan_fat_fraction(scan))
        except InputError as error:
            if scan and must_fit_scan:
                raise
            cause = str(error)
    mask = masks.reader.read(case, copy, masks.grid_of(case, with_labels=True))
    if cause:
        warn(f"case {case.name} gets no fat fraction: {cause}")
    return MaskWithFat(copy, mask, error=cause)
