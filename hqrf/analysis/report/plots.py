"""Small SVG plots in which each point names its case."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from matplotlib.ticker import MaxNLocator

from hqrf.core.arrays import Array

_WIDTH, _LEFT, _RIGHT, _TOP, _FOOT = 300, 54, 284, 8, 36
_AGREEMENT_SD = 1.96


@dataclass(frozen=True)
class _Axis:
    """A linear scale from round values to pixels."""

    ticks: Sequence[float]
    start: float
    end: float

    @classmethod
    def around(cls, values: Array, start: float, end: float) -> "_Axis":
        low, high = float(values.min()), float(values.max())
        margin = 0.05 * ((high - low) or abs(high) or 1)
        return cls(MaxNLocator(4).tick_values(low - margin, high + margin), start, end)

    def __call__(self, value: float) -> str:
        share = (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0])
        return f"{self.start + share * (self.end - self.start):.1f}"


def dice_plot(cases: Sequence[str], dice: Array) -> str:
    """One dot per case on a scale from 0 to 1."""
    bottom = 44
    x = _Axis([0, 0.25, 0.5, 0.75, 1], _LEFT, _RIGHT)
    heights = _TOP + 6 + (bottom - _TOP - 12) * ((0.5 + 0.618 * np.arange(len(cases))) % 1)
    dots = [
        _dot(x(value), f"{height:.1f}", f"{case}: {value:.3f}")
        for case, value, height in zip(cases, dice, heights, strict=True)
    ]
    return _figure("Dice per case", bottom, x, "Dice", dots)


def limits_of_agreement(differences: Array) -> tuple[float, ...]:
    """The bias and, from two cases on, the lower and upper 95% limits."""
    bias = float(differences.mean())
    if len(differences) < 2:
        return (bias,)
    reach = _AGREEMENT_SD * float(differences.std(ddof=1))
    return bias, bias - reach, bias + reach


def bland_altman_plot(cases: Sequence[str], predicted_ml: Array, reference_ml: Array) -> str:
    """The difference of the volumes against their mean, with the bias and its limits."""
    bottom = 160
    means, differences = (predicted_ml + reference_ml) / 2, predicted_ml - reference_ml
    levels = limits_of_agreement(differences)
    x = _Axis.around(means, _LEFT, _RIGHT)
    y = _Axis.around(np.array([0, *levels, *differences]), bottom, _TOP)
    marks = [
        *(_level(y(tick), "grid") for tick in y.ticks),
        *(f'<text class="y" x="{_LEFT - 5}" y="{y(t)}">{t:g}</text>' for t in y.ticks),
        f'<text transform="translate(10 {bottom / 2}) rotate(-90)">mask − reference (ml)</text>',
        _level(y(levels[0]), "bias"),
        *(_level(y(limit), "limit") for limit in levels[1:]),
        *(
            _dot(x(mean), y(difference), f"{case}: {difference:+.3g} ml")
            for case, mean, difference in zip(cases, means, differences, strict=True)
        ),
    ]
    return _figure("Bland–Altman plot of volumes", bottom, x, "mean of the two (ml)", marks)


def _figure(title: str, bottom: int, x: _Axis, x_label: str, marks: list[str]) -> str:
    ticks = "".join(
        f'<path class="grid" d="M{x(tick)} {_TOP}V{bottom}"/>'
        f'<text x="{x(tick)}" y="{bottom + 14}">{tick:g}</text>'
        for tick in x.ticks
    )
    return (
        f'<svg role="img" aria-label="{title}" viewBox="0 0 {_WIDTH} {bottom + _FOOT}">{ticks}'
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="{bottom + 29}">{x_label}</text>{"".join(marks)}</svg>'
    )


def _level(y: str, kind: str) -> str:
    return f'<path class="{kind}" d="M{_LEFT} {y}H{_RIGHT}"/>'


def _dot(x: str, y: str, hint: str) -> str:
    return f'<circle cx="{x}" cy="{y}" r="3"><title>{escape(hint)}</title></circle>'
