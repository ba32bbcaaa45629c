"""Masks as a BIDS derivative data set."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.case import Case
from hqrf.core.version import __version__
from hqrf.core.words import in_spreadsheet, tidy
from hqrf.io.atomic import write_text
from hqrf.io.cache import key_of
from hqrf.io.images.nifti import write_volume
from hqrf.io.tables import csv_text, write_json
from hqrf.study.cohort import Masks
from hqrf.study.label_tables import class_colours
from hqrf.study.mask import Mask

_BIDS_VERSION = "1.10.0"
_LONGEST_LABEL = 60
_README = """Masks that hqrf converted. Each lies on the voxels of its scan.

dseg.tsv names the label values. The JSON file beside a mask gives its case, its source and its
flags. A structure that is listed there under LeftOut was rejected or not segmented, so its volume
is unknown and not zero.
"""


@dataclass(frozen=True)
class BidsWriter:
    """Writes into `folder`. `entities` are each case's ``sub-`` and any ``ses-``, by its name."""

    masks: Masks
    folder: Path
    entities: Mapping[str, Sequence[str]]

    def write(self, case: Case, mask: Mask) -> tuple[Path, ...]:
        entities = self.entities[case.name]
        sidecar = self.folder.joinpath(*entities, "anat", f"{'_'.join(entities)}_dseg.json")
        image = sidecar.with_suffix(".nii.gz")
        write_volume(image, mask.values(), mask.grid)
        content = {
            "Description": "A label value for each voxel of the scan. See dseg.tsv.",
            "Case": case.name,
            "Source": mask.source,
            "Model": mask.prediction.model if mask.prediction else None,
            "Flags": [{"Code": flag.code, "Name": flag.name} for flag in mask.flags],
            "LeftOut": sorted({*mask.verdicts.rejected, *mask.unknown}),
        }
        write_json(sidecar, content)
        return image, sidecar

    def describe(self, cases: Sequence[str]) -> None:
        """Write the files that are about the whole data set, which holds these cases."""
        description = {
            "Name": "hqrf segmentations",
            "BIDSVersion": _BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "hqrf", "Version": __version__}],
        }
        write_json(self.folder / "dataset_description.json", description)
        write_text(self.folder / "README", _README)
        subjects = [[label] for label in sorted({self.entities[case][0] for case in cases})]
        write_text(self.folder / "participants.tsv", csv_text(["participant_id"], subjects, "\t"))
        classes = self.masks.classes
        names = classes.foreground | ({classes.ignore: "unlabelled"} if classes.ignore else {})
        rows = [
            (value, tidy(name), f"#{bytes(colour).hex()}")
            for (value, name), colour in zip(names.items(), class_colours(len(names)), strict=True)
        ]
        write_text(self.folder / "dseg.tsv", csv_text(["index", "name", "color"], rows, "\t"))


def bids_entities(cases: Sequence[Case]) -> dict[str, tuple[str, ...]]:
    """Each case's ``sub-``, and its ``ses-`` if any case states one or shares its subject."""
    grouped: dict[str, list[Case]] = defaultdict(list)
    for case in cases:
        is_own = case.subject == case.name
        person = _stated("sub", case.subject) or (case.subject if is_own else None)
        grouped[person or in_spreadsheet(case.subject)].append(case)
    subjects = _labels(
        {key: _stated("sub", own[0].subject) or own[0].subject for key, own in grouped.items()}
    )
    has_sessions = len(grouped) < len(cases) or any(_stated("ses", case.name) for case in cases)
    entities = {}
    for key, own in grouped.items():
        sessions = _labels(
            {c.name: _stated("ses", c.name) or c.name.removeprefix(c.subject) or "1" for c in own}
        )
        for name, session in sessions.items():
            entities[name] = (f"sub-{subjects[key]}", f"ses-{session}")[: 2 if has_sessions else 1]
    return entities


def _stated(entity: str, name: str) -> str | None:
    match = re.search(rf"(?:^|_){entity}-([^_]+)", name)
    return match[1] if match else None


def _labels(texts: Mapping[str, str]) -> dict[str, str]:
    """The letters and digits of each text. Those that are then empty or alike gain a hash."""
    plain = {
        key: re.sub(r"[^0-9A-Za-z]", "", unicodedata.normalize("NFKD", text))[:_LONGEST_LABEL]
        for key, text in texts.items()
    }
    counts = Counter(["", *map(str.lower, plain.values())])
    return {
        key: label if counts[label.lower()] == 1 else f"{label}x{key_of(key)[:8]}"
        for key, label in plain.items()
    }
