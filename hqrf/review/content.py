"""What the page shows, and its form as JSON for the page's script."""

import math
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from hqrf.core.classes import default_name
from hqrf.core.flags import Flag, about, kind_of
from hqrf.core.geometry import PLANES
from hqrf.imaging.overlap import known_mean
from hqrf.measuring.agreement import Agreement
from hqrf.review.covariates import Covariate
from hqrf.review.ranking import CaseSummary
from hqrf.review.samples import Sample
from hqrf.review.slices import Pictures
from hqrf.study.events import Verdict

Colour = tuple[int, int, int]


@dataclass(frozen=True)
class Page:
    """Everything that the report shows.

    `order` says in words how the `cases` are sorted. `pictures`, `failures` and the recorded
    `verdicts` go by case. The last of those were saved at the time `verdicts_saved_at`.
    `samples` end with the present model's, and `asked` names the cases that were asked for.
    The browser stores this folder's verdicts under `storage_key`.
    """

    title: str
    classes: Mapping[int, str]
    colours: Sequence[Colour]
    cases: Sequence[CaseSummary]
    order: str
    pictures: Mapping[str, Pictures] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)
    samples: Sequence[Sample] = ()
    asked: Sequence[str] = ()
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    verdicts: Mapping[str, Sequence[Verdict]] = field(default_factory=dict)
    verdicts_saved_at: float = 0.0
    storage_key: str = ""


def page_data(page: Page) -> dict[str, Any]:
    """The page's data, as ``types.d.ts`` describes it.

    No name is a key, since some are special in JavaScript.
    """
    paired = [_is_paired(page.cases, index) for index in range(len(page.classes))]
    samples = list(map(_sample, page.samples))
    return {
        "classes": [
            {"name": name, "placeholder": default_name(value), "colour": page.colours[index]}
            | _agreement(page.cases, name, index)
            for index, (value, name) in enumerate(page.classes.items())
        ],
        "cases": [_case(page, case, rank, paired) for rank, case in enumerate(page.cases, start=1)],
        "covariates": [
            _covariate(heading, [cells.get(case.name, "") for case in page.cases])
            for heading, cells in page.covariates.items()
        ],
        "sample": samples[-1] if samples else None,
        "earlierSamples": samples[:-1],
        "storageKey": page.storage_key,
        "file": {
            "savedAt": math.ceil(1000 * page.verdicts_saved_at),
            "rows": [_row(case, row) for case, rows in page.verdicts.items() for row in rows],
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
            "columns": stack.columns,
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
        "numbering": pictures.numbering,
        "stacks": stacks,
    }


def _case(page: Page, case: CaseSummary, rank: int, paired: Sequence[bool]) -> dict[str, Any]:
    def flags(own: Iterable[Flag]) -> list[dict[str, str]]:
        return [_flag(flag) for flag in dict.fromkeys(own)]

    volumes = zip(page.classes.values(), case.volumes_ml, strict=True)
    sides = list(zip(case.fat_by_side, paired, strict=False)) if any(paired) else []
    mean_dice, mean_confidence = _numbers([case.mean_dice, case.mean_confidence])
    return {
        "name": case.name,
        "rank": rank,
        "source": case.source,
        "hasPictures": case.name in page.pictures,
        "isAsked": case.name in page.asked,
        "flags": flags(case.flags),
        "remarks": flags(case.remarks),
        "leakageFlags": flags(case.leakage_flags),
        "atEdge": case.at_edge,
        "drawn": [
            {"name": name, "axis": PLANES.index(plane), "slices": slices}
            for name, planes in case.drawn.items()
            for plane, slices in planes.items()
        ],
        "meanDice": mean_dice,
        "meanConfidence": mean_confidence,
        "volume": _numbers(math.nan if name in case.unknown else ml for name, ml in volumes),
        "fat": _numbers(case.fat_fraction),
        "fatLeft": _numbers(fat.left if is_paired else math.nan for fat, is_paired in sides),
        "fatRight": _numbers(fat.right if is_paired else math.nan for fat, is_paired in sides),
        "dice": _numbers(case.dice),
        "confidence": _numbers(case.confidence),
        "volumePair": [_numbers(case.labelled_ml), _numbers(case.reference_ml)],
        "fatPair": [_numbers(case.labelled_fat_fraction), _numbers(case.reference_fat_fraction)],
        "digests": [case.digests.get(name, ()) for name in ("", *page.classes.values())],
    }


def _is_paired(cases: Sequence[CaseSummary], index: int) -> bool:
    """Whether a class has a left and a right structure in at least half of its cases."""
    pairs = [c.fat_by_side[index].is_pair for c in cases if c.fat_by_side and c.volumes_ml[index]]
    return 2 * sum(pairs) >= len(pairs) > 0


def _covariate(heading: str, cells: Sequence[str]) -> dict[str, Any]:
    read = Covariate.of(heading, cells)
    return {
        "heading": heading,
        "cells": read.cells,
        "numbers": read.numbers,
        "isQuantity": read.is_quantity,
    }


def _sample(sample: Sample) -> dict[str, Any]:
    draws = [
        {
            "case": draw.name,
            "status": draw.status,
            "digests": list(draw.digests.items()),
            "verdicts": list(draw.verdicts.items()),
        }
        for draw in sample.cases
    ]
    return {"draws": draws, "population": sample.population, "unpredicted": sample.unpredicted}


def _row(case: str, row: Verdict) -> dict[str, Any]:
    cells = {"case": case, "name": row.name, "verdict": row.verdict, "note": row.note}
    return cells | {"mask": row.mask_digest if row.verdict else "", "isByDate": row.is_by_date}


def _flag(flag: Flag) -> dict[str, str]:
    """A flag with the catalogue's meaning and advice, which a stored message may lack."""
    kind = kind_of(flag.code)
    cause = flag.message.removesuffix(kind.advice).strip()
    return asdict(flag) | {"message": f"{cause} {kind.advice}".strip(), "meaning": kind.meaning}


def _agreement(cases: Sequence[CaseSummary], name: str, index: int) -> dict[str, Any]:
    """One class's agreement, over the cases in which it has a fair Dice."""
    cases = [case for case in cases if case.dice and not about(name, case.leakage_flags)]
    cases = [case for case in cases if not math.isnan(case.dice[index])]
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
