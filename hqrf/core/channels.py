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
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
_GLUED = re.compile(rf"(t[12]w??)?(?:vibe)?(?:m?dixon|dual)?({'|'.join(_ROLES)})")
_GAPS = "-_. :"
_WORD = re.compile(r"[^\W_]+")
_GENERIC = {"dixon", "mdixon", "vibe", "dual", "acq", "part", "rec", "only", "image", "img"}
_OTHER_MEANING = re.compile(
    r"sat|sup|frac|perc|pct|ratio|exc|map|mask|seg|label|roi|pad|vivo"
)  # as in "fat_sat"


@dataclass(frozen=True)
class Role:
    """A Dixon image's `kind`, and what its name says `before` and `after` the words for that."""

    kind: str
    before: str = ""
    after: str = ""

    @property
    def series(self) -> frozenset[str]:
        """The words that tell its acquisition from another, such as ``t1``."""
        words = _WORD.findall(f"{self.before} {self.after}".casefold())
        named = (word for word in words if word not in _GENERIC and not word.isdecimal())
        return frozenset(re.sub(r"^(t[12])w$", r"\1", word) for word in named)

    def goes_with(self, other: "Role") -> bool:
        """Whether both may be of one acquisition: a bare ``fat`` goes with ``t1_water``."""
        extra = self.series ^ other.series
        return not extra or (extra <= {"t1", "t2"} and not (self.series and other.series))

    @property
    def numbers(self) -> list[str]:
        return re.findall(r"\b\d+\b", f"{self.before} {self.after}".replace("_", " "))


def find_role(name: str) -> Role | None:
    """The role that some whole words of a name give, if they give just one.

    >>> find_role("s01_vibe_W_6")
    Role(kind='water', before='s01_vibe', after='6')
    """
    words, found = list(_WORD.finditer(name)), []
    for first, count in product(range(len(words)), (3, 2, 1)):
        span, rest = words[first : first + count], words[first + count :]
        text = "".join(word[0] for word in span).casefold()
        match = _GLUED.fullmatch(text) if count == 1 else re.fullmatch("()(.*)", text)
        if len(span) < count or not match or match[2] not in _ROLES:
            continue
        if text in ("t1w", "t2w") or (rest and _OTHER_MEANING.match(rest[0][0].casefold())):
            continue
        if text == "w" and first and words[first - 1][0].casefold() in ("t1", "t2", "pd"):
            continue  # weighted
        before = name[: span[0].start()] + (match[1] or "")
        role = Role(_ROLES[match[2]], before.strip(_GAPS), name[span[-1].end() :].strip(_GAPS))
        # A short word amid others, as in "in_vivo" or "F_45_knee", is seldom a channel.
        is_last = all(re.fullmatch(r"e?\d+", word[0]) for word in rest)
        if len(text) > 3 or text == "fat" or is_last or (first and span[0][0].isupper()):
            found.append((-len(text), role))
    kinds = {role.kind for size, role in found if size < -2} or {role.kind for _, role in found}
    return min(found, key=lambda pair: pair[0])[1] if len(kinds) == 1 else None


def dixon_role(name: str) -> str | None:
    """``fat``, ``water``, ``inphase`` or ``opposed``, if the name is a usual one for it.

    >>> dixon_role("Dixon_W"), dixon_role("in-phase"), dixon_role("t2w")
    ('water', 'inphase', None)
    """
    role = find_role(name)
    return role.kind if role else None


def word_role(words: str) -> str | None:
    """One of `ROLES`, if the words name it and nothing else.

    >>> word_role("OPP_PHASE"), word_role("FatFrac"), word_role("WATER_FRACTION")
    ('opposed', 'fat_fraction', None)
    """
    if _FRACTION.fullmatch(words):
        return FAT_FRACTION
    return _ROLES.get("".join(_WORD.findall(words.casefold())))


def file_role(name: str) -> str | None:
    """`dixon_role`, or `FAT_FRACTION` for a map."""
    is_map = re.search(rf"(?<![^\W_])({_FRACTION.pattern})(?![^\W_])", name, re.IGNORECASE)
    return FAT_FRACTION if is_map else dixon_role(name)


def fat_water(channel_names: Sequence[str]) -> tuple[int, int] | None:
    """The indices of the fat and the water channel of one acquisition, if one pair stands out."""
    roles = {index: role for index, name in enumerate(channel_names) if (role := find_role(name))}
    pairs = [
        (fat, water)
        for fat, water in product(roles, repeat=2)
        if (roles[fat].kind, roles[water].kind) == ("fat", "water")
        and roles[fat].goes_with(roles[water])
    ]
    alike = [(fat, water) for fat, water in pairs if roles[fat].series == roles[water].series]
    plain = [pair for pair in alike if not roles[pair[0]].series]
    return next((some[0] for some in (pairs, alike, plain) if len(some) == 1), None)


def dixon_channels(channel_names: Sequence[str]) -> tuple[int, ...]:
    """The indices of the channels that share one Dixon acquisition, and so one scale."""
    roles = {index: role for index, name in enumerate(channel_names) if (role := find_role(name))}
    leaders = [roles[index].series for index in fat_water(channel_names) or list(roles)[:1]]
    return tuple(index for index, role in roles.items() if role.series in (*leaders, frozenset()))


def find_channel(channel: str, names: Sequence[str]) -> int | None:
    """The index of the name that means `channel`: itself, or else its one Dixon synonym."""
    same = [index for index, name in enumerate(names) if comparable(name) == comparable(channel)]
    if same or not (wanted := find_role(channel)):
        return same[0] if len(same) == 1 else None
    roles = {
        i: r for i, name in enumerate(names) if (r := find_role(name)) and r.kind == wanted.kind
    }
    roles = {
        i: r for i, r in roles.items() if not wanted.numbers or r.numbers in ([], wanted.numbers)
    }
    alike = [index for index, role in roles.items() if role.series == wanted.series]
    matches = alike or [index for index, role in roles.items() if role.goes_with(wanted)]
    return matches[0] if len(matches) == 1 else None


def find_channels(channels: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """`find_channel` for each. No name serves twice, and a pair stays one acquisition's."""
    found = [find_channel(channel, names) for channel in channels]
    for place, at in enumerate(found):
        if (
            at is not None
            and found.count(at) > 1
            and comparable(names[at]) != comparable(channels[place])
        ):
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
