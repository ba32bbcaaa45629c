"""What hqrf says about a result that may be wrong."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    """A reason to look at a case: a stable code for scripts, and a sentence for people."""

    code: str
    message: str
