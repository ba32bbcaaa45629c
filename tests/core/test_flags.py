import ast
import re
from pathlib import Path

import hqrf
from hqrf.core.flags import CATALOGUE, Flag, barring, kind_of

PACKAGE = Path(hqrf.__file__).parent
MANUAL = Path(__file__).parents[2] / "docs" / "flags.md"


def modules():
    paths = (path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "core" / "flags.py")
    return {path: list(ast.walk(ast.parse(path.read_text("utf-8")))) for path in paths}


def test_the_manual_lists_the_catalogue():
    meanings, bars = MANUAL.read_text("utf-8").split("## What a flag bars")
    listed = re.findall(r"^\| `(\w+)` \| (.*) \|$", meanings, re.MULTILINE)
    assert listed == [(code, kind.meaning) for code, kind in CATALOGUE.items()]
    rows = re.findall(r"^\| (.*) \| (`.*) \|$", bars, re.MULTILINE)
    barred = {code: use for use, cell in rows for code in re.findall(r"\w+", cell)}
    assert barred == {code: kind.bars for code, kind in CATALOGUE.items() if kind.bars}


def test_every_code_is_used_and_every_flag_is_made_through_the_catalogue():
    texts, made, makers = set(), set(), set()
    for path, nodes in modules().items():
        texts |= {node.value for node in nodes if isinstance(node, ast.Constant)}
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            if ast.unparse(call.func) == "Flag":
                makers.add(path.parent.relative_to(PACKAGE).as_posix())
            elif ast.unparse(call.func) == "Flag.of" and isinstance(call.args[0], ast.Constant):
                made.add(call.args[0].value)
    assert made and made <= CATALOGUE.keys() <= texts
    assert not makers


def test_a_message_gives_the_cause_or_the_meaning_and_then_what_to_do():
    assert Flag.of("verdict_outdated") == Flag(
        "verdict_outdated",
        "The mask has changed since its verdict, or is newer than the verdict's CSV file. "
        "Review it again.",
    )
    assert Flag.of("verdict_outdated", "a.nii is newer.", "psoas") == Flag(
        "verdict_outdated", "a.nii is newer. Review it again.", "psoas"
    )


def test_a_stored_flag_bars_by_its_code_and_an_unknown_one_bars_nothing():
    old, unknown = Flag("stale", "Old words."), Flag("of_a_later_release", "New words.")
    assert barring("adopt", [unknown, old]) == (old,)
    assert barring("suggest", [unknown, old]) == ()
    assert not kind_of(unknown.code).survives_edit
