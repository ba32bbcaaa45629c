"""Whether a mask becomes its case's labels, as a pure function of a few facts."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import Literal


class Action(Enum):
    NOTHING = auto()
    COPY_MASK = auto()
    USE_EARLIER_COPY = auto()


class PassOver(StrEnum):
    """Why a mask is not adopted, in the words that the user reads."""

    EDITS_UNSEEN = "the first release made its mask, so edits are undetectable; accept it with --qc"
    NO_RECORD = (
        "its mask has no record, so a model may have made it; accept it with --qc or, if it is "
        "your own drawing, name it in the column 'labels'"
    )
    UNFINISHED = "it is drawn on some slices only; complete it with 'hqrf finish' first"
    OTHER_LABELS = "adopted before, but the manifest names other labels; clear them to adopt it"
    WITHDRAWN = "adopted earlier, but no longer accepted, so it is no longer its case's labels"
    TEST_SUBJECT = "its subject is in the 'test' split"
    OUTDATED_VERDICT = "the mask has changed since its verdict; review it again"
    REJECTED = "rejected, or still to be edited"
    PERSONS_LABELS = "accepted, but a model's mask never replaces a person's labels"
    BOTH_CORRECTED = "its mask and its adopted copy were both corrected; remove one of them"
    FEWER_CLASSES = "its labels have more classes than its mask would give; clear them to adopt it"


@dataclass(frozen=True)
class Facts:
    """What is known of a case whose mask is edited or has a verdict.

    Its *copy* is the adopted file that is its labels, or else an earlier copy of its present mask.
    """

    mask_is_edited: bool = False
    has_class_to_adopt: bool = True
    verdict_is_outdated: bool = False
    subject_has_test_scan: bool = False
    """Whether another scan of its subject is in the ``test`` split, and this one is not."""
    labels: Literal["none", "the copy", "a person's", "a person's, copied over the mask"] = "none"
    labels_have_more_classes: bool = False
    copy_is_of_this_mask: bool = False
    copy_is_up_to_date: bool = False
    """Whether the copy was adopted with the classes and the label values that it would get now."""
    copy_was_accepted: bool = False
    copy_has_changed: bool = False
    """Whether somebody has edited the copy itself."""
    copy_equals_mask: bool = False


def decide(case: Facts) -> Action | PassOver:
    """The first rule that applies wins."""
    is_adopted = case.copy_is_of_this_mask and case.labels == "the copy"
    if case.labels == "a person's, copied over the mask" or (is_adopted and case.copy_has_changed):
        return Action.NOTHING
    if case.copy_is_of_this_mask and case.labels == "a person's":
        return PassOver.OTHER_LABELS
    if not case.has_class_to_adopt:
        return _without_classes(case, is_adopted)
    if is_adopted and case.copy_is_up_to_date:
        return Action.NOTHING
    if case.subject_has_test_scan:
        return PassOver.TEST_SUBJECT
    if case.copy_is_of_this_mask and case.copy_has_changed:
        return Action.USE_EARLIER_COPY
    return Action.COPY_MASK if case.labels == "none" else _over_labels(case)


def _without_classes(case: Facts, is_adopted: bool) -> Action | PassOver:
    if case.verdict_is_outdated and not case.mask_is_edited:
        return Action.NOTHING if case.labels == "the copy" else PassOver.OUTDATED_VERDICT
    if is_adopted:
        return PassOver.WITHDRAWN
    return PassOver.REJECTED if case.mask_is_edited else Action.NOTHING


def _over_labels(case: Facts) -> Action | PassOver:
    """Decide for a case that has labels already, so that no person's work is lost."""
    copy_has_own_edits = case.copy_has_changed and not case.copy_equals_mask
    labels_are_a_models = case.copy_was_accepted and not copy_has_own_edits
    if not case.mask_is_edited and not labels_are_a_models:
        return PassOver.PERSONS_LABELS
    if copy_has_own_edits:
        return PassOver.BOTH_CORRECTED
    return PassOver.FEWER_CLASSES if case.labels_have_more_classes else Action.COPY_MASK
