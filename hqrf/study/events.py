"""The events of a case's history. They never change once they are saved.

A mask is named by the digest of its voxels, and a structure by its label value in that mask.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from hqrf.core.flags import Flag
from hqrf.core.geometry import PlaneName

Digest = Annotated[str, Meta(pattern=r"\A\w*\Z")]  # it becomes a part of a file's name
Author = Literal["model", "person", "finish", "other"]
"""Who made a revision. ``other`` means unknown: the mask does not stem from one of hqrf's."""

Slices = dict[PlaneName, list[int]]
"""Slices by their plane. They count from 0 at the left, posterior or inferior end."""
Part = tuple[Annotated[int, Meta(ge=0, le=2)], int, int, int]
"""A part of a slice: its axis, its index, and its first and last-plus-one column along R."""


class _Stored(Struct, frozen=True, omit_defaults=True):
    pass


class ScanRecord(_Stored, frozen=True):
    """The scan that a mask was made for: each channel's file hash and voxel digest.

    `affine` has the twelve numbers that place the scan, with its axes towards R, A, S.
    """

    hashes: dict[str, str]
    digests: dict[str, str] = {}
    affine: tuple[float, ...] = ()


class Prediction(_Stored, frozen=True):
    """How a model made a mask, with its confidence and flags. Classes have the model's names."""

    model: str
    """The hash of the model's file."""
    fingerprint: str
    """A hash of all the prediction's inputs, by which `predict` sees that it is up to date."""
    confidence: dict[str, float | None] = {}
    confidence_by_side: dict[str, dict[str, float | None]] = {}
    flags: tuple[Flag, ...] = ()
    checks_off: dict[str, list[str]] = {}
    """The classes for which the model cannot raise a flag, by the flag's code."""
    trained_on: bool = False
    """Whether the model learned from this scan or its subject."""
    channel_sources: dict[str, str] = {}
    """For a channel of the model that was mapped or derived, the image or the formula."""
    files: dict[str, str] = {}
    """The hashes of the ``mask``, ``probabilities`` and ``uncertainty`` as they were written."""


class Evidence(_Stored, frozen=True):
    """The voxels and slices that a person set or confirmed: see `methods.finishing.evidence`.

    `finish` and the workbench record it. A file that an editor saved has none.
    """

    start: Digest
    """The mask before any drawing, or the first drawn mask if `start_is_known` is false."""
    start_is_known: bool = True
    model: str = ""
    """The hash of the model that made the start, if one did."""
    confirmed: dict[int, list[Part]] = {}
    """By label value, the parts of slices on which a class is right."""
    marks: Digest = ""
    """The stored volume that marks the voxels which were set or stroked, if there are any."""


class Finishing(_Stored, frozen=True):
    """The advice that `finish` gave with its result. Classes are given by label value."""

    volume_errors: dict[int, float] = {}
    next_slice: Slices = {}
    drawn: dict[int, Slices] = {}
    """The slices on which a person drew each class, in whole or in part."""
    doubts: tuple[tuple[int, Part, Literal["speck", "partial", "missing"]], ...] = ()
    """The latest changes that were not taken as complete outlines, each with its label value."""
    open_ended: tuple[int, ...] = ()
    """The classes begun in the workbench that may go on well beyond their confirmed slices."""


class Revision(_Stored, frozen=True, tag="revision"):
    """One state of a case's mask."""

    author: Author
    digest: Digest
    number: int = 0
    """Its place among the case's revisions, from 1. `History.with_revision` sets it."""
    parent: int = 0
    """The number of the revision that it was made from, or 0."""
    classes: dict[int, str] = {}
    """The class of each label value, as the model named them. Empty if nobody did."""
    segments: dict[int, str] = {}
    """The names that an editor's file gave its values. They override `classes`."""
    is_by_name: bool = False
    """Whether the file was DICOM or a folder of masks. A class that it lacks gets no volume."""
    structures: dict[int, str] | None = None
    """The digest of each label value's voxels. It is filled in when the revision is saved."""
    file_hash: str = ""
    """The hash of the file that held it, by which that file is recognised without decoding it."""
    note: str = ""
    """How the revision was made, as `hqrf history` prints it."""
    exchanged: dict[str, str] = {}
    """For a class that lies where the model had another, the name of that other."""
    scan: ScanRecord | None = None
    prediction: Prediction | None = None
    finishing: Finishing | None = None
    evidence: Evidence | None = None


class Verdict(_Stored, frozen=True, tag="verdict"):
    """What a reviewer said of a class or, if it has no `name`, of the whole case."""

    verdict: Literal["accept", "edit", "reject", "none", ""]
    """``none`` withdraws an earlier verdict. It is empty for a note alone."""
    mask_digest: str
    """The digest of the revision that was judged, or of the class's voxels in it."""
    name: str = ""
    parts: dict[int, str] = {}
    """The model's label value and name for the class, so that a config may rename it later.

    There are several parts if a config merges classes.
    """
    note: str = ""
    time: float = 0.0
    """When the verdict was given, or its file was saved, in seconds since 1970."""
    file_hash: str = ""
    """The hash of that file, which shows whether it has changed since."""
    is_by_date: bool = False
    """Whether the row was typed without a digest, and got one by comparing the files' dates."""


class Draw(_Stored, frozen=True, tag="draw"):
    """A case's `place` in the random sample of a `model` and a `split`, counted from 0."""

    model: str
    split: str
    place: int
    population: int
    """How many cases could have been drawn."""
    mask_digest: str = ""
    """The digest of the revision that was drawn. Empty if the model failed on the scan."""


class Adoption(_Stored, frozen=True, tag="adoption"):
    """Records that the revision with this `mask_digest` was copied to be its case's labels."""

    case: str
    kind: Literal["edited", "finished", "accepted"]
    mask_digest: str
    copy_digest: str
    """The digest of the copy as it was written."""
    labelled: str = ""
    """What was written in the manifest's column of that name."""
    classes: dict[int, str] = {}
    """The names, by label value, that the copy does not state itself."""
    model_structures: tuple[str, ...] = ()
    """The digests of the structures that no person had touched, or that `finish` estimated."""
    confirmed: dict[str, list[Part]] = {}
    """By a structure's digest, its confirmed parts of slices, if its other slices are estimated."""
    marks: Digest = ""
    """The stored volume that marks the voxels which a person set or stroked, if there are any."""


Event = Revision | Verdict | Draw | Adoption
