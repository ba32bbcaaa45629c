"""Put the report together. A user's text passes through `escape`, or travels as JSON."""

import hashlib
import json
from base64 import b64encode
from collections.abc import Iterator
from html import escape
from string import Template

from hqrf.core.version import __version__
from hqrf.io.assets import read_asset, read_assets
from hqrf.review.content import Page, page_data, picture_data

_PACKAGE = "hqrf.review"


def render(page: Page) -> Iterator[str]:
    """The HTML document, in parts. The pictures come last, so the rest works while they load."""
    style, data = read_asset(_PACKAGE, "page.css"), _json("data", page_data(page))
    # Only scripts with the nonce run. No text in the page can hold it, as it is that text's hash.
    nonce = _hash(ascii((data, page.title, page.failures)))
    yield Template(read_asset(_PACKAGE, "page.html")).substitute(
        policy=f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src 'sha256-{_hash(style)}'; script-src 'nonce-{nonce}'",
        title=escape(page.title),
        style=style,
        facts=_counts(page),
        version=__version__,
        failures=_failures(page),
        checks_off=_checks_off(page),
        order=page.order,
    )
    yield data
    yield f'<script type="importmap" nonce="{nonce}">{_import_map()}</script>\n'
    yield f'<script type="module" nonce="{nonce}" async>import "hqrf/main.js";</script>\n'
    for rank, case in enumerate(page.cases, start=1):
        if case.name in page.pictures:
            yield _json(f"pictures-{rank}", picture_data(page.pictures[case.name]))
    yield "</body>\n</html>\n"


def _import_map() -> str:
    """The modules as data URLs, so that the page is one file. Those allow no relative imports."""
    urls = {
        f"hqrf/{name}": "data:text/javascript;base64,"
        + b64encode(text.replace(' from "./', ' from "hqrf/').encode()).decode()
        for name, text in read_assets(_PACKAGE, ".js").items()
    }
    return json.dumps({"imports": urls})


def _hash(text: str) -> str:
    return b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _json(name: str, content: object) -> str:
    text = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f'<script type="application/json" id="{name}">{text}</script>\n'


def _counts(page: Page) -> str:
    counts = {
        "with labels": sum(bool(case.dice) for case in page.cases),
        "flagged": sum(bool(case.flags) for case in page.cases),
        '<a href="#failed" class="failures">failed</a>': len(page.failures),
        "with pictures": len(page.pictures),
    }
    total = len({case.name for case in page.cases} | page.failures.keys())
    facts = [f"{total:,} {'case' if total == 1 else 'cases'}"]
    return " · ".join(facts + [f"{count:,} {kind}" for kind, count in counts.items() if count])


def _failures(page: Page) -> str:
    if not page.failures:
        return ""
    items = "".join(
        f"<li><b>{escape(case)}</b>: {escape(cause)}</li>" for case, cause in page.failures.items()
    )
    return f'<h2 id="failed">Failed</h2><ul class="failures">{items}</ul>'


def _checks_off(page: Page) -> str:
    off: dict[str, dict[str, None]] = {}
    for case in page.cases:
        for code, names in case.checks_off.items():
            off.setdefault(code, {}).update(dict.fromkeys(names))
    items = "".join(f"<li><b>{escape(c)}</b>: {escape(', '.join(n))}</li>" for c, n in off.items())
    note = '<p class="note">The training scans set no limit for these flags and classes.</p>'
    return f"<h2>Checks that are off</h2>{note}<ul>{items}</ul>" if off else ""
