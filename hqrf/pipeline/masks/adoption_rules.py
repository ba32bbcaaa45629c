"""Whether a mask becomes its case's labels. The rules are pure functions of a few facts.

`decide_from_files` settles most cases without reading a voxel, and `decide_from_voxels` the rest.
In each, the first rule that applies wins. ``docs/labelling.md`` lists them for users.
"""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import Literal

from hqrf.io.results.verdicts import ACCEPT


class Action(Enum):
    NOTHING = auto()
    READ_VOXELS = auto()
    COPY_MASK = auto()
    ENTER_EARLIER_COPY = auto()


class PassOver(StrEnum):
    """Why a mask is not adopted, in the words that the user reads."""

    EDITS_UNSEEN = "the first release made its mask, so an edit cannot be seen; accept it with --qc"
    OTHER_LABELS = "adopted before, but the manifest names other labels; clear them to adopt it"
    WITHDRAWN = "adopted earlier, but no longer accepted; clear its labels in the manifest"
    TEST_SUBJECT = "its subject is in the 'test' split"
    NEWER_THAN_VERDICT = "the mask is newer than its verdict; review it again"
    REJECTED = "rejected"
    PERSONS_LABELS = "accepted, but a person's labels go before a model's"
    BOTH_CORRECTED = "its mask and its adopted copy were both corrected; remove one of them"
    FEWER_CLASSES = "its labels have more classes than its mask would give; clear them to adopt it"


@dataclass(frozen=True)
class FileFacts:
    """What the verdicts, the records and the files' hashes say about a case.

    Its *copy* is the adopted file that is its labels, or else an earlier copy of its present mask.
    """

    is_edited: bool = False
    verdicts: frozenset[str] = frozenset()
    """The verdicts on the case and on its structures."""
    labels: Literal["none", "the copy", "a person's", "a person's, copied over the mask"] = "none"
    hides_edits: bool = False
    """Whether the mask's record is too old to show an edit."""
    subject_is_tested: bool = False
    """Whether another scan of its subject is in the ``test`` split, and this one is not."""
    copy_is_of_this_mask: bool = False
    copy_is_corrected: bool = False
    copy_was_accepted: bool = False
    copy_is_misnumbered: bool = False
    """Whether the copy's label values mean other classes in the config that was given."""

    @property
    def is_adopted(self) -> bool:
        return self.copy_is_of_this_mask and self.labels == "the copy"


@dataclass(frozen=True)
class VoxelFacts:
    """What is known once the mask and the labels have been read."""

    has_class_to_adopt: bool = True
    is_newer_than_verdict: bool = False
    has_same_classes_as_copy: bool = False
    equals_copy: bool = False
    labels_have_more_classes: bool = False


def decide_from_files(case: FileFacts) -> Action | PassOver:
    if not case.is_edited and not case.verdicts:
        may_be_edited = case.hides_edits and case.labels == "none"
        return PassOver.EDITS_UNSEEN if may_be_edited else Action.NOTHING
    if case.labels == "a person's, copied over the mask":
        return Action.NOTHING
    if case.copy_is_of_this_mask and case.labels == "a person's":
        return PassOver.OTHER_LABELS
    may_have_changed = case.verdicts or case.copy_is_misnumbered
    if case.is_adopted and (case.copy_is_corrected or not may_have_changed):
        return Action.NOTHING
    if not case.is_edited and ACCEPT not in case.verdicts:
        return PassOver.WITHDRAWN if case.is_adopted else Action.NOTHING
    if case.subject_is_tested:
        return PassOver.TEST_SUBJECT
    if case.copy_is_of_this_mask and case.copy_is_corrected:
        return Action.ENTER_EARLIER_COPY
    return Action.READ_VOXELS


def decide_from_voxels(case: FileFacts, mask: VoxelFacts) -> Action | PassOver:
    if not mask.has_class_to_adopt:
        if mask.is_newer_than_verdict and not case.is_edited:
            return Action.NOTHING if case.is_adopted else PassOver.NEWER_THAN_VERDICT
        return PassOver.WITHDRAWN if case.is_adopted else PassOver.REJECTED
    if case.is_adopted and mask.has_same_classes_as_copy:
        return Action.COPY_MASK if case.copy_is_misnumbered else Action.NOTHING
    if case.labels == "none":
        return Action.COPY_MASK
    # The mask would replace labels, so no work may be lost by that.
    copy_has_own_edits = case.copy_is_corrected and not mask.equals_copy
    labels_are_a_models = case.copy_was_accepted and not copy_has_own_edits
    if not case.is_edited and not labels_are_a_models:
        return PassOver.PERSONS_LABELS
    if copy_has_own_edits:
        return PassOver.BOTH_CORRECTED
    return PassOver.FEWER_CLASSES if mask.labels_have_more_classes else Action.COPY_MASK
