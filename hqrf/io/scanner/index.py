"""Which files of an export belong to which study.

A study's files may lie anywhere, so all headers are read first. The list of files is kept in a
temporary database, so that memory grows only with the number of studies.
"""

import json
import os
import re
import sqlite3
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from hqrf.core.channels import word_role
from hqrf.core.errors import DataError, InputError, MachineError
from hqrf.core.notices import logger
from hqrf.core.parallel import progress
from hqrf.io.cache import key_of
from hqrf.io.images.dicom.frames import read_frames
from hqrf.io.images.dicom.headers import Header, naming_errors, read_header, repeats
from hqrf.io.images.dicom.stacks import series_with_frames
from hqrf.io.images.dicom.tags import TAGS, Keyword
from hqrf.io.images.entries import Entry, close_archives, walk
from hqrf.io.images.formats import NIFTI_SUFFIXES, image_suffix, is_folder
from hqrf.io.images.series import Series
from hqrf.io.scanner import bids, converted
from hqrf.io.scanner.converted import ConvertedFile, is_generic

_STUDY: tuple[Keyword, ...] = (
    "StudyDate",
    "StudyTime",
    "Modality",
    "PatientID",
    "PatientBirthDate",
    "StudyInstanceUID",
)
_ANONYMOUS = re.compile(r"(?i)anon(ym(ous|ized|ised))?|unknown|none|null|n/?a|removed|0+|\W*")


@dataclass(frozen=True, slots=True)
class Study:
    """One visit of one patient. `key` is a hash that identifies it.

    If the files state no `patient`, the study is named by its `place`: the folders above it, and
    what the names of its files add. `visit` is a BIDS session.
    """

    key: str
    patient: str
    place: tuple[str, ...]
    date: str = ""
    time: str = ""
    visit: str = ""
    is_mr: bool = True
    has_uid: bool = False
    """Whether it has a study UID. If not, another export may give another study the same key."""


@dataclass
class ExportIndex:
    """The studies below `root`. `ignored` counts the files that belong to none, by reason."""

    root: Path
    files: sqlite3.Connection
    studies: dict[str, Study] = field(default_factory=dict)
    ignored: Counter[str] = field(default_factory=Counter)
    damaged: dict[str, str] = field(default_factory=dict)
    """Why a file or a folder could not be read, by its path."""
    patients_by_uid: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    births_by_patient: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    bids_images: dict[str, Entry] = field(default_factory=dict)
    """One image of each study in BIDS, by its key."""
    derived_labels: list[Path] = field(default_factory=list)
    near_damage: set[str] = field(default_factory=set)
    """The keys of the studies that an unreadable file may belong to."""
    _damaged_folders: set[tuple[str, ...]] = field(default_factory=set)
    _last_header: Header | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def entries(self, study: Study) -> list[Entry]:
        with self._lock, _database_errors():
            rows = self.files.execute("SELECT entry FROM files WHERE study = ?", [study.key])
            found = sorted(json.loads(entry) for (entry,) in rows)
        return [self._entry(*stored) for stored in found]

    def fingerprint(self, study: Study, entries: list[Entry]) -> str:
        """A hash of the names, sizes and dates of these files."""
        sidecars = [converted.sidecar_of(entry) for entry in entries if _is_nifti(entry)]
        stamps = [(entry.parts(self.root), entry.stamp()) for entry in (*entries, *sidecars)]
        return key_of(stamps, study.key in self.near_damage)

    def inherited_stamps(self, entries: list[Entry]) -> list[object]:
        """The sizes and dates of the JSON files that apply to these, which BIDS may keep above."""
        images = filter(_is_nifti, entries)
        return [one.stamp() for entry in images for one in converted.sidecars_of(entry)]

    def join(self, study: Study, other: Study) -> None:
        """Make the files of `other` a part of `study`."""
        with _database_errors():
            self.files.execute("UPDATE files SET study = ? WHERE study = ?", [study.key, other.key])
        del self.studies[other.key]
        if other.key in self.near_damage:
            self.near_damage.add(study.key)

    def series(self, entries: list[Entry]) -> list[Series]:
        files = [(ConvertedFile.read(e), self._folder(e)) for e in entries if _is_nifti(e)]
        frames = (f for entry in entries if not _is_nifti(entry) for f in read_frames(entry))
        return [series for series, _ in series_with_frames(frames)] + converted.to_series(files)

    def add(self, entry: Entry, listing_error: DataError | None) -> None:
        try:
            if listing_error:
                raise listing_error
            found = self._study_of_nifti(entry) if _is_nifti(entry) else self._study_of_dicom(entry)
        except InputError as error:
            logger.error("%s", error)
            self.damaged[str(entry)] = str(error)
            self._damaged_folders.add(entry.parts(self.root)[:-1])
            return
        if isinstance(found, str):
            if found:
                self.ignored[found] += 1
            return
        if (known := self.studies.setdefault(found.key, found)) != found:
            place = tuple(a for a, b in zip(known.place, found.place, strict=False) if a == b)
            dated = known if known.is_mr else found  # labels may state the day of their drawing
            self.studies[found.key] = replace(dated, place=place)
        stored = json.dumps([entry.path.relative_to(self.root).as_posix(), *entry.members])
        with _database_errors():
            self.files.execute("INSERT INTO files VALUES (?, ?)", [found.key, stored])

    def find_studies_near_damage(self) -> None:
        """Fill in `near_damage`, the studies that an unreadable file may belong to.

        They are the studies in that file's folder. If it has none, the nearest folder above that
        holds a study counts, provided that it holds only one.
        """
        above = {folder for damaged in self._damaged_folders for folder in _upwards(damaged)}
        below: defaultdict[tuple[str, ...], set[str]] = defaultdict(set)
        for key, stored in self.files.execute("SELECT * FROM files") if self.damaged else ():
            folder = self._entry(*json.loads(stored)).parts(self.root)[:-1]
            if folder in self._damaged_folders:
                self.near_damage.add(key)
            for shared in above.intersection(_upwards(folder)):
                below[shared].add(key)
        for damaged in self._damaged_folders:
            nearest = next((below[one] for one in _upwards(damaged) if one in below), set())
            if len(nearest) == 1:
                self.near_damage |= nearest

    def _entry(self, path: str, *members: str) -> Entry:
        return Entry(self.root / path, members)

    def _note_identity(self, patient: str, birth_date: str, uid: str) -> None:
        if patient and uid:
            self.patients_by_uid[uid].add(patient)
        if patient and (birth_date := re.sub(r"\D", "", birth_date).strip("0")):
            self.births_by_patient[patient].add(birth_date)

    def _study_of_dicom(self, entry: Entry) -> Study | str:
        """The file's study, or why it has none. The reason is empty if it needs no mention."""
        header = self._study_header(entry)
        if header is None:
            return "" if entry.name.endswith(".json") else "neither DICOM nor NIfTI"
        if header.is_directory:  # its files are found without it
            return ""
        with naming_errors(entry):
            if header.next_element is None:
                raise ValueError("its header ends early")
            date, time, modality, patient, birth_date, uid = map(header.tags.text, _STUDY)
        patient, place = _unless_anonymous(patient), self._place(entry)
        key = key_of(patient, uid or (date, time), () if patient or uid else place)
        self._note_identity(patient, birth_date, uid)
        date, is_mr = re.sub(r"\D", "", date), modality in ("MR", "")
        return Study(key, patient, place, date, time, is_mr=is_mr, has_uid=bool(uid))

    def _study_header(self, entry: Entry) -> Header | None:
        """The header with the file's study. The previous file's is reused if its tags are equal."""
        last = self._last_header
        is_named = last and last.tags.text("StudyInstanceUID") and "PatientID" in last.tags
        if last and is_named and last.next_element and repeats(entry, last, _STUDY):
            return last
        wanted = [TAGS[name] for name in _STUDY]
        self._last_header = read_header(entry, wanted, TAGS["SeriesInstanceUID"])
        return self._last_header

    def _study_of_nifti(self, entry: Entry) -> Study | str:
        file, place = ConvertedFile.read(entry), self._place(entry)
        date, time = file.date_and_time
        if file.bids:
            if bids.DERIVATIVES in place and file.is_labels and not entry.members:
                self.derived_labels.append(entry.path)
                return ""
            if set(place) & set(bids.NOT_RAW):
                return "derived in BIDS"
            subject, visit = file.bids
            self.bids_images.setdefault(key := key_of(subject, visit), entry)
            return Study(key, subject, place, visit=visit)
        if file.is_labels:
            return "labels, which belong in a case's folder"
        if not (file.sidecar_keys or file.named_role or word_role(self._folder(entry))):
            return "NIfTI without a JSON file, and without a role in the name"
        if patient := _unless_anonymous(file.text("PatientID")):
            uid = file.text("StudyInstanceUID")
            self._note_identity(patient, file.text("PatientBirthDate"), uid)
            key = key_of("nifti", patient, uid or (date, time))
            return Study(key, patient, place, date, time, has_uid=bool(uid))
        if file.person and file.person not in place[-1:]:
            place = (*place, file.person)
        return Study(key_of(place or self.root.name, date, time), "", place, date, time)

    def _folder(self, entry: Entry) -> str:
        return (self.root.name, *entry.parts(self.root))[-2]

    def _place(self, entry: Entry) -> tuple[str, ...]:
        folders = (re.sub(r"(?i)\.zip$", "", part) for part in entry.parts(self.root)[:-1])
        return tuple(folder for folder in folders if not is_generic(folder))


def export_path(source: str | Path) -> Path:
    """The absolute path of an export. A DICOMDIR stands for its folder, which holds its files."""
    path = Path(source).absolute()
    return path.parent if path.name.upper() == "DICOMDIR" else path


@contextmanager
def indexing(source: Path) -> Iterator[ExportIndex]:
    """Index every file in a folder or an archive by its study."""
    if not os.path.lexists(source):
        raise InputError(f"cannot read {source}: there is no such folder or archive.")
    with closing(sqlite3.connect("", check_same_thread=False)) as files:  # "" is a temporary file
        files.execute("CREATE TABLE files (study TEXT, entry TEXT)")
        index = ExportIndex(source if is_folder(source) else source.parent, files)
        try:
            for entry, error in progress(walk(source), "files"):
                index.add(entry, error)
            with _database_errors():
                files.execute("CREATE INDEX by_study ON files (study)")
                index.find_studies_near_damage()
            yield index
        finally:
            close_archives()


@contextmanager
def _database_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise MachineError(f"cannot keep the list of files ({error}). Set TMPDIR.") from None


def _upwards(folder: tuple[str, ...]) -> list[tuple[str, ...]]:
    """A folder and those above it, without the export's own."""
    return [folder[:length] for length in range(len(folder), 0, -1)]


def _is_nifti(entry: Entry) -> bool:
    return image_suffix(entry.name) in NIFTI_SUFFIXES


def _unless_anonymous(patient: str) -> str:
    return "" if _ANONYMOUS.fullmatch(patient) else patient
