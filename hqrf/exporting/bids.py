"""Masks as a BIDS derivative data set."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hqrf.core.case import SESSION_COLUMN, Case
from hqrf.core.version import __version__
from hqrf.core.words import in_spreadsheet, tidy
from hqrf.io.atomic import write_text
from hqrf.io.cache import key_of
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.redaction import without_dates
from hqrf.io.scanner.bids import BidsName, shared_entities
from hqrf.io.tables import csv_text, write_json
from hqrf.study.cohort import Masks
from hqrf.study.label_tables import class_colours
from hqrf.study.mask import Mask

_BIDS_VERSION = "1.11.0"
_LONGEST_LABEL = 60
_README = """Masks that hqrf converted. Each lies on the voxels of its scan.

dseg.tsv names the label values. The JSON file beside a mask gives its case, its source and its
flags. A structure that is listed there under LeftOut was rejected or not segmented, so its volume
is unknown and not zero.
"""


@dataclass(frozen=True)
class BidsWriter:
    """Writes into `folder`. `entities` are each case's ``sub-``, ``ses-`` and so on."""

    masks: Masks
    folder: Path
    entities: Mapping[str, Sequence[str]]

    def write(self, case: Case, mask: Mask) -> tuple[Path, ...]:
        entities = self.entities[case.name]
        visit = (entity for entity in entities if entity.startswith(("sub-", "ses-")))
        sidecar = self.folder.joinpath(*visit, "anat", f"{'_'.join(entities)}_dseg.json")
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
    """Each case's entities: those of its source, and any that are needed to tell it from others."""
    grouped: dict[str, list[Case]] = defaultdict(list)
    shared = {in_spreadsheet(case.subject) for case in cases if case.subject != case.name}
    for case in cases:
        is_own = in_spreadsheet(case.subject) not in shared
        person = _stated("sub", case.subject) or (case.subject if is_own else None)
        grouped[person or in_spreadsheet(case.subject)].append(case)
    subjects = _labels(
        {key: _stated("sub", own[0].subject) or own[0].subject for key, own in grouped.items()}
    )
    scans = {case.name: shared_entities(_bids_images(case)) for case in cases}
    distinct = {(key, *scans[case.name].values()) for key, own in grouped.items() for case in own}
    has_sessions = len(distinct) < len(cases) or any(map(_stated_session, cases))
    alike: dict[tuple[tuple[str, ...], ...], list[str]] = defaultdict(list)
    for key, own in grouped.items():
        for name, session in _sessions(own).items():
            visit: tuple[str, ...] = (f"sub-{subjects[key]}",)
            if has_sessions:
                visit += (f"ses-{session}",)
            alike[visit, tuple(scans[name].values())].append(name)
    entities = {}
    for (visit, _), names in alike.items():
        for number, name in enumerate(names, start=1):
            scan = scans[name] | ({"chunk": f"chunk-{number}"} if len(names) > 1 else {})
            entities[name] = (*visit, *scan.values())
    return entities


def _sessions(cases: Sequence[Case]) -> dict[str, str]:
    """The session of each of a subject's cases: its source's, or else the rest of its name.

    If the rest of any name holds a date, those sessions are numbered instead.
    """
    stated = {case.name: _stated_session(case) for case in cases}
    rests = {c.name: c.name.removeprefix(c.subject) or "1" for c in cases if not stated[c.name]}
    if any(without_dates(rest) != rest for rest in rests.values()):
        rests = {name: str(number) for number, name in enumerate(sorted(rests), start=1)}
    keys = {name: f"ses-{session}" if session else name for name, session in stated.items()}
    labels = _labels({keys[name]: session or rests[name] for name, session in stated.items()})
    return {name: labels[key] for name, key in keys.items()}


def _bids_images(case: Case) -> list[BidsName]:
    return [name for path in case.images if (name := BidsName.parse(path.name))]


def _stated_session(case: Case) -> str | None:
    of_images = (image.visit[1] for image in _bids_images(case))
    texts = (case.name, case.extra.get(SESSION_COLUMN, ""), *of_images)
    return next(filter(None, (_stated("ses", text) for text in texts)), None)


def _stated(entity: str, name: str) -> str | None:
    match = re.search(rf"(?:^|_){entity}-([^_]+)", name)
    return match[1] if match else None


def _labels(texts: Mapping[str, str]) -> dict[str, str]:
    """A BIDS label for each text: its letters and digits, with a hash if empty or not unique."""
    plain = {
        key: re.sub(r"[^0-9A-Za-z+]", "", unicodedata.normalize("NFKD", text))[:_LONGEST_LABEL]
        for key, text in texts.items()
    }
    counts = Counter(["", *map(str.lower, plain.values())])
    return {
        key: label if counts[label.lower()] == 1 else f"{label}x{key_of(key)[:8]}"
        for key, label in plain.items()
    }
