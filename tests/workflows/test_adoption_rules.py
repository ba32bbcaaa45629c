"""The table of adoption in ``docs/labelling.md``, a row at a time."""

import pytest

from hqrf.pipeline.masks.adoption_rules import (
    Action,
    FileFacts,
    PassOver,
    VoxelFacts,
    decide_from_files,
    decide_from_voxels,
)

EDITED = {"is_edited": True}
ACCEPTED = {"verdicts": frozenset({"accept"})}
REJECTED = {"verdicts": frozenset({"reject"})}
DRAWN = {"labels": "a person's"}
HAS_COPY = {"labels": "the copy"}
ADOPTED = HAS_COPY | {"copy_is_of_this_mask": True}
CORRECTED = {"copy_is_corrected": True}
MODELS_COPY = HAS_COPY | {"copy_was_accepted": True}
NO_CLASS = {"has_class_to_adopt": False}
SAME_CLASSES = {"has_same_classes_as_copy": True}
NEWER = NO_CLASS | {"is_newer_than_verdict": True}
UNREAD = None  # the decision must not need the voxels

TABLE = {
    "untouched": ({}, UNREAD, Action.NOTHING),
    "edited": (EDITED, {}, Action.COPY_MASK),
    "accepted": (ACCEPTED, {}, Action.COPY_MASK),
    "rejected": (REJECTED, UNREAD, Action.NOTHING),
    "edited and rejected": (EDITED | REJECTED, NO_CLASS, PassOver.REJECTED),
    "accepted, then predicted again": (ACCEPTED, NEWER, PassOver.NEWER_THAN_VERDICT),
    "rejected, then edited": (EDITED | REJECTED, NEWER, PassOver.REJECTED),
    "of the first release": ({"hides_edits": True}, UNREAD, PassOver.EDITS_UNSEEN),
    "of the first release, labelled": ({"hides_edits": True} | DRAWN, UNREAD, Action.NOTHING),
    "of the first release, accepted": ({"hides_edits": True} | ACCEPTED, {}, Action.COPY_MASK),
    "of a test subject": (EDITED | {"subject_is_tested": True}, UNREAD, PassOver.TEST_SUBJECT),
    # The case has a person's labels.
    "edited, over labels": (EDITED | DRAWN, {}, Action.COPY_MASK),
    "accepted, over labels": (ACCEPTED | DRAWN, {}, PassOver.PERSONS_LABELS),
    "fewer classes": (EDITED | DRAWN, {"labels_have_more_classes": True}, PassOver.FEWER_CLASSES),
    "the labels themselves": (
        EDITED | {"labels": "a person's, copied over the mask"},
        UNREAD,
        Action.NOTHING,
    ),
    "adopted, then labelled anew": (EDITED | ADOPTED | DRAWN, UNREAD, PassOver.OTHER_LABELS),
    # This mask was adopted before.
    "a rerun": (EDITED | ADOPTED, UNREAD, Action.NOTHING),
    "the same verdicts": (ACCEPTED | ADOPTED | MODELS_COPY, SAME_CLASSES, Action.NOTHING),
    "other verdicts": (ACCEPTED | ADOPTED | MODELS_COPY, {}, Action.COPY_MASK),
    "a copied folder": (ACCEPTED | ADOPTED | MODELS_COPY, NEWER, Action.NOTHING),
    "rejected later": (REJECTED | ADOPTED | MODELS_COPY, UNREAD, PassOver.WITHDRAWN),
    "an edit rejected later": (EDITED | REJECTED | ADOPTED, NO_CLASS, PassOver.WITHDRAWN),
    "other label values": (
        EDITED | ADOPTED | {"copy_is_misnumbered": True},
        SAME_CLASSES,
        Action.COPY_MASK,
    ),
    "the copy is corrected": (ACCEPTED | ADOPTED | CORRECTED, UNREAD, Action.NOTHING),
    "a corrected copy, a new manifest": (
        EDITED | CORRECTED | {"copy_is_of_this_mask": True},
        UNREAD,
        Action.ENTER_EARLIER_COPY,
    ),
    # An earlier mask of the case was adopted.
    "edited again": (EDITED | HAS_COPY, {}, Action.COPY_MASK),
    "accepted, over a model's copy": (ACCEPTED | MODELS_COPY, {}, Action.COPY_MASK),
    "accepted, over an edited copy": (ACCEPTED | HAS_COPY, {}, PassOver.PERSONS_LABELS),
    "accepted, over a corrected copy": (
        ACCEPTED | MODELS_COPY | CORRECTED,
        {},
        PassOver.PERSONS_LABELS,
    ),
    "both corrected": (EDITED | HAS_COPY | CORRECTED, {}, PassOver.BOTH_CORRECTED),
    "both corrected alike": (
        EDITED | HAS_COPY | CORRECTED,
        {"equals_copy": True},
        Action.COPY_MASK,
    ),
}


@pytest.mark.parametrize(("files", "voxels", "expected"), TABLE.values(), ids=TABLE)
def test_each_row(files, voxels, expected):
    decision = decide_from_files(FileFacts(**files))
    if voxels is not UNREAD:
        assert decision is Action.READ_VOXELS
        decision = decide_from_voxels(FileFacts(**files), VoxelFacts(**voxels))
    assert decision is expected


def test_the_table_reaches_every_decision():
    reached = {expected for _, _, expected in TABLE.values()}
    assert reached == {*Action, *PassOver} - {Action.READ_VOXELS}
