"""The levels that a table is asked for, found in each case's masks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from hqrf.analysis.levels import Slab, middle_of, slab_of
from hqrf.core.arrays import Array
from hqrf.core.case import Case
from hqrf.core.classes import default_name, is_placeholder
from hqrf.core.errors import ConfigError
from hqrf.core.flags import Flag, about, codes
from hqrf.core.words import suggestion
from hqrf.io.results.verdicts import EDIT, REJECT
from hqrf.pipeline.masks.cohort import Masks
from hqrf.pipeline.masks.mask import Mask

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Levels:
    """Each of the `wanted` is one class name of `masks`, or two for all that lies between them.

    `is_other_folder` says that these masks are not the ones that are measured.
    """

    masks: Masks
    wanted: tuple[tuple[str, ...], ...]
    is_other_folder: bool

    @classmethod
    def of(cls, masks: Masks, wanted: Sequence[Sequence[str | int]], is_other_folder: bool) -> Self:
        names = [tuple(_class_name(masks, str(level)) for level in one) for one in wanted]
        if any(len(set(one)) < len(one) for one in names):
            raise ConfigError("--between needs two different levels.")
        return cls(masks, tuple(dict.fromkeys(names)), is_other_folder)

    def slabs(self, case: Case, measured: Mask) -> list[Slab]:
        """The slices of each wanted level, on the grid of the `measured` mask."""
        source = self._read(case) if self.is_other_folder else measured
        middles = {name: self._middle(name, source) for one in self.wanted for name in one}
        slabs = []
        for names in self.wanted:
            title, found = " to ".join(names), [middles[name] for name in names]
            if missing := tuple(one for one in found if isinstance(one, Flag)):
                slab = Slab(title, len(names) == 1, None, missing)
            else:
                slab = slab_of(title, [p for p in found if not isinstance(p, Flag)], measured.grid)
            if slab.shares is None:
                causes = " ".join(flag.message for flag in slab.flags)
                logger.warning("case %s: its rows for %s are empty. %s", case.name, title, causes)
            elif source:
                slab = replace(slab, flags=slab.flags + self._flags(names, source))
            slabs.append(slab)
        return slabs

    def _read(self, case: Case) -> Mask | None:
        if case.name not in self.masks.folder.files:
            return None
        own = next(one for one in self.masks.cases if one.name == case.name)
        return self.masks.read_mask(own, self.masks.grid_of(replace(own, labels=None)))

    def _middle(self, name: str, source: Mask | None) -> Array | Flag:
        names = self.masks.classes.names
        if source is None:
            return Flag.of("level_missing", f"{self.masks.folder.path} has no mask of it.")
        if name not in names:
            return Flag.of("level_missing", f"There is no {name}.")
        if source.verdicts.on(name) == REJECT:
            return Flag.of("level_rejected", f"{name} was rejected.")
        return middle_of(name, source.labels == names.index(name), source.grid)

    def _flags(self, names: Sequence[str], source: Mask) -> tuple[Flag, ...]:
        flags = [flag for name in names for flag in about(name, source.flags)]
        if not self.is_other_folder:  # the rows have the flags of the whole case already
            flags = [flag for flag in flags if flag.name]
        if flags or any(source.verdicts.on(name) == EDIT for name in names):
            cause = f"flagged {codes(flags)}" if flags else "marked for editing"
            return (Flag.of("level_doubtful", f"The mask of the level is {cause}."),)
        return ()


def _class_name(masks: Masks, level: str) -> str:
    names = masks.classes.names
    if index := masks.classes.named(level):
        return names[index]
    is_unnamed = all(map(is_placeholder, names[1:]))
    if level.isascii() and level.isdigit() and is_unnamed:
        return default_name(int(level))  # nothing lists the classes, and no mask has this one
    hint = suggestion(level, names[1:])
    if is_unnamed:
        hint += " Name the classes with --config, or those of --levels-from with --levels-config."
    raise ConfigError(
        f"the masks in {masks.folder.path} have no class '{level}' to serve as a level. {hint}"
    )
