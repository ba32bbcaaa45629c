"""Which structure, which channel, which rows?"""

import json

import numpy as np
import pytest

import hqrf
from hqrf.core.classes import Classes
from hqrf.study.cohorts.cases import read_cases
from tests.support.blocks import (
    AFFINE,
    blocks,
    fat,
    measure,
    save,
    save_segments,
    water,
    write_cases,
)
from tests.tiny import tiny_images

QUICK = "cascade: {trees: 3, depth: 3, cells_mm: [4, 2], samples: 1000, copies: 0}"


def configure(folder, text=""):
    (folder / "config.yaml").write_text(f"data: cases.csv\n{QUICK}\n{text}\n")
    return folder / "config.yaml"


@pytest.fixture
def renumbered(tmp_path):
    save_segments(tmp_path / "masks/a.seg.nrrd", blocks(1, 2), {1: "muscle", 2: "marrow"})
    save_segments(tmp_path / "masks/b.seg.nrrd", blocks(2, 1), {1: "Marrow", 2: "muscle "})
    write_cases(tmp_path, {"a": "masks/b.seg.nrrd", "b": "masks/a.seg.nrrd"})
    return tmp_path


@pytest.mark.parametrize(
    "classes", ["", "classes: {1: muscle, 2: marrow}", "classes: {7: muscle, 1: marrow}"]
)
def test_segments_are_matched_by_name_in_every_command(renumbered, classes):
    config = configure(renumbered, classes)
    found = measure(renumbered, config=config)
    for case in "ab":
        row = found[case, "muscle"]
        assert (row["volume_ml"], row["fat_fraction_mean"]) == pytest.approx((4.32, 0.1))
    scores = hqrf.evaluate(renumbered / "masks", renumbered / "cases.csv", config=config)
    assert scores.foreground_mean["dice"] == 1
    assert hqrf.check(config).problems == ()
    assert min(hqrf.inspect(hqrf.train(config))["out_of_bag_dice"].values()) > 0.9


def test_segments_that_only_their_values_could_name_are_refused_if_those_differ(renumbered):
    config = configure(renumbered, "classes: {1: lean, 2: bone}")
    assert "has other label values" in hqrf.check(config).problems[0]
    for command in (lambda: hqrf.train(config), lambda: measure(renumbered, config=config)):
        with pytest.raises(hqrf.DataError, match="has other label values"):
            command()


def test_a_segment_of_another_name_is_announced_and_never_joins_a_named_one(tmp_path, caplog):
    save_segments(tmp_path / "masks/a.seg.nrrd", blocks(), {1: "muscel", 2: "marrow"})
    save_segments(tmp_path / "masks/b.seg.nrrd", blocks(3, 1), {1: "tumour", 3: "muscle"})
    write_cases(tmp_path)
    found = measure(tmp_path, config=configure(tmp_path, "classes: {1: muscle, 2: marrow}"))
    assert {key: row["flags"] for key, row in found.items()} == dict.fromkeys(
        [("a", "muscle"), ("a", "marrow")], "segment_name"
    )
    assert "the segment 'tumour' (label value 1) is of no class" in caplog.text


@pytest.mark.parametrize("ending", ["seg.nrrd", "nii"])
def test_a_cropped_label_file_is_padded(tmp_path, ending):
    part, path = blocks()[2:16, 2:14, 2:9], tmp_path / f"cropped/a.{ending}"
    if ending == "nii":
        save(path, part[::-1], AFFINE @ [[-1, 0, 0, 15], [0, 1, 0, 2], [0, 0, 1, 2], [0, 0, 0, 1]])
    else:
        save_segments(path, part, {1: "Segment_1", 2: "Segment_2"}, (2, 2, 2))
    cases = write_cases(tmp_path, {"a": path}, t1=fat())
    save(tmp_path / "masks/a.nii", blocks())
    assert hqrf.evaluate(tmp_path / "masks", cases).foreground_mean["dice"] == 1
    muscle, _ = hqrf.measure(path.parent, cases, tmp_path / "t.csv").rows
    assert (muscle["voxels"], muscle["t1_mean"], muscle["touches_border"]) == (216, 100, False)


def test_a_named_acquisition_is_a_pair_and_no_other_stands_in(tmp_path):
    cases = write_cases(tmp_path, t1_fat=fat(), t1_water=water(), t2_fat=water())
    assert measure(tmp_path)["a", "label_1"]["fat_fraction_mean"] == pytest.approx(0.1)
    cases.write_text(cases.read_text().replace("case,t1_fat", "case,notes"))
    for channels in (["t1_fat", "t1_water"], ["fat", "water"]):
        with pytest.raises(hqrf.ConfigError, match="no column for the channel"):
            read_cases(cases, channels)


@pytest.mark.parametrize(
    ("order", "mean", "flags"), [("", 0.9, "assumed_channel_order"), ("W F", 0.1, "")]
)
def test_the_order_of_a_files_volumes_is_stated_or_flagged(tmp_path, order, mean, flags):
    save(tmp_path / "both.nii", np.stack([water(), fat()], axis=3))
    (tmp_path / "cases.csv").write_text(f"case,image,channels\na,both.nii,{order}\n")
    row = measure(tmp_path, config=configure(tmp_path, "channels: [fat, water]"))["a", "label_1"]
    assert (row["fat_fraction_mean"], row["flags"]) == (pytest.approx(mean), flags)


@pytest.mark.parametrize(
    "notes", [('"moved', "", ""), ('"moved', "", 'by 2"'), ("", '"x', ""), ("", "", '"x')]
)
def test_an_open_quote_is_refused_with_its_line(tmp_path, notes):
    lines = [f"c{n},f.nii,w.nii,{note}" for n, note in enumerate(notes)]
    (tmp_path / "cases.csv").write_text("\n".join(["case,fat,water,notes", *lines]))
    line = 2 + next(n for n, note in enumerate(notes) if note)
    with pytest.raises(hqrf.DataError, match=f"line {line}: a quote"):
        read_cases(tmp_path / "cases.csv")


def test_a_note_of_two_lines_is_no_open_quote(tmp_path):
    (tmp_path / "cases.csv").write_text(
        "case,fat,water,notes\n"
        'a,f.nii,w.nii,"moved,\nthen, 2"" up, old, a\nsee, b.nii"\nb,f.nii,w.nii,'
    )
    assert [case.name for case in read_cases(tmp_path / "cases.csv").cases] == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "names", "warning"),
    [
        (
            "case,t1,spilt\na,a.nii,test",
            ["a"],
            "'spilt' means nothing to hqrf. Did you mean 'split'",
        ),
        ("case,t1,set\na,a.nii,Test\nb,b.nii,train", ["a", "b"], "Did you mean 'split'"),
        ("case,t1,subject\na,a.nii,P01\nb,b.nii,p01", ["a", "b"], "p01 is taken to be P01"),
        ("case,t1\n#a,a.nii", ["#a"], "line 2: '#a' is read as a case"),
        ("case,t1,age\na,a.nii,50\nTotal,,50", ["a"], "line 3: 'Total' has no files"),
    ],
)
def test_odd_rows_and_headings_are_named(tmp_path, caplog, text, names, warning):
    (tmp_path / "cases.csv").write_text(text)
    assert [case.name for case in read_cases(tmp_path / "cases.csv").cases] == names
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("case,t1,subject,split\na,a.nii,P01,train\nb,b.nii,p01,test", "P01 is in both"),
        ("case," + ",".join(map(str, range(16_000))) + "\na", "16,001 columns; the limit"),
    ],
    ids=["subject", "columns"],
)
def test_a_leak_or_a_huge_table_is_refused(tmp_path, text, cause):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(hqrf.DataError, match=cause):
        read_cases(tmp_path / "cases.csv")


def test_merged_values_are_announced(tmp_path, caplog):
    write_cases(tmp_path, dict.fromkeys("ab", save(tmp_path / "labels.nii", blocks())))
    config = configure(tmp_path, "classes:\n  1: disc #1\n  2: disc #2")
    message = "the label values 1, 2 are merged into the class 'disc'."
    assert message in hqrf.check(config).warnings
    hqrf.train(config)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("fat_name", "water_name", "labels"),
    [
        ("{}_vibe_F_5", "{}_vibe_W_6", "{}_seg"),
        ("{}_acq-fat_T1w", "{}_acq-water_T1w", "{}_seg"),
        ("{0}/anat/{0}_part-fat_dixon", "{0}/anat/{0}_part-water_dixon", "{0}/anat/{0}_seg"),
        ("{}/8_FAT__Ax_LAVA_Flex", "{}/7_WATER__Ax_LAVA_Flex", "{}/seg"),
        ("{}_5", "{}_6", "{}_seg"),
        ("{}_vibe_F_5", "{}_vibe_W_6", "{}_vibe_W_6_seg"),
        ("{}_dixon_F", "{}_dixon_W", "{}_dixon_seg"),
        ("{}_fat_01", "{}_water_01", "{}_seg_01"),
    ],
)
def test_init_finds_a_role_anywhere_in_a_name_or_in_a_sidecar(
    tmp_path, fat_name, water_name, labels
):
    for case in ("sub-01", "sub-02"):
        for role, name in {"FAT": fat_name, "WATER": water_name, "": labels}.items():
            path = save(tmp_path / "scans" / f"{name.format(case)}.nii", blocks())
            if role and len(name) < 5:
                path.with_suffix(".json").write_text(
                    json.dumps({"ImageType": ["M", "DIXON", role]})
                )
    hqrf.init(tmp_path / "scans", tmp_path / "config.yaml")
    cases = read_cases(tmp_path / "cases.csv").cases
    assert [case.name for case in cases] == ["sub-01", "sub-02"]
    expected = [
        tmp_path / "scans" / f"{n.format('sub-02')}.nii" for n in (fat_name, water_name, labels)
    ]
    assert [*cases[1].images, cases[1].labels] == expected


def test_init_says_when_it_makes_cases_of_files_on_one_grid(tmp_path, caplog):
    for name in ("s01_a", "s01_b"):
        save(tmp_path / f"scans/{name}.nii", blocks())
    hqrf.init(tmp_path / "scans", tmp_path / "config.yaml")
    assert "files on one grid: s01_a and s01_b" in caplog.text


def test_init_sets_an_edited_list_aside(tmp_path):
    save(tmp_path / "scans/s01.nii", blocks())
    hqrf.init(tmp_path / "scans", tmp_path / "config.yaml")
    (tmp_path / "cases.csv").write_text("an hour's typing")
    hqrf.init(tmp_path / "scans", tmp_path / "config.yaml", overwrite=True)
    assert [path.read_text() for path in (tmp_path / "replaced").iterdir()] == ["an hour's typing"]


def test_numbered_names_of_a_model_are_names():
    classes = Classes.from_names({2: "Segment_3", 3: "Segment_2", 4: "segment 5"})
    assert classes.index_of({2: "Segment_2", 5: "Segment 5"}) == {0: 0, 2: 1, 3: 2, 5: 3}
    assert classes.index_of({2: "Segment_2", 3: "Segment_3"}, exact=True) == {
        0: 0,
        2: 2,
        3: 1,
        4: 3,
    }


def test_a_files_other_order_makes_its_mask_stale(tmp_path, models):
    images = tiny_images(0)
    save(tmp_path / "both.nii", np.stack([images[n].get_fdata() for n in ("fat", "water")], 3))
    (tmp_path / "cases.csv").write_text("case,image,channels\na,both.nii,water/fat\n")
    hqrf.predict(models["a"], tmp_path / "cases.csv", tmp_path / "masks")
    assert "stale" not in measure(tmp_path)["a", "cube"]["flags"]
    (tmp_path / "cases.csv").write_text("case,image,channels\na,both.nii,fat/water\n")
    assert measure(tmp_path)["a", "cube"]["flags"] == "stale"


@pytest.mark.parametrize("classes", ["", "classes: {1: left, 2: marrow}", "classes: {1: a, 2: b}"])
def test_two_segments_of_one_name_are_never_merged(tmp_path, classes):
    save_segments(tmp_path / "masks/a.seg.nrrd", blocks(1, 2), {1: "Left", 2: "left"})
    save_segments(tmp_path / "masks/b.seg.nrrd", blocks(1, 0), {1: "Left", 2: "Left"})
    write_cases(tmp_path, {case: f"masks/{case}.seg.nrrd" for case in "ab"})
    config, cause = configure(tmp_path, classes), "several segments named 'Left'"
    result = hqrf.measure(
        tmp_path / "masks", tmp_path / "cases.csv", tmp_path / "t.csv", config=config
    )
    assert list(result.failures) == ["a"] and cause in result.failures["a"]
    with pytest.raises(hqrf.DataError, match=cause):
        hqrf.train(config)
