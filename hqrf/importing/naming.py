"""A case's name: its patient ID or else its folder, and a number from the second study on."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from hqrf.core.case import NOT_ON_WINDOWS
from hqrf.core.words import comparable
from hqrf.io.images.redaction import without_dates
from hqrf.io.scanner.index import Study

_MAX_LENGTH = 40  # characters, of up to four bytes each
_FORBIDDEN = re.compile(r'[\x00-\x1f\ud800-\udfff/\\:*?"<>|]')


@dataclass(frozen=True, slots=True)
class NamedStudy:
    name: str
    subject: str
    study: Study


def name_studies(
    subjects: Mapping[Study, str], earlier: Mapping[str, str], reserved: Iterable[str]
) -> list[NamedStudy]:
    """Name each study. It keeps its `earlier` name, as its folder may hold labels by now."""
    taken = set(map(comparable, (*earlier.values(), *reserved)))
    patients = set(map(comparable, subjects.values()))  # P1's second study is not the patient P1_2
    named = []
    for study in sorted(subjects, key=lambda s: (not s.is_mr, s.date, s.time, s.key)):
        subject, name = subjects[study], earlier.get(study.key)
        if name is None:
            plain = subject + study.visit[:_MAX_LENGTH]
            numbered = (f"{plain}_{number}" for number in itertools.count(2))
            choices = (one for one in numbered if comparable(one) not in patients)
            name = next(n for n in itertools.chain([plain], choices) if comparable(n) not in taken)
            taken.add(comparable(name))
        named.append(NamedStudy(name, subject, study))
    return sorted(named, key=lambda one: one.name)


def subjects_of(studies: Collection[Study], source: str) -> dict[Study, str]:
    """Each study's patient ID, or else the folder names that distinguish it from the others.

    Dated folders within a folder of their own, as ``anna/2024-01-31``, are one subject's visits.
    Other folders that differ only in a date may be several people's, and are numbered.
    """
    places = {study: _undated_place(study) for study in studies if not study.patient}
    distinct = set(places.values())
    is_last_enough = len({place[-1:] for place in distinct}) == len(distinct)
    shared = set.intersection(*map(set, distinct)) if distinct else set()
    originals: defaultdict[tuple[str, ...], list[tuple[str, ...]]] = defaultdict(list)
    for original, place in sorted({(study.place, place) for study, place in places.items()}):
        originals[place].append(original)

    def from_folders(study: Study) -> str:
        place = places[study]
        own = [part for part in place if part not in shared] or place[-1:]
        text = "_".join(place[-1:] if is_last_enough else own) or without_dates(source) or "scan"
        has_own_folder = bool(set(place) - shared) and set(place) <= set(study.place)
        if len(originals[place]) > 1 and not has_own_folder:
            return f"{text[: _MAX_LENGTH - 8]}_{originals[place].index(study.place) + 1}"
        return text

    return {s: as_file_name(s.patient or from_folders(s), _MAX_LENGTH) or "scan" for s in studies}


def as_file_name(text: str, length: int) -> str:
    """The first `length` characters of a text, made valid as a file name on any system."""
    return NOT_ON_WINDOWS.sub(r"\g<0>_", _FORBIDDEN.sub("_", text)[:length].strip(". "))


def _undated_place(study: Study) -> tuple[str, ...]:
    """A study's folder names without dates.

    A folder name of digits alone is kept as an ID, even if it looks like a date, unless it is the
    study's own date.
    """
    place = tuple(filter(None, map(without_dates, study.place)))
    number = "".join(study.place)
    is_id = not place and number.isdecimal() and number[:8] != study.date
    return study.place if is_id else place
