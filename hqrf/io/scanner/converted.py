"""NIfTI files from dcm2niix or in BIDS, and the metadata in their names and JSON sidecars."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

from hqrf.core.channels import OTHER_MEANING, file_role, parse_dixon_name, word_role
from hqrf.core.errors import InputError
from hqrf.io.images.entries import Entry
from hqrf.io.images.formats import image_stem
from hqrf.io.images.nifti import open_nifti
from hqrf.io.images.redaction import redact
from hqrf.io.images.series import Protocol, Series, in_tesla
from hqrf.io.images.stored import StoredImage, with_loss, without_scale_slope
from hqrf.io.scanner.bids import LABEL, describing_files
from hqrf.io.tables import read_json

_WORD = re.compile(r"[^\W_]+")
_BIDS = re.compile(f"(sub-{LABEL})(_ses-{LABEL})?_")
_STUDY_TIME = re.compile(r"(?<!\d)((?:19|20)\d{6})(\d{6})(?!\d)")  # dcm2niix's %t, the study's time
_LABELS = re.compile(r"(?<![a-z])(d?segs?|segmentation|labels?|masks?|gt|roi)(?![a-z])", re.I)
_PART = re.compile(r"(?:^|_)(?:part-(phase|real|imag)|(ph|real|imaginary))(?=_|$)")
_PARTS = {"ph": "PHASE", "phase": "PHASE", "real": "REAL", "imag": "I", "imaginary": "I"}
_TWO_WORDS = re.compile(r"(IN|OPP?|OPPOSED|OUT(_OF)?)_PHASE|OUT_OF|(MAX|MIN)_IP|COMP_[A-Z]+")
_MAX_STACKED = 8  # Dixon images in a 4-D file; more are a time series or diffusion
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
    """A NIfTI file and the keys of its JSON files, of which it may have none."""

    entry: Entry
    sidecar_keys: Mapping[str, Any]

    @classmethod
    def read(cls, entry: Entry) -> Self:
        keys: dict[str, Any] = {}
        for sidecar in sidecars_of(entry):
            if not isinstance(own := read_json(sidecar), dict):
                raise InputError(f"{sidecar} does not describe an image: it holds no keys.")
            keys |= own
        return cls(entry, keys)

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
    def is_from_scanner(self) -> bool:
        """Whether a sidecar has any of the DICOM tags from which a role can be found."""
        keys = ("ImageType", "SeriesDescription", "ProtocolName", "EchoTime")
        return any(key in self.sidecar_keys for key in keys)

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
        """The part of the file's name that may identify the patient: all but the series' words."""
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

    @property
    def types(self) -> list[str]:
        """The image type as the scanner wrote it, and any complex part in the file's name."""
        lists = (self.sidecar_keys.get(key) for key in ("ImageType", "ImageTypeText"))
        types = [word for words in lists if isinstance(words, list) for word in _rejoined(words)]
        # dcm2niix takes IN_PHASE for a phase image: it adds the word PHASE, and _ph to the name.
        is_taken_for_phase = any(word.endswith("_PHASE") and word_role(word) for word in types)
        if is_taken_for_phase:
            types = [word for word in types if word != "PHASE"]
        if (part := _PART.search(self.stem)) and not (is_taken_for_phase and part[2] == "ph"):
            types.append(_PARTS[part[1] or part[2]])
        return types

    def protocol(self, folder_role: str | None = None) -> Protocol:
        """The protocol in the sidecar. A role in the name counts as a word of the image type.

        If the file has no role of its own, `folder_role` is used in the same way.
        """
        types = self.types
        if role := self.named_role or (None if any(map(word_role, types)) else folder_role):
            types.append(role.upper())
        description = self.text("SeriesDescription") or self.text("ProtocolName")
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

    @property
    def named_role(self) -> str | None:
        """The role in the file's name, unless it only repeats the series description."""
        if self.sidecar_keys and _STUDY_TIME.search(self.stem):
            return None
        name = re.sub(_STATION, "", self.stem, flags=re.IGNORECASE)
        return file_role(self._without_description(name))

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
            raise InputError(
                f"{self.entry} holds {image.count} volumes, and nothing says which is which. "
                "Import the DICOM files instead."
            )
        if self.protocol().is_lossy:
            image = replace(image, geometry=with_loss(image.geometry))
        if self.lacks_scale_slope and not is_map:
            image = replace(image, geometry=without_scale_slope(image.geometry))
        factor = self.philips_factor(is_map)
        return replace(image, slope=image.slope * factor, intercept=image.intercept * factor)

    def philips_factor(self, is_map: bool) -> float:
        """The factor from the file's values to the signal, or to a map's displayed values."""
        slopes = (self.number(f"Philips{kind}Slope") or 0 for kind in ("Rescale", "Scale"))
        is_signal = self.number("UsePhilipsFloatNotDisplayScaling")
        if (divisor := math.prod(slopes)) and is_signal is not None and bool(is_signal) == is_map:
            return divisor if is_map else 1 / divisor
        return 1.0

    @property
    def lacks_scale_slope(self) -> bool:
        """Whether dcm2niix found no Philips scale slope, or one that varies between slices.

        If it varies, dcm2niix writes the displayed values as floats, with the first slope or with
        none.
        """
        if self.text("ConversionSoftware") != "dcm2niix" or not self.protocol().is_philips:
            return False
        if not self.number("PhilipsScaleSlope"):
            return True
        with suppress(InputError):  # raised again when the voxels are read
            image = open_nifti(self.entry)
            return image.slope != 1 and image.geometry.header.get_data_dtype().kind == "f"
        return False

    @property
    def is_stacked(self) -> bool:
        """Whether it may hold the Dixon images of one series as the volumes of a 4-D file."""
        if (protocol := self.protocol()).is_dixon or protocol.is_philips:
            with suppress(InputError):  # raised again if the file is used
                return 1 < open_nifti(self.entry).count <= _MAX_STACKED
        return False

    @property
    def lost_role(self) -> str:
        """Why this may be a Dixon image whose role was lost, and what to do; otherwise empty."""
        if self.is_stacked:
            return "is 4-D, and nothing says which volume is which. Import the DICOM files instead"
        if (protocol := self.protocol()).is_dixon and protocol.is_philips:
            return (
                "has no role, as dcm2niix drops the frames' types. Import the DICOM files instead"
            )
        return ""


def _rejoined(words: Sequence[object]) -> list[str]:
    """Rejoin the image types that dcm2niix split at underscores, such as FAT_FRACTION."""
    joined: list[str] = []
    for word in (str(word).upper() for word in words):
        last = joined[-1] if joined else ""
        changes_a_role = word_role(last) and OTHER_MEANING.match(word.casefold())
        if changes_a_role or _TWO_WORDS.fullmatch(f"{last}_{word}"):
            joined[-1] += f"_{word}"
        else:
            joined.append(word)
    return joined


def _without_series_words(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", _SERIES_WORDS.sub("", name)).strip("-_. ")


def is_generic(folder: str) -> bool:
    """Whether a folder has a generic name, such as ``dicom`` or ``fat``, that names no case."""
    return not _without_series_words(folder) or bool(_GENERIC.fullmatch(folder))


def sidecar_of(entry: Entry) -> Entry:
    return entry.beside(f"{image_stem(entry.name)}.json")


def sidecars_of(entry: Entry) -> list[Entry]:
    """The JSON files that apply: those that it inherits in BIDS, and last its own."""
    own = sidecar_of(entry)
    inherited = [one for one in describing_files(entry, ".json") if one != own]
    return [*inherited, own] if own.stamp() else inherited


def to_series(files: Sequence[tuple[ConvertedFile, str]]) -> list[Series]:
    """The series of a study's files, each given with its folder's name."""
    numbers = [file.text("SeriesNumber") for file, _ in files]
    # A folder's name, such as "out", counts as a role only if another folder has a role too.
    has_role_folders = len({word_role(folder) for _, folder in files} - {None}) > 1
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
        is_named_by_folder = has_role_folders or not file.is_from_scanner
        protocol = file.protocol(word_role(folder) if is_named_by_folder else None)
        series = Series(number or label, label, protocol, file.open, problem, file.lost_role)
        found.append(replace(series, bids_name=file.stem) if file.bids else series)
    return found
