"""Adding, renaming and removing a study's classes, wherever they are named."""

from collections.abc import Collection, Iterable

from hqrf.core.classes import BACKGROUND, Classes, spelling
from hqrf.core.errors import ConfigError
from hqrf.core.words import tidy
from hqrf.study.cohorts.cases import is_manifest
from hqrf.study.cohorts.editing import editing
from hqrf.study.cohorts.manifest import LABELLED_COLUMN
from hqrf.study.config.editing import write_classes
from hqrf.study.drawn import Drawing, labelled_cell, labelled_holds_notes
from hqrf.study.label_tables import write_label_tables
from hqrf.study.renamed_classes import RenamedClasses
from hqrf.workbench.study import Files


def name_class(files: Files, name: str, value: int | None) -> None:
    """Rename the class of this label `value` or, without one, add a class."""
    classes, name = files.classes, " ".join(tidy(name).split())
    former = classes.mapping.get(value or 0)
    _check_name(name, [own for own in classes.names if own != former])
    if former:
        _change(files, dict.fromkeys(_values_of(former, classes), name))
        return
    modelled = files.run.class_names if files.run else ()
    used = {
        0,
        classes.ignore,
        *classes.mapping,
        *modelled,
        *RenamedClasses.read(files.folder).names,
    }
    _change(files, {min(set(range(len(used) + 1)) - used): name})


def remove_class(files: Files, value: int, in_masks: Collection[int]) -> None:
    """Remove a class that no mask, label file or model has. `in_masks` are the masks' values."""
    classes = files.classes
    if (name := classes.foreground.get(value)) is None:
        return
    values, index = _values_of(name, classes), classes.names.index(name)
    is_labelled = any(index not in lacks for lacks in undrawn_classes(files).values())
    if is_labelled or values & {*in_masks, *(files.run.class_names if files.run else ())}:
        raise ConfigError(f"{name} cannot be removed, as it is drawn in some scan.")
    if len(classes.foreground) == 1:
        raise ConfigError(f"{name} is the only class. Type another name over it.")
    _change(files, dict.fromkeys(values, BACKGROUND))


def undrawn_classes(files: Files) -> dict[str, frozenset[int]]:
    """For each case with labels, the indices of the classes that were not drawn in them."""
    labelled = [case for case in files.cases.values() if case.labels]
    drawing = Drawing.of(labelled, files.classes)
    return {case.name: drawing.lacks(case) for case in labelled}


def _change(files: Files, changed: dict[int, str]) -> None:
    """Give label values other names. A value that becomes the background leaves the config."""
    old, undrawn = files.classes, undrawn_classes(files)
    names = {v: name for v, name in (old.mapping | changed).items() if changed.get(v) != BACKGROUND}
    new = Classes.from_names(names, old.ignore)
    if labelled_holds_notes([files.cases[name] for name in undrawn], old):
        raise ConfigError(
            f"The column 'labelled' of {files.config.data} holds notes of yours, but hqrf needs it "
            "to say which classes are drawn. Give it another heading."
        )
    renamed = RenamedClasses.read(files.folder)
    for value in changed.keys() & old.mapping.keys():
        RenamedClasses.read(files.folder).add(
            files.folder, value, old.mapping[value], changed[value]
        )
    write_classes(files.config.path, names, changed.keys() - names.keys())
    if files.run is None:  # for an outside editor
        write_label_tables(files.folder, new, old)
    else:  # after a prediction, the tables list the model's classes
        now, then = (
            one.apply(files.run.class_names) for one in (RenamedClasses.read(files.folder), renamed)
        )
        write_label_tables(
            files.folder, *(Classes.from_names(one, old.ignore) for one in (now, then))
        )
    if undrawn and is_manifest(files.config.data):
        _list_drawn_classes(files, undrawn, new)


def _list_drawn_classes(files: Files, undrawn: dict[str, frozenset[int]], new: Classes) -> None:
    """Update the column `labelled`, so that older labels do not teach that a class is absent."""
    old, index = files.classes, new.index_of()
    with editing(files.config.data) as manifest:
        for name, lacks in undrawn.items():
            values = (old.values[own] for own in old.foreground_indices - lacks)
            cell = labelled_cell(frozenset(index[v] for v in values if v in index), new)
            if (line := manifest.find(name)) and (cell or files.cases[name].labelled):
                manifest.set(line, LABELLED_COLUMN, cell)


def _values_of(name: str, classes: Classes) -> set[int]:
    return {value for value, own in classes.mapping.items() if own == name}


def _check_name(name: str, others: Iterable[str]) -> None:
    if not name or not name.isprintable():
        raise ConfigError("Type a name for the class, such as 'liver'.")
    if spelling(name) in map(spelling, others):
        kind = "means all that is not drawn" if spelling(name) == BACKGROUND else "is in use"
        raise ConfigError(f"The name '{name}' {kind}. Choose another.")
