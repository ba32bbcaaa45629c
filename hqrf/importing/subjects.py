"""Which cases are scans of one person, as far as their paths tell."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hqrf.core.case import SESSION_COLUMN, SPLITS, Case
from hqrf.core.notices import inform
from hqrf.core.words import counted
from hqrf.importing.layouts import short_names
from hqrf.io.scanner.bids import LABEL

_BIDS_SUBJECT = re.compile(f"(?<![^/_])sub-{LABEL}(?=[/_.])")
_VISIT = re.compile(
    r"""(?:^|[-_ ]) (?:
        ses-[a-z0-9+]+
        | (?:visit|session|ses|timepoint|tp|week|month|year|day|fu|v|t) [-_ ]? \d{1,3}
        | baseline | follow[-_ ]?up [-_ ]? \d? | (?:re)?test | pre | post
        | (?:19|20)\d\d -? (?:0[1-9]|1[0-2]) -? [0-3]\d
    ) (?=$|[-_ ])""",
    re.IGNORECASE | re.VERBOSE,
)


def with_subjects(cases: Sequence[Case], channel: str, root: Path) -> list[Case]:
    """Cases whose paths below `root` differ only in a visit, as ``p01/visit2``, share a subject."""
    paths = [case.images[case.channels.index(channel)].relative_to(root) for case in cases]
    subjects = [match[0] for path in paths if (match := _BIDS_SUBJECT.search(path.as_posix()))]
    if len(subjects) < len(cases):
        keys = [_without_visit(path, case) for path, case in zip(paths, cases, strict=True)]
        # If all keys are equal, as for volunteers v1 and v2, the word does not mean a visit.
        if not (all(keys) and 1 < len(set(keys)) < len(keys)):
            return list(cases)
        subjects = list(map(short_names(set(keys)).__getitem__, keys))
    cases = [_with_session(case, path) for path, case in zip(paths, cases, strict=True)]
    if len(set(subjects)) < len(cases):
        inform(
            f"By their paths, the scans are of {counted(len(set(subjects)), 'subject')}. Check the "
            "column 'subject'."
        )
    return [replace(case, subject=subject) for case, subject in zip(cases, subjects, strict=True)]


def _with_session(case: Case, path: Path) -> Case:
    parts = (part for part in (*path.parent.parts, case.name) if part.lower() not in SPLITS)
    words = dict.fromkeys(word.strip("-_ ") for part in parts for word in _VISIT.findall(part))
    return replace(case, extra={SESSION_COLUMN: "_".join(words), **case.extra}) if words else case


def _without_visit(path: Path, case: Case) -> tuple[str, ...]:
    parts = (_VISIT.sub("", part).strip("-_ ") for part in (*path.parent.parts, case.name))
    return tuple(dict.fromkeys(part for part in parts if part and part.lower() not in SPLITS))
