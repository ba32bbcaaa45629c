"""A structure's rows in the table of measurements: one, or one for each side, piece and level."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hqrf.analysis.levels import Slab
from hqrf.analysis.measurements import Region
from hqrf.analysis.parts import Pieces, right_shares
from hqrf.core.arrays import Array
from hqrf.core.flags import Flag, about
from hqrf.imaging.midline import Midline
from hqrf.io.results.verdicts import REJECT
from hqrf.pipeline.masks.mask import Mask
from hqrf.pipeline.tables.measuring import Measurer, Row


@dataclass(frozen=True)
class _Part:
    """A side or a piece of a structure, as its `shares` of the voxels in the structure's box."""

    shares: Array
    side: str | None = None
    component: int | None = None
    flags: tuple[Flag, ...] = ()


@dataclass(frozen=True)
class MaskRows:
    """Makes the rows of one case's mask, which is split by side if there is a `midline`."""

    case: str
    mask: Mask
    measurer: Measurer
    has_verdicts: bool = False
    midline: Midline | None = None
    by_piece: bool = False
    slabs: Sequence[Slab] = ()

    def of(self, label: int, name: str, region: Region) -> Iterator[Row]:
        affine = self.mask.grid.affine
        affine[:, 3] = affine @ [*(side.start for side in region.box), 1]
        for side in self._sides(region, affine):
            for part in self._pieces(side, affine):
                for slab in self.slabs or (None,):
                    yield self._row(label, name, region, part, slab)

    def _sides(self, region: Region, affine: Array) -> Iterator[_Part]:
        if self.midline is None:
            yield _Part(region.mask)
            return
        right = right_shares(region.mask, affine, self.midline)
        flags = () if self.midline.is_sure else (Flag.of("midline_uncertain"),)
        yield _Part(region.mask - right, "left", flags=flags)
        yield _Part(right, "right", flags=flags)

    def _pieces(self, part: _Part, affine: Array) -> Iterator[_Part]:
        if not self.by_piece:
            yield part
        elif not part.shares.any():
            yield replace(part, component=1)
        else:
            pieces = Pieces.of(part.shares > 0, affine)
            for number, piece in pieces:
                flags = part.flags
                if number == 0:
                    flags += (Flag.of("fragments"),)
                if pieces.are_uneven:
                    flags += (Flag.of("uneven_pieces"),)
                yield _Part(part.shares * piece, part.side, number, flags)

    def _row(self, label: int, name: str, region: Region, part: _Part, slab: Slab | None) -> Row:
        mask, shares, verdict = self.mask, part.shares, self.mask.verdicts.on(name)
        if slab:
            shares = shares * (False if slab.shares is None else slab.shares[region.box[2]])
        row = self.measurer.row(label, name, region, shares, area=bool(slab and slab.is_slice))
        flags = (*about(name, mask.flags), *row.flags, *part.flags)
        if row.figures["touches_border"] and name in mask.checks_off.get("cut_off", ()):
            flags += (Flag.of("cut_off_unchecked"),)
        row = replace(
            row,
            flags=flags,
            confidence=mask.confidence.get(name),
            case=self.case,
            source=mask.source,
            verdict=verdict if self.has_verdicts else None,
            side=part.side,
            component=part.component,
        )
        if slab:
            row = replace(row, level=slab.name, flags=flags + slab.flags)
            if slab.is_slice:
                index = math.nan if slab.index is None else slab.index
                row = replace(row, figures={**row.figures, "slice": index})
        return _emptied(row) if verdict == REJECT or (slab and slab.shares is None) else row


def _emptied(row: Row) -> Row:
    figures, means = (dict.fromkeys(own, math.nan) for own in (row.figures, row.channel_means))
    return replace(row, figures=figures, channel_means=means, confidence=None)
