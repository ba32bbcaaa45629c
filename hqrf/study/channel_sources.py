"""Which images a model was given as fat and water. Measurements must take the same ones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import permutations

from hqrf.core.case import Case, DataSet
from hqrf.core.channels import dixon_role, fat_water, find_channels
from hqrf.core.errors import ConfigError
from hqrf.core.notices import inform
from hqrf.core.words import some_of
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.events import Revision

DERIVED = "derived as "
FORMULAS = {"inphase": "{water} + {fat}", "opposed": "|{water} - {fat}|"}


def derivation(channel: str, fat: str, water: str) -> str:
    """The text that records that a channel was computed from fat and water."""
    return DERIVED + FORMULAS[dixon_role(channel) or ""].format(fat=fat, water=water)


def remapped_cases(
    dataset: DataSet, origins: Mapping[str, Revision], in_config: bool
) -> dict[str, Case]:
    """The cases whose fat and water ``--channel`` chose, with those two images as their channels.

    If the data set has no fat and water of its own, the cases without a mask get the same pair as
    the others. If the channels were named `in_config`, they may be exchanged but not replaced.
    """
    own = tuple(dataset.channels[index] for index in fat_water(dataset.channels) or ())
    names_by_pair: dict[tuple[str, ...], list[str]] = {}
    for name, origin in origins.items():
        places = find_channels(pair := _fat_and_water(origin, own), own)
        if places == [1, 0] or (None in places and not in_config):
            names_by_pair.setdefault(pair, []).append(name)
    found: dict[str, Case] = {}
    for pair, names in names_by_pair.items():
        with suppress(ConfigError):  # the columns have been renamed since
            cases = {case.name: case for case in read_cases(dataset.path, pair).cases}
            found = ({} if own else cases) | found | {name: cases[name] for name in names}
            inform(f"As in predicting {some_of(names)}, fat is '{pair[0]}' and water '{pair[1]}'.")
    return found


def _fat_and_water(origin: Revision, own: Sequence[str]) -> tuple[str, ...]:
    """The names of the images that a prediction took as fat and water, or none.

    `own` are the data set's own names for fat and water.
    """
    if not (origin.scan and origin.prediction and (sources := origin.prediction.channel_sources)):
        return ()
    read = list(origin.scan.hashes)
    for channel in (name for name, text in sources.items() if text.startswith(DERIVED)):
        for fat, water in permutations(read, 2):
            if derivation(channel, fat, water) == sources[channel]:
                return fat, water
    images = {name: name for name in read if name not in sources.values()} | sources
    if places := fat_water(list(images)):
        pair = tuple(list(images.values())[place] for place in places)
        # One image given twice, or in-phase and opposed images, give no fat fraction.
        return pair if len({one for one in pair if dixon_role(one) not in FORMULAS}) == 2 else ()
    # A model of water alone was given the image called fat, or the reverse.
    roles = [{dixon_role(channel), dixon_role(image)} for channel, image in sources.items()]
    return tuple(own[::-1]) if any(both == {"fat", "water"} for both in roles) else ()
