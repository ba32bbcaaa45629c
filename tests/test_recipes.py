"""The commands of docs/recipes.md, on phantoms."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from phantom_files import write_phantom
from scipy import ndimage
from tutorial import DOCS, run

from hqrf.phantom import LEG_CLASSES, make_leg_phantom, make_phantom
from hqrf.phantom.tissues import draw_tissues
from tests.support.cohort import read_table, save
from tests.support.workbench import Page, Rods

QUICK = "cascade: {trees: 3, cells_mm: [13, 6.5], samples: 2000, copies: 0, atlases: 0}"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_study(phantoms, classes):
    """Cases with the same first letter belong to one subject."""
    lines = ["case,fat,water,subject"]
    for case, phantom in phantoms.items():
        write_phantom(Path(case).absolute(), phantom)
        lines.append(f"{case},{case}/fat.nii.gz,{case}/water.nii.gz,{case[0]}")
    Path("cases.csv").write_text("\n".join(lines))
    Path("config.yaml").write_text(f"data: cases.csv\nclasses: {classes}\n{QUICK}")


def save_mask(case, labels):
    save(Path(f"masks/{case}.nii.gz"), np.uint8(labels), nib.load(f"{case}/fat.nii.gz").affine)


def follow(heading):
    """Run a recipe's commands, and return the rows of its table if it writes one."""
    recipe = (DOCS / "recipes.md").read_text("utf-8").split(f"## {heading}")[1]
    for line in recipe.split("```")[1].splitlines()[1:]:
        run(line)
    return read_table(Path("table.csv")) if Path("table.csv").exists() else []


def millilitres(voxels, phantom):
    return voxels.sum() * np.prod(phantom.spacing_mm) / 1000


def test_thigh_muscles_from_an_outside_editor():
    phantoms = {case: make_leg_phantom(seed) for seed, case in enumerate("ab", 2)}
    write_study(phantoms, LEG_CLASSES)
    is_drawn = np.isin(np.arange(24), (0, 6, 12, 18, 23))
    save_mask("a", phantoms["a"].labels * is_drawn)
    follow("An outside editor")
    save_mask("b", np.where(is_drawn, phantoms["b"].labels, nib.load("masks/b.nii.gz").dataobj))
    follow("An outside editor")
    rows = follow("Thigh muscles")
    assert {(row["case"], row["source"]) for row in rows} == {("a", "finished"), ("b", "finished")}
    for row in (row for row in rows if row["name"] == "vasti"):
        phantom = phantoms[row["case"]]
        true_ml = millilitres(phantom.labels == 1, phantom) / 2
        assert float(row["volume_ml"]) == pytest.approx(true_ml, rel=0.1)
        assert float(row["fat_fraction_core"]) == pytest.approx(phantom.fat_fractions[1], abs=0.02)
    assert len({row["slice"] for row in read_table(Path("slices.csv"))}) == 24


def test_the_fat_between_muscles():
    phantom = make_leg_phantom(3)
    muscle = ndimage.binary_closing(phantom.labels > 0, np.ones((5, 5, 1)))
    write_study({"a": phantom}, {1: "muscle"})
    save_mask("a", muscle)
    (row,) = follow("Subcutaneous")
    true_ml = millilitres(muscle & (phantom.fat > phantom.water), phantom)
    assert true_ml > 100 and float(row["fatty_tissue_ml"]) == pytest.approx(true_ml, rel=0.02)


def test_each_vertebra_has_the_marrows_fat_fraction():
    phantom = make_phantom(0, (32, 40, 48), (3, 3, 3))
    write_study({"a": phantom}, {1: "vertebra"})
    save_mask("a", phantom.labels == 1)
    fractions = [float(row["fat_fraction_core"]) for row in follow("The spine")[1:-1]]
    assert len(fractions) >= 3
    assert fractions == pytest.approx([phantom.fat_fractions[1]] * len(fractions), abs=0.02)


def test_regions_in_the_liver_are_measured_once_they_are_accepted():
    write_study({"a": make_phantom(1, (48, 36, 54))}, {1: "liver"})
    page, (x, y) = Page(Rods(Path().absolute()), "a"), np.indices((48, 36))
    for place in (27, 30):
        state = page.paint(place, (np.hypot(x - 34, y - 21) < 2) | (np.hypot(x - 34, y - 16) < 2))
    verdict = {"name": "liver", "verdict": "accept", "note": "", "maskDigest": state["digest"]}
    page.on_case("judge", judgements=[verdict])
    (row,) = follow("Liver fat")
    liver = draw_tissues(np.random.default_rng(1))["liver"]
    assert float(row["fat_fraction_median"]) == pytest.approx(liver.fat_fraction, abs=0.01)


def test_a_shorter_second_visit_shows_no_change():
    whole = make_leg_phantom(2)
    parts = {name: getattr(whole, name)[..., 4:] for name in ("fat", "water", "labels")}
    write_study(phantoms := {"a1": whole, "a2": replace(whole, **parts)}, LEG_CLASSES)
    for case, phantom in phantoms.items():
        save_mask(case, phantom.labels)
    first, second = np.split(np.float64([row["volume_ml"] for row in follow("Two visits")]), 2)
    assert second == pytest.approx(first, rel=0.02)
