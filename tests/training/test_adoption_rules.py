"""Whether a mask is adopted, a situation at a time."""

import pytest

from hqrf.training.adoption_rules import Action, Facts, PassOver, decide

EDITED = {"mask_is_edited": True}
DRAWN = {"labels": "a person's"}
HAS_COPY = {"labels": "the copy"}
ADOPTED = HAS_COPY | {"copy_is_of_this_mask": True}
CORRECTED = {"copy_has_changed": True}
MODELS_COPY = HAS_COPY | {"copy_was_accepted": True}
NO_CLASS = {"has_class_to_adopt": False}
SAME_CLASSES = {"copy_is_up_to_date": True}
OUTDATED = NO_CLASS | {"verdict_is_outdated": True}

TABLE = {
    "edited": (EDITED, Action.COPY_MASK),
    "accepted": ({}, Action.COPY_MASK),
    "rejected": (NO_CLASS, Action.NOTHING),
    "edited and rejected": (EDITED | NO_CLASS, PassOver.REJECTED),
    "accepted, then predicted again": (OUTDATED, PassOver.OUTDATED_VERDICT),
    "rejected, then edited": (EDITED | OUTDATED, PassOver.REJECTED),
    "of a test subject": (EDITED | {"subject_has_test_scan": True}, PassOver.TEST_SUBJECT),
    # The case has a person's labels.
    "edited, over labels": (EDITED | DRAWN, Action.COPY_MASK),
    "accepted, over labels": (DRAWN, PassOver.PERSONS_LABELS),
    "fewer classes": (EDITED | DRAWN | {"labels_have_more_classes": True}, PassOver.FEWER_CLASSES),
    "the labels": (EDITED | {"labels": "a person's, copied over the mask"}, Action.NOTHING),
    "adopted, then labelled anew": (EDITED | ADOPTED | DRAWN, PassOver.OTHER_LABELS),
    # This mask was adopted before.
    "a rerun": (EDITED | ADOPTED | SAME_CLASSES, Action.NOTHING),
    "the same verdicts": (ADOPTED | MODELS_COPY | SAME_CLASSES, Action.NOTHING),
    "other verdicts, or other label values": (ADOPTED | MODELS_COPY, Action.COPY_MASK),
    "a copied folder": (ADOPTED | MODELS_COPY | OUTDATED, Action.NOTHING),
    "rejected later": (ADOPTED | MODELS_COPY | NO_CLASS, PassOver.WITHDRAWN),
    "an edit rejected later": (EDITED | ADOPTED | NO_CLASS, PassOver.WITHDRAWN),
    "the copy is corrected": (ADOPTED | CORRECTED, Action.NOTHING),
    "a corrected copy, a new manifest": (
        EDITED | CORRECTED | {"copy_is_of_this_mask": True},
        Action.USE_EARLIER_COPY,
    ),
    # An earlier mask of the case was adopted.
    "edited again": (EDITED | HAS_COPY, Action.COPY_MASK),
    "accepted, over a model's copy": (MODELS_COPY, Action.COPY_MASK),
    "accepted, over an edited copy": (HAS_COPY, PassOver.PERSONS_LABELS),
    "accepted, over a corrected copy": (MODELS_COPY | CORRECTED, PassOver.PERSONS_LABELS),
    "both corrected": (EDITED | HAS_COPY | CORRECTED, PassOver.BOTH_CORRECTED),
    "both alike": (EDITED | HAS_COPY | CORRECTED | {"copy_equals_mask": True}, Action.COPY_MASK),
}


@pytest.mark.parametrize(("facts", "expected"), TABLE.values(), ids=TABLE)
def test_each_row(facts, expected):
    assert decide(Facts(**facts)) is expected


def test_the_table_reaches_every_decision_on_an_edit_or_a_verdict():
    reached = {expected for _, expected in TABLE.values()}
    unjudged = {PassOver.EDITS_UNSEEN, PassOver.NO_RECORD, PassOver.UNFINISHED}
    assert reached == {*Action, *PassOver} - unjudged
