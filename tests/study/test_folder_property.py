"""Whatever happens to a folder of masks, after each step:

- no voxel that a person drew is lost, or left unused in silence;
- no accept stands for voxels that were not judged;
- no model's voxel passes for a person's.
"""

import gzip
import itertools
import os
import random
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from unittest import mock

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.classes import Classes
from hqrf.io.images.volumes import read_labels
from hqrf.predicting import recording
from hqrf.study.adoptions import read_adoptions
from hqrf.study.cohort import open_masks
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.copies import classes_by_model
from tests.support.two_models import VALUES, change, shorten
from tests.tiny import write_case

CLASSES = ("cube", "fat bar")
SCANS, EITHER, KILLS = (0, 1), (False, True), [*[None] * 8, *range(12)]
STEPS = [  # each with the choices for its arguments; those that matter most are repeated
    *[("edit", SCANS, CLASSES)] * 3,
    *[("judge", SCANS, ("", *CLASSES), ("accept", "accept", "edit", "reject"))] * 2,
    *[("adopt", EITHER, KILLS), ("predict", "ab", (False, False, True), KILLS)] * 2,
    *[("finish", SCANS, KILLS)] * 2,
    ("save_a_mask_again", SCANS, EITHER),
    ("save_a_scan", SCANS, (False, False, True)),
    ("respell_a_case",),
    ("copy_without_dates", ("masks", "qc.csv")),
    ("lose_a_record", SCANS),
]


class Killed(BaseException):
    pass


@contextmanager
def killed_after(changes):
    """Let a job change so many names on the disk. After that it cannot even clean up."""
    count = itertools.count()

    def mortal(real):
        def function(*arguments):
            if changes is not None and next(count) >= changes:
                raise Killed
            return real(*arguments)

        return function

    with ExitStack() as stack, suppress(Killed):
        for name in ("replace", "rename", "unlink"):
            stack.enter_context(mock.patch(f"os.{name}", mortal(getattr(os, name))))
        yield


def outlines(path, values):
    labels = np.asarray(nib.load(path).dataobj)
    return {name: (labels == values[name]).tobytes() for name in CLASSES}


@dataclass
class MaskFile:
    """What is true of a file: whose scan, in which state, and the model's values and outlines."""

    scan: int
    seed: int
    values: dict
    predicted: dict
    has_record: bool = True


class Study:
    def __init__(self, root, models, log):
        self.root, self.models, self.log = root, models, log
        self.masks, self.manifest, self.qc = root / "masks", root / "cases.csv", root / "qc.csv"
        self.names, self.seeds = ["0" * 9 + "7", "b"], [4, 5]
        self.files, self.latest, self.was_finished = {}, {}, set()
        self.drawn, self.accepted, self.by_model = set(), set(), set()
        rows = (f"{name},{i}/fat.nii.gz,{i}/water.nii.gz," for i, name in enumerate(self.names))
        for scan, seed in enumerate(self.seeds):
            write_case(root / str(scan), seed)
        self.manifest.write_text("\n".join(["case,fat,water,labels", *rows]))
        self.qc.write_text("case,name,verdict,note,mask\n")
        self.predict("a", False, None)

    def now(self, path):
        return outlines(path, self.files[path].values)

    def open(self, **options):
        return open_masks(self.masks, self.manifest, None, None, outputs=(), **options)

    def predict(self, model, overwrite, kill):
        def inodes():
            return {path: path.stat().st_ino for path in self.masks.glob("*.nii*")}

        before, edited = inodes(), [p for p, f in self.files.items() if self.now(p) != f.predicted]
        with killed_after(kill):
            hqrf.predict(self.models[model], self.manifest, self.masks, overwrite=overwrite, jobs=1)
        after = inodes()
        assert overwrite or all(after[path] == before[path] for path in edited)
        self.files = {path: file for path, file in self.files.items() if path in after}
        for scan, name in enumerate(self.names):
            if after.get(path := self.masks / f"{name}.nii.gz") not in (None, before.get(path)):
                predicted = outlines(path, VALUES[model])
                self.files[path] = MaskFile(scan, self.seeds[scan], VALUES[model], predicted)
                self.latest[scan] = path
                self.by_model |= set(predicted.values())

    def edit(self, scan, name):
        if (file := self.files.get(path := self.latest[scan])) and self.now(path)[name].count(
            1
        ) > 250:
            self.drawn.discard(self.now(path)[name])  # the person's own replacement
            change(path, shorten(file.values[name]))
            self.drawn.add(self.now(path)[name])

    def finish(self, scan, kill):
        path = self.latest[scan]
        own = [one for one, file in self.files.items() if file.scan == scan]
        if own == [path] and path.suffix == ".gz":
            given = set(self.now(path).values())
            with killed_after(kill):
                hqrf.finish(self.masks, self.manifest, case=self.names[scan], jobs=1)
            self.by_model |= set(self.now(path).values()) - given - self.drawn
            self.was_finished.add(scan)

    def save_a_mask_again(self, scan, unzip):
        if (path := self.latest[scan]) in self.files and path.suffix == ".gz":
            change(path, np.float32)
            if unzip:
                self.latest[scan] = unzipped = path.with_suffix("")
                unzipped.write_bytes(gzip.decompress(path.read_bytes()))
                self.files[unzipped] = self.files.pop(path)
                path.unlink()

    def save_a_scan(self, scan, is_another):
        self.seeds[scan] += 2 * is_another
        for path in write_case(self.root / str(scan), self.seeds[scan]).images:
            change(path, np.float32)

    def respell_a_case(self):
        text = self.manifest.read_text()
        self.manifest.write_text(text.replace(f"\n{self.names[0]},", f"\n{self.names[0][1:]},"))
        self.names[0] = self.names[0][1:]

    def copy_without_dates(self, newest):
        for path in self.root.rglob("*"):
            os.utime(path, (1e9 + 60 * (newest in path.parts),) * 2)

    def lose_a_record(self, scan):
        if (path := self.latest[scan]) in self.files:
            stem = path.name.partition(".")[0]
            for record in (f"{stem}.json", f".{stem}.next"):
                (self.masks / "records" / record).unlink(missing_ok=True)
            self.files[path].has_record = False

    def judge(self, scan, name, verdict):
        with suppress(hqrf.DataError):  # it has no mask
            masks = self.open(with_labels=False)
            mask = masks.read_mask(masks.cases[scan])
            key = f"{self.names[scan].lstrip('0')},{name},"
            rows = [row for row in self.qc.read_text().splitlines() if not row.startswith(key)]
            self.qc.write_text(
                "\n".join([*rows, f"{key}{verdict},,{mask.digests.by_name[name][0]}"])
            )
            if verdict == "accept":
                seen = self.now(mask.path)
                self.accepted |= {(scan, seen[one]) for one in CLASSES if name in ("", one)}

    def adopt(self, with_qc, kill):
        with killed_after(kill), suppress(hqrf.DataError):
            hqrf.adopt(self.masks, self.manifest, qc=self.qc if with_qc else None, jobs=1)

    def no_drawing_is_lost(self):
        kept = [*self.root.glob("adopted/**/[!.]*.nii*"), *self.root.glob("masks/replaced/*")]
        found = (outlines(path, VALUES["a"]).values() for path in [*self.files, *kept])
        assert self.drawn <= set(itertools.chain(*found))

    def every_row_is_right_and_every_edit_is_measured_or_named(self):
        self.log.clear()
        try:
            rows = hqrf.measure(
                self.masks, self.manifest, self.root / "t.csv", qc=self.qc, jobs=1
            ).rows
        except hqrf.DataError as error:
            assert "has no mask" in str(error)
            rows = ()
        measured, folder = set(), rows and self.open(with_labels=False).folder
        for row in rows:
            scan = self.names.index(row["case"])
            measured.add(path := folder.provenance(row["case"]).path)
            self.check(row, scan, self.files[path], self.now(path))
        for path, file in self.files.items():
            assert (
                path in measured or self.now(path) == file.predicted or path.name in self.log.text
            )

    def check(self, row, scan, file, now):
        flags, outline = row["flags"].split(), now[row["name"]]
        assert file.scan == scan
        is_finished = row["source"] == "finished" and scan in self.was_finished
        if not file.has_record:
            assert (is_finished or row["source"] == "other") and "foreign_mask" in flags
            return
        is_stale, is_untouched = (
            file.seed != self.seeds[scan],
            outline == file.predicted[row["name"]],
        )
        by_hand = "finished" if is_finished else "edited"
        assert row["source"] == ("model" if now == file.predicted else by_hand)
        assert row["verdict"] != "accept" or (scan, outline) in self.accepted
        assert ("stale" in flags) == is_stale
        if row["verdict"] != "reject":
            assert row["voxels"] == outline.count(1)
            assert (row["confidence"] is not None) == (is_untouched and not is_stale)

    def no_adopted_outline_of_a_model_passes_for_a_persons(self):
        labelled = [case for case in read_cases(self.manifest).cases if case.labels]
        for case in (case for case in labelled if case.labels.exists()):
            (record,) = read_adoptions([case]).values()
            stored = read_labels(case.labels)
            names = Classes.from_names(record.class_names)
            labels = names.to_indices(stored.values, "")
            known = classes_by_model(record, case.labels, labels, stored.geometry, names)
            for value, name in record.class_names.items():
                assert name in known or (stored.values == value).tobytes() not in self.by_model


@pytest.fixture(scope="module")
def loaded(models):
    """The two models, which segment each scan only once."""
    segment, results = recording.segment, {}

    def remembered(model, scan, refine):
        if (key := (id(model), scan.channels.tobytes())) not in results:
            results[key] = segment(model, scan, refine)
        return results[key]

    with mock.patch.object(recording, "segment", remembered), mock.patch("os.fsync"):
        yield {name: hqrf.load_model(path) for name, path in models.items()}


@pytest.mark.parametrize("seed", range(int(os.environ.get("HQRF_TEST_SEEDS", 6))))
def test_hand_work_and_verdicts_survive_any_steps(loaded, tmp_path, caplog, seed):
    study, choose = Study(tmp_path, loaded, caplog), random.Random(seed).choice
    for name, *choices in (choose(STEPS) for _ in range(20)):
        arguments = list(map(choose, choices))
        print(name, *arguments)  # shown if the test fails
        getattr(study, name)(*arguments)
        study.no_drawing_is_lost()
        study.every_row_is_right_and_every_edit_is_measured_or_named()
        study.no_adopted_outline_of_a_model_passes_for_a_persons()
