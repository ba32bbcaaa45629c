"""Putting a new mask into a folder, with its record and the copy by which edits are known."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from nibabel import Nifti1Image

from hqrf.core.case import Case
from hqrf.core.words import in_spreadsheet
from hqrf.io.atomic import Staging, remove
from hqrf.io.guards import set_aside
from hqrf.io.images.digests import channel_digests, voxel_digest
from hqrf.io.images.formats import image_files
from hqrf.io.images.hashing import file_hash
from hqrf.io.images.nifti import write_volume
from hqrf.io.images.volumes import labels_from_image, read_geometry, read_scan
from hqrf.methods.model import Model
from hqrf.predicting.outputs import Outputs
from hqrf.predicting.segment import Segmentation, checks_off, segment
from hqrf.predicting.sources import ChannelSources
from hqrf.study.case_records import (
    CaseRecord,
    confirm_case_record,
    model_mask_path,
    read_case_records,
    scan_affine,
    write_case_record,
)
from hqrf.study.fingerprints import ScanHashes, fingerprint, scan_hashes, without_volume
from hqrf.study.provenance import is_missing_or_empty, record_proving


def segment_case(
    model: Model, model_key: str, refine: str | None, case: Case, sources: ChannelSources
) -> tuple[Segmentation, CaseRecord]:
    """Segment a case's scan, and start its record. `publish_case` adds the mask's digest."""
    hashes, scan = scan_hashes(case), sources.apply(read_scan(case), model.channels)
    digests, affine = channel_digests(case), scan_affine(case)
    found = segment(model, scan, refine)
    return found, CaseRecord(
        fingerprint(case, hashes, model_key, refine, sources.description),
        found.confidence,
        found.flags,
        scan=hashes,
        model=model_key,
        classes=model.classes.mapping,
        checks_off=checks_off(model),
        trained_on=_is_trained_on(model, case, hashes),
        scan_digests=digests,
        scan_affine=affine,
        channel_sources=sources.description,
        confidence_by_side=found.confidence_by_side,
    )


def publish_case(
    folder: Path,
    case: Case,
    record: CaseRecord,
    image: Nifti1Image,
    staging: Staging,
    outputs: Outputs,
    other_masks: Iterable[Path],
) -> list[Path]:
    """Publish the staged `outputs`, of which the mask is `image`, and record them.

    Returns where the files went that were in the way and not provably hqrf's own.
    """
    name, mask = case.name, labels_from_image(image, read_geometry(case.images[0]))
    staged = {kind: path for kind, path in outputs.by_kind().items() if path in staging.hidden}
    digest, earlier = voxel_digest(mask.values, mask.geometry), read_case_records(folder, name)
    earlier_digests = {own for one in earlier for own in (one.digest, *one.earlier_digests)}
    record = replace(
        record,
        files={kind: file_hash(staging.hidden[path]) for kind, path in staged.items()},
        digest=digest,
        earlier_digests=tuple(sorted(earlier_digests - {"", digest})),
    )
    others = (file for path in other_masks for file in image_files(path) if file.parent == folder)
    foreign = [*unproven(folder, name, outputs), *others]
    write_volume(model_mask_path(folder, name, record), mask.values, mask.geometry)
    write_case_record(folder, name, record, pending=True)
    moved = [set_aside(path, folder) for path in foreign]
    remove(path for path in outputs.by_kind().values() if path not in staging.hidden)
    for path in staging.hidden:
        staging.publish(path)
    confirm_case_record(folder, name)
    return moved


def unproven(folder: Path, case: str, outputs: Outputs) -> list[Path]:
    """Those of the `outputs` that are there, and that no record proves to be as hqrf wrote them."""
    return [
        path
        for kind, path in outputs.by_kind().items()
        if not (is_missing_or_empty(path) or record_proving(folder, case, kind, path))
    ]


def _is_trained_on(model: Model, case: Case, hashes: ScanHashes) -> bool:
    """Recognise a training scan by its content, or a labelled case by its name or subject."""
    origin = model.origin
    subjects = map(in_spreadsheet, origin["subjects"])
    is_named = case.name in origin["cases"] or in_spreadsheet(case.subject) in subjects
    if is_named and case.labels and case.split != "test":
        return True
    return any(without_volume(digest) in origin["scans"] for digest in hashes.values())
