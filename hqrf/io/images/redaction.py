"""Removing the patient's name, and dates, from text that an operator has typed."""

import re
import unicodedata
from collections.abc import Iterable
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


@lru_cache(maxsize=256)  # all slices of a series have the same arguments
def redact(description: str, name: str, birth_date: str) -> str:
    """Replace the name, the birth date (YYYYMMDD) and any full date by "…". Dixon roles stay.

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
    if unspaced := [word for word in words if unicodedata.east_asian_width(word[0]) in "WH"]:
        description = re.sub(f"({_any_of(unspaced)})+", "…", description)  # Chinese has no spaces
    # Alone, these are more likely to be the protocol's words: "W", "T1", "in" and "fat".
    doubtful = {w for w in words if len(w) < (2 if w.isalpha() else 3) or dixon_role(w)}
    if not (certain := {one for word in set(words) - doubtful for one in _spellings(word)}):
        return description
    initials = {word[:length] for word in words for length in (1, 2)}
    joined = _any_of(initials | doubtful)
    whole = f"({joined})?({_any_of(certain)})+({joined})?"
    if names := [word for word in doubtful if len(word) > 1]:  # as in "Chow Yun Fat"
        whole = f"(({_any_of(names)})[ ^])?{whole}([ ^]({_any_of(names)}))?"
    return re.sub(f"(?i){_STARTS}{whole}{_ENDS}", "…", description)


def without_dates(text: str) -> str:
    """A file's or folder's name without any full date, and without a time that follows one.

    >>> without_dates("p01_2024-01-31_knee"), without_dates("20240131101500")
    ('p01_knee', '')
    """
    date = rf"(?i){_GAP}?(?<!\d)({_DATE})([T_]?\d{{6}})?(?!\d)"
    rest, count = re.subn(date, "", text)
    return rest.strip("-._ ") if count else text


def _any_of(words: Iterable[str]) -> str:
    return "|".join(sorted(map(re.escape, words), key=len, reverse=True))


def _spellings(word: str) -> set[str]:
    """A name as it is, without its accents, and with its umlauts spelt out."""
    decomposed = unicodedata.normalize("NFD", word)
    bare = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return {word, bare, word.translate(_UMLAUTS)}
