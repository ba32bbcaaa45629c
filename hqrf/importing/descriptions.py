"""Finding Dixon roles in the descriptions of a study's series.

Operators write ``FAT`` for fat suppression, ``F`` for feet and ``W`` for weighted. So an ambiguous
word counts only if it has a partner: a similar description that names another role. A twin is a
partner that differs in nothing but the role.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from hqrf.core.channels import FAT_FRACTION, OTHER_MEANING, word_role

_WORD = re.compile(r"[^\W_]+")
_AFTER_WEIGHTING = re.compile(r"(?<=t[12])(?=(water|fat|ip|op)(?![a-z]))")  # as in T2Water
_DERIVED_PREFIX = re.compile(r"^s+(?=(in|out|ip|op|water|fat)(?![a-z]))")  # Philips's, as in sIN
_NOT_BEFORE_A_ROLE = ("no", "non", "with", "without", "and")
_SEQUENCE = re.compile(r"dix|ideal|flex|vibe|lava")


@dataclass(frozen=True)
class Reading:
    """The role and the acquisition that one description names."""

    acquisition: frozenset[str]
    """Its words, without numbers and without the word for its role."""
    role: str | None = None
    unconfirmed: str | None = None
    """A role that is named in the vendors' usual position, but has no partner."""
    has_role_word: bool = False


@dataclass(frozen=True)
class _Mention:
    """The words for a role in a description, and the words on either side."""

    role: str
    spelling: str
    before: tuple[str, ...]
    after: tuple[str, ...]
    is_heading: bool
    """Whether it opens the description and a colon follows, as GE writes it."""

    @property
    def rest(self) -> frozenset[str]:
        return frozenset((*self.before, *self.after))

    @property
    def may_mean_weighted(self) -> bool:
        return self.spelling == "w" and self.before[-1:] in (("t1",), ("t2",), ("pd",))

    @property
    def is_in_usual_place(self) -> bool:
        follows_a_role = bool(self.before and word_role(self.before[-1]))  # as in "in/out"
        return self.is_heading or not (self.after or follows_a_role or self.may_mean_weighted)

    @property
    def needs_no_partner(self) -> bool:
        """Whether it is unambiguous, like ``WATER: LAVA``, ``dixon_water`` or ``liver PDFF``."""
        if self.role == FAT_FRACTION:
            return self.is_in_usual_place or len(self.spelling) > 2
        is_of_dixon = not self.before or any(map(_SEQUENCE.search, self.before))
        is_spelt_out = self.spelling.startswith(("fat", "water"))
        return self.is_heading or (is_spelt_out and is_of_dixon and self.is_in_usual_place)

    def is_twin_of(self, other: "_Mention") -> bool:
        """Whether they differ in the role alone. ``T1 W`` and ``T1 FAT`` are no pair."""
        both = (self, other)
        if any(one.may_mean_weighted for one in both) and "fat" in (self.spelling, other.spelling):
            return False
        return self.role != other.role and (self.before, self.after) == (other.before, other.after)


def read_descriptions(typed: Mapping[str, Collection[str]]) -> dict[str, Reading]:
    """Read a study's descriptions. `typed` maps each to the roles in its series' image types.

    >>> found = read_descriptions(dict.fromkeys(["mDIXON_W BH", "mDIXON_F BH", "T1 FAT"], ()))
    >>> [reading.role for reading in found.values()]
    ['water', 'fat', None]
    """
    mentions = {text: list(_mentions(text)) for text in typed}
    twinned = {
        text: _with_most_twins(
            own, [m for other in typed if other != text for m in mentions[other]]
        )
        for text, own in mentions.items()
    }
    single = [text for text in typed if not twinned[text]]
    readings = {}
    for text, own in mentions.items():
        others = [one for other in single if other != text for one in mentions[other]]
        if chosen := twinned[text] or _without_twin(own, others, typed[text]):
            readings[text] = Reading(chosen.rest, chosen.role, has_role_word=True)
        else:
            unconfirmed = next((one.role for one in own if one.is_in_usual_place), None)
            readings[text] = Reading(frozenset(_split(text)), None, unconfirmed, bool(own))
    return readings


def are_one_acquisition(first: frozenset[str], second: frozenset[str]) -> bool:
    """Whether two descriptions agree apart from the role, as ``pre_F`` and ``post_W`` do not."""
    return first <= second or second <= first


def _with_most_twins(own: list[_Mention], others: list[_Mention]) -> _Mention | None:
    counts = {one: len({other.role for other in others if one.is_twin_of(other)}) for one in own}
    best = [one for one, count in counts.items() if 0 < count == max(counts.values())]
    return best[0] if len({one.role for one in best}) == 1 else None


def _without_twin(
    own: list[_Mention], others: list[_Mention], typed: Collection[str]
) -> _Mention | None:
    """The mention that is unambiguous, agrees with the image type, or has a looser partner."""

    def has_partner(one: _Mention) -> bool:
        near = (m for m in others if m.is_in_usual_place and are_one_acquisition(one.rest, m.rest))
        return one.is_in_usual_place and any(other.role != one.role for other in near)

    counting = [m for m in own if m.needs_no_partner or {m.role} == {*typed} or has_partner(m)]
    return max(counting, key=lambda one: (one.is_heading, one.is_in_usual_place), default=None)


def _mentions(description: str) -> Iterator[_Mention]:
    words, start = _split(description), 0
    heading = word_role(description.partition(":")[0].strip()) if ":" in description else None
    while start < len(words):
        ends = range(min(start + 3, len(words)), start, -1)  # the longest first: "out of phase"
        end = next((end for end in ends if word_role(" ".join(words[start:end]))), start + 1)
        before, own, after = words[:start], words[start:end], words[end:]
        role = word_role(" ".join(own))
        is_heading = not before and role == heading
        has_other_meaning = (before and before[-1] in _NOT_BEFORE_A_ROLE) or (
            after and (after[0] == "s" or OTHER_MEANING.match(after[0]))  # "F/S" is "fat sat"
        )
        if role and (is_heading or role == FAT_FRACTION or not has_other_meaning):
            yield _Mention(role, "".join(own), before, after, is_heading)
        start = end


def _split(description: str) -> tuple[str, ...]:
    words = _WORD.findall(
        _AFTER_WEIGHTING.sub(" ", _DERIVED_PREFIX.sub("", description.casefold()))
    )
    return tuple(word for word in words if not word.isdecimal())
