"""Put the report together. Every text that came from a user passes through `escape`."""

import math
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from hqrf.analysis.report import plots
from hqrf.analysis.report.assets import SCRIPT, STYLE
from hqrf.analysis.report.overlays import Colour, Picture
from hqrf.analysis.report.ranking import CaseSummary
from hqrf.core.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


@dataclass(frozen=True)
class Page:
    """`cases` are in the order that `order` puts in words; `views` and `failures` go by case."""

    title: str
    class_names: Sequence[str]
    colours: Sequence[Colour]
    cases: Sequence[CaseSummary]
    order: str
    views: Mapping[str, Sequence[Picture]]
    failures: Mapping[str, str]


def render(page: Page) -> str:
    """The whole HTML document."""
    body = "\n".join(
        [
            _heading(page),
            _failures(page),
            _checks_off(page),
            _table(page),
            _classes(page),
            _gallery(page),
        ]
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(page.title)} · hqrf report</title>
<style>{STYLE}</style>
</head>
<body>
{body}
<script>{SCRIPT}</script>
</body>
</html>
"""


def _heading(page: Page) -> str:
    counts = {
        "with labels": sum(bool(case.dice) for case in page.cases),
        "flagged": sum(bool(case.flags) for case in page.cases),
        "failed": len(page.failures),
    }
    total = len({case.name for case in page.cases} | page.failures.keys())
    facts = [f"{total:,} {'case' if total == 1 else 'cases'}"]
    facts += [f"{count:,} {kind}" for kind, count in counts.items() if count]
    return (
        f"<h1>{escape(page.title)}</h1><p>{' · '.join(facts)}</p>"
        f'<p class="note">hqrf {__version__}. For research; not a medical device.</p>'
    )


def _failures(page: Page) -> str:
    if not page.failures:
        return ""
    items = "".join(
        f"<li><b>{escape(case)}</b>: {escape(cause)}</li>" for case, cause in page.failures.items()
    )
    return f'<h2>Failed</h2><ul class="failures scroll">{items}</ul>'


def _checks_off(page: Page) -> str:
    off: dict[str, dict[str, None]] = {}
    for case in page.cases:
        for code, names in case.checks_off.items():
            off.setdefault(code, {}).update(dict.fromkeys(names))
    items = "".join(f"<li><b>{escape(c)}</b>: {escape(', '.join(n))}</li>" for c, n in off.items())
    note = '<p class="note">The training scans set no limit for these flags and classes.</p>'
    return f"<h2>Checks that are off</h2>{note}<ul>{items}</ul>" if off else ""


def _table(page: Page) -> str:
    scores = {
        "Dice": [case.mean_dice for case in page.cases],
        "Confidence": [case.mean_confidence for case in page.cases],
    }
    scores = {title: column for title, column in scores.items() if not np.isnan(column).all()}
    headers = [
        '<th aria-sort="ascending"><button>Rank</button></th>',
        *(f'<th class="text"><button>{title}</button></th>' for title in ("Case", "Flags")),
        *(f"<th><button>{title}</button></th>" for title in scores),
        *(f"<th><button>{_breakable(name)} (ml)</button></th>" for name in page.class_names),
        *(f'<th class="text"><button>{title}</button></th>' for title in ("At the edge", "Source")),
    ]
    rows = []
    for index, case in enumerate(page.cases):
        name = escape(case.name)
        if case.name in page.views:
            name = f'<a href="#rank-{index + 1}">{name}</a>'
        hint = escape("\n".join(flag.message for flag in case.flags))
        codes = escape(", ".join(dict.fromkeys(flag.code for flag in case.flags)))
        figures = [_score(column[index]) for column in scores.values()]
        figures += map(_volume, case.volumes_ml)
        rows.append(
            f'<tr><td>{index + 1}</td><td class="text">{name}</td>'
            f'<td class="text flags" title="{hint}">{codes}</td>'
            f"{''.join(f'<td>{figure}</td>' for figure in figures)}"
            f'<td class="text">{escape(", ".join(case.at_edge))}</td>'
            f'<td class="text">{case.source}</td></tr>\n'
        )
    return (
        f'<h2>Cases</h2><p class="note">Ranked with {page.order}. Click a heading to sort.</p>'
        '<input id="search" type="search" placeholder="Find a case or a flag" aria-label="Find">'
        f'<div class="scroll"><table id="cases"><thead><tr>{"".join(headers)}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )


def _classes(page: Page) -> str:
    if not any(case.dice for case in page.cases):
        return ""
    panels = "".join(_class_panel(page, index) for index in range(len(page.class_names)))
    return (
        '<h2>Agreement with the labels</h2><p class="note">A dot is a case; point at it for its '
        "name. Lines show the bias of the volumes and its 95% limits of agreement.</p>"
        f'<div class="classes">{panels}</div>'
    )


def _class_panel(page: Page, index: int) -> str:
    title = f"<h3>{_class_name(page, index)}</h3>"
    cases = [case for case in page.cases if case.dice and not math.isnan(case.dice[index])]
    if not cases:
        return f'<section>{title}<p class="note">In no mask and no labels.</p></section>'
    names = [case.name for case in cases]
    dice, predicted_ml, reference_ml = np.transpose(
        [(case.dice[index], case.labelled_ml[index], case.reference_ml[index]) for case in cases]
    )
    bias, *limits = (f"{ml:+.2f}" for ml in plots.limits_of_agreement(predicted_ml - reference_ml))
    agreement = f"Bias {bias} ml" + (f" ({' to '.join(limits)})" if limits else "")
    return (
        f"<section>{title}<p>Dice {dice.mean():.3f}<br>{agreement}</p>"
        f'<div style="color: rgb{page.colours[index]}">{plots.dice_plot(names, dice)}'
        f"{plots.bland_altman_plot(names, predicted_ml, reference_ml)}</div></section>"
    )


def _gallery(page: Page) -> str:
    if not page.views:
        return ""
    notes = ["Masks are filled, and reference labels outlined."] * any(c.dice for c in page.cases)
    if len(page.views) < len(page.cases):
        notes.append(f"The worst {len(page.views):,} cases are shown; --pictures sets how many.")
    legend = "".join(f"<span>{_class_name(page, i)}</span>" for i in range(len(page.class_names)))
    cards = "\n".join(
        _card(rank, case, page.views[case.name])
        for rank, case in enumerate(page.cases, start=1)
        if case.name in page.views
    )
    return (
        f'<h2>Overlays</h2><p class="note">{" ".join(notes)}</p><div><div class="legend">{legend}'
        '<label><input id="masks" type="checkbox" autocomplete="off" checked> show masks</label>'
        f"</div>{cards}</div>"
    )


def _card(rank: int, case: CaseSummary, views: Sequence[Picture]) -> str:
    scores = {"Dice": _score(case.mean_dice), "confidence": _score(case.mean_confidence)}
    known = " · ".join(f"{title} {score}" for title, score in scores.items() if score)
    flags = "".join(f"<li>{escape(flag.message)}</li>" for flag in case.flags)
    return (
        f'<article id="rank-{rank}"><h3>{rank}. {escape(case.name)}'
        f'<span class="note">{known}</span></h3>'
        f'<div class="views">{"".join(map(_figure, views))}</div>'
        f'<ul class="flags">{flags}</ul></article>'
    )


def _figure(view: Picture) -> str:
    size = f'width="{view.width}" height="{view.height}" loading="lazy"'
    scan, overlay = (b64encode(picture).decode() for picture in (view.scan_jpeg, view.overlay_png))
    letters = "".join(
        f'<b class="{side}">{letter}</b>'
        for side, letter in zip(("left", "right", "top", "bottom"), view.letters, strict=True)
    )
    return (
        f'<figure><img alt="{view.plane} slice" {size} src="data:image/jpeg;base64,{scan}">'
        f'<img alt="" class="overlay" {size} src="data:image/png;base64,{overlay}">'
        f"{letters}</figure>"
    )


def _class_name(page: Page, index: int) -> str:
    swatch = f'<i class="swatch" style="background: rgb{page.colours[index]}"></i>'
    return swatch + escape(page.class_names[index])


def _breakable(name: str) -> str:
    return escape(name).replace("_", "_<wbr>")


def _score(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.3f}"


def _volume(ml: float) -> str:
    return f"{ml:.3f}" if 0 < ml < 10 else f"{ml:.1f}"
