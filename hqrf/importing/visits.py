"""When a study was made, and which studies may be one visit."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta

from hqrf.io.scanner.index import ExportIndex, Study

_ONE_VISIT = timedelta(hours=1)


def day_of(study: Study) -> int | None:
    with suppress(ValueError):
        return datetime.strptime(study.date, "%Y%m%d").toordinal()
    return None


def close_studies(studies: Iterable[Study]) -> list[list[Study]]:
    """Each run of one patient's MR studies that start within an hour of the one before."""
    by_patient: defaultdict[object, list[tuple[datetime, Study]]] = defaultdict(list)
    for study in studies:
        if study.is_mr and (start := _start(study)):
            by_patient[study.patient or study.place].append((start, study))
    runs: list[list[Study]] = []
    for own in by_patient.values():
        last = datetime.min
        for start, study in sorted(own, key=lambda pair: (pair[0], pair[1].key)):
            if start - last > _ONE_VISIT:
                runs.append([])
            runs[-1].append(study)
            last = start
    return [run for run in runs if len(run) > 1]


def join_close_studies(index: ExportIndex) -> set[str]:
    """Make each run a part of its first study. Returns the keys of the others."""
    absorbed = set()
    for first, *others in close_studies(index.studies.values()):
        for other in others:
            index.join(first, other)
            absorbed.add(other.key)
    return absorbed


def _start(study: Study) -> datetime | None:
    with suppress(ValueError):
        start = datetime.strptime(f"{study.date} {study.time.replace(':', '')[:4]}", "%Y%m%d %H%M")
        return start if start.year > 1 else None  # an archive's placeholder
    return None
