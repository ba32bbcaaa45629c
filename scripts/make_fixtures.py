"""Train small models on phantoms, and store them with their scans and what they predict.

    python scripts/make_fixtures.py tests/fixtures/format-N

Run this once for a new format version. The fixtures of released versions are never rewritten.
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

import hqrf
from hqrf.io.images.volumes import read_geometry
from hqrf.methods.finishing.evidence import Plane
from hqrf.phantom import LEG_CLASSES, make_leg_phantom, make_phantom
from hqrf.phantom.stations import write_stations
from hqrf.study.structures import structure_digests
from hqrf.workbench.edits import Area, Edit, on_screen
from hqrf.workbench.judging import Judgement
from hqrf.workbench.requests import Editing, Judging, Naming, OnCase, Sampling, Using, Workbench
from hqrf.workbench.study import Study as WorkbenchStudy

Scan = tuple[dict[str, np.ndarray], tuple[float, ...]]
"""Volumes by their column in a manifest, and the voxel size."""

METHODS = ("cascade", "paper")
CONFIG = """data: cases.csv
cascade: {trees: 16, depth: 2, penalty: 0.2, samples: 8000, copies: 4, cells_mm: [16, 8, 8]}
paper: {layers: 2, depth: 1, penalties: [0.4, 0.4, 0.4, 0.4, 0.4]}
"""
FIELD_OF_VIEW_MM = (384, 288, 432)
LEGS_SHAPE, DRAWN_SLICES = (80, 40, 12), (1, 5, 10)


def phantom(seed: int, spacing_mm: tuple[float, ...] = (8, 8, 8)) -> Scan:
    """The lower back of a phantom, with a third contrast that has a scale of its own."""
    shape = np.rint(np.divide(FIELD_OF_VIEW_MM, spacing_mm)).astype(int)
    whole = make_phantom(seed, tuple(shape), spacing_mm)
    t2 = np.sqrt(40 * whole.fat + 10 * whole.water)
    volumes = {"fat": whole.fat, "water": whole.water, "t2": t2, "labels": whole.labels}
    x, y, z = shape
    back = np.s_[x // 5 : -x // 5, : y * 2 // 3, : z * 3 // 5]
    return {name: np.rint(volume[back]) for name, volume in volumes.items()}, spacing_mm


def mosaic(seed: int) -> Scan:
    """Three phantoms along the diagonal of a grid so large that it is worked on in parts."""
    volumes, spacing_mm = phantom(seed)
    large = {name: np.zeros((170, 170, 170)) for name in volumes}
    for name, volume in volumes.items():
        for share in (0, 0.5, 1):
            starts = (share * np.subtract(170, volume.shape)).astype(int)
            large[name][tuple(map(slice, starts, starts + volume.shape))] = volume
    return large, spacing_mm


def ball(seed: int, spacing_mm: tuple[float, ...]) -> Scan:
    """A phantom with one wide, faint ball as its only class, whose inside is nearly certain."""
    volumes, _ = phantom(seed, spacing_mm)
    shape = volumes["labels"].shape
    arms = np.moveaxis(np.indices(shape), 0, -1) - np.divide(shape, 2)
    inside = np.linalg.norm(arms * spacing_mm, axis=-1) < 70 + 4 * seed
    water = np.rint(volumes["water"] + 0.3 * volumes["water"].max() * inside)
    return volumes | {"water": water, "labels": inside}, spacing_mm


@dataclass(frozen=True)
class Study:
    channels: tuple[str, ...]
    settings: str
    spacing_mm: tuple[float, ...]
    scans: Callable[[], dict[str, Scan]]
    classes: tuple[str, ...] = ("spine", "spine", "muscle", "muscle", *["background"] * 3)
    training_scan: Callable[[int, tuple[float, ...]], Scan] = phantom
    tilt_degrees: tuple[float, ...] = (0, 0, 0)


STUDIES = {
    "thick-slices": Study(
        ("water",),
        "",
        (8, 8, 17),
        lambda: {"thick": phantom(4, (8, 8, 17)), "nearly-thick": phantom(5, (8, 8, 15))},
    ),
    "certain": Study(
        ("fat", "water"),
        "",
        (8, 8, 15.5),
        lambda: {"certain": ball(4, (8, 8, 15.5))},
        ("ball",),
        ball,
    ),
    "n4-resampled": Study(
        ("fat", "water", "t2"),
        "bias_correction: n4\n",
        (8, 8, 8),
        lambda: {"resampled": phantom(4, (12, 5.5, 8))},
    ),
    "oblique": Study(
        ("fat", "water"),
        "",
        (8, 8, 17),
        lambda: {"oblique": phantom(4, (8, 8, 17))},
        tilt_degrees=(50, 0, 20),
    ),
    "dixon": Study(
        ("fat", "water"), "", (8, 8, 8), lambda: {"007": phantom(4), "windows": mosaic(5)}
    ),
}


def write_cases(folder: Path, scans: dict[str, Scan], study: Study) -> Path:
    columns = (*study.channels, "labels")
    tilt = Rotation.from_euler("xyz", study.tilt_degrees, degrees=True).as_matrix()
    lines = [",".join(["case", *columns])]
    for case, (volumes, spacing_mm) in scans.items():
        (folder / case).mkdir(parents=True)
        for column in columns:
            affine = nib.affines.from_matvec(tilt * spacing_mm)
            image = nib.Nifti1Image(volumes[column].astype(np.int16), affine)
            nib.save(image, folder / case / f"{column}.nii.gz")
        lines.append(",".join([case, *(f"{case}/{column}.nii.gz" for column in columns)]))
    (folder / "cases.csv").write_text("\n".join(lines) + "\n")
    return folder / "cases.csv"


def write_study(study: Study, target: Path, scratch: Path) -> None:
    write_cases(
        scratch, {f"s{n}": study.training_scan(n, study.spacing_mm) for n in range(4)}, study
    )
    cases = write_cases(target, study.scans(), study)
    for method in METHODS:
        text = (
            f"{CONFIG}{study.settings}channels: [{', '.join(study.channels)}]\nmethod: {method}\n"
            f"classes: {dict(enumerate(study.classes, 1))}\n"
        )
        (scratch / "config.yaml").write_text(text)
        model = shutil.copy(hqrf.train(scratch / "config.yaml"), target / f"{method}.pkl")
        arrays = {}
        for refine in ("none", "graph"):
            folder = scratch / f"{method}-{refine}"
            masks = hqrf.predict(model, cases, folder, probabilities=True, refine=refine).masks
            for case, mask in masks.items():
                probabilities = nib.load(folder / "probabilities" / mask.name).get_fdata()
                arrays[f"{case} {refine} mask"] = np.asarray(nib.load(mask).dataobj)
                arrays[f"{case} {refine} probabilities"] = np.float16(probabilities[..., 1:])
        np.savez_compressed(target / f"{method}.npz", **arrays)


def write_kept_files(study: Path) -> None:
    """What else a user keeps: a config, a folder of masks, and the table measured from it."""
    hqrf.init(study / "cases.csv", study / "config.yaml")
    hqrf.predict(study / "cascade.pkl", study / "cases.csv", study / "masks")
    hqrf.measure(study / "masks", study / "cases.csv", study / "table.csv")


def write_loop(study: Path) -> None:
    """A mask that was edited and adopted, a verdict, and the table measured from them."""
    masks, cases = study / "masks", study / "cases.csv"
    (mask,) = hqrf.predict(study / "cascade.pkl", cases, masks).masks.values()
    image = nib.load(mask)
    nib.save(nib.Nifti1Image(np.roll(image.dataobj, 1, 0), image.affine, image.header), mask)
    hqrf.adopt(masks, cases)
    (study / "qc.csv").write_text("case,name,verdict,note\noblique,muscle,edit,one voxel aside\n")
    hqrf.measure(masks, cases, study / "table.csv", qc=study / "qc.csv", split_sides=True)


def train_on_legs(scratch: Path) -> Path:
    for seed in range(4):
        legs, folder = make_leg_phantom(seed, LEGS_SHAPE), scratch / f"scans/s{seed}"
        folder.mkdir(parents=True)
        for name in ("fat", "water", "labels"):
            image = nib.Nifti1Image(np.rint(getattr(legs, name)).astype(np.int16), legs.affine)
            nib.save(image, folder / f"{name}.nii.gz")
    config = hqrf.init(scratch / "scans", scratch / "config.yaml")
    config.write_text(
        f"data: cases.csv\nclasses: {dict(LEG_CLASSES)}\n"
        "cascade: {trees: 8, depth: 3, samples: 8000, copies: 4, atlases: 3}\n"
    )
    return hqrf.train(config)


def write_legs(study: Path, scratch: Path) -> None:
    """A model of limbs, an imported cohort, a finished mask, a sample, and verdicts by digest."""
    study.mkdir()
    model = shutil.copy(train_on_legs(scratch), study / "cascade.pkl")
    patients = {f"legs{seed}": make_leg_phantom(seed, LEGS_SHAPE) for seed in (4, 5)}
    for name, legs in patients.items():
        volumes = {"fat": legs.fat, "water": legs.water}
        write_stations(scratch / "export" / name, name, volumes, legs.affine, (1.0, 1.3), 4)
    export = shutil.make_archive(str(study / "export"), "zip", scratch / "export")
    cases, folder = hqrf.import_scans(export, study).manifest_file, study / "masks"
    masks = hqrf.predict(model, cases, folder).masks
    arrays = {case: np.asarray(nib.load(mask).dataobj) for case, mask in masks.items()}
    np.savez_compressed(study / "cascade.npz", **arrays)

    corrected, image = arrays["legs4"].copy(), nib.load(masks["legs4"])
    truth = nib.Nifti1Image(patients["legs4"].labels, patients["legs4"].affine)
    turn = nib.orientations.ornt_transform(*(nib.io_orientation(i.affine) for i in (truth, image)))
    corrected[..., DRAWN_SLICES] = truth.as_reoriented(turn).dataobj[..., DRAWN_SLICES]
    nib.save(nib.Nifti1Image(corrected, image.affine, image.header), masks["legs4"])
    hqrf.finish(folder, cases)
    hqrf.adopt(folder, cases)

    names = ["background", *LEG_CLASSES.values()]
    digests = structure_digests(arrays["legs5"], read_geometry(masks["legs5"]), names)
    (qc := study / "qc.csv").write_text(
        "case,name,verdict,note,mask\n"
        f"legs5,{names[1]},accept,,{digests[names[1]]}\n"
        f"legs5,{names[3]},reject,too thin,{digests[names[3]]}\n"
    )
    hqrf.report(folder, cases, random=1, qc=qc)
    (folder / "report.html").unlink()
    hqrf.measure(folder, cases, study / "table.csv", qc=qc, split_sides=True)


def areas_of(labels: np.ndarray, place: int, values: Iterable[int]) -> list[Area]:
    """An axial slice as the workbench's page sends it."""
    pixels = on_screen(labels, Plane(2, place)).ravel()
    return [Area(v, [(at, 1) for at in np.flatnonzero(pixels == v).tolist()]) for v in values]


def write_workbench(study: Path, model: Path) -> None:
    """Histories with confirmed slices, strokes and verdicts, and the labels adopted from them."""
    truths = {}
    for seed, case in enumerate(("confirmed", "stroked", "judged"), 6):
        legs = make_leg_phantom(seed, LEGS_SHAPE)
        fat, water, labels = (
            nib.as_closest_canonical(nib.Nifti1Image(np.int16(np.rint(volume)), legs.affine))
            for volume in (legs.fat, legs.water, legs.labels)
        )
        (study / case).mkdir(parents=True)
        nib.save(fat, study / case / "fat.nii.gz")
        nib.save(water, study / case / "water.nii.gz")
        truths[case] = np.asarray(labels.dataobj)
    rows = "".join(f"{case},{case}/fat.nii.gz,{case}/water.nii.gz\n" for case in truths)
    (cases := study / "cases.csv").write_text(f"case,fat,water\n{rows}")
    (config := study / "config.yaml").write_text(f"data: cases.csv\nclasses: {dict(LEG_CLASSES)}\n")
    hqrf.predict(model, cases, study / "masks")
    workbench = Workbench(WorkbenchStudy(config))
    workbench.draw_sample(Sampling(2))

    def edit(case: str, kind: str, place: int, areas: list[Area]) -> None:
        workbench.edit(Editing(case, edit=Edit(kind, 2, place, areas)))
        while workbench.mask(OnCase(case))["isEstimating"]:
            time.sleep(0.01)

    for place in DRAWN_SLICES:
        edit("confirmed", "paint", place, areas_of(truths["confirmed"], place, [0, *LEG_CLASSES]))
        edit("confirmed", "confirm", place, areas_of(truths["confirmed"], place, LEG_CLASSES))
    predicted = np.asarray(nib.load(study / "masks/stroked.nii.gz").dataobj)
    edit("stroked", "spread", 5, areas_of(truths["stroked"] * (predicted != 1), 5, [1]))
    for case in ("confirmed", "stroked"):
        workbench.use_for_training(Using(case, is_used=True))

    digest = workbench.mask(OnCase("judged"))["digest"]
    said = [("", "accept", ""), (LEG_CLASSES[3], "reject", "too thin")]
    workbench.judge(Judging("judged", judgements=[Judgement(*one, digest) for one in said]))
    workbench.name_class(Naming("tailor", 3))
    table = study / "table.csv"
    hqrf.measure(study / "masks", cases, table, config=config, use_labels=True, split_sides=True)


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target = Path(sys.argv[1])
    if taken := [name for name in (*STUDIES, "legs", "workbench") if (target / name).exists()]:
        sys.exit(f"{target / taken[0]} exists.")
    for name, study in STUDIES.items():
        with tempfile.TemporaryDirectory() as scratch:
            write_study(study, target / name, Path(scratch))
    write_kept_files(target / "dixon")
    write_loop(target / "oblique")
    with tempfile.TemporaryDirectory() as scratch:
        write_legs(target / "legs", Path(scratch))
    write_workbench(target / "workbench", target / "legs/cascade.pkl")


if __name__ == "__main__":
    main()
