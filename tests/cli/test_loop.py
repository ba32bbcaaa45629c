"""Label two, correct one, accept one, add one, and train again."""

import re
import shutil
from pathlib import Path

import numpy as np

from hqrf.methods.forecast import with_change
from tests.cli.test_commands import run
from tests.support.cohort import read_table
from tests.support.two_models import change, contents
from tests.tiny import CONFIG, write_case


def named(result):
    return [line.partition(":")[0] for line in result.stdout.splitlines()]


def without_a_corner_of_the_cube(labels):
    x, y, z = np.argwhere(labels == 2).min(axis=0)
    labels[x : x + 2, y : y + 2, z : z + 2] = 0
    return labels


def test_the_whole_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(5):
        write_case(Path(f"scans/s{seed}"), seed).labels.rename(f"s{seed}.truth")
    assert "hqrf open" in run("init scans").stderr
    first = named(run("suggest cases.csv -n 2"))
    for case in first:
        shutil.copy(f"{case}.truth", f"scans/{case}/labels.nii.gz")
    run("init scans --update")

    Path("config.yaml").write_text(re.sub("classes.*\n", "", CONFIG))
    assert "values 2, 300 have no names" in run("check config.yaml").stderr
    assert "values 2, 300 have no names" in run("train config.yaml -j 1").stderr
    Path("config.yaml").write_text(CONFIG)
    assert "no names" not in run("train config.yaml -j 1").stderr
    run("predict run/model.pkl cases.csv -o masks -j 1")

    edited, accepted = named(run("suggest cases.csv --masks masks -n 2"))
    change(Path(f"masks/{edited}.nii.gz"), without_a_corner_of_the_cube)
    Path("qc.csv").write_text(f"case,name,verdict,note\n{accepted},cube,accept,\n")
    adopted = run("adopt masks cases.csv --qc qc.csv").stdout
    assert f"{edited}: edited, now" in adopted and f"{accepted}: accepted (cube only)" in adopted
    write_case(Path("scans/s5"), 5)
    assert "Added s5" in run("init scans --update").stderr

    earlier = {Path(name): Path("run", name).read_bytes() for name in ("model.pkl", "train.log")}
    said = run("train config.yaml -j 1").stderr
    assert "training on 5 scan(s)" in said and "The previous model is now in" in said
    assert re.search(r"Dice before +change on the same scans\n +cube .* [01]\.\d+ +[+-]0\.", said)
    assert contents(Path("run/previous/2")) == earlier
    kept = contents(Path("run/previous")), Path("run/train.log").read_text()
    run("train config.yaml -j 1")
    assert (contents(Path("run/previous")), Path("run/train.log").read_text()) == kept

    assert f"Kept the masks of {edited}" in run("predict run/model.pkl cases.csv -o masks").stderr
    assert "nothing new" in run("adopt masks cases.csv").stderr
    run("measure masks cases.csv -o table.csv")
    sources = {row["case"]: row["source"] for row in read_table(Path("table.csv"))}
    assert [case for case in sources if sources[case] != "model"] == [edited]
    assert "limits of agreement" in run("crossval config.yaml --folds 2 -j 1").stdout
    compared = {row["name"]: row["cases"] for row in read_table(Path("run/crossval/agreement.csv"))}
    assert compared == {"cube": "4", "fat bar": "3"}  # the correction left the bar as it was


def test_the_change_is_that_on_the_scans_which_both_models_know():
    def origin(dice):
        mean = sum(dice.values()) / len(dice)
        table = {"dice": [[value] for value in dice.values()]}
        figures = {"forecast": {"liver": {"dice": mean}}, "out_of_bag_dice": {"liver": mean}}
        return {"n_scans": len(dice), "labels": list(dice), "out_of_bag": table, **figures}

    now, then = origin({"hard": 0.25, "b": 1.0, "a": 0.625}), origin({"a": 0.5, "b": 0.875})
    assert with_change(now, then) == {"liver": {"dice": 0.625, "before": 0.6875, "change": 0.125}}
    first_release = {"n_scans": 1, "labels": [], "out_of_bag_dice": {"liver": 0.5}}
    assert with_change(now, first_release)["liver"]["change"] is None
