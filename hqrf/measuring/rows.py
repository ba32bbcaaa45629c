"""A structure's rows in the table of measurements: one, or one for each side, piece and level."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.flags import Flag, about, codes
from hqrf.measuring.columns import Cells
from hqrf.measuring.coverage import Coverage
from hqrf.measuring.landmarks import Slab
from hqrf.measuring.measurer import Measurer, Row
from hqrf.measuring.parts import Halves, Pieces
from hqrf.measuring.sides import Sides
from hqrf.measuring.structures import Region
from hqrf.study.mask import Mask
from hqrf.study.verdicts import REJECT

_NOTICEABLE = 0.02  # the share of a structure that the other visits may lack without a flag


@dataclass(frozen=True)
class _Part:
    """A side or a piece of a structure, as its `shares` of the voxels of a `region`.

    `seen` is how much of each voxel all of the subject's scans show, if there are several.
    """

    region: Region
    shares: Array
    seen: Array | None = None
    side: str | None = None
    component: int | None = None
    flags: tuple[Flag, ...] = ()


@dataclass(frozen=True)
class MaskRows:
    """Makes the rows of one case's mask. The `slabs` of its levels go by side.

    A case whose subject has other scans has a `coverage`. With `only_shared`, rows are limited to
    it. Otherwise it is only used to flag them.
    """

    case: str
    mask: Mask
    measurer: Measurer
    sides: Sides | None = None
    by_piece: bool = False
    slabs: Mapping[str | None, Sequence[Slab]] = field(default_factory=dict)
    coverage: Coverage | None = None
    only_shared: bool = False
    unlabelled_side: str | None = None

    def of(self, label: int, name: str, region: Region) -> Iterator[Row]:
        for side in self._sides(region):
            for part in self._pieces(side):
                for slab in self.slabs.get(part.side, [None]):
                    yield self._row(label, name, part, slab)

    def of_slices(self, label: int, name: str, region: Region) -> Iterator[Cells]:
        """The structure's rows in the table of slices."""
        if self.mask.verdicts.on(name) == REJECT:
            return
        for part in self._sides(region):
            keys = {"case": self.case, "label": label, "name": name}
            if part.side:
                keys["side"] = part.side
            shares = part.shares
            if self.only_shared and part.seen is not None:
                shares = np.where(shares > 0, shares * part.seen, 0)
            if np.isnan(shares).any() or not shares.any():
                continue
            whole = self._row(label, name, part, None).flags
            flags = [flag for flag in whole if flag.code != "fat_fraction_gaps"]  # goes by slice
            for figures, own in self.measurer.slices(region, shares):
                if self.mask.is_unfinished(name):
                    figures["position_share"] = math.nan
                yield keys | figures | {"flags": codes([*flags, *own])}

    def _sides(self, region: Region) -> Iterator[_Part]:
        seen = self.coverage.shares(region.box) if self.coverage else None
        if self.sides is None:
            yield _Part(region, region.mask, seen)
            return
        halves = Halves.of(region.mask, self.mask.grid.affine_of(region.box), self.sides.midline)
        for side, shares in halves.shares.items():
            yield _Part(region, shares, seen, side, flags=self.sides.flags)

    def _pieces(self, part: _Part) -> Iterator[_Part]:
        if not self.by_piece:
            yield part
        elif not part.shares.any():
            yield replace(part, component=1)
        else:
            pieces = Pieces.of(part.shares > 0, self.mask.grid.affine)
            for number, box, piece in pieces:
                flags = part.flags
                if number == 0:
                    flags += (Flag.of("fragments"),)
                if pieces.are_uneven:
                    flags += (Flag.of("uneven_pieces"),)
                region, shares = part.region.cropped(box), part.shares[box] * piece
                seen = None if part.seen is None else part.seen[box]
                yield _Part(region, shares, seen, part.side, number, flags)

    def _row(self, label: int, name: str, part: _Part, slab: Slab | None) -> Row:
        mask, region, shares = self.mask, part.region, part.shares
        verdict = mask.verdicts.on(name)
        if slab:
            shares = shares * (False if slab.shares is None else slab.shares[region.box[2]])
        unseen = 0.0 if part.seen is None else self._unseen(shares, part.seen)
        if self.only_shared and part.seen is not None:
            shares = shares * np.nan_to_num(part.seen)
        row = self.measurer.row(label, name, region, shares, area=bool(slab and slab.is_slice))
        flags = (*about(name, mask.flags, part.side), *row.flags, *part.flags)
        is_empty = verdict == REJECT or bool(slab and slab.shares is None)
        is_empty |= mask.is_unfinished(name) and not (slab and slab.is_slice and shares.any())
        if self.unlabelled_side and part.side in (None, self.unlabelled_side):
            # Labels of one limb would give half the volume of a model's mask of both.
            flags += (Flag.of("limb_not_labelled"),)
            is_empty |= bool(part.side) or mask.source == "labels"
        is_whole = not (slab or self.by_piece or (self.only_shared and unseen))
        error = mask.volume_errors.get(name) if is_whole and shares.any() else None
        if self.only_shared:
            if math.isnan(unseen):
                flags, is_empty = (*flags, Flag.of("not_aligned")), True
        elif unseen > _NOTICEABLE or (math.isnan(unseen) and row.figures["touches_border"]):
            flags += (Flag.of("coverage_differs"),)
        if row.figures["touches_border"] and name in mask.checks_off.get("cut_off", ()):
            flags += (Flag.of("cut_off_unchecked"),)
        row = replace(
            row,
            likely_volume_error=error,
            flags=flags,
            confidence=mask.confidence_by_side.get(part.side or "", mask.confidence).get(name),
            case=self.case,
            source=mask.source,
            verdict=verdict,
            side=part.side,
            component=part.component,
            n_drawn=sum(map(len, mask.drawn.get(name, {}).values())),
        )
        if slab:
            row = replace(row, level=slab.name, flags=flags + slab.flags)
            if slab.is_slice:
                index = math.nan if slab.index is None else mask.grid.slice_number(2, slab.index)
                row = replace(row, figures={**row.figures, "slice": index})
        return _emptied(row) if is_empty else row

    def _unseen(self, shares: Array, seen: Array) -> float:
        """The share of a row's voxels that some visit lacks; NaN if they could not be aligned."""
        if not shares.any():
            return math.nan if self.coverage and not any(self.coverage.parts.values()) else 0.0
        return 1 - float(np.average(seen[shares > 0], weights=shares[shares > 0]))


def _emptied(row: Row) -> Row:
    figures, means = (dict.fromkeys(own, math.nan) for own in (row.figures, row.channel_means))
    return replace(
        row, figures=figures, channel_means=means, confidence=None, likely_volume_error=None
    )
