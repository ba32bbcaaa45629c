"""The levels that a table is asked for, found in each case's masks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hqrf.core.case import Case
from hqrf.core.classes import default_name, is_placeholder
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag, about, codes
from hqrf.core.notices import warn
from hqrf.core.words import comparable, suggestion
from hqrf.imaging.regions import touches_faces
from hqrf.measuring.coverage import Coverage
from hqrf.measuring.landmarks import Distance, Landmark, Slab, along_slices, landmark_of, slab_of
from hqrf.measuring.parts import Halves
from hqrf.measuring.sides import SIDES, Sides
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask
from hqrf.study.verdicts import EDIT, REJECT

_SCAN = "scan"
_DISTANCE = re.compile(r"\s*([+-]?(?:[0-9]{1,6}\.?[0-9]*|\.[0-9]+))\s*(%|mm)\s*", re.IGNORECASE)
_VERTEBRA = re.compile(r"(?:.*[\W_])?(?:c|th?|l)([0-9]{1,2})", re.IGNORECASE)
_TWO_VERTEBRAE = 1.7  # times the size of the larger neighbour


@dataclass(frozen=True)
class Level:
    """The centroid of the class `name`, or a distance `down` from its top. `None` is the scan."""

    name: str | None
    down: Distance | None = None

    @classmethod
    def parse(cls, text: str, masks: Masks) -> Self:
        """Read ``L3``, ``femur:150mm`` or ``scan:50%``. A text that names a class is that class."""
        word, colon, rest = text.rpartition(":")
        if not colon or masks.classes.named(text):
            return cls(_class_name(masks, text))
        if not (match := _DISTANCE.fullmatch(rest)):
            raise ConfigError(
                f"the level '{text}' is no class. Write a distance as {word}:50% or {word}:150mm."
            )
        down = Distance(float(match[1]), "%" if match[2] == "%" else "mm")
        if down.unit == "%" and not 0 <= down.amount <= 100:
            raise ConfigError(f"the level '{text}' must lie between 0% and 100%.")
        is_scan = comparable(word) == _SCAN and not masks.classes.named(word)
        return cls(None if is_scan else _class_name(masks, word.strip()), down)

    def __str__(self) -> str:
        return ":".join(map(str, filter(None, (self.name or _SCAN, self.down))))


@dataclass(frozen=True)
class Levels:
    """The `wanted` levels. Each entry is one level, or two for the slices between them.

    The levels are found in `masks`. With `is_other_folder`, those are not the measured masks.
    """

    masks: Masks
    wanted: tuple[tuple[Level, ...], ...]
    is_other_folder: bool

    @classmethod
    def of(cls, masks: Masks, wanted: Sequence[Sequence[str | int]], is_other_folder: bool) -> Self:
        levels = [tuple(Level.parse(str(text), masks) for text in one) for one in wanted]
        if any(len(set(one)) < len(one) for one in levels):
            raise ConfigError("--between needs two different levels.")
        return cls(masks, tuple(dict.fromkeys(levels)), is_other_folder)

    def slabs(
        self,
        case: Case,
        measured: Mask,
        sides: Sides | None,
        coverage: Coverage | None,
        only_shared: bool,
    ) -> dict[str | None, list[Slab]]:
        """By side, the slices of each wanted level on the grid of the `measured` mask.

        With `only_shared`, a level of the scan lies along the part that all visits show.
        """
        shared = coverage if only_shared else None
        source = self._read(case) if self.is_other_folder else measured
        landmarks = {
            level: self._on_structure(level.name, level.down, source, sides)
            if level.name
            else _on_scan(level, measured, shared)
            for level in dict.fromkeys(level for levels in self.wanted for level in levels)
        }
        slabs: dict[str | None, list[Slab]] = {side: [] for side in (SIDES if sides else [None])}
        for levels in self.wanted:
            is_of_scan = not all(level.name for level in levels)
            for side, own in slabs.items():
                flags = self._flags(levels, source) if source else ()
                if is_of_scan and coverage and not only_shared:
                    flags += _coverage_flags(coverage.heights(side), measured)
                found = [landmarks[one].get(side) or landmarks[one][None] for one in levels]
                own.append(_slab(" to ".join(map(str, levels)), found, measured, flags))
        empty = (slab for own in slabs.values() for slab in own if slab.shares is None)
        for title, flags in dict.fromkeys((slab.name, slab.flags) for slab in empty):
            causes = " ".join(flag.message for flag in flags)
            warn(f"case {case.name}: its rows for {title} are empty. {causes}")
        return slabs

    def _read(self, case: Case) -> Mask | None:
        if case.name not in self.masks.folder.files:
            return None
        own = next(one for one in self.masks.cases if one.name == case.name)
        return self.masks.read_mask(own, self.masks.grid_of(own))

    def _on_structure(
        self, name: str, down: Distance | None, source: Mask | None, sides: Sides | None
    ) -> dict[str | None, Landmark | Flag]:
        """A landmark for each side, or one for both sides under the key `None`."""
        names = self.masks.classes.names
        if source is None:
            return {None: Flag.of("level_missing", f"{self.masks.folder.path} has no mask of it.")}
        if name not in names:
            return {None: Flag.of("level_missing", f"There is no {name}.")}
        if source.verdicts.on(name) == REJECT:
            return {None: Flag.of("level_rejected", f"{name} was rejected.")}
        mask, grid = source.labels == names.index(name), source.grid
        if sides:
            halves = Halves.of(mask, grid.affine, sides.midline)
            # The middle of an organ on one side of a trunk is a level for both sides.
            if not halves.lies_across and (down or halves.is_pair or sides.are_limbs):
                return {
                    side: landmark_of(f"{name} on the {side}", shares > 0, grid, down)
                    for side, shares in halves.shares.items()
                }
        found = landmark_of(name, mask, grid, down)
        if isinstance(found, Landmark) and not down and _is_double_vertebra(name, source):
            found = Flag.of("level_ambiguous", f"{name} is as large as two vertebrae.")
        return {None: found}

    def _flags(self, levels: Sequence[Level], source: Mask) -> tuple[Flag, ...]:
        names = [level.name for level in levels if level.name]
        flags = [flag for name in names for flag in about(name, source.flags)]
        if not self.is_other_folder:  # the rows have the flags of the whole case already
            flags = [flag for flag in flags if flag.name]
        if flags or any(source.verdicts.on(name) == EDIT for name in names):
            cause = f"flagged {codes(flags)}" if flags else "marked for editing"
            return (Flag.of("level_doubtful", f"The mask of the level is {cause}."),)
        return ()


def _on_scan(
    level: Level, measured: Mask, shared: Coverage | None
) -> dict[str | None, Landmark | Flag]:
    assert level.down is not None
    found: dict[str | None, Landmark | Flag] = {}
    for side in (None, *SIDES):
        ends = shared.heights(side) if shared else (-0.5, measured.grid.shape[2] - 0.5)
        found[side] = (
            along_slices(*ends, measured.grid, level.down) if ends else Flag.of("not_aligned")
        )
    return found


def _coverage_flags(shared: tuple[float, float] | None, measured: Mask) -> tuple[Flag, ...]:
    """A flag if the shared part is over half a slice shorter than the scan."""
    is_whole = shared and shared[1] - shared[0] > measured.grid.shape[2] - 0.5
    return () if is_whole else (Flag.of("coverage_differs"),)


def _slab(
    title: str, found: Sequence[Landmark | Flag], measured: Mask, flags: tuple[Flag, ...]
) -> Slab:
    if missing := tuple(one for one in found if isinstance(one, Flag)):
        return Slab(title, len(found) == 1, None, missing)
    slab = slab_of(title, [one for one in found if isinstance(one, Landmark)], measured.grid)
    return slab if slab.shares is None else replace(slab, flags=slab.flags + flags)


def _is_double_vertebra(name: str, source: Mask) -> bool:
    """Whether a class with a vertebra's name is far larger than the whole ones next to it."""
    numbers = {one: int(m[1]) for one in source.classes.names if (m := _VERTEBRA.fullmatch(one))}
    if name not in numbers:
        return False
    near = [name, *(one for one, number in numbers.items() if abs(number - numbers[name]) == 1)]
    own, *others = (source.labels == source.classes.names.index(one) for one in near)
    sizes = [np.count_nonzero(one) for one in others if one.any() and not touches_faces(one, [2])]
    return bool(sizes and np.count_nonzero(own) >= _TWO_VERTEBRAE * max(sizes))


def _class_name(masks: Masks, level: str) -> str:
    names = masks.classes.names
    if index := masks.classes.named(level):
        return names[index]
    is_unnamed = all(map(is_placeholder, names[1:]))
    if level.isascii() and level.isdigit() and is_unnamed:
        return default_name(int(level))  # nothing lists the classes, and no mask has this one
    hint = suggestion(level, names[1:])
    if comparable(level) == _SCAN:
        hint = "The middle of the scan is scan:50%."
    elif is_unnamed:
        hint += " Name the classes with --config, or those of --levels-from with --levels-config."
    raise ConfigError(
        f"the masks in {masks.folder.path} have no class '{level}' to serve as a level. {hint}"
    )
