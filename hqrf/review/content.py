"""What the page shows, and its form as JSON for the page's script."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import msgspec

from hqrf.core.flags import Flag, about, kind_of
from hqrf.imaging.overlap import known_mean
from hqrf.measuring.agreement import Agreement
from hqrf.review.covariates import Covariate
from hqrf.review.ranking import CaseSummary
from hqrf.review.samples import Sample
from hqrf.study.label_tables import class_colours


@dataclass(frozen=True)
class Cohort:
    """Everything that the page shows of the cases, except for their pictures.

    `order` says in words how the `cases` are sorted. `samples` end with the present model's.
    """

    classes: Mapping[int, str]
    cases: Sequence[CaseSummary]
    order: str
    samples: Sequence[Sample] = ()
    covariates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)


def cohort_data(cohort: Cohort) -> dict[str, Any]:
    """The page's data, as ``types.d.ts`` describes it.

    Class and case names are never used as keys, since some names are special in JavaScript.
    """
    cases, names = cohort.cases, list(cohort.classes.values())
    paired = [_is_paired(cases, index) for index in range(len(names))]
    checks_off: dict[str, dict[str, None]] = {}
    for code, unchecked in (pair for case in cases for pair in case.checks_off.items()):
        checks_off.setdefault(code, {}).update(dict.fromkeys(unchecked))
    return {
        "order": cohort.order,
        "classes": [
            own | _agreement(cases, own["name"], index)
            for index, own in enumerate(class_data(cohort.classes))
        ],
        "cases": [
            case_data(case, names, paired) | {"rank": rank} for rank, case in enumerate(cases, 1)
        ],
        "covariates": [
            _covariate(heading, [cells.get(case.name, "") for case in cases])
            for heading, cells in cohort.covariates.items()
        ],
        "samples": list(map(sample_data, cohort.samples)),
        "checksOff": [f"{code}: {', '.join(own)}" for code, own in checks_off.items()],
    }


def class_data(classes: Mapping[int, str]) -> list[dict[str, Any]]:
    pairs = zip(classes.items(), class_colours(len(classes)), strict=True)
    return [{"name": name, "value": value, "colour": colour} for (value, name), colour in pairs]


def case_data(
    case: CaseSummary, names: Sequence[str], paired: Sequence[bool] | None = None
) -> dict[str, Any]:
    """One case's data for the page. `paired` says which classes have a left and a right part."""

    def flags(own: Iterable[Flag]) -> list[dict[str, str]]:
        return [_flag(flag) for flag in dict.fromkeys(own)]

    volumes = zip(names, case.volumes_ml, strict=False)
    paired = [fat.is_pair for fat in case.fat_by_side] if paired is None else paired
    sides = list(zip(case.fat_by_side, paired, strict=False)) if any(paired) else []
    mean_dice, mean_confidence = _numbers([case.mean_dice, case.mean_confidence])
    return {
        "name": case.name,
        "source": case.source,
        "digest": case.digest,
        "failure": case.failure,
        "standing": msgspec.to_builtins(case.standing),
        "flags": flags(case.flags),
        "remarks": flags(case.remarks),
        "leakageFlags": flags(case.leakage_flags),
        "atEdge": case.at_edge,
        "meanDice": mean_dice,
        "meanConfidence": mean_confidence,
        "volume": _numbers(math.nan if name in case.unknown else ml for name, ml in volumes),
        "error": _numbers(case.volume_errors),
        "fat": _numbers(case.fat_fraction),
        "fatLeft": _numbers(fat.left if is_paired else math.nan for fat, is_paired in sides),
        "fatRight": _numbers(fat.right if is_paired else math.nan for fat, is_paired in sides),
        "dice": _numbers(case.dice),
        "confidence": _numbers(case.confidence),
        "volumePair": [_numbers(case.labelled_ml), _numbers(case.reference_ml)],
        "fatPair": [_numbers(case.labelled_fat_fraction), _numbers(case.reference_fat_fraction)],
    }


def sample_data(sample: Sample) -> dict[str, Any]:
    waiting = (
        one.name for one in sample.cases if one.status == "as drawn" and one.is_error is None
    )
    names = [one.name for one in sample.cases]
    return {"cases": names, "words": sample.in_words(), "next": next(waiting, "")}


def _is_paired(cases: Sequence[CaseSummary], index: int) -> bool:
    """Whether a class has a left and a right structure in at least half of its cases."""
    pairs = [c.fat_by_side[index].is_pair for c in cases if c.fat_by_side and c.volumes_ml[index]]
    return 2 * sum(pairs) >= len(pairs) > 0


def _covariate(heading: str, cells: Sequence[str]) -> dict[str, Any]:
    return {"heading": heading, **msgspec.to_builtins(Covariate.of(heading, cells))}


def _flag(flag: Flag) -> dict[str, str]:
    """A flag with the catalogue's meaning and advice, which a stored message may lack."""
    kind = kind_of(flag.code)
    cause = flag.message.removesuffix(kind.advice).strip()
    return asdict(flag) | {"message": f"{cause} {kind.advice}".strip(), "meaning": kind.meaning}


def _agreement(cases: Sequence[CaseSummary], name: str, index: int) -> dict[str, Any]:
    """One class's agreement, over the cases whose Dice does not overrate the model."""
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
