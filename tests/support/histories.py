"""Planting what a model said of a mask, and reading what a verdict may call it."""

from pathlib import Path

from msgspec import structs

from hqrf.io.images.digests import mask_digest
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import read_labels
from hqrf.study.cohort import open_masks
from hqrf.study.events import Prediction, Revision, ScanRecord
from hqrf.study.history import History


def as_predicted(folder, case, confidence=None, flags=(), model="hash", classes=None, **said):
    """Record the case's present mask as a model's."""
    path = Path(folder, f"{case}.nii.gz")
    mask = read_labels(path)
    revision = Revision(
        "model",
        mask_digest(mask),
        classes=classes or {},
        file_hash=file_hash(path),
        scan=ScanRecord({}),
        prediction=Prediction(model, "", confidence or {}, flags=flags, **said),
    )
    History.read(Path(folder), case).with_revision(revision, mask).save()


def amend_prediction(folder, case, **said):
    """Have the case's last revision, which is a model's, say other things of its mask."""
    history = History.read(Path(folder), case)
    last = history.revisions[-1]
    amended = structs.replace(last, prediction=structs.replace(last.prediction, **said))
    history.with_revision(amended).save()


def digest_of(folder, cases, case, name="", config=None):
    """What the report's page writes for a verdict on a case, or on one of its classes."""
    masks = open_masks(folder, cases, config=config)
    own = next(one for one in masks.cases if one.name == case)
    return masks.reader.digests(masks.folder.working_copy(own), masks.read_mask(own)).by_name[name][
        0
    ]
