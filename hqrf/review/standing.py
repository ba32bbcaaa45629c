"""A case's verdicts, worked out for the page, whose script holds none of the rules."""

from collections.abc import Sequence
from typing import Literal, Self

from msgspec import Struct

from hqrf.study.class_map import ClassMap
from hqrf.study.events import Verdict
from hqrf.study.verdicts import ACCEPT, EDIT, REJECT, WHOLE_CASE, MaskDigests, Verdicts


class Row(Struct, frozen=True, rename="camel"):
    """What was said of a class or, if it has no `name`, of the whole case.

    `verdict` is empty if it has lapsed, and `words` say what has become of the mask since.
    """

    name: str
    verdict: str
    words: str
    note: str
    mask_digest: str


class Standing(Struct, frozen=True, rename="camel"):
    """The `rows` on a case, and what follows from them.

    The `outcome` is ``wrong`` if any class is to be edited or is rejected, and ``right`` if all
    are accepted. `has_changed` says that some class has changed since its verdict.
    """

    rows: tuple[Row, ...] = ()
    rejected: tuple[str, ...] = ()
    outcome: Literal["right", "wrong", ""] = ""
    has_changed: bool = False

    @classmethod
    def of(
        cls, events: Sequence[Verdict], class_map: ClassMap, digests: MaskDigests, source: str
    ) -> Self:
        verdicts, rows, has_changed = Verdicts.of(events, class_map, digests), [], False
        for name, row in sorted(verdicts.rows.items()):
            scope = [name] if name else list(verdicts.standing) or [WHOLE_CASE]
            changed = [one for one in scope if not digests.cover(one, row.mask_digest)]
            verdict = words = str(row.verdict)
            if verdict and changed:
                has_changed = True
                if verdict != ACCEPT:
                    words += " (of an earlier mask)" if source == "model" else " (corrected since)"
                elif changed == scope:
                    verdict, words = "", "accept lapsed: the mask has changed"
                else:
                    verdict, words = "", f"accept, lapsed for {', '.join(changed)}"
            rows.append(Row(name, verdict, words, row.note, row.mask_digest))
        said = set(verdicts.standing.values())
        outcome: Literal["right", "wrong", ""] = "right" if said == {ACCEPT} else ""
        outcome = "wrong" if said & {EDIT, REJECT} else outcome
        return cls(tuple(rows), tuple(verdicts.rejected), outcome, has_changed)
