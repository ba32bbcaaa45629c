"""Whatever happens to a folder of masks, no work is lost and no row is wrong without a flag."""

import itertools
from contextlib import suppress

import nibabel as nib
import numpy as np
from hypothesis import HealthCheck, settings, stateful, strategies as st

import hqrf
from tests.tiny import write_case, write_task
from tests.workflows.two_models import VALUES, change, contents, erase, failing

CASES = ("s0", "s1", "s2")
cases, names = st.sampled_from(CASES), st.sampled_from("ab")


class Folder(stateful.RuleBasedStateMachine):
    """`truths` holds, for each case's mask, what its values mean, its scan and who made it."""

    def __init__(self, root, models):
        super().__init__()
        self.root, self.models, self.masks = root, models, root / "masks"
        write_task(root, n_train=3, n_test=0)
        self.scans = {case: seed for seed, case in enumerate(CASES)}
        self.truths, self.work, self.counter = {}, set(), itertools.count(10)
        self.predict("a", None, False, False)

    def mask(self, case):
        return self.masks / f"{case}.nii.gz"

    @stateful.rule(
        model=names,
        shard=st.sampled_from([None, "1/3", "2/2"]),
        overwrite=st.booleans(),
        probabilities=st.booleans(),
    )
    def predict(self, model, shard, overwrite, probabilities):
        def identity(case):
            return self.mask(case).exists() and self.mask(case).stat().st_ino

        before = {case: identity(case) for case in CASES}
        options = {"shard": shard, "overwrite": overwrite, "probabilities": probabilities}
        with suppress(hqrf.MachineError):
            hqrf.predict(self.models[model], self.root / "cases.csv", self.masks, jobs=1, **options)
        for case in (case for case in CASES if identity(case) and identity(case) != before[case]):
            assert overwrite or self.truths.get(case, [0] * 3)[2] in (0, "model")
            self.truths[case] = VALUES[model], self.scans[case], "model"

    @stateful.rule(
        model=names,
        function=st.sampled_from(["fsync", "replace"]),
        after=st.integers(0, 14),
        overwrite=st.booleans(),
    )
    def fail_a_write(self, model, function, after, overwrite):
        masks = {case for case in CASES if self.mask(case).exists()}
        with failing(function, after):
            self.predict(model, None, overwrite, after % 2 == 0)
        if function == "fsync":
            assert all(self.mask(case).exists() for case in masks)
        for case in (case for case in masks if not self.mask(case).exists()):
            del self.truths[case]

    @stateful.rule(case=cases, slices=st.integers(7, 10))
    def edit(self, case, slices):
        if case in self.truths:
            values, scan, source = self.truths[case]
            self.work.discard(self.mask(case).read_bytes())  # the user's own replacement
            self.work.add(change(self.mask(case), erase(slices)))
            self.truths[case] = values, scan, "other" if source == "other" else "edited"

    @stateful.rule(case=cases)
    def add_a_foreign_mask(self, case):
        if self.mask(case).exists():
            self.work.discard(self.mask(case).read_bytes())
        for record in self.masks.glob(f"records/*{case}.*"):
            record.unlink()
        self.work.add(change(self.root / case / "labels.nii.gz", erase(0), self.mask(case)))
        self.truths[case] = VALUES["a"], self.scans[case], "other"

    @stateful.rule(case=cases)
    def change_a_scan(self, case):
        self.scans[case] = next(self.counter)
        write_case(self.root / case, self.scans[case])

    @stateful.invariant()
    def no_work_is_lost(self):
        assert self.work <= set(contents(self.masks).values())

    @stateful.invariant()
    def every_row_is_right_or_flagged(self):
        if not self.truths:
            return
        table = hqrf.measure(self.masks, self.root / "cases.csv", self.root / "table.csv", jobs=1)
        assert len(table.rows) == 2 * len(self.truths)
        for row in table.rows:
            values, scan, source = self.truths[row["case"]]
            labels = np.asarray(nib.load(self.mask(row["case"])).dataobj)
            flags, is_stale = row["flags"].split(), scan != self.scans[row["case"]]
            assert row["source"] == source
            if source == "other":
                assert "foreign_mask" in flags
                continue
            assert row["voxels"] == np.count_nonzero(labels == values[row["name"]])
            assert ("stale" in flags) == is_stale
            assert (row["confidence"] is not None) == (source == "model" and not is_stale)


def test_no_work_is_lost_and_every_row_is_right_or_flagged(models, tmp_path):
    roots = (tmp_path / str(number) for number in itertools.count())
    quick = settings(
        max_examples=25,
        stateful_step_count=12,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    stateful.run_state_machine_as_test(lambda: Folder(next(roots), models), settings=quick)
