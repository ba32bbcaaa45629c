"""What a channel's name says about its contrast."""

import re
from collections.abc import Sequence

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
