"""Identifiers are planted wherever they fit, and sought in each file that is to be passed on."""

import gzip
import json
import re
import zipfile

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.training.inspect import format_inspection
from tests.io.dicom import FAT, Stack, classic, dixon, filled, save
from tests.tiny import AFFINE, CONFIG, tiny_images

PATIENT = "Wu Zelinka 19700102"
"""In headers, folders, files and errors. No output may hold it."""
PSEUDONYMS = ("pseudonym", "subjectid")
"""The manifest's names for cases and subjects. Tables need them, but no model does."""


def save_case(folder, seed):
    folder.mkdir(parents=True)
    for name, image in tiny_images(seed).items():
        image = nib.Nifti1Image(np.asarray(image.dataobj), AFFINE)
        for field in ("descrip", "aux_file", "db_name", "intent_name", "data_type"):
            image.header[field] = PATIENT
        image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", PATIENT.encode()))
        nib.save(image, folder / f"{PATIENT} {name}.nii")
    return [str(folder / f"{PATIENT} {name}.nii") for name in ("fat", "water", "labels")]


def write_study(root):
    """Cases 0 and 1 train. The scan of 3 is damaged once it has a mask, and 4 has bad labels."""
    rows = ["case,fat,water,labels,split,subject,source"]
    for n in range(5):
        files = save_case(root / f"{PATIENT} {n}", n)
        if n == 4:
            files[2] = f"{PATIENT} 4/{PATIENT}.nrrd"
            (root / files[2]).write_text(f"NRRD0004\ntype: {PATIENT}\n\n")
        split = "train" if n < 2 else "test"
        rows.append(f"pseudonym{n},{','.join(files)},{split},subjectid{n},{root}/{PATIENT}")
    (root / f"{PATIENT}.csv").write_text("\n".join(rows))
    config = CONFIG.replace("cases.csv", f"{PATIENT}.csv")
    (root / "cascade.yaml").write_text(config.replace("run", PATIENT))
    (root / "paper.yaml").write_text(config.replace("run", "paper") + "method: paper")
    return root / f"{PATIENT}.csv"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A study on which every command has run that writes a file to pass on."""
    root = tmp_path_factory.mktemp("Zelinka") / PATIENT
    cases, masks = write_study(root), root / f"{PATIENT} masks"
    model = hqrf.train(root / "cascade.yaml", jobs=1)
    hqrf.export(hqrf.train(root / "paper.yaml", jobs=1), cases, root / "samples", split="train")
    hqrf.crossval(root / "paper.yaml", jobs=1)
    hqrf.predict(model, cases, masks, probabilities=True)
    edited = nib.load(root / f"{PATIENT} 2/{PATIENT} labels.nii")
    nib.save(edited, masks / "pseudonym2.nii.gz")
    hqrf.finish(masks, cases)
    (root / f"{PATIENT} 3/{PATIENT} fat.nii").write_text(PATIENT)
    (qc := root / f"{PATIENT} qc.csv").write_text("case,name,verdict\npseudonym0,,accept")
    options = {"qc": qc, "config": root / "cascade.yaml", "at": "cube", "levels_from": masks}
    table = hqrf.measure(masks, cases, root / "table.csv", per_slice=root / "slices.csv", **options)
    assert list(table.failures) == ["pseudonym3"]
    assert "pseudonym4" in hqrf.evaluate(masks, cases).failures
    hqrf.convert(masks, cases, root / "bids", to="bids")
    facts, paragraph = (
        hqrf.inspect(model),
        hqrf.inspect(model, methods=True, table=table.table_file),
    )
    (root / "inspect.txt").write_text(
        json.dumps(facts) + format_inspection(facts) + paragraph, "utf-8"
    )
    return root


def content(path):
    if path.suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist())).replace(b"\0", b"")
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def found_in(root, pattern, words):
    """The planted words in the files that match a pattern, and in their names within a folder."""
    files = [path for path in root.glob(pattern) if path.is_file()]
    assert files
    names = ("/".join(path.relative_to(root).parts[1:]).encode() for path in files)
    text = b" ".join([*names, *map(content, files)])
    return {word for word in words if re.search(re.escape(word.encode()), text, re.IGNORECASE)}


def planted(root):
    return [*PATIENT.split()[1:], root.parents[1].name]


@pytest.mark.parametrize("pattern", ["*/model.pkl", "inspect.txt", "* masks/run.json"])
def test_a_model_names_nobody(root, pattern):
    assert not found_in(root, pattern, [*planted(root), *PSEUDONYMS])


@pytest.mark.parametrize(
    "pattern",
    [
        *("table.*", "slices.*", "bids/**/*", "samples/**/*"),
        "* masks/*[!2].nii.gz",  # the edited one is the user's own file, which `convert` cleans
        *(f"* masks/{name}" for name in ("prob*/*", "uncertainty/*", "labels_*")),
        *(f"* masks/{name}" for name in ("summary.json", "metrics.csv", "agreement.csv")),
        *(f"paper/crossval/{name}" for name in ("*.csv", "*.json")),
    ],
)
def test_a_result_holds_no_name_date_or_path(root, pattern):
    assert not found_in(root, pattern, planted(root))


def test_the_search_finds_what_stays_with_the_study(root):
    assert found_in(root, "*/train.log", PSEUDONYMS) == set(PSEUDONYMS)
    assert found_in(root, "* 0/*", planted(root)) >= set(PATIENT.split()[1:])


def test_the_report_holds_no_name_date_or_path(root):
    masks, cases = root / f"{PATIENT} masks", root / f"{PATIENT}.csv"
    assert hqrf.report(masks, cases, qc=root / f"{PATIENT} qc.csv").failures
    assert not found_in(root, "* masks/report.html", planted(root))


def test_an_import_keeps_only_the_patients_id(tmp_path):
    """Two visits, each with a series that is skipped and that is named for the patient."""
    dates = ("20240131", "20250228")
    texts = ("StudyDescription", "ProtocolName", "ImageComments", "PatientComments", "StudyID")
    texts += ("AccessionNumber", "InstitutionName", "ReferringPhysicianName", "OtherPatientNames")
    for day, date in enumerate(dates):
        other = Stack(tags={"SeriesDescription": f"survey Wu Li {date}"})
        files = [*dixon(fat=FAT + day, study=date), *classic(other, 9, study=date)]
        for file in files:
            filled({"PatientName": "Wu^Li", **dict.fromkeys(texts, "Zelinka")}, file)
        save(tmp_path / "export" / f"{PATIENT} {date}", files)
    assert len(hqrf.import_scans(tmp_path / "export", tmp_path / "cohort").cases) == 2
    words = [*dates, "Wu Li", *planted(tmp_path / "export")]
    for pattern in ("cohort/cases.csv", "cohort/skipped.csv", "cohort/*/*.nii.gz"):
        assert not found_in(tmp_path, pattern, words)
