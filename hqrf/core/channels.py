"""What a channel's name says about its contrast, and which names mean the same."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeVar

from hqrf.core.errors import ConfigError
from hqrf.core.words import comparable

_Image = TypeVar("_Image")

_NAMES = {
    "fat": ("fat", "f", "fatonly"),
    "water": ("water", "wat", "w", "wateronly"),
    "inphase": ("inphase", "in", "inn", "inp", "ip"),
    "opposed": ("opposed", "opposedphase", "oppphase", "opp", "op", "outphase", "outofphase",
                "out", "oop"),
}  # fmt: skip
DIXON_ROLES = tuple(_NAMES)
FAT_FRACTION = "fat_fraction"
ROLES = (*DIXON_ROLES, FAT_FRACTION)
_FRACTION = re.compile(r"(pd)?ff|fat[-_ ]?(frac|fraction|percent|pct)", re.IGNORECASE)
_ROLE_BY_NAME = {name: role for role, names in _NAMES.items() for name in names}
_WITH_SEQUENCE = re.compile(rf"(t[12]w??)?(?:vibe)?(?:m?dixon|dual)?({'|'.join(_ROLE_BY_NAME)})")
_GAPS = "-_. :"
_WORD = re.compile(r"[^\W_]+")
_GENERIC = {"dixon", "mdixon", "vibe", "dual", "acq", "part", "rec", "only", "image", "img"}
# After a role's name, these words change its meaning, as in "fat_sat".
OTHER_MEANING = re.compile(r"sat|sup|frac|perc|pct|ratio|exc|map|mask|seg|label|roi|pad|vivo")


@dataclass(frozen=True)
class DixonName:
    """The name of a Dixon image, split into its `role` and what stands `before` and `after` it."""

    role: str
    before: str = ""
    after: str = ""

    @property
    def acquisition(self) -> frozenset[str]:
        """The words that distinguish its acquisition from others, such as ``t1``."""
        words = _WORD.findall(f"{self.before} {self.after}".casefold())
        named = (word for word in words if word not in _GENERIC and not word.isdecimal())
        return frozenset(re.sub(r"^(t[12])w$", r"\1", word) for word in named)

    def goes_with(self, other: "DixonName") -> bool:
        """Whether both names may belong to one acquisition, as ``fat`` and ``t1_water`` may."""
        extra = self.acquisition ^ other.acquisition
        return not extra or (extra <= {"t1", "t2"} and not (self.acquisition and other.acquisition))

    @property
    def numbers(self) -> list[str]:
        return re.findall(r"\b\d+\b", f"{self.before} {self.after}".replace("_", " "))


def parse_dixon_name(name: str) -> DixonName | None:
    """Split a name at its Dixon role. Returns `None` unless it has exactly one role.

    >>> parse_dixon_name("s01_vibe_W_6")
    DixonName(role='water', before='s01_vibe', after='6')
    """
    words, found = list(_WORD.finditer(name)), []
    for first, count in product(range(len(words)), (3, 2, 1)):
        span, rest = words[first : first + count], words[first + count :]
        text = "".join(word[0] for word in span).casefold()
        match = _WITH_SEQUENCE.fullmatch(text) if count == 1 else re.fullmatch("()(.*)", text)
        if len(span) < count or not match or match[2] not in _ROLE_BY_NAME:
            continue
        if text in ("t1w", "t2w") or (rest and OTHER_MEANING.match(rest[0][0].casefold())):
            continue
        if text == "w" and first and words[first - 1][0].casefold() in ("t1", "t2", "pd"):
            continue  # "T1 W" means weighted
        before = name[: span[0].start()] + (match[1] or "")
        after = name[span[-1].end() :]
        # A short word amid others, as in "in_vivo" or "F_45_knee", is seldom a channel.
        is_last = all(re.fullmatch(r"e?\d+", word[0]) for word in rest)
        if len(text) > 3 or text == "fat" or is_last or (first and span[0][0].isupper()):
            role = _ROLE_BY_NAME[match[2]]
            found.append((len(text), DixonName(role, before.strip(_GAPS), after.strip(_GAPS))))
    # A word of one or two letters counts only if there is no longer one.
    roles = {one.role for length, one in found if length > 2} or {one.role for _, one in found}
    return max(found, key=lambda pair: pair[0])[1] if len(roles) == 1 else None


def dixon_role(name: str) -> str | None:
    """``fat``, ``water``, ``inphase`` or ``opposed``, if the name is a usual one for it.

    >>> dixon_role("Dixon_W"), dixon_role("in-phase"), dixon_role("t2w")
    ('water', 'inphase', None)
    """
    role = parse_dixon_name(name)
    return role.role if role else None


def word_role(words: str) -> str | None:
    """The role (one of `ROLES`) that the text names, if it holds no other word.

    >>> word_role("OPP_PHASE"), word_role("FatFrac"), word_role("WATER_FRACTION")
    ('opposed', 'fat_fraction', None)
    """
    if _FRACTION.fullmatch(words):
        return FAT_FRACTION
    return _ROLE_BY_NAME.get("".join(_WORD.findall(words.casefold())))


def file_role(name: str) -> str | None:
    """The role (one of `ROLES`) that is named anywhere in a file's name, if any."""
    is_map = re.search(rf"(?<![^\W_])({_FRACTION.pattern})(?![^\W_])", name, re.IGNORECASE)
    return FAT_FRACTION if is_map else dixon_role(name)


def _dixon_names(names: Sequence[str]) -> dict[int, DixonName]:
    """The parsed names that have a Dixon role, by their index."""
    return {index: parsed for index, name in enumerate(names) if (parsed := parse_dixon_name(name))}


def fat_water(channel_names: Sequence[str]) -> tuple[int, int] | None:
    """The indices of the fat and water channels of one acquisition; `None` if ambiguous."""
    names = _dixon_names(channel_names)
    pairs = [
        (fat, water)
        for fat, water in product(names, repeat=2)
        if (names[fat].role, names[water].role) == ("fat", "water")
        and names[fat].goes_with(names[water])
    ]
    alike = [pair for pair in pairs if names[pair[0]].acquisition == names[pair[1]].acquisition]
    plain = [pair for pair in alike if not names[pair[0]].acquisition]
    return next((some[0] for some in (pairs, alike, plain) if len(some) == 1), None)


def dixon_channels(channel_names: Sequence[str]) -> tuple[int, ...]:
    """The indices of the channels that share one Dixon acquisition, and so one scale."""
    names = _dixon_names(channel_names)
    main = [names[index].acquisition for index in fat_water(channel_names) or list(names)[:1]]
    return tuple(i for i, name in names.items() if name.acquisition in main or not name.acquisition)


def find_channel(channel: str, names: Sequence[str]) -> int | None:
    """The index of `channel` among `names`, or else of its only Dixon synonym there."""
    same = [index for index, name in enumerate(names) if comparable(name) == comparable(channel)]
    if same or not (wanted := parse_dixon_name(channel)):
        return same[0] if len(same) == 1 else None
    synonyms = {
        index: name
        for index, name in _dixon_names(names).items()
        if name.role == wanted.role and (not wanted.numbers or name.numbers in ([], wanted.numbers))
    }
    alike = [index for index, name in synonyms.items() if name.acquisition == wanted.acquisition]
    matches = alike or [index for index, name in synonyms.items() if name.goes_with(wanted)]
    return matches[0] if len(matches) == 1 else None


def find_channels(channels: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Apply `find_channel` to each channel.

    A synonym is not used for two channels, and fat and water must come from one acquisition.
    """
    found = [find_channel(channel, names) for channel in channels]
    for place, (channel, index) in enumerate(zip(channels, found, strict=True)):
        is_synonym = index is not None and comparable(names[index]) != comparable(channel)
        if is_synonym and found.count(index) > 1:
            found[place] = None
    if pair := fat_water(channels):
        fat, water = (found[place] for place in pair)
        if fat is not None and water is not None and not fat_water([names[fat], names[water]]):
            found[pair[1]] = None
    return found


def pick_channels(images: Mapping[str, _Image], channels: Sequence[str]) -> dict[str, _Image]:
    """The images that a model needs, under its names and in its order."""
    names, picked = list(images), {}
    for channel, index in zip(channels, find_channels(channels, names), strict=True):
        if index is None:
            raise ConfigError(
                f"no image is given for the channel '{channel}'. The model needs "
                f"{', '.join(channels)}; the images given are {', '.join(names) or 'none'}."
            )
        picked[channel] = images[names[index]]
    return picked
