"""The scores of masks against the reference labels, and their files."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

from hqrf.core.arrays import Labels
from hqrf.core.batch import each_case
from hqrf.core.case import Case
from hqrf.core.errors import InputError
from hqrf.core.flags import Flag, about, barring, codes
from hqrf.core.notices import Result, inform, warn
from hqrf.core.privacy import without_paths
from hqrf.core.scan import Scan
from hqrf.core.words import some_of
from hqrf.imaging.overlap import known_mean
from hqrf.io.images.volumes import read_scan
from hqrf.io.result_files import write_json_result, write_table
from hqrf.measuring.agreement import Agreement
from hqrf.measuring.fat import read_mask_with_fat
from hqrf.measuring.metrics import DEFAULT_TOLERANCE_MM, Comparison, compare
from hqrf.measuring.sides import SIDES, Sides
from hqrf.study.cohort import Masks
from hqrf.study.mask import Mask

Scores = Mapping[str, float]
"""Figures by their column in ``metrics.csv``. An undefined one is NaN."""

SCORE_FILES = ("summary.json", "metrics.csv", "agreement.csv")

_NNUNET_KEYS = {
    "dice": "Dice",
    "iou": "IoU",
    "true_positives": "TP",
    "false_positives": "FP",
    "false_negatives": "FN",
    "true_negatives": "TN",
    "reference_voxels": "n_ref",
    "predicted_voxels": "n_pred",
}


@dataclass(frozen=True)
class Evaluation(Result):
    """The scores of a folder of masks.

    `per_case` goes by case and class name, `mean` by class name, `failures` by case. `agreement`
    goes by class name, and then ``volume_ml``, ``fat_fraction`` or ``fat_fraction_core``. It leaves
    out the cases whose scores overrate the model, such as its training scans. So do the means,
    unless a class has no other cases. `counted` names the cases in each class's means.
    """

    summary_file: Path
    metrics_file: Path
    per_case: Mapping[str, Mapping[str, Scores]]
    mean: Mapping[str, Scores]
    foreground_mean: Scores
    failures: Mapping[str, str]
    agreement: Mapping[str, Mapping[str, Agreement]] = field(default_factory=dict)
    counted: Mapping[str, Collection[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Part:
    """A class, or one side of it."""

    label: int
    name: str
    side: str | None

    def key(self, stem: object) -> str:
        return f"{stem}_{self.side}" if self.side else str(stem)

    @property
    def title(self) -> str:
        return self.key(self.name)

    def cells(self) -> dict[str, object]:
        return {column: cell for column, cell in asdict(self).items() if cell is not None}


@dataclass(frozen=True)
class _Scored:
    scores: dict[str, Scores]
    source: str
    flags: tuple[Flag, ...]


def evaluate_masks(
    masks: Masks, tolerance_mm: float = DEFAULT_TOLERANCE_MM, by_side: bool = False
) -> Evaluation:
    """Write the `SCORE_FILES` into the folder of the masks."""
    labelled = [case for case in masks.cases if case.labels]
    if unlabelled := len(masks.cases) - len(labelled):
        inform(f"Skipping the cases without labels: {unlabelled} of {len(masks.cases)}.")
    sides = SIDES if by_side else (None,)
    parts = [_Part(*one, side) for one in masks.classes.foreground.items() for side in sides]
    results, failures = each_case(partial(_score, masks, parts, tolerance_mm), labelled, "evaluate")
    per_case = {case: result.scores for case, result in results.items()}
    names = [part.title for part in parts]
    if not per_case or not names:
        cause = "every case failed" if failures else "masks and labels hold only background"
        raise InputError(f"nothing in {masks.folder.path} was evaluated: {cause}.")
    counted = {part.title: _fair(results, part) or results for part in parts}
    mean = {name: _mean([one.scores[name] for one in counted[name].values()]) for name in names}
    if unfair := [case for case, result in results.items() if barring("agreement", result.flags)]:
        run = masks.folder.run
        advice = " Use --split test, or 'hqrf crossval'." if run and not run.is_crossval else ""
        warn(
            f"The scores of {some_of(unfair)} overrate the model: it learned from them, or "
            "their masks were edited or adopted. They count in no agreement, and in a class's "
            f"means only if it has no other cases.{advice}"
        )
    evaluation = Evaluation(
        summary_file=masks.folder.path / SCORE_FILES[0],
        metrics_file=masks.folder.path / SCORE_FILES[1],
        per_case=per_case,
        mean=mean,
        foreground_mean=_mean(list(mean.values())),
        failures=failures,
        agreement={
            part.title: _agreement(_fair(results, part).values(), part, mean[part.title])
            for part in parts
        },
        counted={name: frozenset(own) for name, own in counted.items()},
    )
    _write_agreement(evaluation, parts)
    _write_metrics(evaluation, parts, results)
    _write_summary(evaluation, parts, tolerance_mm)
    return evaluation


def _score(masks: Masks, parts: Sequence[_Part], tolerance_mm: float, case: Case) -> _Scored:
    read = read_mask_with_fat(masks, case, must_fit_scan=True)
    mask, names, grid = read.mask, masks.classes.names, read.mask.grid
    reference = masks.references.read(case, mask)
    pairs: dict[str | None, tuple[Labels, Labels]] = {None: (reference.labels, mask.labels)}
    side_flags: tuple[Flag, ...] = ()
    if any(part.side for part in parts):
        sides = Sides.of(read.scan or _scan_if_readable(case, mask), mask)
        drawn, predicted = (sides.split(labels, mask) for labels in pairs[None])
        pairs, side_flags = {side: (drawn[side], predicted[side]) for side in SIDES}, sides.flags
    found = {
        side: compare(*pair, len(names), grid.spacing_mm, tolerance_mm, read.tissue)
        for side, pair in pairs.items()
    }
    scores = {}
    for part in parts:
        own = _scores(found[part.side][names.index(part.name) - 1], grid.voxel_ml, masks.has_fat)
        scores[part.title] = dict.fromkeys(own, math.nan) if part.name in reference.undrawn else own
    flags = (
        *read.scan_flags,
        *side_flags,
        *mask.flags,
        *reference.flags,
        *reference.leakage_flags,
        *reference.undrawn_flags,
    )
    return _Scored(scores, mask.source, flags)


def _scan_if_readable(case: Case, mask: Mask) -> Scan | None:
    try:
        scan = read_scan(case) if case.channels else None
    except InputError:
        return None
    return scan if scan and scan.geometry.shape == mask.grid.shape else None


def _scores(comparison: Comparison, voxel_ml: float, has_fat: bool) -> Scores:
    """The figures in the order of their columns in ``metrics.csv``."""
    overlap, surfaces = comparison.overlap, comparison.surfaces
    predicted, reference = comparison.predicted_fat, comparison.reference_fat
    surplus_ml = (overlap.predicted_voxels - overlap.reference_voxels) * voxel_ml
    volume_error_ml = math.nan if math.isnan(overlap.dice) else surplus_ml
    scores = {
        "dice": overlap.dice,
        "iou": overlap.iou,
        "precision": overlap.precision,
        "recall": overlap.recall,
        "hd95_mm": surfaces.hd95_mm,
        "mean_surface_distance_mm": surfaces.mean_distance_mm,
        "surface_dice": surfaces.dice,
        "reference_ml": overlap.reference_voxels * voxel_ml,
        "predicted_ml": overlap.predicted_voxels * voxel_ml,
        "volume_error_ml": volume_error_ml,
        "absolute_volume_error_ml": abs(volume_error_ml),
        "fat_fraction_error": predicted.mean - reference.mean,
        "absolute_fat_fraction_error": abs(predicted.mean - reference.mean),
        "missed": int(overlap.missed) if overlap.reference_voxels else math.nan,
        "reference_voxels": overlap.reference_voxels,
        "predicted_voxels": overlap.predicted_voxels,
        "true_positives": overlap.true_positives,
        "false_positives": overlap.false_positives,
        "false_negatives": overlap.false_negatives,
        "true_negatives": overlap.true_negatives,
        "reference_fat_fraction": reference.mean,
        "predicted_fat_fraction": predicted.mean,
        "reference_fat_fraction_core": reference.core,
        "predicted_fat_fraction_core": predicted.core,
        "fat_fraction_core_error": predicted.core - reference.core,
    }
    return {name: score for name, score in scores.items() if has_fat or "fat_fraction" not in name}


def _mean(rows: Sequence[Scores]) -> Scores:
    return {column: known_mean(row[column] for row in rows) for column in rows[0]}


def _fair(results: Mapping[str, _Scored], part: _Part) -> dict[str, _Scored]:
    """The cases in which a class has scores that do not overrate the model."""
    return {
        case: one
        for case, one in results.items()
        if not barring("agreement", about(part.name, one.flags))
    }


def _agreement(results: Collection[_Scored], part: _Part, columns: Scores) -> dict[str, Agreement]:
    """The agreement of one class's volume and fat fraction."""

    def of(unit: str, results: Iterable[_Scored]) -> Agreement:
        rows = [row for one in results if not math.isnan((row := one.scores[part.title])["dice"])]
        return Agreement.of([(row[f"predicted_{unit}"], row[f"reference_{unit}"]) for row in rows])

    whole = [one for one in results if not barring("agreement of volumes", one.flags)]
    found = {"volume_ml": of("ml", whole)}
    for measure in ("fat_fraction", "fat_fraction_core"):
        if f"predicted_{measure}" in columns:
            found[measure] = of(measure, results)
    return found


def _write_agreement(evaluation: Evaluation, parts: Sequence[_Part]) -> None:
    rows = [
        {**part.cells(), "measure": measure, **asdict(agreement)}
        for part in parts
        for measure, agreement in evaluation.agreement[part.title].items()
    ]
    write_table(evaluation.metrics_file.with_name(SCORE_FILES[2]), list(rows[0]), rows)


def _write_metrics(
    evaluation: Evaluation, parts: Sequence[_Part], results: Mapping[str, _Scored]
) -> None:
    rows = []
    for case, result in results.items():
        for part in parts:
            flags = codes(about(part.name, result.flags, part.side))
            cells = {"case": case, **part.cells(), **result.scores[part.title]}
            rows.append({**cells, "flags": flags, "source": result.source})
    write_table(evaluation.metrics_file, list(rows[0]), rows)


def _write_summary(evaluation: Evaluation, parts: Sequence[_Part], tolerance_mm: float) -> None:
    labels = {part.title: part.key(part.label) for part in parts}

    def renamed(scores: Scores) -> Scores:
        return {_NNUNET_KEYS.get(column, column): value for column, value in scores.items()}

    def by_label(by_class: Mapping[str, Scores]) -> dict[str, Scores]:
        return {labels[name]: renamed(scores) for name, scores in by_class.items()}

    summary = {
        "foreground_mean": renamed(evaluation.foreground_mean),
        "mean": by_label(evaluation.mean),
        "agreement": {
            labels[name]: {measure: asdict(one) for measure, one in own.items()}
            for name, own in evaluation.agreement.items()
        },
        "classes": {label: name for name, label in labels.items()},
        "tolerance_mm": tolerance_mm,
        "failures": {case: without_paths(cause) for case, cause in evaluation.failures.items()},
        "metric_per_case": [
            {
                "case": case,
                # As nnU-Net names a case's files. The true paths could name the patient.
                "reference_file": f"{case}.nii.gz",
                "prediction_file": f"{case}.nii.gz",
                "metrics": by_label(scores),
            }
            for case, scores in evaluation.per_case.items()
        ],
    }
    write_json_result(evaluation.summary_file, summary)
