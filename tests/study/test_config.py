from contextlib import suppress
from dataclasses import replace

import pytest
import yaml
from hypothesis import given, settings, strategies as st

from hqrf.core.errors import ConfigError
from hqrf.methods.paper.settings import PaperSettings
from hqrf.study.config.config_file import new_config, read_config, write_config

FULL = """data: ../cases.csv
channels: [no, 007]
method: paper
classes: {1: vertebra, 2: disc, 3: disc}
refine: none
spacing_mm: 2
paper:
  min_impurity: 1e-3
cascade:
  mirror: [y]
"""
seeded = settings(derandomize=True, database=None, deadline=None)


def read(folder, text):
    (folder / "spine.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_config(folder / "spine.yaml")


def test_defaults(tmp_path):
    expected = new_config(tmp_path / "spine.yaml", tmp_path / "cases.csv", tmp_path / "runs/spine")
    assert read(tmp_path, "data: cases.csv") == expected


def test_each_key_decides_what_its_text_means(tmp_path):
    config = read(tmp_path, FULL)
    assert config.data == tmp_path.parent / "cases.csv"
    assert config.channels == ("no", "007")
    assert config.sections["paper"].min_impurity == 0.001
    assert (config.refine, config.spacing_mm, config.sections["cascade"].mirror) == (
        "none",
        (2, 2, 2),
        ("y",),
    )
    assert read(tmp_path, FULL.replace("\n", "\r\n").encode("utf-16")) == config


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("chanels: [a]", "no key 'chanels'. Did you mean 'channels'"),
        ("paper: {dept: 3}", "no key 'paper.dept'. Did you mean 'depth'"),
        ("trees: 3", "belongs under 'cascade:'"),
        ("seed: 1\nseed: 2", "line 3 is not valid YAML: the key 'seed' is repeated"),
        ("seed: 1.5", "'seed' is '1.5'; expected a whole number"),
        ("method: papr", "Did you mean 'paper'"),
        ("paper: {depth: 11}", "'paper.depth' is 11; the greatest valid value is 10"),
        ("paper: {min_impurity: .nan}", "expected a number"),
        ("paper: {penalties: [1, 2]}", "must list 5 values"),
        ("paper: {penalties: [1, 1, 1, 1, -1]}", "least valid value is 0"),
        ("paper: 3", "expected indented keys"),
        ("cascade: {mirror: [xy]}", "x, y and z"),
        ("cascade: {cells_mm: [2, 4]}", "coarse to fine"),
        ("channels: [a, A]", "twice"),
        ("channels: []", "1 to 32"),
        ("spacing_mm: [1, 2]", "or three"),
        ("classes: {liver: 1}", "expected a label value"),
        ("classes: {1: a}\nignore: 1", "both a class and 'ignore'"),
        ("classes: {0: air}", "nothing but the background"),
        ("paper:\n\tdepth: 2", "not tabs"),
        ("seed: !!python/object/apply:os.getpid []", "expected a single value"),
        ("seed: &a [*a]", "line 2 .* recursive"),
        ("seed: *a", "line 2 .* undefined alias 'a'"),
        pytest.param("seed: " + "[" * 5000, "nested deeper", id="deep"),
        pytest.param("#" * 70000, "larger than the limit", id="large"),
    ],
)
def test_refusals_name_the_file_and_key(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=rf"spine\.yaml.*{cause}"):
        read(tmp_path, f"data: cases.csv\n{text}")


def test_data_is_required(tmp_path):
    with pytest.raises(ConfigError, match="'data' is missing"):
        read(tmp_path, "seed: 1")


def test_aliases_work_but_are_never_expanded(tmp_path):
    config = read(tmp_path, "data: a\npaper: {depth: &d 3}\ncascade: {depth: *d}")
    assert config.sections["cascade"].depth == 3
    assert read(tmp_path, "data: &a a\njobs: &a 2\nseed: *a").seed == 2
    doublings = "".join(f"- &a{i + 1} [*a{i}, *a{i}]\n" for i in range(100))
    with pytest.raises(ConfigError, match="'channels' is a list"):
        read(tmp_path, f"data: a\nchannels:\n- &a0 x\n{doublings}")


def test_a_manifest_without_fat_and_water_needs_channels(tmp_path):
    (tmp_path / "cases.csv").write_text("case,t1,t2\na,a.nii,b.nii\n")
    with pytest.raises(ConfigError, match=r"channels: \[t1, t2\]"):
        read(tmp_path, "data: cases.csv").read_cases()
    assert read(tmp_path, "data: cases.csv\nchannels: t2").read_cases().channels == ("t2",)


@seeded
@given(
    name=st.from_regex(r"[a-z0-9#:,{'\"ü*-]([ a-z#:,]{0,5}[a-z])?|null|~|no", fullmatch=True),
    impurity=st.floats(0, 1),
    place=st.sampled_from(["a.yaml", "deep/er/a.yaml", "../a.yaml"]),
)
def test_a_written_config_is_read_back(tmp_path_factory, name, impurity, place):
    folder = tmp_path_factory.mktemp("config") / "inner"
    folder.mkdir()
    config = replace(
        read(folder, FULL),
        path=folder / place,
        output=folder / name,
        classes={4: name},
        channels=(name,),
    ).with_section(PaperSettings(min_impurity=impurity))
    write_config(config.path, config)
    assert read_config(config.path) == config
    assert yaml.safe_load(config.path.read_bytes())["classes"] == {4: name}


@seeded
@given(st.integers(0, len(FULL)), st.text("[]{}:,-&*!|>'\"#%\n\t\0 a1", max_size=5))
def test_a_mutated_config_is_valid_or_refused(tmp_path_factory, place, junk):
    with suppress(ConfigError):
        config = read(tmp_path_factory.mktemp("config"), FULL[:place] + junk + FULL[place:])
        assert 0 <= config.sections["paper"].min_impurity <= 1
