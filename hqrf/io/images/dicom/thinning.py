"""Cuts the unwanted elements out of a DICOM header, before pydicom parses it.

A scanner writes some 500 elements into each slice's file. pydicom would take four times as long to
pass over them as all the rest of an import does.
"""

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.jit import kernel

TOO_SHORT, IRREGULAR = -1, -2

_UNDEFINED = 0xFFFF_FFFF
_ENDS = (0xFFFE_E00D, 0xFFFE_E0DD)  # of an item, and of a sequence
_UNKNOWN = int.from_bytes(b"UN", "little")
_LONG = tuple(
    int.from_bytes(kind, "little") for kind in b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split()
)


@kernel
def _number(data: Array, at: int, size: int) -> int:
    value = 0
    for byte in range(size):
        value |= int(data[at + byte]) << (8 * byte)
    return value


@kernel
def thin(
    data: Array, at: int, is_implicit: bool, wanted: Array, until: int
) -> tuple[Array, int, int]:
    """The bytes of the `wanted` elements, then the place and tag of the first from `until` on.

    `data` is little-endian, with an element at `at`, and `wanted` is sorted. In place of a tag
    stands `TOO_SHORT` or `IRREGULAR` if none was reached. A wanted sequence is thinned too, unless
    it states its length.
    """
    kept, size, first = np.empty(len(data), np.uint8), 0, at
    depth = kept_depth = 0  # of the open sequences and items, and of the wanted ones among them
    while at + 12 <= len(data):
        tag = _number(data, at, 2) << 16 | _number(data, at + 2, 2)
        has_type = 65 <= data[at + 4] <= 90 and 65 <= data[at + 5] <= 90
        if depth == 0 and tag >= until:
            return kept[:size], at, tag
        start, place = at, min(int(np.searchsorted(wanted, tag)), len(wanted) - 1)
        is_wanted = depth == kept_depth and (wanted[place] == tag or tag >> 16 == 0xFFFE)
        if is_implicit and has_type and at == first:  # the file misstates its encoding
            return kept[:0], at, IRREGULAR
        is_typed = not is_implicit and tag >> 16 != 0xFFFE
        kind = _number(data, at + 4, 2) if is_typed else 0
        if not is_typed:
            length, at = _number(data, at + 4, 4), at + 8
        elif kind in _LONG:
            length, at = _number(data, at + 8, 4), at + 12
        else:
            length, at = _number(data, at + 6, 2), at + 8
        if length == _UNDEFINED:
            depth += 1
        elif tag in _ENDS:
            depth -= 1
        else:
            at += length
        if depth < 0 or (is_typed and not has_type) or (kind == _UNKNOWN and length == _UNDEFINED):
            return kept[:0], at, IRREGULAR
        if is_wanted and at <= len(data):
            kept_depth = depth
            kept[size : size + at - start] = data[start:at]
            size += at - start
    return kept[:0], at, TOO_SHORT
