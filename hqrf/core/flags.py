"""What hqrf says about a result that may be wrong."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    """A reason to look at a case: a stable code for scripts, and a sentence for people.

    `name` is the class that it is about, or empty if it is about the whole case.
    """

    code: str
    message: str
    name: str = ""


def codes(flags: Iterable[Flag]) -> str:
    """The cell of a table."""
    return " ".join(dict.fromkeys(flag.code for flag in flags))


def about(name: str, flags: Iterable[Flag]) -> tuple[Flag, ...]:
    """Those of the whole case, and those of this class."""
    return tuple(flag for flag in flags if flag.name in ("", name))
