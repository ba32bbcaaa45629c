from dataclasses import replace

import numpy as np
import pytest

from hqrf.imaging.probabilities import Field
from hqrf.methods.cascade.constants import Constants
from hqrf.methods.cascade.layer import Revision


def shrunk_to(length):
    before, after = (Field(np.float32(np.arange(200) < n).reshape(-1, 1, 1)) for n in (100, length))
    return Revision(before, after)


@pytest.mark.parametrize(("length", "volume"), [(90, 90), (60, 76), (20, 100), (0, 100)])
def test_a_layer_may_move_a_boundary_but_not_erase_a_structure(length, volume):
    assert shrunk_to(length).limited(Constants()).after.values.sum() == pytest.approx(volume, 0.01)


def test_an_earlier_format_trusts_every_layer():
    earlier = replace(Constants(), distrusted_share=0, trusted_share=0)
    assert shrunk_to(0).limited(earlier).after.values.sum() == 0
