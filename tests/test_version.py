"""A new version alone redoes no stored mask."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import hqrf
from tests.test_released_formats import FORMATS
from tests.tiny import CONFIG, write_task

# The version is raised before any module that uses it is imported.
LATER_RELEASE = """
import sys
import hqrf.core.version
hqrf.__version__ = hqrf.core.version.__version__ = "9.0.0"
root, *studies = sys.argv[1:]
for study, folder in [*((study, "masks") for study in studies), (studies[-1], "new")]:
    model, cases, masks = (f"{root}/{study}/{n}" for n in ("cascade.pkl", "cases.csv", folder))
    assert hqrf.predict(model, cases, masks).skipped == ("007",)
    rows = hqrf.measure(masks, cases, f"{root}/table.csv").rows
    assert not any("stale" in row["flags"] for row in rows)
hqrf.crossval(f"{root}/task/config.yaml", folds=2)
"""


def test_a_later_release_redoes_no_mask_and_no_fold(tmp_path):
    for release in FORMATS:
        study = shutil.copytree(release / "dixon", tmp_path / release.name)
        header, small, _large = (study / "cases.csv").read_text().splitlines(keepends=True)
        (study / "cases.csv").write_text(header + small)
    hqrf.predict(study / "cascade.pkl", study / "cases.csv", study / "new")
    config = write_task(tmp_path / "task")
    config.write_text(f"{CONFIG}method: paper\n")
    folds = hqrf.crossval(config, folds=2).folder

    def files():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nii.gz")}

    before = files()
    command = [sys.executable, "-c", LATER_RELEASE, tmp_path, *(f.name for f in FORMATS)]
    subprocess.run(command, cwd=Path(hqrf.__file__).parents[1], check=True)
    assert before.items() <= files().items()
    for folder in (folds, study / "new", tmp_path / "format-1/masks"):
        assert json.loads((folder / "run.json").read_text())["version"] == "9.0.0"
