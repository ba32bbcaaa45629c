"""What the page shows, and its form as JSON for the page's script."""

import math
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from hqrf.analysis.agreement import Agreement
from hqrf.analysis.metrics import known_mean
from hqrf.analysis.report.ranking import CaseSummary
from hqrf.analysis.report.slices import SPRITE_COLUMNS, Pictures
from hqrf.core.flags import Flag, kind_of
from hqrf.io.results.verdicts import Verdict

Colour = tuple[int, int, int]


@dataclass(frozen=True)
class VerdictState:
    """What the page needs to keep verdicts.

    `key` names this folder's verdicts in the browser's storage, and `versions` holds a hash of
    each case's mask. `given` are the rows of the file `file_name`, written at `saved_at`; the masks
    of the `outdated` cases are newer than that.
    """

    key: str = ""
    versions: Mapping[str, str] = field(default_factory=dict)
    file_name: str = ""
    saved_at: float = 0.0
    given: Sequence[Verdict] = ()
    outdated: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Page:
    """Everything that the report shows.

    `order` says in words how the `cases` are sorted. `pictures` and `failures` go by case.
    `sample` names the cases drawn at random, and `asked` those that were asked for by name.
    """

    title: str
    class_names: Sequence[str]
    colours: Sequence[Colour]
    cases: Sequence[CaseSummary]
    order: str
    pictures: Mapping[str, Pictures] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)
    sample: Sequence[str] = ()
    asked: Sequence[str] = ()
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    verdicts: VerdictState = field(default_factory=VerdictState)


def page_data(page: Page) -> dict[str, Any]:
    """The page's data, without pictures. No name is a key: some are special in JavaScript."""
    state = page.verdicts
    fair = [case for case in page.cases if case.dice and not case.leakage_flags]
    return {
        "classes": [
            {"name": name, "colour": page.colours[index], **_agreement(fair, index)}
            for index, name in enumerate(page.class_names)
        ],
        "cases": [_case(page, case) for case in page.cases],
        "sample": list(page.sample),
        "covariates": [
            {"heading": heading, "cells": [cells.get(case.name, "") for case in page.cases]}
            for heading, cells in page.covariates.items()
        ],
        "ledger": {
            "key": state.key,
            "versions": list(state.versions.items()),
            "fileName": state.file_name,
            "savedAt": math.ceil(1000 * state.saved_at),
            "given": [asdict(v) | {"outdated": v.case in state.outdated} for v in state.given],
        },
    }


def picture_data(pictures: Pictures) -> dict[str, Any]:
    """One case's pictures, which the script reads only when the case is opened."""
    stacks = [
        {
            "axis": stack.axis,
            "indices": stack.indices,
            "width": stack.width,
            "height": stack.height,
            "columns": SPRITE_COLUMNS,
            "sprites": [b64encode(sprite).decode() for sprite in stack.sprites],
            "mask": b64encode(stack.mask).decode(),
            "reference": stack.reference and b64encode(stack.reference).decode(),
        }
        for stack in pictures.stacks
    ]
    return {
        "channels": pictures.channels,
        "first": pictures.first,
        "start": pictures.start,
        "box": pictures.box,
        "spacingMm": _numbers(pictures.spacing_mm),
        "stacks": stacks,
    }


def _case(page: Page, case: CaseSummary) -> dict[str, Any]:
    def flags(own: Iterable[Flag]) -> list[dict[str, str]]:
        return [_flag(flag) for flag in dict.fromkeys(own)]

    volumes = zip(page.class_names, case.volumes_ml, strict=True)
    mean_dice, mean_confidence = _numbers([case.mean_dice, case.mean_confidence])
    return {
        "name": case.name,
        "source": case.source,
        "hasPictures": case.name in page.pictures,
        "isAsked": case.name in page.asked,
        "flags": flags(case.flags),
        "remarks": flags(case.remarks),
        "flattery": flags(case.leakage_flags),
        "atEdge": case.at_edge,
        "meanDice": mean_dice,
        "meanConfidence": mean_confidence,
        "volume": _numbers(math.nan if name in case.unknown else ml for name, ml in volumes),
        "fat": _numbers(case.fat_fraction),
        "dice": _numbers(case.dice),
        "confidence": _numbers(case.confidence),
        "volumePair": [_numbers(case.labelled_ml), _numbers(case.reference_ml)],
        "fatPair": [_numbers(case.labelled_fat_fraction), _numbers(case.reference_fat_fraction)],
    }


def _flag(flag: Flag) -> dict[str, str]:
    """A flag with the catalogue's meaning and advice, which a stored message may lack."""
    kind = kind_of(flag.code)
    cause = flag.message.removesuffix(kind.advice).strip()
    return asdict(flag) | {"message": f"{cause} {kind.advice}".strip(), "meaning": kind.meaning}


def _agreement(fair: Sequence[CaseSummary], index: int) -> dict[str, Any]:
    """One class's agreement, over the cases in which it has a Dice."""
    cases = [case for case in fair if not math.isnan(case.dice[index])]
    volume = Agreement.of([(case.labelled_ml[index], case.reference_ml[index]) for case in cases])
    fat = Agreement.of(
        [
            (case.labelled_fat_fraction[index], case.reference_fat_fraction[index])
            for case in cases
            if case.reference_fat_fraction
        ]
    )
    return {
        "compared": len(cases),
        "dice": _numbers([known_mean(case.dice[index] for case in cases)])[0],
        "volumeLimits": _numbers([volume.bias, volume.lower_limit, volume.upper_limit]),
        "fatLimits": _numbers([fat.bias, fat.lower_limit, fat.upper_limit]),
    }


def _numbers(values: Iterable[float]) -> list[float | None]:
    """Round to the digits that the page can show. What is undefined becomes `None`."""
    return [float(f"{value:.6g}") if math.isfinite(value) else None for value in values]
