"""Putting a model's mask into a folder, as a revision of its case."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import structs

from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.core.words import in_spreadsheet
from hqrf.io.atomic import Staging, remove
from hqrf.io.guards import set_aside
from hqrf.io.images.digests import mask_digest
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.volumes import labels_from_image, read_geometry, read_scan
from hqrf.io.tables import write_json
from hqrf.methods.model import Model
from hqrf.predicting.outputs import Outputs
from hqrf.predicting.segment import Segmentation, checks_off, segment
from hqrf.predicting.sources import ChannelSources
from hqrf.study.events import Prediction, Revision
from hqrf.study.history import RECORDS_FOLDER, History
from hqrf.study.scans import fingerprint, record_scan, scan_digests, scan_hashes, without_volume
from hqrf.study.working_copy import WorkingCopy, is_missing_or_empty


def segment_case(
    model: Model,
    model_key: str,
    refine: str | None,
    case: Case,
    sources: ChannelSources,
    visits: Iterable[Case] = (),
) -> tuple[Segmentation, Revision]:
    """Segment a case's scan, and start its revision. `publish_case` adds the mask's digest.

    `visits` are the cases of its subject.
    """
    scan = sources.apply(read_scan(case), model.channels)
    recorded, found = record_scan(case), segment(model, scan, refine)
    prediction = Prediction(
        model_key,
        fingerprint(case, recorded.hashes, model_key, refine, sources.description),
        _defined(found.confidence),
        {side: _defined(own) for side, own in found.confidence_by_side.items()},
        found.flags,
        checks_off(model),
        _is_named_in(model, case) or any(_is_training_scan(model, one) for one in {case, *visits}),
        sources.description,
    )
    classes = model.classes.mapping
    return found, Revision("model", "", classes=classes, scan=recorded, prediction=prediction)


def publish_case(
    copy: WorkingCopy,
    case: Case,
    revision: Revision,
    found: Segmentation,
    staging: Staging,
    outputs: Outputs,
) -> bool:
    """Record and publish the staged `outputs`. Returns whether any file was set aside for them."""
    assert revision.prediction
    mask = labels_from_image(found, read_geometry(case.images[0]))
    staged = {kind: path for kind, path in outputs.by_kind().items() if path in staging.hidden}
    files = {kind: file_hash(staging.hidden[path]) for kind, path in staged.items()}
    prediction = structs.replace(revision.prediction, files=files)
    revision = structs.replace(revision, digest=mask_digest(mask), prediction=prediction)
    copy.record(revision, mask, staging, outputs.mask)
    _write_record(record_path(copy.history), revision)
    is_any_moved = clear_extra_images(copy.history, outputs)
    for path in staged.values():
        if path != outputs.mask:
            staging.publish(path)
    return copy.publish(staging, outputs.mask) or is_any_moved


def clear_extra_images(history: History, outputs: Outputs) -> bool:
    """Remove hqrf's probabilities and uncertainty. Returns whether others had to be set aside."""
    predictions = (one.prediction for one in history.revisions if one.prediction)
    own = {digest for prediction in predictions for digest in prediction.files.values()}
    paths = (outputs.probabilities, outputs.uncertainty)
    foreign = [p for p in paths if not is_missing_or_empty(p) and file_hash(p) not in own]
    for path in foreign:
        set_aside(path, history.folder)
    remove(paths)
    return bool(foreign)


def record_path(history: History) -> Path:
    return history.folder / RECORDS_FOLDER / f"{history.case}.json"


def _write_record(path: Path, revision: Revision) -> None:
    """Write the newest prediction as one plain file, for other programs to read."""
    assert revision.scan and revision.prediction
    record = structs.asdict(revision.prediction) | {
        "digest": revision.digest,
        "classes": revision.classes,
        "scan": revision.scan.hashes,
        "scan_digests": revision.scan.digests,
        "scan_affine": revision.scan.affine,
    }
    write_json(path, msgspec.to_builtins(record), durable=False)


def _defined(confidence: Mapping[str, float]) -> dict[str, float | None]:
    return {name: float(one) if math.isfinite(one) else None for name, one in confidence.items()}


def _is_training_scan(model: Model, case: Case) -> bool:
    """Whether the model learned from a scan with these voxels or, before format 4, these files."""
    with suppress(InputError):  # it is reported when that case comes up
        known = {*map(without_volume, scan_hashes(case).values()), *scan_digests(case).values()}
        return not known.isdisjoint(model.origin["scans"])
    return False


def _is_named_in(model: Model, case: Case) -> bool:
    """Whether a model before format 4 names this labelled case, or its subject."""
    subjects = map(in_spreadsheet, model.names.get("subjects", ()))
    is_named = case.name in model.names.get("cases", ()) or in_spreadsheet(case.subject) in subjects
    return is_named and bool(case.labels) and case.split != "test"
