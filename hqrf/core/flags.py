"""What hqrf says about a result that may be wrong."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    """A reason to look at a case: a stable code for scripts, and a sentence for people."""

    code: str
    message: str


def codes(flags: Iterable[Flag]) -> str:
    """The cell of a table."""
    return " ".join(dict.fromkeys(flag.code for flag in flags))
