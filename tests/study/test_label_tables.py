import numpy as np
import pytest
from scipy.spatial.distance import pdist
from skimage.color import rgb2lab

from hqrf.core.classes import Classes
from hqrf.study.label_tables import ITK_SNAP_FILE, class_colours, write_label_tables


@pytest.mark.parametrize(
    ("value", "viewers"),
    [(65_535, []), (65_536, ["ITK-SNAP"]), (1_000_001, ["ITK-SNAP", "3D Slicer"])],
)
def test_a_value_that_a_viewer_cannot_take_is_named(tmp_path, caplog, value, viewers):
    write_label_tables(tmp_path, Classes.from_names({1: "a", value: "b"}), None)
    assert [message.partition(" takes")[0] for message in caplog.messages] == viewers
    assert all(f"have {value}." in message for message in caplog.messages)
    assert f"\n{value} " in (tmp_path / ITK_SNAP_FILE).read_text()


def test_twelve_colours_stay_apart_without_any_one_kind_of_cone():
    """With the matrices of Machado, Oliveira and Fernandes (2009), rounded."""
    sights = [
        np.eye(3),
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ]
    linear = (np.array(class_colours(12)) / 255) ** 2.2
    for sight in sights:
        assert pdist(rgb2lab((linear @ np.transpose(sight)).clip(0, 1) ** (1 / 2.2))).min() > 18
