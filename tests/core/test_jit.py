import os
import subprocess
import sys
from functools import partial


def test_only_a_run_that_compiles_says_so(tmp_path):
    code = (
        "import logging, numpy; logging.basicConfig(level='INFO');"
        "from hqrf.imaging.augment import _apply_curve;"
        "_apply_curve(numpy.ones(3, 'f4'), numpy.ones(7))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = partial(subprocess.run, env=environment, capture_output=True, text=True, check=True)
    first, second = (run([sys.executable, "-c", code]).stderr for _ in range(2))
    assert (first.count("Compiling"), second) == (1, "")
