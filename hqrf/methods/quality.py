"""Flags for scans that deserve a look, raised without reference labels. Nothing is corrected."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hqrf.core import records
from hqrf.core.channels import fat_water
from hqrf.core.flags import Flag
from hqrf.core.records import Record
from hqrf.methods.profile import N_BALANCES, ScanProfile

# A few scans say little about a spread, so each SD is pooled with a typical one, which counts as
# this many scans. The limits are wide because a scan is compared on dozens of figures.
_PRIOR_SCANS = 3
_REACH_SD = 3.5
_TYPICAL_LOG_VOLUME_SD = 0.2
_TYPICAL_INTENSITY_SD = 0.08
_TYPICAL_CONFIDENCE_SD = 0.04
_TYPICAL_BALANCE_SD = (0.4, 0.25, 0.3)  # obesity moves the body's balance the most

_SPACING_FACTOR = 1.6
_USUAL_PRESENCE = 0.9
_WHOLE_CUT, _DEEP_CUT = 0.1, 0.75  # a ball that lacks a fifth of its height has 0.83
_SWAP_LOG_ODDS = 3
_SEAM_CORRELATION = -0.6  # on phantoms, normal scans stay over −0.3 and swaps under −0.7
_LEAST_SUPPORT = 0.69  # lower misses structures of Dice 0.7; higher flags those of 0.85
_UNBOUNDED = 1e30


@dataclass(frozen=True)
class Span:
    """The inclusive limits of a normal value."""

    low: float = -_UNBOUNDED
    high: float = _UNBOUNDED

    def excludes(self, value: float | None) -> bool:
        """Whether the value is known and lies outside."""
        return value is not None and (value < self.low or value > self.high)


@dataclass(frozen=True)
class Scores:
    """How sure a model is of each foreground class, by its number from 0.

    `agreement` is the Dice with the atlases' prior, and is empty without one. With a `side`, both
    are those of one limb, and of the classes that it has.
    """

    confidence: Mapping[int, float]
    agreement: Mapping[int, float]
    side: str = ""


@dataclass(frozen=True)
class TrainingRanges:
    """The usual range of each figure of a `ScanProfile`, and for each class's confidence.

    `support` limits a class's confidence times its agreement with the prior.
    """

    spacing_mm: tuple[Span, ...]
    presence: tuple[Span, ...]
    volumes_ml: tuple[Span, ...]
    cuts: tuple[Span, ...]
    intensities: tuple[Span, ...]
    balances: tuple[Span, ...]
    seam: tuple[Span, ...]
    confidence: tuple[Span, ...]
    support: tuple[Span, ...] = (Span(),)
    body_in_any_channel: bool = False
    """True for a model whose `intensities` count a voxel as body if any one channel is bright."""

    @classmethod
    def from_profiles(
        cls, profiles: Sequence[ScanProfile], confidences: Sequence[Sequence[float]] | None
    ) -> "TrainingRanges":
        """Learn from the training scans, and their out-of-bag confidence per foreground class."""
        volumes = _columns(profile.volumes_ml for profile in profiles)
        balances = _columns(profile.balances for profile in profiles)
        median_seam = float(np.median([profile.seam for profile in profiles]))
        return cls(
            spacing_mm=tuple(
                Span(min(steps) / _SPACING_FACTOR, max(steps) * _SPACING_FACTOR)
                for steps in _columns(profile.spacing_mm for profile in profiles)
            ),
            presence=tuple(map(_presence_span, volumes)),
            volumes_ml=tuple(map(_volume_span, volumes)),
            cuts=tuple(map(_cut_span, _columns(profile.cuts for profile in profiles))),
            intensities=tuple(
                _usual(values, _TYPICAL_INTENSITY_SD)
                for values in _columns(profile.intensities for profile in profiles)
            ),
            balances=tuple(map(_usual, balances, _TYPICAL_BALANCE_SD)),
            seam=(Span(min(_SEAM_CORRELATION, median_seam - 0.3)),),
            confidence=(
                tuple(map(_confidence_span, _columns(confidences)))
                if confidences
                else (Span(),) * len(volumes)
            ),
            support=(Span(_LEAST_SUPPORT),),
        )

    def to_record(self) -> Record:
        """The ranges as lists of floats, whose lengths do not depend on the number of scans."""
        ranges = {name: spans for name, spans in vars(self).items() if isinstance(spans, tuple)}
        return {
            name: [float(limit) for span in spans for limit in (span.low, span.high)]
            for name, spans in ranges.items()
        } | {"body_in_any_channel": self.body_in_any_channel}

    @classmethod
    def from_record(cls, record: Record, n_channels: int, n_classes: int) -> "TrainingRanges":
        """The checked inverse of `to_record`; `n_classes` counts the background."""

        def spans(key: str, count: int) -> tuple[Span, ...]:
            limits = records.values(record, key, float)
            records.require(len(limits) == 2 * count, f"{count} ranges in '{key}'")
            found = tuple(map(Span, limits[::2], limits[1::2]))
            ordered = all(-_UNBOUNDED <= span.low <= span.high <= _UNBOUNDED for span in found)
            records.require(ordered, f"finite, ordered limits in '{key}'")
            return found

        return cls(
            spacing_mm=spans("spacing_mm", 3),
            presence=spans("presence", n_classes - 1),
            volumes_ml=spans("volumes_ml", n_classes - 1),
            cuts=spans("cuts", n_classes - 1),
            intensities=spans("intensities", n_channels * (n_classes + 1)),
            balances=spans("balances", N_BALANCES),
            seam=spans("seam", 1),
            confidence=spans("confidence", n_classes - 1),
            support=spans("support", 1),
            body_in_any_channel=records.value(record, "body_in_any_channel", bool),
        )


def flag_case(
    profile: ScanProfile,
    confidence: Sequence[float],
    ranges: TrainingRanges,
    class_names: Sequence[str],
    agreement: Sequence[float] = (),
    limbs: Sequence[Scores] = (),
) -> tuple[Flag, ...]:
    """The flags of one scan, causes before effects.

    `class_names` starts with the background, which `confidence` and `agreement` leave out. If
    there are `limbs`, each is judged by its own scores.
    """
    class_names = class_names[1:]
    parts = limbs or [Scores(dict(enumerate(confidence)), dict(enumerate(agreement)))]
    return (
        *_swap_flags(profile, ranges),
        *_spacing_flags(profile, ranges),
        *_intensity_flags(profile, ranges, class_names),
        *_structure_flags(profile, ranges, class_names),
        *(flag for part in parts for flag in _score_flags(profile, part, ranges, class_names)),
    )


def unchecked(
    ranges: TrainingRanges, channels: Sequence[str], class_names: Sequence[str]
) -> dict[str, list[str]]:
    """The classes for which the training scans set no limit, by the code of the flag."""
    swap = ranges.balances[0] if fat_water(channels) else Span(0, 0)
    limits = {
        "cut_off": ranges.cuts,
        "unusual_volume": ranges.volumes_ml,
        "low_confidence": ranges.confidence,
        "fat_water_swap": (swap,) * len(ranges.cuts),
    }
    found = {
        code: [name for name, span in zip(class_names[1:], spans, strict=True) if span == Span()]
        for code, spans in limits.items()
    }
    return {code: names for code, names in found.items() if names}


def _columns(rows: Iterable[Sequence[float | None]]) -> list[list[float]]:
    """The known values of each figure."""
    return [
        [float(value) for value in column if value is not None and math.isfinite(value)]
        for column in zip(*rows, strict=True)
    ]


def _usual(values: Sequence[float], typical_sd: float) -> Span:
    """A prediction interval for one more scan."""
    if not values:
        return Span()
    count, mean = len(values), float(np.mean(values))
    squares = _PRIOR_SCANS * typical_sd**2 + count * float(np.var(values))
    variance = max(squares / (_PRIOR_SCANS + count - 1), typical_sd**2 / 4)
    reach = _REACH_SD * math.sqrt(variance * (1 + 1 / count))
    return Span(mean - reach, mean + reach)


def _presence_span(volumes_ml: Sequence[float]) -> Span:
    """A range that excludes 0, for absent, if nearly every training scan has the class."""
    expected = not volumes_ml or np.mean(np.greater(volumes_ml, 0)) >= _USUAL_PRESENCE
    return Span(float(expected), 1.0)


def _volume_span(volumes_ml: Sequence[float]) -> Span:
    logs = [math.log(volume) for volume in volumes_ml if volume > 0]
    if not logs:
        return Span()
    usual = _usual(logs, _TYPICAL_LOG_VOLUME_SD)
    return Span(math.exp(usual.low), min(math.exp(usual.high), _UNBOUNDED))


def _cut_span(cuts: Sequence[float]) -> Span:
    """A limit on how far the scan's edge may cut a class, if no training scan cuts it off."""
    return Span(high=_DEEP_CUT) if cuts and max(cuts) < _WHOLE_CUT else Span()


def _confidence_span(confidences: Sequence[float]) -> Span:
    return Span(_usual(confidences, _TYPICAL_CONFIDENCE_SD).low)


def _swap_flags(profile: ScanProfile, ranges: TrainingRanges) -> Iterator[Flag]:
    if ranges.seam[0].excludes(profile.seam):
        yield Flag.of("partial_fat_water_swap")
    elif _log_odds_of_swap(profile, ranges) > _SWAP_LOG_ODDS:
        yield Flag.of("fat_water_swap")


def _log_odds_of_swap(profile: ScanProfile, ranges: TrainingRanges) -> float:
    """The log-odds that fat and water are swapped, which negates each (Gaussian) balance."""
    log_odds = 0.0
    for balance, span, typical_sd in zip(
        profile.balances, ranges.balances, _TYPICAL_BALANCE_SD, strict=True
    ):
        mean = (span.low + span.high) / 2
        sd = max((span.high - span.low) / (2 * _REACH_SD), typical_sd)
        log_odds -= 2 * (balance or 0) * mean / sd**2
    return log_odds


def _spacing_flags(profile: ScanProfile, ranges: TrainingRanges) -> Iterator[Flag]:
    if any(map(Span.excludes, ranges.spacing_mm, profile.spacing_mm)):
        size = " × ".join(f"{step:.3g}" for step in profile.spacing_mm)
        yield Flag.of("unusual_voxel_size", f"Voxels of {size} mm are unlike the training scans'.")


def _intensity_flags(
    profile: ScanProfile, ranges: TrainingRanges, class_names: Sequence[str]
) -> Iterator[Flag]:
    places = ["", "", *class_names]
    outside = np.reshape(
        list(map(Span.excludes, ranges.intensities, profile.intensities)), (-1, len(places))
    )
    for channel, row in zip(profile.channel_names, outside, strict=True):
        for name in dict.fromkeys(places[index] for index in np.flatnonzero(row)):
            message = f"Channel {channel} is unlike the training scans' in {name or 'the body'}."
            yield Flag.of("unusual_intensity", message, name)


def _structure_flags(
    profile: ScanProfile, ranges: TrainingRanges, class_names: Sequence[str]
) -> Iterator[Flag]:
    for index, (name, volume) in enumerate(zip(class_names, profile.volumes_ml, strict=True)):
        if volume == 0:
            if ranges.presence[index].excludes(0):
                yield Flag.of("missing_structure", f"No {name} was found.", name)
            continue
        if (usual := ranges.volumes_ml[index]).excludes(volume):
            yield Flag.of(
                "unusual_volume",
                f"The volume of {name} is {volume:.4g} ml; "
                f"the training scans suggest {usual.low:.4g} to {usual.high:.4g} ml.",
                name,
            )
        if ranges.cuts[index].excludes(profile.cuts[index]):
            yield Flag.of(
                "cut_off", f"The edge of the scan cuts {name}, as in no training scan.", name
            )


def _score_flags(
    profile: ScanProfile, scores: Scores, ranges: TrainingRanges, class_names: Sequence[str]
) -> Iterator[Flag]:
    """Flag low confidence, and a low product of confidence and agreement with the prior.

    The trees and the atlases make different errors, so a mask that scores low with both is probably
    wrong.
    """
    for index, confidence in scores.confidence.items():
        name, agreed = class_names[index], scores.agreement.get(index)
        what = f"{name} in the {scores.side} limb" if scores.side else name
        is_found = bool(profile.volumes_ml[index])
        if is_found and (usual := ranges.confidence[index]).excludes(confidence):
            cause = (
                f"The confidence in {what} is {confidence:.2f}; "
                f"the training scans suggest at least {usual.low:.2f}."
            )
            yield Flag.of("low_confidence", cause, name, scores.side)
        if agreed is None or (agreed == 1 and not is_found):  # no prior, or neither found the class
            continue
        if ranges.support[0].excludes(confidence * agreed):
            cause = (
                f"The outline of {what} is not where the training scans suggest "
                f"(Dice {agreed:.2f}, confidence {confidence:.2f})."
            )
            yield Flag.of("low_agreement", cause, name, scores.side)
