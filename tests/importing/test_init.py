import json

import pytest

from hqrf.core.errors import ConfigError, DataError
from hqrf.importing.init import init
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.config.config_file import read_config


def lay_out(folder, templates, cases=("s1", "s2")):
    for name in (template.format(case) for template in templates for case in cases):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def cases_of(data, **options):
    return read_config(init(data, data.parent / "config.yaml", **options)).read_cases().cases


@pytest.mark.parametrize(
    "templates",
    [
        ("{}/fat.nii.gz", "{}/water.nii.gz", "{}/labels.nii.gz"),
        ("{0}/{0}_fat.nii", "{0}/{0}_wat.nii", "{0}/Segmentation.seg.nrrd"),
        ("{}/anat/t1_vibe_dixon_F.nii", "{}/anat/t1_vibe_dixon_W.nii", "{}/anat/mask.nii"),
        ("{}_F.nii.gz", "{}_W.nii.gz", "{}_seg.nii.gz"),
        ("{}_t1_vibe_dixon_F.mha", "{}_t1_vibe_dixon_W.mha", "{}_W_mask.mha"),
        ("FAT_{}.NII.GZ", "WATER_{}.NII.GZ", "{}-labels.nii"),
        ("fat/{}.nii", "water/{}.nii", "masks/{}.nii"),
        ("images/{}_fat.hdr", "images/{}_water.hdr", "labels/{}.nii"),
        ("{}/dixon_F/1.dcm", "{}/dixon_W/1.dcm", "{}/seg.nii"),
    ],
    ids=lambda templates: templates[0],
)
def test_usual_layouts(tmp_path, templates):
    data = lay_out(tmp_path / "data", [*templates, "._{}_fat.nii.gz", ".DS_Store"])
    first, second = cases_of(data)
    assert (first.name, second.name, first.channels) == ("s1", "s2", ("fat", "water"))
    expected = [data / template.format("s2").removesuffix("/1.dcm") for template in templates]
    assert [*second.images, second.labels] == expected


@pytest.mark.parametrize(
    ("templates", "layout"),
    [
        (("{}/fat.nii", "{}/water.nii", "{}/seg.nii"), "a folder per case"),
        (("{}/scan.nii", "{}/seg.nii"), "a folder per case"),
        (("{}.nii", "{}_seg.nii"), "one image per case"),
        (("fat/{}.nii", "water/{}.nii", "masks/{}.nii"), "a folder per kind"),
        (("{}_F.nii", "{}_W.nii", "masks/{}.nii"), "files side by side"),
    ],
)
def test_it_says_which_layout_matched(tmp_path, caplog, templates, layout):
    caplog.set_level("INFO", "hqrf")
    cases_of(lay_out(tmp_path / "data", templates))
    assert (
        f"Layout: {layout}. Case s1 is {', '.join(templates).replace('{}', 's1')}." in caplog.text
    )


def test_labelled_and_unlabelled_cases_with_nothing_written_among_them(tmp_path):
    data = lay_out(
        tmp_path / "data", ["{}/inphase.nii.gz", "{}/opposed.nii.gz", "s1/labels.nii.gz"]
    )
    before = sorted(data.rglob("*"))
    labelled, unlabelled = cases_of(data)
    assert labelled.channels == ("inphase", "opposed")
    assert (labelled.labels, unlabelled.labels) == (data / "s1/labels.nii.gz", None)
    assert sorted(data.rglob("*")) == before


def test_further_dixon_images_are_listed_but_not_trained_on(tmp_path):
    names = ["{}_F.nii", "{}_W.nii", "{}_in.nii", "{}_opp.nii", "{}_fat_fraction.nii"]
    case = cases_of(lay_out(tmp_path / "data", names, ["007", "008"]))[0]
    assert (case.name, case.channels) == ("007", ("fat", "water"))
    assert set(case.extra) == {"inphase", "opposed", "fat_fraction"}


def test_a_lone_image_beside_its_mask_is_the_scan(tmp_path):
    case = cases_of(lay_out(tmp_path / "data", ["{}.nii.gz", "{}_seg.nii.gz"]))[0]
    assert (case.name, case.channels, case.labels.name) == ("s1", ("image",), "s1_seg.nii.gz")


def test_folders_give_splits_and_tell_visits_apart(tmp_path):
    names = ["train/a/v1/t1.nii", "train/a/v2/t1.nii", "test/b/v1/t1.nii"]
    cases = cases_of(lay_out(tmp_path / "data", names))
    assert {case.name: case.split for case in cases} == {
        "a_v1": "train",
        "a_v2": "train",
        "b_v1": "test",
    }


@pytest.mark.parametrize("visit", ["sub-{}/ses-{}", "p{}/visit{}"])
def test_the_session_is_taken_from_the_path(tmp_path, visit):
    names = [f"{visit.format(subject, n)}/t1.nii" for subject in "12" for n in "12"]
    cases = cases_of(lay_out(tmp_path / "data", names))
    assert [case.extra["session"] for case in cases] == [n.split("/")[1] for n in names]


def test_a_map_that_is_named_fat_is_no_channel(tmp_path):
    data = lay_out(tmp_path / "data", ["{}/fat.nii", "{}/water.nii"], ["s1"])
    (data / "s1/fat.json").write_text(json.dumps({"ImageType": ["DIXON", "FAT", "FRACTION"]}))
    (case,) = cases_of(data)
    assert (case.channels, case.extra) == (("water",), {"fat_fraction": "data/s1/fat.nii"})


def test_unknown_files_and_incomplete_cases_are_named(tmp_path, caplog):
    names = ["{}/fat.nii", "s1/water.nii", "{}/labels.nii", "{}/levels.nii"]
    (case,) = cases_of(lay_out(tmp_path / "data", names))
    assert case.channels == ("fat", "water")
    assert "s1/levels.nii" in caplog.text
    assert "s2 (no water)" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        ["{}/a.nii", "{}/b.nii", "{}/labels.nii"],
        ["{}/t1.nii", "{}/liver_mask.nii", "{}/spleen_mask.nii"],
        ["{}/labels.nii"],
        ["{}_e1.nii", "{}_e2.nii", "{}_seg.nii"],
    ],
)
def test_it_does_not_guess(tmp_path, names):
    with pytest.raises(DataError, match=r"cannot tell.*--image"):
        cases_of(lay_out(tmp_path / "data", names))
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_patterns(tmp_path):
    data = lay_out(
        tmp_path / "data", ["{0}/{0}_e1_77.nii", "{}/b.nii", "{}/mask.nii", "{}/roi.nii"]
    )
    images = {"echo": "{case}/{case}_e1_*.nii", "t2": "{case}/b.nii"}
    case = cases_of(data, images=images)[1]
    assert (case.name, case.channels, case.labels.name) == ("s2", ("echo", "t2"), "mask.nii")
    case = cases_of(data, images=images, labels="{case}/roi.nii", overwrite=True)[1]
    assert case.labels.name == "roi.nii"
    for pattern, cause in (("{case}/c.nii", "no image .* fits"), ("*/b.nii", "needs {case}")):
        with pytest.raises(ConfigError, match=cause):
            cases_of(data, images={"t2": pattern}, overwrite=True)


@pytest.mark.parametrize("name", ["config.yaml", "cases.csv"])
def test_nothing_is_overwritten_unasked(tmp_path, name):
    data = lay_out(tmp_path / "data", ["{}/t1.nii"])
    (tmp_path / name).write_text("mine")
    with pytest.raises(ConfigError, match=f"{name} exists"):
        cases_of(data)
    assert (tmp_path / name).read_text() == "mine"
    assert len(cases_of(data, overwrite=True)) == 2


def test_an_existing_list_of_cases_is_used_as_it_is(tmp_path):
    data = lay_out(tmp_path / "data", ["imagesTr/{}_0000.nii"])
    (data / "cases.csv").write_text("case,t2,split\nx,x.nii,test\n")
    assert cases_of(data)[0].split == "test"
    (data / "dataset.json").write_text(json.dumps({"channel_names": {"0": "T1"}, "labels": {}}))
    assert cases_of(data, overwrite=True)[0].channels == ("T1",)
    assert not (tmp_path / "cases.csv").exists()


@pytest.mark.parametrize(
    ("template", "visits"),
    [
        ("{0}/{1}/anat/{0}_{1}_{2}.nii", ("ses-1", "ses-pre")),
        ("{0}/{1}/{2}.nii", ("visit1", "Visit 2")),
        ("{0}/{1}/{2}.nii", ("t1", "t2")),
        ("{0}/{1}/{2}.nii", ("2024-01-31", "20250131")),
        ("{1}/{0}/{2}.nii", ("baseline", "follow-up")),
        ("{2}/{0}_{1}.nii", ("tp1", "tp2")),
    ],
)
def test_visits_of_one_person_share_a_subject(tmp_path, template, visits):
    people = ("sub-01", "sub-02") if "anat" in template else ("p01", "p02")
    files = [template.format("{0}", visit, role) for visit in visits for role in ("fat", "water")]
    cases = cases_of(lay_out(tmp_path / "data", files, people))
    assert sorted(case.subject for case in cases) == sorted(2 * people)
    assert all(case.subject in str(case.images[0]) for case in cases)


@pytest.mark.parametrize("names", [("t1", "t2"), ("t1", "t3"), ("v1", "v2"), ("a/s1", "b/s1")])
def test_other_folders_are_cases_of_their_own_subjects(tmp_path, names):
    data = lay_out(tmp_path / "data", ["{}/fat.nii", "{}/water.nii", "{}/labels.nii"], names)
    found = [(case.name, case.subject, case.labels) for case in cases_of(data)]
    assert found == [(*[name.split("/")[0]] * 2, data / name / "labels.nii") for name in names]


def test_visits_of_dcm2niix_are_numbered_and_not_dated(tmp_path):
    for person, date in (("s01", "20250601"), ("s01", "20240131"), ("s02", "20240131")):
        for number, role in enumerate(("FAT", "WATER"), start=5):
            stem = f"{person}_vibe_{date}101500_{number}"
            lay_out(tmp_path / "scans", ["{}.nii"], [stem])
            keys = {"ImageType": [role], "SeriesDescription": "vibe", "SeriesNumber": number}
            (tmp_path / f"scans/{stem}.json").write_text(json.dumps(keys))
    lay_out(tmp_path / "scans", ["{}_seg.nii"], ["s01_20250601101500"])
    init(tmp_path / "scans", tmp_path / "config.yaml")
    found = [(c.name, c.subject, bool(c.labels)) for c in read_cases(tmp_path / "cases.csv").cases]
    assert found == [
        ("s01_visit1", "s01", False),
        ("s01_visit2", "s01", True),
        ("s02_visit1", "s02", False),
    ]
