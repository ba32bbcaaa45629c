"""A structure's rows in the table of measurements: one, or one for each side, piece and level."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from hqrf.analysis.levels import Slab
from hqrf.analysis.measurements import Region
from hqrf.analysis.parts import Pieces, right_shares
from hqrf.core.arrays import Array
from hqrf.core.flags import Flag, about
from hqrf.imaging.midline import Midline
from hqrf.io.results.verdicts import REJECT
from hqrf.pipeline.masks.folder import Mask
from hqrf.pipeline.tables.measuring import Gauge, Row, judgement

NO_MIDLINE = Flag.of("midline_uncertain")
_AT_EDGE = Flag.of("cut_off_unchecked")
_SPECKS = Flag.of("fragments")
_UNEVEN = Flag.of("uneven_pieces")
VOLUMES = ("volume_ml", "fat_volume_ml", "lean_volume_ml", "fatty_tissue_ml", "lean_tissue_ml")


@dataclass(frozen=True)
class _Part:
    """The `shares` of the box's voxels, and the cells that tell the part from the others."""

    shares: Array
    cells: Row = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()


@dataclass(frozen=True)
class Rows:
    """Those of one `mask`. It is split by side if there is a `midline`."""

    mask: Mask
    gauge: Gauge
    has_verdicts: bool = False
    midline: Midline | None = None
    by_piece: bool = False
    slabs: Sequence[Slab] = ()

    def of(self, name: str, region: Region) -> Iterator[Row]:
        affine = self.mask.grid.affine
        affine[:, 3] = affine @ [*(side.start for side in region.box), 1]
        for side in self._sides(region, affine):
            for part in self._pieces(side, affine):
                for slab in self.slabs or (None,):
                    yield self._row(name, region, part, slab)

    def _sides(self, region: Region, affine: Array) -> Iterator[_Part]:
        if self.midline is None:
            yield _Part(region.mask)
            return
        right = right_shares(region.mask, affine, self.midline)
        flags = () if self.midline.is_sure else (NO_MIDLINE,)
        yield _Part(region.mask - right, {"side": "left"}, flags)
        yield _Part(right, {"side": "right"}, flags)

    def _pieces(self, side: _Part, affine: Array) -> Iterator[_Part]:
        if not self.by_piece:
            yield side
        elif not side.shares.any():
            yield _Part(side.shares, {**side.cells, "component": 1}, side.flags)
        else:
            pieces = Pieces.of(side.shares > 0, affine)
            for number, piece in pieces:
                flags = side.flags + (_SPECKS,) * (not number) + (_UNEVEN,) * pieces.are_uneven
                yield _Part(side.shares * piece, {**side.cells, "component": number}, flags)

    def _row(self, name: str, region: Region, part: _Part, slab: Slab | None) -> Row:
        gauge, mask, shares = self.gauge, self.mask, part.shares
        if slab:
            shares = shares * (False if slab.shares is None else slab.shares[region.box[2]])
        found = gauge.measure(region, shares)
        first, further = gauge.figures(found), gauge.further_figures(found)
        last: Row = {}
        if slab and slab.is_slice:
            first, further = _without(first, VOLUMES), _without(further, VOLUMES)
            last = {**gauge.areas(found), "slice": slab.index}
        flags = (*about(name, mask.flags), *gauge.doubts(found), *part.flags)
        if found.touches_border and name in mask.checks_off.get("cut_off", ()):
            flags += (_AT_EDGE,)
        verdict, confidence = mask.verdicts.on(name), mask.confidence.get(name)
        if verdict == REJECT or (slab and slab.shares is None):
            first, further, last = (_without(cells, cells) for cells in (first, further, last))
            confidence = None
        return {
            **first,
            **judgement(confidence, flags + (slab.flags if slab else ())),
            "source": mask.source,
            **({"verdict": verdict} if self.has_verdicts else {}),
            **further,
            **part.cells,
            **({"level": slab.name} if slab else {}),
            **last,
        }


def _without(cells: Row, columns: Collection[str]) -> Row:
    return {column: math.nan if column in columns else cell for column, cell in cells.items()}
