import json

import pytest

from hqrf.core.errors import ConfigError
from hqrf.study.config.config_file import new_config, read_config, write_config
from hqrf.study.config.editing import write_classes


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("classes: {1: a, 7: z}  # ours\n", "classes: {1: b, 7: z, 2: c}  # ours\n"),
        (
            "classes:\n    1: 'a'  # one\n\n# seed: 1\n",
            "classes:\n    1: b  # one\n    2: c\n\n# seed: 1\n",
        ),
        ("Classes:\r\n  1: a", "Classes:\r\n  1: b\r\n  2: c"),
        ("classes: auto # ü\n", "classes: {1: b, 2: c} # ü\n"),
        ("classes:\nseed: 1\n", "classes: {1: b, 2: c}\nseed: 1\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_all_but_the_classes_stays_as_it_was_typed(tmp_path, before, after, encoding):
    path, start = (
        tmp_path / "config.yaml",
        "data: x.csv  # mine" + ("\r\n" if "\r" in before else "\n"),
    )
    path.write_bytes((start + before).encode(encoding))
    write_classes(path, {1: "b", 2: "c"})
    assert path.read_bytes() == (start + after).encode(encoding)


@pytest.mark.parametrize("name", ["no", "007", "a: b, {c}", "# x", "*a", "'\"", "Müller\\", "null"])
@pytest.mark.parametrize("style", ["init", "json", "bare", "block"])
def test_any_name_is_read_back(tmp_path, name, style):
    path = tmp_path / "config.yaml"
    texts = {
        "json": '{"data": "x.csv"}',
        "bare": "---\n  data: x.csv",
        "block": "data: x.csv\nclasses:\n 1: a",
    }
    if style == "init":
        write_config(path, new_config(path, tmp_path / "x.csv", tmp_path))
    else:
        path.write_text(texts[style])
    write_classes(path, {1: name, 2: f"{name} 2"})
    assert read_config(path).classes == {1: name, 2: f"{name} 2"}
    assert style != "json" or json.loads(path.read_text("utf-8"))["classes"]["1"] == name


def test_a_spelling_that_cannot_be_changed_is_left_alone(tmp_path):
    (path := tmp_path / "config.yaml").write_text(text := "data: x.csv\nclasses: {1: &a x, 2: *a}")
    with pytest.raises(ConfigError, match="Edit it yourself"):
        write_classes(path, {1: "b", 2: "b"})
    assert path.read_text() == text


@pytest.mark.parametrize("gone", [1, 2, 3])
@pytest.mark.parametrize("text", ["{1: a, 2: b,\n  3: c}", "\n  1: a  # x\n  2: b\n  3: c"])
def test_a_class_is_removed_wherever_it_stands(tmp_path, text, gone):
    (path := tmp_path / "config.yaml").write_text(f"data: x.csv\nclasses: {text}\nseed: 5\n")
    kept = {value: name for value, name in enumerate("abc", 1) if value != gone}
    write_classes(path, kept, [gone])
    assert (read_config(path).classes, read_config(path).seed) == (kept, 5)
