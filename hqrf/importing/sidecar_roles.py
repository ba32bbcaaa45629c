"""The roles that `init` reads from JSON sidecars, by the same rules as `import`."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from hqrf.core.channels import FAT_FRACTION
from hqrf.core.errors import InputError
from hqrf.core.notices import warn
from hqrf.core.words import some_of
from hqrf.importing.roles import RoleAssignment, RoleConflictError, Rules, assign_roles
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import NIFTI_SUFFIXES, image_suffix
from hqrf.io.scanner.bids import BidsName
from hqrf.io.scanner.converted import ConvertedFile, to_series


@dataclass(frozen=True)
class SidecarRole:
    """What an image's JSON sidecar says. `person` and `date` may be used to name its case."""

    role: str | None
    person: str
    date: str
    may_be_water: bool = False
    """Whether its description says water, although it has no partner."""


def sidecar_roles(folders: Mapping[Path, tuple[str, ...]]) -> dict[Path, SidecarRole]:
    """The roles of the images that have a scanner's sidecar. `folders` has each one's folders."""
    files = _with_sidecars(folders)
    keys = {path: (folders[path], _person(f), f.date_and_time) for path, f in files.items()}
    sizes, studies = Counter(keys.values()), defaultdict(list)
    for path, key in keys.items():  # a file with a key of its own is grouped by its folder
        studies[key if sizes[key] > 1 else key[:1]].append(files[path])
    found: dict[Path, SidecarRole] = {}
    missed = defaultdict(list)
    for study in studies.values():
        roles, reasons = _weigh(study)
        found |= roles
        for path, reason in reasons.items():
            missed[reason].append(path.name)
    for reason, names in missed.items():
        warn(f"By its JSON file, each of {some_of(names, 3)} {reason}.")
    return found


def sidecar_flags(signals: Iterable[Path]) -> list[str]:
    """The flag codes for images used in place: lossy compression, or wrong Philips scaling."""
    files = _with_sidecars(signals).values()
    flags = {
        "no_scale_slope": any(f.lacks_scale_slope or f.philips_factor(False) != 1 for f in files),
        "lossy_compression": any(file.protocol().is_lossy for file in files),
    }
    return [code for code, is_raised in flags.items() if is_raised]


def _weigh(study: Sequence[ConvertedFile]) -> tuple[dict[Path, SidecarRole], dict[Path, str]]:
    """Each file's role, and the reason for each likely Dixon image that gets none."""
    unsorted = to_series([(file, file.entry.path.parent.name) for file in study])
    files = {
        replace(series, uid=f"{_person(file)} {series.uid}"): file
        for series, file in zip(unsorted, study, strict=True)
    }
    try:
        assign_roles(list(files), Rules(), assignment := RoleAssignment())
    except RoleConflictError as error:
        raise InputError(
            f"by its own name and its JSON file, {files[error.series].entry} is {error.claims}. "
            "Correct the one that is wrong, or name the files with --image."
        ) from None
    roles = {}
    for series, file in files.items():
        role = assignment.roles.get(series)
        if role and file.is_stacked:
            assignment.skip(series, series.lost_role)
        elif role == FAT_FRACTION and file.philips_factor(True) != 1:
            assignment.skip(series, "is a map that dcm2niix has scaled; 'hqrf import' undoes that")
        unconfirmed = assignment.readings[series.protocol.description].unconfirmed
        may_be_water = (
            unconfirmed == "water" and series in assignment.missed and not file.is_stacked
        )
        roles[file.entry.path] = SidecarRole(
            assignment.roles.get(series), _person(file), file.date_and_time[0], may_be_water
        )
    reasons = {
        file.entry.path: assignment.reasons[series].replace("--role", "--image")
        for series, file in files.items()
        if series in assignment.missed and not roles[file.entry.path].may_be_water
    }
    return roles, reasons


def _with_sidecars(paths: Iterable[Path]) -> dict[Path, ConvertedFile]:
    files = {}
    for path in (path for path in paths if image_suffix(path.name) in NIFTI_SUFFIXES):
        try:
            files[path] = ConvertedFile.read(Entry(path))
        except InputError as error:
            warn(f"{error} That JSON file is ignored.")
    return {path: file for path, file in files.items() if file.is_from_scanner}


def _person(file: ConvertedFile) -> str:
    if name := BidsName.parse(file.entry.name):
        return "_".join(filter(None, (*name.visit, *name.repeats.values())))
    return file.person
