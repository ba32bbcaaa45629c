"""What a channel's name says about its contrast, and which names mean the same."""

import re
from collections.abc import Mapping, Sequence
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
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
_SEQUENCE = re.compile(r"^(t[12]w?)?(vibe)?(m?dixon|dual)?")


def dixon_role(name: str) -> str | None:
    """``fat``, ``water``, ``inphase`` or ``opposed``, if the name is a usual one for it.

    >>> dixon_role("Dixon_W"), dixon_role("in-phase"), dixon_role("t2w")
    ('water', 'inphase', None)
    """
    return _ROLES.get(_SEQUENCE.sub("", re.sub(r"[\W_]", "", name.casefold())))


def fat_water(channel_names: Sequence[str]) -> tuple[int, int] | None:
    """The indices of the fat and the water channel, if there is exactly one of each."""
    roles = [dixon_role(name) for name in channel_names]
    if roles.count("fat") == roles.count("water") == 1:
        return roles.index("fat"), roles.index("water")
    return None


def dixon_channels(channel_names: Sequence[str]) -> tuple[int, ...]:
    """The indices of the channels that share one Dixon acquisition, and so one scale."""
    return tuple(index for index, name in enumerate(channel_names) if dixon_role(name))


def find_channel(channel: str, names: Sequence[str]) -> int | None:
    """The index of the name that means `channel`: itself, or else its one Dixon synonym."""
    matches = [index for index, name in enumerate(names) if comparable(name) == comparable(channel)]
    if not matches and (role := dixon_role(channel)):
        matches = [index for index, name in enumerate(names) if dixon_role(name) == role]
    return matches[0] if len(matches) == 1 else None


def pick_channels(images: Mapping[str, _Image], channels: Sequence[str]) -> dict[str, _Image]:
    """The images that a model needs, under its names and in its order."""
    names, picked = list(images), {}
    for channel in channels:
        index = find_channel(channel, names)
        if index is None:
            raise ConfigError(
                f"no image is given for the channel '{channel}'. The model needs "
                f"{', '.join(channels)}; the images given are {', '.join(names) or 'none'}."
            )
        picked[channel] = images[names[index]]
    return picked
