import numpy as np
import pytest
from scipy import signal

from hqrf.imaging.limbs import _prominent_peaks


@pytest.mark.parametrize("seed", range(20))
def test_the_peaks_are_those_of_scipy(seed):
    depths = np.random.default_rng(seed).integers(0, 9, 40) * 1.5
    padded = np.pad(depths, 1) * np.linspace(1, 1.0001, 42)
    peaks, found = signal.find_peaks(padded, prominence=0)
    expected = peaks[found["prominences"] >= 0.25 * padded[peaks]] - 1
    assert _prominent_peaks(depths, 0.25) == expected.tolist()
