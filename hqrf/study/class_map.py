"""Mapping the label values in a folder's masks to the classes that a command reports.

Several models may have written into a folder, each with its own values. So a mask's value leads to
its model's class name, that name to the folder's value, and that value to the reported class, which
a config may have renamed or merged.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

from hqrf.core.arrays import IGNORE
from hqrf.core.case import DataSet
from hqrf.core.classes import Classes, default_name, is_placeholder
from hqrf.core.errors import InputError
from hqrf.core.parallel import each
from hqrf.io.images.formats import NIFTI_SUFFIXES, image_suffix
from hqrf.study.config.config_file import Config
from hqrf.study.events import Revision
from hqrf.study.folder import MaskFolder
from hqrf.study.labels import Legend, check_names, names_in
from hqrf.study.renamed_classes import RenamedClasses
from hqrf.study.run import Run

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class ClassMap:
    """The reported `classes`, and the classes of all `models` that wrote into the folder."""

    classes: Classes
    models: Classes | None = None
    renamed: RenamedClasses = field(default_factory=RenamedClasses)

    @classmethod
    def choose(
        cls,
        config: Config | None,
        folder: MaskFolder,
        revisions: Iterable[Revision],
        dataset: DataSet,
        paths: Sequence[Path],
    ) -> Self:
        """Take the classes from the config, the models, the data set or the label files `paths`.

        The first of these that names any classes is used.
        """
        renamed = RenamedClasses.read(folder.path)
        models = _classes_of_models(folder.run, revisions, renamed)
        ignore_values = (source.ignore for source in (config, models, dataset) if source)
        ignore = next((value for value in ignore_values if value is not None), None)
        names = (config and config.classes) or (models and models.mapping) or dataset.classes
        # If the classes are known, only the names in files matter, and NIfTI holds none.
        paths = [
            path for path in paths if not names or image_suffix(path.name) not in NIFTI_SUFFIXES
        ]
        legends = list(filter(None, each(partial(_read_legend, not names), paths, "classes")))
        classes = Classes.from_names(names or names_in(legends), ignore)
        check_names(classes, legends)
        return cls(classes, models, renamed)

    def index_for(self, revision: Revision) -> dict[int, int]:
        """The reported class index of each label value of a revision."""
        if all(map(is_placeholder, revision.segments.values())):
            return self.index_of(revision.classes)
        return self.classes.index_of(revision.segments)

    def by_index(self, revision: Revision, by_value: Mapping[int, _Item]) -> dict[int, _Item]:
        """Replace the keys of `by_value` by class indices. The background is left out."""
        index = self.index_for(revision)
        return {index[v]: item for v, item in by_value.items() if 0 < index.get(v, 0) < IGNORE}

    def index_of(self, names: Mapping[int, str]) -> dict[int, int]:
        """The reported class index of each label value of a model with these class `names`."""
        names = self.renamed.apply(names)
        if self.models is None:
            return self.classes.index_of(names, exact=True)
        folder_values = {
            value: value if index == IGNORE else self.models.values[index]
            for value, index in self.models.index_of(names, exact=True).items()
        }
        reported = self.classes.index_of(self.models.mapping, exact=True)
        predicted = {own: reported[v] for own, v in folder_values.items() if v in reported}
        # A class that only the config has may have been drawn in by hand, under an unused value.
        used = {*folder_values, *self.models.mapping}
        only_in_config = set(range(len(self.classes.names))) - {
            reported.get(value) for value in self.models.mapping
        }
        drawn = {v: i for v, i in reported.items() if v not in used and i in only_in_config}
        return predicted | drawn

    def parts_of(self, name: str) -> dict[int, str]:
        """The models' classes that are merged into a reported class, or else its label values."""
        at, models = self.classes.names.index(name), self.models.foreground if self.models else {}
        index = self.index_of(models)
        if parts := {value: own for value, own in models.items() if index.get(value) == at}:
            return parts
        return {
            value: default_name(value) for value, own in self.classes.mapping.items() if own == name
        }

    def reported_as(self, name: str) -> int | None:
        """The index of the reported class for a class `name` that a model uses, if any."""
        if self.models and (own := self.models.find(name, exact=True)):
            index = self.index_of(self.models.mapping).get(self.models.values[own], 0)
            return index if 0 < index < IGNORE else None
        return None

    def reported_names(self, origin: Revision) -> dict[str, str]:
        """The reported name of each foreground class of a revision that hqrf made."""
        if not origin.classes:
            return {name: name for name in self.classes.names}
        indices = self.index_of(origin.classes)
        pairs = ((name, indices.get(value, 0)) for value, name in origin.classes.items())
        return {name: self.classes.names[index] for name, index in pairs if 0 < index < IGNORE}


def _classes_of_models(
    run: Run | None, revisions: Iterable[Revision], renamed: RenamedClasses
) -> Classes | None:
    """The last model's classes, plus those of earlier models under unused label values."""
    names, ignore = (renamed.apply(run.classes.mapping), run.classes.ignore) if run else ({}, None)
    pairs = (pair for one in revisions for pair in renamed.apply(one.classes).items())
    for value, name in dict.fromkeys(pairs):
        is_known = Classes.from_names(names, ignore).find(name, exact=True) is not None
        if not is_known and not (is_placeholder(name) and value in names):
            unused = (v for v in itertools.count(value) if v not in names and v != ignore)
            names[next(unused)] = name
    return Classes.from_names(names, ignore) if names else None


def _read_legend(with_values: bool, path: Path) -> Legend | None:
    with suppress(InputError):  # it is reported when its case is read
        return Legend.read(path, with_values=with_values)
    return None
