"""NIfTI files as dcm2niix and BIDS leave them, with what their names and JSON files say."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from hqrf.core.channels import file_role, parse_dixon_name, word_role
from hqrf.core.errors import DataError
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import image_stem
from hqrf.io.images.nifti import open_nifti
from hqrf.io.images.redaction import redact
from hqrf.io.images.series import Protocol, Series, in_tesla
from hqrf.io.images.stored import StoredImage
from hqrf.io.tables import read_json

_WORD = re.compile(r"[^\W_]+")
_BIDS = re.compile(r"(sub-[^\W_]+)(_ses-[^\W_]+)?_")
_STUDY_TIME = re.compile(r"(?<!\d)((?:19|20)\d{6})(\d{6})(?!\d)")  # dcm2niix's %t, the study's time
_LABELS = re.compile(r"(?<![a-z])(d?segs?|segmentation|labels?|masks?|gt|roi)(?![a-z])", re.I)
_PART = re.compile(r"(?:^|_)(?:part-(phase|real|imag)|(ph|real|imaginary))(?=_|$)")
_PARTS = {"ph": "PHASE", "phase": "PHASE", "real": "REAL", "imag": "I", "imaginary": "I"}
_STATION = r"(?:station|stack|step|slab|st|chunk|run)[-_ ]?\d+"
_SERIES_WORDS = re.compile(
    rf"(?<![^\W_])({_STATION}|(t[12]w?|vibe|m?dixon|dual|acq|part|rec)+|e\d+|tra|ax|cor|sag"
    r"|fat[-_ ]?(frac(tion)?|only)?|water(only)?|wat|(in|opp?|out(of)?)[-_ ]?(phase)?|opposed"
    r"|[fw]|ip|(pd)?ff)(?![^\W_])",
    re.IGNORECASE,
)
_GENERIC = re.compile(r"(?i)anat|dicom|dcm|nii|nifti|images?|mri?|raw|(series|ser?)[-_ ]?\d*")


@dataclass(frozen=True)
class ConvertedFile:
    """A NIfTI file and its JSON file, which may be missing."""

    entry: Entry
    sidecar_keys: Mapping[str, Any]

    @classmethod
    def read(cls, entry: Entry) -> Self:
        sidecar = sidecar_of(entry)
        sidecar_keys = read_json(sidecar) if sidecar.stamp() else {}
        if not isinstance(sidecar_keys, dict):
            raise DataError(f"{sidecar} does not describe an image: it holds no keys.")
        return cls(entry, sidecar_keys)

    @property
    def stem(self) -> str:
        return image_stem(self.entry.name)

    def text(self, key: str) -> str:
        value = self.sidecar_keys.get(key)
        return str(value).strip() if isinstance(value, str | int) else ""

    def number(self, key: str) -> float | None:
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            return value if math.isfinite(value := float(self.sidecar_keys[key])) else None
        return None

    @property
    def is_labels(self) -> bool:
        return bool(_LABELS.search(self.stem)) and not self.text("SeriesDescription")

    @property
    def bids(self) -> tuple[str, str] | None:
        """The subject, and the session with its underscore."""
        return (found[1], found[2] or "") if (found := _BIDS.match(self.stem)) else None

    @property
    def date_and_time(self) -> tuple[str, str]:
        if stamp := _STUDY_TIME.search(self.stem):
            return stamp[1], stamp[2]
        return re.sub(r"\D", "", self.text("AcquisitionDateTime"))[:8], ""

    @property
    def person(self) -> str:
        """The file's name without the words for its series, which may name the patient."""
        if stamp := _STUDY_TIME.search(self.stem):  # dcm2niix's: folder, protocol, time, series
            starts = (found.start() for found in self._descriptions(self.stem))
            end = min(starts, default=stamp.start())
            return self.stem[:end].removesuffix("WIP_").strip("-_. ")
        name = self.stem
        if number := self.text("SeriesNumber"):  # at the end, with dcm2niix's endings, or in front
            tail = rf"_+0*{re.escape(number)}[a-z]?(_(e\d+|ph|real|imaginary|[a-z]+))*$"
            name, count = re.subn(tail, "", name, flags=re.IGNORECASE)
            name = name if count else re.sub(rf"^0*{re.escape(number)}_", "", name)
        name = self._without_description(name)
        role = parse_dixon_name(name)
        if role and re.fullmatch(r"\d+(_e\d+)?", role.after) and _without_series_words(role.before):
            name = role.before  # and a series number, as in s01_vibe_W_6
        return _without_series_words(name)

    def protocol(self, folder: str) -> Protocol:
        """The protocol in the sidecar. A role in the name counts as a word of the image type."""
        lists = (self.sidecar_keys.get(key) for key in ("ImageType", "ImageTypeText"))
        types = [str(word).upper() for words in lists if isinstance(words, list) for word in words]
        if part := _PART.search(self.stem):
            types.append(_PARTS[part[1] or part[2]])
        description = self.text("SeriesDescription") or self.text("ProtocolName")
        if role := self.named_role(folder):
            types.append(role.upper())
        echo_s, repetition_s = self.number("EchoTime"), self.number("RepetitionTime")
        identifiers = self.text("PatientName"), self.text("PatientBirthDate").replace("-", "")
        return Protocol(
            description=redact(description, *identifiers),
            types=tuple(types),
            echo_ms=round(1000 * echo_s, 2) if echo_s else None,
            repetition_ms=1000 * repetition_s if repetition_s else None,
            field_t=in_tesla(self.number("MagneticFieldStrength")),
            manufacturer=self.text("Manufacturer"),
            is_spin_echo="SE" in _WORD.findall(self.text("ScanningSequence")),
        )

    def named_role(self, folder: str) -> str | None:
        """The role in the file's or folder's name, unless dcm2niix made that from a description."""
        if self.sidecar_keys and _STUDY_TIME.search(self.stem):
            return None
        name = re.sub(_STATION, "", self.stem, flags=re.IGNORECASE)
        return file_role(self._without_description(name)) or word_role(folder)

    def _without_description(self, name: str) -> str:
        found = next(self._descriptions(name), None)
        return name[: found.start()] + name[found.end() :] if found else name

    def _descriptions(self, name: str) -> Iterator[re.Match[str]]:
        for key in ("SeriesDescription", "ProtocolName"):
            if words := _WORD.findall(self.text(key)):
                spelt = r"[\W_]*".join(map(re.escape, words))
                yield from re.finditer(rf"(?<![^\W_]){spelt}(?![^\W_])", name)

    def open(self, is_map: bool) -> StoredImage:
        image = open_nifti(self.entry)
        if image.count > 1:
            raise DataError(
                f"{self.entry} holds {image.count} volumes, and nothing says which is which. "
                "Import the DICOM files instead."
            )
        slopes = (self.number(f"Philips{kind}Slope") or 0 for kind in ("Rescale", "Scale"))
        is_signal = self.number("UsePhilipsFloatNotDisplayScaling")
        if (divisor := math.prod(slopes)) and is_signal is not None and bool(is_signal) == is_map:
            factor = divisor if is_map else 1 / divisor
            return replace(image, slope=image.slope * factor, intercept=image.intercept * factor)
        return image


def _without_series_words(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", _SERIES_WORDS.sub("", name)).strip("-_. ")


def is_generic(folder: str) -> bool:
    """Whether a folder is named for a part of a study, and so cannot name a case."""
    return not _without_series_words(folder) or bool(_GENERIC.fullmatch(folder))


def sidecar_of(entry: Entry) -> Entry:
    return entry.with_name(f"{image_stem(entry.name)}.json")


def to_series(files: Sequence[tuple[ConvertedFile, str]]) -> list[Series]:
    """The series of a study's files, each given with its folder's name."""
    numbers = [file.text("SeriesNumber") for file, _ in files]
    found = []
    for place, ((file, folder), number) in enumerate(zip(files, numbers, strict=True)):
        label = number or f"n{place + 1}"
        if number and numbers.count(number) > 1:
            label += f".{numbers[: place + 1].count(number)}"
        problem = ""
        if file.is_labels:
            problem = "holds labels"
        elif file.text("Modality") not in ("MR", ""):
            problem = "is not an MR image"
        found.append(Series(number or label, label, file.protocol(folder), file.open, problem))
    return found
