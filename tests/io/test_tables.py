import numpy as np
import pytest

from hqrf.core.errors import DataError
from hqrf.io.tables import read_json, write_csv, write_json


def test_only_formulas_are_escaped(tmp_path):
    cells = ["=1+1", "@x", "-a", "<b>", "007", "-1.5", -2, np.float32(0.5), None, np.nan, True]
    write_csv(tmp_path / "a.csv", ["x", "y"], [{"x": cell, "y": 1} for cell in cells])
    written = [line.split(",")[0] for line in (tmp_path / "a.csv").read_text().splitlines()[1:]]
    assert written == ["'=1+1", "'@x", "'-a", "<b>", "007", "-1.5", "-2", "0.5", "", "", "true"]


def test_json_is_strict_and_not_rounded(tmp_path):
    write_json(tmp_path / "a.json", {"ü": [np.nan, np.int64(3), 1 / 3], 2: np.arange(2)})
    assert read_json(tmp_path / "a.json") == {"ü": [None, 3, 1 / 3], "2": [0, 1]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "not valid JSON"), ("[" * 10**5, "nested"), ('{"a": 1, "a": 2}', "twice")],
    ids=["cut", "deep", "repeated"],
)
def test_bad_json(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(DataError, match=cause):
        read_json(tmp_path / "a.json")
