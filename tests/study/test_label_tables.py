import pytest

from hqrf.core.classes import Classes
from hqrf.study.label_tables import ITK_SNAP_FILE, write_label_tables


@pytest.mark.parametrize(
    ("value", "viewers"),
    [(65_535, []), (65_536, ["ITK-SNAP"]), (1_000_001, ["ITK-SNAP", "3D Slicer"])],
)
def test_a_value_that_a_viewer_cannot_take_is_named(tmp_path, caplog, value, viewers):
    write_label_tables(tmp_path, Classes.from_names({1: "a", value: "b"}), None)
    assert [message.partition(" takes")[0] for message in caplog.messages] == viewers
    assert all(f"have {value}." in message for message in caplog.messages)
    assert f"\n{value} " in (tmp_path / ITK_SNAP_FILE).read_text()
