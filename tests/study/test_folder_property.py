"""Whatever happens to a folder of masks, with jobs that die, run out of disk or meet another:

- no voxel that a person drew is lost, or left unused in silence;
- no saved event ever changes, and a recorded rejection needs no repeating;
- no accept stands for voxels that were not judged;
- no model's voxel passes for a person's.
"""

import gzip
import itertools
import os
import random
import shutil
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from unittest import mock

import nibabel as nib
import numpy as np
import pytest

import hqrf
from hqrf.core.classes import Classes
from hqrf.io.images.volumes import read_labels, scan_from_images
from hqrf.predicting import recording
from hqrf.study.adopted import read_adoptions, untouched_classes
from hqrf.study.cohort import open_masks
from hqrf.study.cohorts.cases import read_cases
from tests.support.faults import before_each, failing, killed_after
from tests.support.histories import digest_of
from tests.support.two_models import VALUES, change, shorten
from tests.tiny import write_case

CLASSES = ("cube", "fat bar")
SCANS, EITHER = (0, 1), (False, True)
SEEDS = ((4, 6), (5, 7))  # of each scan, and of the one that may replace it
FAULTS = [
    *[("none", 0)] * 24,
    *(("kill", count) for count in range(16)),
    *itertools.product(("full disk", "editor", "reviewer", "another model"), range(6)),
]
STEPS = [  # each with the choices for its arguments; those that matter most are repeated
    *[("edit", SCANS, CLASSES)] * 3,
    *[("judge", SCANS, ("", *CLASSES), ("accept", "accept", "edit", "reject"), FAULTS)] * 2,
    *[("adopt", FAULTS), ("predict", "ab", (False, False, True), FAULTS)] * 2,
    *[("finish", SCANS, FAULTS)] * 2,
    ("restore", SCANS, (1, 2, 3), FAULTS),
    ("save_a_mask_again", SCANS, EITHER),
    ("save_a_scan", SCANS, (False, False, True)),
    ("respell_a_case",),
    ("copy_without_dates", ("masks", "qc.csv")),
]


def voxels(path):
    return np.asarray(nib.load(path).dataobj).astype("i2")


def outlines(labels, values):
    return {name: (labels == values[name]).tobytes() for name in CLASSES}


@dataclass
class Truth:
    """What is true of a mask: whose scan, who made it, and its model's values and outlines."""

    scan: int
    seed: int
    source: str
    values: dict
    predicted: dict


class Study:
    def __init__(self, root, models, log):
        self.root, self.models, self.log = root, models, log
        self.masks, self.manifest, self.qc = root / "masks", root / "cases.csv", root / "qc.csv"
        self.names, self.seeds = ["0" * 9 + "7", "b"], [SEEDS[0][0], SEEDS[1][0]]
        self.truths, self.finishing, self.events, self.rejected = {}, [], {}, set()
        self.drawn, self.accepted, self.by_model = set(), set(), set()
        rows = (f"{name},{i}/fat.nii.gz,{i}/water.nii.gz," for i, name in enumerate(self.names))
        for scan in SCANS:
            self.save_a_scan(scan, False)
        self.manifest.write_text("\n".join(["case,fat,water,labels", *rows]))
        self.predict("a", False, FAULTS[0])

    def files(self, scan=None):
        paths = sorted(self.masks.glob("*.nii*"))
        return [path for path in paths if scan in (None, int(path.name.startswith("b")))]

    def mask_of(self, scan):
        """The file that hqrf names as the case's mask, which is the one that a person opens."""
        with suppress(hqrf.DataError):
            masks = open_masks(self.masks, self.manifest)
            return masks.folder.working_copy(masks.cases[scan]).path
        return None

    def truth(self, path):
        """A mask that no step has made or predicted is a result of `finish`."""
        labels = voxels(path)
        if labels.tobytes() not in self.truths:
            given = self.finishing[-1]
            truth = self.truths[given.tobytes()]
            self.truths[labels.tobytes()] = Truth(**vars(truth) | {"source": "finished"})
            before, after = (set(outlines(one, truth.values).values()) for one in (given, labels))
            self.by_model |= after - before - self.drawn
        return self.truths[labels.tobytes()]

    def now(self, path):
        return outlines(voxels(path), self.truth(path).values)

    @contextmanager
    def disturbed(self, fault, scan=0):
        kind, count = fault
        rivals = {
            "editor": lambda: self.edit(scan, "cube"),
            "reviewer": lambda: self.judge(scan, "fat bar", "reject", FAULTS[0], "rival.csv"),
            "another model": lambda: self.predict("b", False, FAULTS[0]),
        }
        context = nullcontext()
        if kind in rivals:  # it acts while the job writes a file
            context = before_each(["fsync"], lambda now: now == count and rivals[kind]())
        elif kind != "none":
            context = killed_after(count) if kind == "kill" else failing("fsync", count)
        with suppress(hqrf.DataError), context:
            yield

    def predict(self, model, overwrite, fault):
        by_hand = {p: self.now(p) for p in self.files() if self.truth(p).source != "model"}
        with self.disturbed(fault):
            hqrf.predict(self.models[model], self.manifest, self.masks, overwrite=overwrite, jobs=1)
        if not overwrite and fault[0] != "editor":
            assert by_hand == {path: self.now(path) for path in by_hand}

    def edit(self, scan, name):
        # Of two files, a person goes on with the one that is not the model's.
        paths = sorted(
            self.files(scan), key=lambda p: (self.truth(p).source != "model", -len(p.name))
        )
        if paths and self.now(path := paths[-1])[name].count(1) > 250:
            truth = self.truth(path)
            self.drawn.discard(self.now(path)[name])  # the person's own replacement
            change(path, shorten(truth.values[name]))
            self.truths.setdefault(
                voxels(path).tobytes(), Truth(**vars(truth) | {"source": "edited"})
            )
            self.drawn.add(self.now(path)[name])

    def finish(self, scan, fault):
        if path := self.mask_of(scan):
            self.truth(path), self.finishing.append(voxels(path))
            with self.disturbed(fault, scan):
                hqrf.finish(self.masks, self.manifest, case=self.names[scan], jobs=1)
            for stored in self.masks.glob("records/masks/[!.]*"):
                self.truth(stored)

    def restore(self, scan, number, fault):
        if path := self.mask_of(scan):
            with suppress(hqrf.ConfigError), self.disturbed(fault, scan):
                hqrf.history(self.masks, path.name.partition(".")[0], restore=number)

    def save_a_mask_again(self, scan, unzip):
        if (path := self.mask_of(scan)) and path.suffix == ".gz":
            change(path, np.float32)
            if unzip and not path.with_suffix("").exists():
                path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
                path.unlink()

    def save_a_scan(self, scan, is_another):
        self.seeds[scan] = SEEDS[scan][-1] if is_another else self.seeds[scan]
        case = write_case(self.root / str(scan), self.seeds[scan])
        images = {
            name: nib.load(path) for name, path in zip(case.channels, case.images, strict=True)
        }
        for name, model in self.models.items():
            labels = recording.segment(
                model._model, scan_from_images(images), "none"
            ).labels.astype("i2")
            predicted = outlines(labels, VALUES[name])
            truth = Truth(scan, self.seeds[scan], "model", VALUES[name], predicted)
            self.truths[labels.tobytes()] = truth
            self.by_model |= set(predicted.values())
        for path in case.images:
            change(path, np.float32)

    def respell_a_case(self):
        text = self.manifest.read_text()
        self.manifest.write_text(text.replace(f"\n{self.names[0]},", f"\n{self.names[0][1:]},"))
        self.names[0] = self.names[0][1:]

    def copy_without_dates(self, newest):
        for path in self.root.rglob("*"):
            os.utime(path, (1e9 + 60 * (newest in path.parts),) * 2)

    def judge(self, scan, name, verdict, fault, file="qc.csv"):
        if not (path := self.mask_of(scan)):
            return
        digest, seen = digest_of(self.masks, self.manifest, self.names[scan], name), self.now(path)
        row = f"{self.names[scan].lstrip('0')},{name},{verdict},,{digest}"
        (qc := self.root / file).write_text(f"case,name,verdict,note,mask\n{row}")
        judged = {(scan, seen[one]) for one in CLASSES if name in ("", one)}
        self.accepted |= judged if verdict == "accept" else set()
        with self.disturbed(fault, scan):
            table = hqrf.measure(self.masks, self.manifest, self.root / "t.csv", qc=qc, jobs=1)
            is_recorded = not any("give --qc again" in notice.text for notice in table.notices)
            self.rejected |= judged if verdict == "reject" and is_recorded else set()
        self.rejected -= judged if verdict != "reject" else set()

    def adopt(self, fault):
        with self.disturbed(fault):
            hqrf.adopt(self.masks, self.manifest, jobs=1)

    def no_drawing_is_lost(self):
        kept = [*self.root.glob("adopted/[!.]*.nii*"), *self.root.glob("masks/replaced/[!.]*")]
        found = (outlines(voxels(path), VALUES["a"]).values() for path in [*self.files(), *kept])
        assert self.drawn <= set(itertools.chain(*found))

    def no_saved_event_changes(self):
        events = {path: path.read_bytes() for path in self.root.glob("**/[0-9]*/events.json")}
        assert self.events.items() <= events.items()
        self.events = events

    def every_row_is_right_and_every_edit_is_measured_or_named(self):
        """In a copy, since measuring takes edits in, and the next step should meet them as well."""
        root = self.root.with_name("copy")
        shutil.rmtree(root, ignore_errors=True)
        shutil.copytree(self.root, root)
        self.log.clear()
        try:
            table = hqrf.measure(root / "masks", root / "cases.csv", root / "t.csv", jobs=1)
            assert all("is missing" in cause for cause in table.failures.values())
            rows, masks = table.rows, open_masks(root / "masks", root / "cases.csv")
        except hqrf.DataError as error:
            assert "has no mask" in str(error)
            rows = ()
        measured = []
        for row in rows:
            scan = self.names.index(row["case"])
            path = masks.folder.working_copy(masks.cases[scan]).path
            measured.append(self.now(path))
            self.check(row, scan, self.truth(path), self.now(path))
        for path in (path for path in self.files() if self.truth(path).source != "model"):
            assert (
                self.now(path) in measured or path.name in self.log.text or self.is_absorbed(path)
            )

    def is_absorbed(self, path):
        """Whether `finish` was given this file, and died before it could set it aside."""
        return any(np.array_equal(voxels(path), given) for given in self.finishing)

    def check(self, row, scan, truth, now):
        flags, outline, verdict = row["flags"].split(), now[row["name"]], row.get("verdict")
        is_stale = truth.seed != self.seeds[scan]
        assert truth.scan == scan
        assert row["source"] == truth.source or {row["source"], truth.source} == {
            "edited",
            "finished",
        }
        assert verdict != "accept" or (scan, outline) in self.accepted
        assert verdict == "reject" or (scan, outline) not in self.rejected or is_stale
        assert ("stale" in flags) == is_stale
        if verdict != "reject":
            is_untouched = outline == truth.predicted[row["name"]]
            assert row["voxels"] == outline.count(1)
            assert (row["confidence"] is not None) == (is_untouched and not is_stale)

    def no_adopted_outline_of_a_model_passes_for_a_persons(self):
        labelled = [case for case in read_cases(self.manifest).cases if case.labels]
        for case in (case for case in labelled if case.labels.exists()):
            (adoption,) = read_adoptions([case]).values()
            stored = read_labels(case.labels)
            names = Classes.from_names(adoption.classes)
            labels = names.to_indices(stored.values, "")
            known = untouched_classes(adoption, case.labels, labels, stored.geometry, names)
            for value, name in adoption.classes.items():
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
    study, choose = Study(tmp_path / "study", loaded, caplog), random.Random(seed).choice
    for name, *choices in (choose(STEPS) for _ in range(20)):
        arguments = list(map(choose, choices))
        print(name, *arguments)  # shown if the test fails
        getattr(study, name)(*arguments)
        study.no_drawing_is_lost()
        study.no_saved_event_changes()
        study.every_row_is_right_and_every_edit_is_measured_or_named()
        study.no_adopted_outline_of_a_model_passes_for_a_persons()
