"""Array types and conventions.

A volume is indexed ``[x, y, z]``, C-ordered, with axes towards the right, anterior and superior.
Channels or classes come first. A feature table is ``[feature, sample]``. Inside the methods a
label is a class index, with 0 for the background.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float32]
Ints = NDArray[np.int32]
Labels = NDArray[np.uint8]
Mask = NDArray[np.bool_]

Shape = tuple[int, ...]
Spacing = tuple[float, ...]
Box = tuple[slice, ...]

IGNORE = 255
"""The class index of a voxel that nobody labelled."""


NEIGHBOURS = tuple(offset for offset in product((-1, 0, 1), repeat=3) if any(offset))
"""The steps to the 26 cells around a cell."""
