"""The classes that were renamed in the workbench. Earlier masks and models keep the old names.

Without this record, an old name could not be told from another structure of an earlier model.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from hqrf.io.tables import read_record, write_record
from hqrf.study.history import RECORDS_FOLDER

_FILE = Path(RECORDS_FOLDER, "renamed_classes.json")


@dataclass(frozen=True)
class RenamedClasses:
    """The `names` that each label value has had in a folder of masks. The present one is last."""

    names: Mapping[int, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> Self:
        if not os.path.lexists(path := folder / _FILE):
            return cls()
        return cls(read_record(path, dict[int, list[str]], "Put it back from a backup."))

    def add(self, folder: Path, value: int, former: str, present: str) -> None:
        own = [*self.names.get(value, ()), former, present]
        write_record(folder / _FILE, {**self.names, value: own})

    def apply(self, classes: Mapping[int, str]) -> dict[int, str]:
        """The same classes under their present names."""
        return {
            value: own[-1] if name in (own := self.names.get(value, [])) else name
            for value, name in classes.items()
        }
