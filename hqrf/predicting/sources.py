"""Which of a user's images serve as a model's channels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import Self

import numpy as np

from hqrf.core.arrays import Floats
from hqrf.core.channels import dixon_role, fat_water, find_channel, find_channels
from hqrf.core.errors import ConfigError
from hqrf.core.scan import Scan, twin_flags
from hqrf.core.words import suggestion
from hqrf.study.channel_sources import DERIVED, FORMULAS, derivation


@dataclass(frozen=True)
class ChannelSources:
    """`mapped` gives the user's image for each model channel that has another name.

    The `derived` channels are computed from the images `fat_and_water`.
    """

    mapped: Mapping[str, str] = field(default_factory=dict)
    derived: tuple[str, ...] = ()
    fat_and_water: tuple[str, ...] = ()

    @classmethod
    def choose(
        cls, channels: Sequence[str], available: Sequence[str], typed: Mapping[str, str]
    ) -> Self:
        """Match a model's `channels` to the `available` images. `typed` is ``--channel``.

        In-phase and opposed channels are derived if they are lacking. They are also derived if fat
        and water are typed, although the model has no such channels.
        """
        derivable = [name for name in channels if dixon_role(name) in FORMULAS]
        own_pair = [channels[index] for index in fat_water(channels) or ()]
        extra = ["fat", "water"] if derivable and not own_pair else []
        mapped = _checked(typed, [*channels, *extra], available)
        is_asked = any(name in mapped for name in extra)
        pair = [mapped.get(name, name) for name in own_pair or extra]
        if extra and not is_asked:
            pair = [available[index] for index in fat_water(available) or ()]
        derived = tuple(
            name
            for name in derivable
            if name not in mapped and (is_asked or find_channel(name, available) is None)
        )
        mapped = {name: mapped[name] for name in channels if mapped.get(name, name) != name}
        if derived and pair and (is_asked or None not in find_channels(pair, available)):
            return cls(mapped, derived, tuple(pair))
        return cls(mapped)

    @classmethod
    def recorded(
        cls, channels: Sequence[str], available: Sequence[str], description: Mapping[str, str]
    ) -> Self:
        """Rebuild the sources from a recorded `description`, for a model's `channels`."""
        wanted = {name: text for name, text in description.items() if name in channels}
        derived = tuple(name for name, text in wanted.items() if text.startswith(DERIVED))
        mapped = {name: image for name, image in wanted.items() if name not in derived}
        for pair in permutations(available, 2) if derived else ():
            if (found := cls(mapped, derived, pair)).description == wanted:
                return found
        return cls.choose(channels, available, mapped)

    def images(self, channels: Sequence[str]) -> tuple[str, ...]:
        """The names of the images to read for a model's `channels`."""
        given = (self.mapped.get(name, name) for name in channels if name not in self.derived)
        return tuple(dict.fromkeys((*given, *self.fat_and_water)))

    @property
    def description(self) -> dict[str, str]:
        """Where each channel comes from that is not simply read by its name."""
        formulas = {name: derivation(name, *self.fat_and_water) for name in self.derived}
        return {**self.mapped, **formulas}

    def apply(self, scan: Scan, channels: tuple[str, ...]) -> Scan:
        """Turn a scan of the user's `images` into one with the model's `channels`."""
        if not (self.mapped or self.derived):
            return scan
        images = dict(zip(scan.channel_names, scan.channels, strict=True))

        def volume(channel: str) -> Floats:
            if channel not in self.derived:
                return np.asarray(images[self.mapped.get(channel, channel)])
            fat, water = (images[name] for name in self.fat_and_water)
            is_in_phase = dixon_role(channel) == "inphase"
            return np.asarray(water + fat if is_in_phase else np.abs(water - fat))

        volumes = np.stack([volume(channel) for channel in channels])
        doubts = (*scan.doubts, *twin_flags(volumes, channels))
        return replace(scan, channels=volumes, channel_names=channels, doubts=doubts)


def _checked(
    typed: Mapping[str, str], channels: Sequence[str], available: Sequence[str]
) -> dict[str, str]:
    """The pairs of ``--channel``, spelt as the model and the list of cases spell them."""
    mapped = {}
    for name, image in typed.items():
        own, found = find_channel(name, channels), find_channel(image, available)
        if own is None:
            raise ConfigError(
                f"the model has no channel '{name}'. Give --channel MODELS_NAME=YOUR_COLUMN, with "
                f"one of {', '.join(channels)} first."
            )
        if found is None:
            hint = suggestion(image, available)
            raise ConfigError(f"--channel {name}={image}: there is no image '{image}'. {hint}")
        if channels[own] in mapped:
            raise ConfigError(f"the channel '{channels[own]}' is given twice.")
        mapped[channels[own]] = available[found]
    return mapped
