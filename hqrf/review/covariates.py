"""What a column of the manifest holds: text, codes or a quantity."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from hqrf.core.words import is_blank

_NUMBER = re.compile(r"[-+−]?(\d{1,15}([.,]\d*)?|[.,]\d+)(e[-+]?\d{1,2})?", re.IGNORECASE)
_NAMES_A_CODE = re.compile(r"site|cent(er|re)|scanner|code|batch|group|subject|(\b|_)id\b", re.I)
_FEWEST_FOR_QUARTILES = 13
_MOST_CODES = 20


@dataclass(frozen=True)
class Covariate:
    """A column's `cells`, and their `numbers` if all that are given are numbers.

    A quantity is plotted in quartiles, and anything else by value, unless the reviewer says so.
    """

    cells: Sequence[str]
    numbers: Sequence[float | None] | None = None
    is_quantity: bool = False

    @classmethod
    def of(cls, heading: str, cells: Sequence[str]) -> Self:
        given = [cell for cell in cells if not is_blank(cell)]
        if not given or not all(map(_NUMBER.fullmatch, given)):
            return cls(cells)  # among words, "none" is one too
        number = {cell: float(cell.replace(",", ".").replace("−", "-")) for cell in given}
        is_code = (
            _NAMES_A_CODE.search(heading)
            or any(re.match(r"0\d", cell) for cell in number)
            or (all(map(str.isdecimal, number)) and len(number) <= min(_MOST_CODES, len(given) / 2))
        )
        return cls(
            [cell if cell in number else "" for cell in cells],
            list(map(number.get, cells)),
            is_quantity=len(number) >= _FEWEST_FOR_QUARTILES and not is_code,
        )
