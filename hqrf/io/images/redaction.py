"""Cutting the patient's name, and dates, out of what an operator has typed."""

import re
import unicodedata
from functools import lru_cache

from hqrf.core.channels import dixon_role

_YEAR, _DAY, _GAP = r"(19|20)\d\d", r"([0-2]?\d|3[01])", r"[-./_ ]"
_MONTH = rf"({_DAY}|jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]{{0,6}}"
_DATE = (
    rf"{_YEAR}[01]\d[0-3]\d|[0-3]\d[0-3]\d{_YEAR}|{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}"
    rf"|{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}|{_DAY}[a-z]{{3}}{_YEAR}"
)
# A word also ends where a capital follows a small letter, as in "vibeDoe".
_STARTS = r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))"
_ENDS = r"(?:(?![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))"
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ß": "ss"})


@lru_cache(maxsize=256)  # the slices of a series share all three
def redact(description: str, name: str, birth_date: str) -> str:
    """The description without the name, the birth date (YYYYMMDD) or any full date. Roles stay.

    >>> redact("DoeJane 02.01.70 vibe_W", "Doe^Jane", "19700102")
    '… … vibe_W'
    """
    dates = [_DATE]
    if re.fullmatch(r"\d{8}", birth_date):
        year, month, day = birth_date[2:4], f"0?{int(birth_date[4:6])}", f"0?{int(birth_date[6:])}"
        orders = ((year, month, day), (day, month, year), (month, day, year))
        dates += (f"{_GAP}?".join(order) for order in orders)
    description = re.sub(rf"(?i)(?<!\d)({'|'.join(dates)})(?!\d)", "…", description)
    words = re.findall(r"[^\W_]+", name.lower())
    long = {one for w in words if len(w) > 2 and not dixon_role(w) for one in _spellings(w)}
    if not long:
        return description
    part = "|".join(sorted(map(re.escape, long), key=len, reverse=True))
    short = "|".join(re.escape(start) for word in words for start in (word[:2], word[0]))
    whole = rf"(?i){_STARTS}({short})?({part})+({short})?{_ENDS}"
    return re.sub(whole, "…", description)


def _spellings(word: str) -> set[str]:
    """A name as it is typed on a keyboard without its accents."""
    decomposed = unicodedata.normalize("NFD", word)
    bare = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return {word, bare, word.translate(_UMLAUTS)}
