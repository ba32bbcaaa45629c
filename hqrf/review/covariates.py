"""What a column of the manifest holds: text, codes or a quantity."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Self

from msgspec import Struct

from hqrf.core.words import comparable, is_blank

_NUMBER = re.compile(r"([<>≤≥]?)=? *([-+]?(?:\d{1,15}(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,2})?)")
_THOUSANDS = r"\D*[1-9]\d{{0,2}}(\{0}\d{{3}})+(\{1}\d+)?"
_NAMES_A_CODE = re.compile(r"site|cent(er|re)|scanner|code|batch|group|subject|(\b|_)id\b", re.I)
_FEWEST_FOR_QUARTILES = 13
_MOST_CODES = 20


class Covariate(Struct, frozen=True, rename="camel"):
    """A column's `cells`, in which equal values are spelt alike, and their `numbers`.

    `numbers` is `None` unless most cells are numeric. A word among them, such as ``unknown``, gets
    `None`. By default, a quantity is plotted in quartiles, and any other column by value.
    """

    cells: Sequence[str]
    numbers: Sequence[float | None] | None = None
    is_quantity: bool = False

    @classmethod
    def of(cls, heading: str, cells: Sequence[str]) -> Self:
        given = [cell for cell in cells if not is_blank(cell)]
        number = _numbers(set(given))
        words = [cell for cell in given if cell not in number]
        if 2 * len(words) >= len(given) or any(word[0].isdecimal() for word in words):
            return cls(_spelt_alike(cells, {}))  # in a column of words, "none" is not a blank
        is_code = (
            _NAMES_A_CODE.search(heading)
            or any(re.match(r"0\d", cell) for cell in number)
            or (all(map(str.isdecimal, number)) and len(number) <= min(_MOST_CODES, len(given) / 2))
        )
        return cls(
            _spelt_alike(["" if is_blank(cell) else cell for cell in cells], number),
            list(map(number.get, cells)),
            is_quantity=len(set(number.values())) >= _FEWEST_FOR_QUARTILES and not is_code,
        )


def _numbers(cells: Collection[str]) -> dict[str, float]:
    """The cells that are numbers. ``<5`` lies just below 5.

    A comma groups thousands if it can do so in every cell. Otherwise it is the decimal sign.
    """
    with_comma = [cell for cell in cells if re.search(r",\d", cell)]
    is_english = all(re.fullmatch(_THOUSANDS.format(",", "."), cell) for cell in with_comma)
    found = {}
    for cell in cells:
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", cell.lower().replace("−", "-"))
        if is_english:
            text = text.replace(",", "")
        elif "," in text and re.fullmatch(_THOUSANDS.format(".", ","), text):
            text = text.replace(".", "")
        if match := _NUMBER.fullmatch(text.replace(",", ".")):
            value = float(match[2])
            towards = -math.inf if match[1] in "<≤" else math.inf
            found[cell] = math.nextafter(value, towards) if match[1] else value
    return found


def _spelt_alike(cells: Sequence[str], number: dict[str, float]) -> list[str]:
    """Give each cell the commonest spelling of its value."""
    spellings: dict[object, str] = {}
    usual = {
        cell: spellings.setdefault(number.get(cell, " ".join(comparable(cell).split())), cell)
        for cell, _ in Counter(cells).most_common()
    }
    return [usual[cell] for cell in cells]
