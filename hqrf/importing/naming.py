"""A case's name: its patient ID, with the study's date if there are several, or else its folder."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from hqrf.core.words import comparable
from hqrf.io.scanner.index import Study

_MAX_LENGTH = 40  # characters, of up to four bytes each
_FORBIDDEN = re.compile(r'[\x00-\x1f\ud800-\udfff/\\:*?"<>|]')


@dataclass(frozen=True, slots=True)
class NamedStudy:
    name: str
    subject: str
    study: Study


def name_studies(
    studies: Collection[Study], source: str, earlier: Mapping[str, str], reserved: Iterable[str]
) -> list[NamedStudy]:
    """Name each study. It keeps its `earlier` name, as its folder may hold labels by now."""
    subjects = _subjects(studies, source)
    visits = Counter((subjects[study], study.visit) for study in studies if study.is_mr)
    taken = set(map(comparable, (*earlier.values(), *reserved)))
    named = []
    for study in sorted(studies, key=lambda s: (not s.is_mr, s.date, s.time, s.key)):
        subject, name = subjects[study], earlier.get(study.key)
        if name is None:
            plain = subject + study.visit[:_MAX_LENGTH]
            dated = f"{plain}_{study.date[:8]}".rstrip("_")
            firsts = [plain, dated] if visits[subject, study.visit] == study.is_mr else [dated]
            choices = itertools.chain(firsts, (f"{dated}_{n}" for n in itertools.count(2)))
            name = next(choice for choice in choices if comparable(choice) not in taken)
            taken.add(comparable(name))
        named.append(NamedStudy(name, subject, study))
    return sorted(named, key=lambda one: one.name)


def _subjects(studies: Collection[Study], source: str) -> dict[Study, str]:
    """Each study's patient ID, or else the folders that tell it from the other studies."""
    places = {study.place for study in studies if not study.patient}
    is_last_enough = len({place[-1:] for place in places}) == len(places)
    shared = set.intersection(*map(set, places)) if places else set()

    def subject(study: Study) -> str:
        own = [part for part in study.place if part not in shared] or study.place[-1:]
        text = study.patient or "_".join(study.place[-1:] if is_last_enough else own) or source
        return _FORBIDDEN.sub("_", text)[:_MAX_LENGTH].strip(". ") or "scan"

    return {study: subject(study) for study in studies}
