"""Put the report together. A user's text passes through `escape`, or travels as JSON."""

import hashlib
import json
from base64 import b64encode
from collections.abc import Iterator, Mapping
from html import escape
from string import Template

import msgspec

from hqrf.core.version import __version__
from hqrf.io.assets import read_asset, read_assets
from hqrf.io.tables import csv_text
from hqrf.review.content import Cohort, cohort_data
from hqrf.review.slices import Pictures

_PACKAGE = "hqrf.review"


def document(title: str, head: str) -> str:
    """The HTML that the report and the workbench share. `head` has their styles and policy."""
    template = Template(read_asset(_PACKAGE, "page.html"))
    return template.substitute(title=escape(title), head=head, version=__version__)


def render(cohort: Cohort, pictures: Mapping[str, Pictures]) -> Iterator[str]:
    """The report, in parts. The `pictures` come last, so that the rest works while they load."""
    style, content = read_asset(_PACKAGE, "page.css"), cohort_data(cohort)
    for case in content["cases"]:
        case["hasPictures"] = case["name"] in pictures
    rows = [(case.name, "", "", "", case.digest) for case in cohort.cases if case.digest]
    sheet = csv_text(("case", "name", "verdict", "note", "mask"), sorted(rows))
    data = _json("data", content | {"sheet": sheet})
    # Only scripts with the nonce run. It is the hash of the data, so the data cannot contain it.
    nonce = _hash(ascii(data))
    policy = (
        "default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src 'sha256-{_hash(style)}'; script-src 'nonce-{nonce}'"
    )
    head = f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<style>{style}</style>'
    yield document("Masks · hqrf report", head)
    yield data
    yield f'<script type="importmap" nonce="{nonce}">{_import_map()}</script>\n'
    yield f'<script type="module" nonce="{nonce}" async>import "hqrf/report.js";</script>\n'
    for rank, case in enumerate(cohort.cases, start=1):
        if case.name in pictures:
            yield _json(f"pictures-{rank}", msgspec.to_builtins(pictures[case.name]))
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
