"""What a table's columns mean and how it was made, in the form of a BIDS sidecar."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hqrf.core.errors import InputError
from hqrf.core.flags import kind_of
from hqrf.core.records import Record
from hqrf.core.version import __version__
from hqrf.io.result_files import dictionary_path
from hqrf.io.tables import read_json
from hqrf.measuring.columns import PROVENANCE_KEY
from hqrf.measuring.layout import Table
from hqrf.measuring.measurer import Row
from hqrf.study.cohort import Masks

_BIDS_UNITS = {"ml": "mL", "mm²": "mm^2"}
_ABOUT_ERRORS = (
    "OutOfBagVolumeError compares each training scan's labelled volume with that found by the "
    "trees that never saw its subject, as a share of the labelled volume. It is null if unknown."
)


def describe(table: Table, provenance: Record) -> Record:
    """A table's dictionary. The entry of a column of flags explains each flag that occurs."""
    entries: Record = {}
    for heading, column in table.columns.items():
        entry: Record = {"Description": f"{column.description}."}
        if column.unit:
            entry["Units"] = _BIDS_UNITS.get(column.unit, column.unit)
        if column.name == "flags":
            cells = (row[heading] for row in table.rows if isinstance(row[heading], str))
            kinds = {code: kind_of(code) for code in sorted(set(" ".join(cells).split()))}
            entry["Levels"] = {code: f"{one.meaning} {one.advice}" for code, one in kinds.items()}
        entries[heading] = entry
    return {**entries, PROVENANCE_KEY: [provenance]}


def read_methods(table: Path) -> tuple[str, list[str]]:
    """Read the methods paragraph and the models' hashes from a table's dictionary."""
    path = table if table.suffix.lower() == ".json" else dictionary_path(table)
    try:
        (made,) = read_json(path)[PROVENANCE_KEY]
        return str(made["Methods"]), [str(model["Hash"]) for model in made["Models"]]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} does not say how {table.name} was made. Run 'hqrf measure' again."
        ) from None


def generated_by(
    masks: Masks, options: Mapping[str, Any], rows: Iterable[Row], failures: Iterable[str]
) -> Record:
    """hqrf's version, the command's `options`, and the models that made the masks."""
    left_out, run = list(failures), masks.folder.run
    no_mask = {*left_out, *(row.case for row in rows if row.source == "labels")}
    used = (one.prediction for case, one in masks.origins.items() if case not in no_mask)
    errors = {
        name: {"MeanAbsolute": own.volume_error, "Bias": own.volume_bias}
        for name, own in (run.volume_errors if run else {}).items()
    }
    uses = Counter((one.model, tuple(one.channel_sources.items())) for one in used if one)
    models = [
        {
            "Hash": model,
            "Cases": count,
            "ChannelSources": dict(sources),
            "OutOfBagVolumeError": errors if run and errors and run.model_hash == model else None,
        }
        for (model, sources), count in uses.items()
    ]
    return {
        "Name": "hqrf",
        "Version": __version__,
        "Description": _ABOUT_ERRORS if models else "No model of hqrf's made these masks.",
        "Options": options,
        "Models": models,
        "CasesLeftOut": left_out,
    }
