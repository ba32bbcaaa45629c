"""Comparing the names that people type, and wording messages about them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u202a\u202c"))
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "none", "null", "-")


def is_blank(cell: str) -> bool:
    return cell.casefold() in _BLANKS


def tidy(text: str) -> str:
    """The text without padding and without the invisible marks that pasting leaves."""
    return text.translate(_INVISIBLE).strip()


def comparable(name: str) -> str:
    """The name without differences of padding, capitals or the encoding of accents."""
    return unicodedata.normalize("NFC", tidy(name)).casefold()


def in_spreadsheet(name: str) -> str:
    """A name as a spreadsheet would save it if it looks like a number: 007 as 7, 1.10 as 1.1."""
    text = comparable(name)
    if not re.fullmatch(r"\+?[0-9]{1,20}([.,][0-9]{1,8})?(e[+-]?[0-9]{1,2})?", text):
        return text
    return f"{Decimal(text.replace(',', '.')).normalize():f}"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the nearest valid word, or else all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def some_of(items: Sequence[object], shown: int = 6) -> str:
    """The start of a list, for a message."""
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(map(str, items[:shown])) + more


def counted(number: int, noun: str) -> str:
    """``counted(2, "class")`` is "2 classes"."""
    if number == 1:
        return f"1 {noun}"
    if noun.endswith("y"):
        return f"{number} {noun[:-1]}ies"
    return f"{number} {noun}es" if noun.endswith("s") else f"{number} {noun}s"


def listed(words: Iterable[str]) -> str:
    """``listed("abc")`` is "a, b and c"."""
    *first, last = [*words] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Format a text table, with the first column aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])] for name, *cells in rows)
    return "\n".join(indent + "  ".join(line) for line in lines)
