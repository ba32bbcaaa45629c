"""Flags, which say that a result may be wrong, and the catalogue of their codes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

Use = Literal["adopt", "suggest", "agreement", "agreement of volumes"]
"""What a flag can exclude a case from: one of two commands, or the agreement statistics."""


@dataclass(frozen=True)
class Flag:
    """A reason to look at a case: a stable code for scripts, and a message for people.

    `name` is the class that it is about, or empty if it is about the whole case. `side` is
    ``left`` or ``right`` if it is about one limb.
    """

    code: str
    message: str
    name: str = ""
    side: str = ""

    @classmethod
    def of(cls, code: str, cause: str = "", name: str = "", side: str = "") -> Self:
        """A flag whose message is the `cause`, or else the code's meaning, and then its advice."""
        kind = CATALOGUE[code]
        return cls(code, f"{cause or kind.meaning} {kind.advice}", name, side)


@dataclass(frozen=True)
class FlagKind:
    """What a code means, what the user should do about it, and what it bars the case from."""

    meaning: str
    advice: str
    bars: Use | None = None
    survives_edit: bool = False
    """Whether the flag remains after every class was edited, as one about the scan does."""
    from_import: bool = False
    """Whether the tables and the report repeat it from the manifest's ``import_flags``."""


def kind_of(code: str) -> FlagKind:
    """The catalogue's entry for a code. An unknown code gets an empty entry."""
    return CATALOGUE.get(code, FlagKind("", ""))


def barring(use: Use, flags: Iterable[Flag]) -> tuple[Flag, ...]:
    """The flags that bar their case from a use."""
    return tuple(flag for flag in flags if kind_of(flag.code).bars == use)


def about(name: str, flags: Iterable[Flag], side: str | None = None) -> tuple[Flag, ...]:
    """The flags about the whole case or the class `name`, without those about the other side."""
    return tuple(f for f in flags if f.name in ("", name) and (not side or f.side in ("", side)))


def codes(flags: Iterable[Flag]) -> str:
    """The distinct codes with spaces between them, as a table's cell holds them."""
    return " ".join(dict.fromkeys(flag.code for flag in flags))


_CHECK_MASK = "Check the mask, and correct it if need be."
_CHECK_ROLES = "Check which image is fat and which is water."

CATALOGUE = {
    # A scan or its mask is unlike the training scans.
    "fat_water_swap": FlagKind(
        "The scan would look like the training scans if fat and water were exchanged.",
        _CHECK_ROLES,
        bars="suggest",
        survives_edit=True,
    ),
    "partial_fat_water_swap": FlagKind(
        "Fat and water change places between neighbouring slices.",
        "Have the scan reconstructed again, or leave it out.",
        bars="suggest",
        survives_edit=True,
    ),
    "unusual_voxel_size": FlagKind(
        "The voxel size is unlike the training scans'.",
        "Check the mask, or train on such scans too.",
        survives_edit=True,
    ),
    "unusual_intensity": FlagKind(
        "A channel is unlike the training scans', in the body or in a class.",
        "Check the mask, and that the sequence is the same.",
    ),
    "unusual_limb_count": FlagKind(
        "The scan shows one limb where the training scans show two, or the reverse.",
        "Use --split-sides to compare its volumes with other scans'.",
        survives_edit=True,
    ),
    "missing_structure": FlagKind("A class that is usually there was not found.", _CHECK_MASK),
    "unusual_volume": FlagKind("A class's volume is unlike the training scans'.", _CHECK_MASK),
    "cut_off": FlagKind(
        "The scan's edge cuts deep into a class that is whole in every training scan.",
        "Its volume covers only the part in the scan, so do not report it as the whole.",
    ),
    "low_confidence": FlagKind("The model is unusually unsure of a class.", _CHECK_MASK),
    "low_agreement": FlagKind("An outline is not where the training scans suggest.", _CHECK_MASK),
    # Something had to be assumed about a file.
    "no_voxel_size": FlagKind(
        "A file does not state its voxel size, so 1 mm is assumed.",
        "Export it again before you use its volumes.",
        from_import=True,
    ),
    "no_orientation": FlagKind(
        "A file does not state its orientation.", "Check left and right.", from_import=True
    ),
    "forms_disagree": FlagKind(
        "A file's qform and sform differ in orientation or voxel size. The sform is used.",
        "Check left and right, and the voxel size.",
        from_import=True,
    ),
    "assumed_channel_order": FlagKind(
        "The order of a 4-D file's channels is not stated.",
        "State their order in a manifest's column 'channels'.",
    ),
    "identical_channels": FlagKind(
        "Two channels have the same voxels.",
        "Give each channel its own image.",
        survives_edit=True,
    ),
    "cropped_labels": FlagKind(
        "A mask covers only part of its scan, and was not cropped by Slicer.",
        "Check that it belongs to this scan.",
    ),
    "segment_name": FlagKind(
        "A segment's name matches no class, so its label value is used.",
        "Rename the segment to its class's name.",
    ),
    "overlapping_masks": FlagKind(
        "Two structures of a folder or an RTSTRUCT share voxels, which go to the smaller.",
        "Correct the masks if that is wrong.",
    ),
    # What `import` found.
    "station_swap": FlagKind(
        "Fat and water look exchanged in a station.", _CHECK_ROLES, "suggest", from_import=True
    ),
    "stations_disagree": FlagKind(
        "Two stations do not show the same anatomy where they meet.",
        "Look at the seam: the patient may have moved, or a position may be wrong.",
        bars="suggest",
        from_import=True,
    ),
    "stations_abut": FlagKind(
        "Two stations do not overlap, so their gains are matched on two slices.",
        "Check the brightness across the seam.",
    ),
    "unreadable_file": FlagKind(
        "A file near the slices could not be read, and may have been one of them.",
        "Export the study again.",
        from_import=True,
    ),
    "no_scale_slope": FlagKind(
        "Philips's scale slope is missing, so the fat fraction may be wrong.",
        "Export the study with its private tags.",
        from_import=True,
    ),
    "lossy_compression": FlagKind(
        "The images were compressed with loss.",
        "Export them with lossless compression or none.",
        from_import=True,
    ),
    "outdated_import": FlagKind(
        "An earlier release imported the images, and this one reads their files differently.",
        "Import again with --redo CASE.",
        from_import=True,
    ),
    "missing_channel": FlagKind(
        "Half of a Dixon pair is missing, as with water alone.",
        "Look for the other series in skipped.csv, and name it with --role.",
    ),
    # Where a mask came from.
    "stale": FlagKind(
        "The scan has changed since its mask was made.",
        "Predict again. Move an edited mask out of the folder first; if it still fits, name it in "
        "the column 'labels'.",
        bars="adopt",
    ),
    "scan_unchecked": FlagKind(
        "The scan cannot be read, so its mask may be stale.", "Check the paths of its images."
    ),
    "foreign_mask": FlagKind(
        "A mask has no record and no segment names, and is read with the last model's classes.",
        "Check its label values.",
    ),
    "classes_exchanged": FlagKind(
        "A class of an edited mask lies where the model had another, as if the editor had "
        "renumbered them.",
        "Restore the label values. If the change is intended, save the mask with segment names, "
        "or accept it.",
        bars="adopt",
    ),
    "renumbered": FlagKind(
        "Two models numbered the classes differently, and the edited mask may come from either. "
        "The later numbering is used.",
        "Check its values. To train on it, copy it and name it in the column 'labels'.",
        bars="adopt",
        survives_edit=True,
    ),
    "several_masks": FlagKind(
        "A case has more than one mask that is not the model's.",
        "Keep one of them in the folder.",
        bars="adopt",
    ),
    "unfinished": FlagKind(
        "A class is only scribbled, or drawn on some slices only, so it has no volume yet.",
        "Confirm slices up to its ends in the workbench, or complete it with 'hqrf finish' "
        "(scribbles need --strokes). If it is whole as it is, accept that class to measure it.",
        bars="adopt",
    ),
    "labels_corrected": FlagKind(
        "The adopted labels hold corrections that this mask lacks.",
        "To measure the labels, give --use-labels.",
    ),
    "two_corrections": FlagKind(
        "The mask and the labels were both worked on by hand, and differ.",
        "Compare the two files, and copy the missing corrections into the one that you will use.",
    ),
    "verdict_outdated": FlagKind(
        "The mask has changed since its verdict, or is newer than the verdict's CSV file.",
        "Review it again.",
    ),
    # Limits of a comparison with the labels.
    "training_scan": FlagKind(
        "The model learned from this scan or its subject.",
        "Judge the model by other scans.",
        bars="agreement",
    ),
    "edited_mask": FlagKind(
        "The mask was corrected by hand.", "Judge the model by unedited masks.", "agreement"
    ),
    "adopted_labels": FlagKind(
        "The labels are an adopted mask, or identical to the scored mask.",
        "Judge the model by labels that were drawn without it.",
        bars="agreement",
    ),
    "some_slices": FlagKind(
        "Only the slices that were drawn are scored.",
        "Do not report these volumes: they cover only those slices.",
        bars="agreement of volumes",
    ),
    "sparse_labels": FlagKind(
        "The labels seem drawn on some slices only.",
        "Give a --config that sets 'drawn_slices'.",
        bars="agreement of volumes",
    ),
    "not_labelled": FlagKind("A class was not drawn in this case.", "Draw it to have it scored."),
    # Doubts about a measurement.
    "normalised_channels": FlagKind(
        "Fat or water is centred on zero, or both peak at exactly 1 or 255.",
        "Use the scanner's own values.",
    ),
    "no_fat_fraction": FlagKind(
        "The scan cannot be read, so the report has no fat fraction.", "Check its image files."
    ),
    "fat_fraction_gaps": FlagKind(
        "Over a tenth of the structure has no fat fraction.",
        "Check that the images have signal there.",
    ),
    "not_eroded": FlagKind(
        "The erosion is shorter than a voxel, and removes nothing.", "Raise --erode-mm."
    ),
    "cut_off_unchecked": FlagKind(
        "The structure touches the edge of the scan, which cuts into it in training scans too.",
        "Compare its volume only between scans that cover as much of it.",
    ),
    "length_cut_off": FlagKind(
        "The structure reaches the top or bottom of the scan, so its whole length is unknown.",
        "Compare position_share only between scans that cover as much of it.",
    ),
    "coverage_differs": FlagKind(
        "The subject's scans do not show the same part of this structure, or may not.",
        "To compare them, give --shared-coverage.",
    ),
    "not_aligned": FlagKind(
        "The scan could not be aligned with its subject's others, so the row is empty.",
        "Check that the scans show the same part of the same person.",
    ),
    "midline_uncertain": FlagKind(
        "The scan does not show both sides of a whole body.", "Check left and right."
    ),
    "one_limb": FlagKind(
        "The scan seems to show one limb, so its sides are the halves of that limb.",
        "Measure it without --split-sides.",
    ),
    "limb_not_labelled": FlagKind(
        "The scan shows two limbs, and only one of them is labelled.",
        "Label the other too, or measure with --split-sides.",
    ),
    "fragments": FlagKind("These pieces are too small or too many to be numbered.", _CHECK_MASK),
    "uneven_pieces": FlagKind(
        "Pieces may be merged or split, which shifts their numbers.", _CHECK_MASK
    ),
    # Doubts about a level. With any of the first five, the level's rows are empty.
    "level_missing": FlagKind("The mask lacks the level's structure.", "Draw it in the mask."),
    "level_outside": FlagKind("The level lies outside the scan.", "Choose another level."),
    "level_rejected": FlagKind("The level's structure was rejected.", "Correct it, and review it."),
    "level_cut_off": FlagKind(
        "The level's structure reaches the top or bottom of its scan.",
        "Choose another level, such as scan:50%.",
    ),
    "level_ambiguous": FlagKind(
        "The level's structure has large parts at several heights.", "Erase the wrong parts."
    ),
    "level_doubtful": FlagKind("The level's mask is flagged, or marked for editing.", _CHECK_MASK),
    "oblique_slice": FlagKind(
        "The slices are far from axial.", "Areas are measured in the oblique plane, not the axial."
    ),
}
