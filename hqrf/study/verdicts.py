"""Which of the verdicts in a case's history stand for its present voxels."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Final, Self

from msgspec import structs

from hqrf.core.arrays import IGNORE
from hqrf.core.flags import Flag
from hqrf.study.class_map import ClassMap
from hqrf.study.events import Revision, Verdict
from hqrf.study.history import History
from hqrf.study.structures import ABSENT
from hqrf.study.working_copy import WorkingCopy, digests_of

ACCEPT: Final = "accept"
EDIT: Final = "edit"
REJECT: Final = "reject"
WITHDRAWN: Final = "none"
VERDICTS = (WITHDRAWN, ACCEPT, EDIT, REJECT)
"""From the mildest to the strictest."""

WHOLE_CASE = ""
"""In place of a class's name."""
EARLIER_MASK = "earlier"
"""In place of a digest: the verdict was typed before the mask was last saved."""

Outlines = Mapping[str, frozenset[str]]
"""By class name, the digests of the class's label values: none if it is absent, and usually one."""


def outlines_of(history: History, revision: Revision, class_map: ClassMap) -> Outlines | None:
    """A revision's outlines; `None` if its voxels were not kept."""
    if (structures := history.structures(revision)) is None:
        return None
    index = class_map.index_for(revision)
    return {
        name: frozenset(digest for value, digest in structures.items() if index.get(value) == at)
        for at, name in enumerate(class_map.classes.names[1:], start=1)
    }


@dataclass(frozen=True)
class MaskDigests:
    """By class name, the digests that show a verdict to be on the class's present voxels.

    The first of each is the one to write in a new verdict. Those of the whole case count for every
    class.
    """

    by_name: Mapping[str, Sequence[str]]

    @classmethod
    def of(
        cls, history: History, class_map: ClassMap, outlines: Outlines, whole: Iterable[str] = ()
    ) -> Self:
        """The digests for a mask with these `outlines`. `whole` are those of the whole mask.

        A verdict on any revision holds for each class that has the same voxels there.
        """
        by_name = {name: sorted(own) or [ABSENT] for name, own in outlines.items()}
        by_name[WHOLE_CASE] = list(whole)
        for revision in history.revisions:
            if revision.digest in by_name[WHOLE_CASE]:
                same = [WHOLE_CASE]
            else:
                earlier = outlines_of(history, revision, class_map) or {}
                same = [name for name in earlier if earlier[name] == outlines[name]]
            for name in [WHOLE_CASE] if len(same) == len(outlines) else same:
                by_name[name] += digests_of(revision)
        return cls({name: list(dict.fromkeys(own)) for name, own in by_name.items()})

    @classmethod
    def of_revision(cls, history: History, class_map: ClassMap, revision: Revision | None) -> Self:
        """If there is no revision, or its voxels were not kept, no class has a digest."""
        whole = digests_of(revision) if revision else []
        if revision and (outlines := outlines_of(history, revision, class_map)) is not None:
            return cls.of(history, class_map, outlines, whole)
        return cls({**dict.fromkeys(class_map.classes.names[1:], ()), WHOLE_CASE: whole})

    @classmethod
    def of_copy(cls, copy: WorkingCopy, class_map: ClassMap) -> Self:
        return cls.of_revision(copy.history, class_map, copy.revision if copy.is_readable else None)

    def cover(self, name: str, digest: str) -> bool:
        """Whether a verdict with this digest was given on the voxels that a class has now."""
        return digest in self.by_name[WHOLE_CASE] or digest in self.by_name.get(name, ())

    def all(self) -> set[str]:
        """The digests that tell this mask from others."""
        return {digest for own in self.by_name.values() for digest in own} - {ABSENT}


@dataclass(frozen=True)
class Verdicts:
    """By class name, the verdict that is `standing`, and the `rows` from which that follows.

    There is at most one row for each class, and one for the whole case.
    """

    standing: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, Verdict] = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()

    @classmethod
    def of(cls, events: Sequence[Verdict], class_map: ClassMap, digests: MaskDigests) -> Self:
        """Find each class's verdict. On its present voxels, its own overrides its case's.

        Once the class has changed, ``accept`` lapses, while ``edit`` and ``reject`` stand.
        """
        rows = _deciding_rows(events, class_map, digests)
        standing, outdated = {}, []
        for name in class_map.classes.names[1:]:
            given = [rows[key] for key in (name, WHOLE_CASE) if key in rows and rows[key].verdict]
            present = [row for row in given if digests.cover(name, row.mask_digest)]
            kept = present or [row for row in given if row.verdict != ACCEPT]
            standing[name] = kept[0].verdict if kept else ""
            if given and not present and standing[name] != EDIT:
                outdated.append(name)
        flagged = [WHOLE_CASE] if outdated and len(outdated) == len(standing) else outdated
        return cls(standing, rows, tuple(Flag.of("verdict_outdated", name=n) for n in flagged))

    def on(self, name: str) -> str:
        """The verdict that stands for a class; empty if there is none."""
        return self.standing.get(name, "")

    @property
    def rejected(self) -> list[str]:
        return [name for name, verdict in self.standing.items() if verdict == REJECT]


def classes_judged(verdict: Verdict, class_map: ClassMap) -> set[str]:
    """The present names of a verdict's classes, which a config may have renamed or merged."""
    if not verdict.name:
        return {WHOLE_CASE}
    classes = class_map.classes
    by_model = map(class_map.reported_as, class_map.renamed.apply(verdict.parts).values())
    present = class_map.renamed.apply(dict.fromkeys(verdict.parts, verdict.name)).values()
    by_name = map(classes.named, present or [verdict.name])
    by_value = map(classes.index_of().get, verdict.parts)
    for indices in (by_model, by_name, by_value):
        if names := {classes.names[index] for index in indices if index and index != IGNORE}:
            return names
    return set()


def _deciding_rows(
    events: Sequence[Verdict], class_map: ClassMap, digests: MaskDigests
) -> dict[str, Verdict]:
    """For each name, the last verdict on the present voxels or else the last of all."""
    by_name: dict[str, list[Verdict]] = {}
    for event in events:
        for name in classes_judged(event, class_map):
            by_name.setdefault(name, []).append(event)
    rows = {}
    for name, own in by_name.items():
        verdicts = [one for one in own if one.verdict]
        present = [one for one in verdicts if digests.cover(name, one.mask_digest)]
        row = (present or verdicts or own)[-1]
        parts = set(class_map.parts_of(name).values()) if name else set()
        is_on_a_part = row.verdict and row.parts and set(row.parts.values()) < parts
        if is_on_a_part:
            row = _of_merged(present or verdicts, parts)
        verdict = "" if row.verdict == WITHDRAWN else row.verdict
        rows[name] = structs.replace(row, name=name, verdict=verdict, note=own[-1].note)
    return rows


def _of_merged(verdicts: Sequence[Verdict], parts: set[str]) -> Verdict:
    """The strictest of the parts' last verdicts. It accepts only if all the parts are accepted."""
    last = {part: one for one in verdicts for part in one.parts.values()}
    row = max(last.values(), key=lambda one: VERDICTS.index(one.verdict))
    is_whole = all(part in last and last[part].verdict == ACCEPT for part in parts)
    return structs.replace(row, verdict="") if row.verdict == ACCEPT and not is_whole else row
