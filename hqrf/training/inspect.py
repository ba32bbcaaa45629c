"""What a model was trained on, and what it learned."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, overload

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.notices import warn
from hqrf.core.words import counted
from hqrf.io.images.hashing import file_hash
from hqrf.measuring.dictionary import read_methods
from hqrf.methods.model import read_model
from hqrf.methods.paragraph import methods_paragraph

_FEATURES_SHOWN = 20


@overload
def inspect(model: str | Path, *, methods: Literal[False] = False) -> dict[str, Any]: ...
@overload
def inspect(
    model: str | Path, *, methods: Literal[True], table: str | Path | None = None
) -> str: ...
def inspect(
    model: str | Path, *, methods: bool = False, table: str | Path | None = None
) -> dict[str, Any] | str:
    """The facts of a model file, as values that JSON can hold, or a paragraph of `methods`.

    With a `table` that `measure` wrote, the paragraph also describes the finishing, the review and
    the fat fraction.
    """
    if table is not None and not methods:
        raise ConfigError("--table applies to --methods only.")
    loaded = read_model(Path(model))
    if loaded.names:
        warn(f"{model} holds the names of its training cases. Train it again before you share it.")
    if methods:
        paragraph = methods_paragraph(loaded)
        return f"{paragraph} {_of_table(Path(table), Path(model))}" if table else paragraph
    classes, preparation = loaded.classes, loaded.preparation
    return {
        "method": loaded.method,
        "version": loaded.origin["version"],
        "channels": list(loaded.channels),
        "classes": {str(value): name for value, name in classes.foreground.items()},
        "ignore": classes.ignore,
        "n_scans": loaded.origin["n_scans"],
        "n_subjects": loaded.origin["n_subjects"] or None,
        **loaded.names,
        "spacing_mm": list(preparation.spacing_mm),
        "joint_channels": [loaded.channels[index] for index in preparation.joint],
        "bias_correction": "n4" if preparation.n4 else "none",
        "refine": loaded.refine,
        "settings": loaded.origin["settings"],
        "out_of_bag_dice": loaded.origin["out_of_bag_dice"],
        "forecast": loaded.origin["forecast"],
        **loaded.forest.describe(),
    }


def _of_table(table: Path, model: Path) -> str:
    paragraph, hashes = read_methods(table)
    if file_hash(model) not in hashes:
        raise InputError(
            f"{model} made none of the masks of {table}. Give the model that did, which may be "
            "under 'previous' beside this one, or copy 'Methods' from the table's JSON file."
        )
    if n_others := len(set(hashes)) - 1:
        return f"Some masks stem from {counted(n_others, 'other model')}. {paragraph}"
    return paragraph


def format_inspection(facts: Mapping[str, Any]) -> str:
    """Format the result of `inspect` as text, with long lists shortened."""
    tables = {"layers": facts["layers"], "most used features": facts["features"][:_FEATURES_SHOWN]}
    forecast = [{"class": name, **figures} for name, figures in facts["forecast"].items()]
    apart = {"layers", "features", "forecast"}
    if forecast:
        tables = {"on other subjects, out of bag": forecast, **tables}
        apart.add("out_of_bag_dice")
    lines = [
        f"{key}: {_text(value)}".replace(" \n", "\n")
        for key, value in facts.items()
        if key not in apart and value not in (None, [], {})
    ]
    for title, rows in tables.items():
        lines += ["", f"{title}:", *_table(rows)]
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, dict):
        return "".join(f"\n  {key}: {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        rest = [f"… ({len(value)} in all)"] if len(value) > 8 else []
        return ", ".join([*map(_text, value[:8]), *rest]) or "none"
    return "none" if value is None else str(value)


def _table(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if not rows:
        return
    cells = [list(rows[0]), *([_text(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
