"""How large an input may be. Each limit is checked before the memory is asked for."""

MAX_VOXELS = 1200**3
MAX_CHANNELS = 32
MAX_CLASSES = 255  # with the background; class indices are bytes, and one is kept for IGNORE
MAX_LABEL_VALUE = 2**31 - 1
MAX_PIECES = 200  # connected components with a row each; the smaller ones share a row
MIN_SPACING_MM = 1e-3
MAX_SPACING_MM = 1e3

MAX_CONFIG_BYTES = 64 * 2**10
MAX_TABLE_BYTES = 64 * 2**20
MAX_REQUEST_BYTES = 16 * 2**20  # to the workbench
MAX_COLUMNS = 4096
MAX_NESTING = 32

MAX_MODEL_BYTES = 2**30
MAX_MODEL_VALUES = 500_000  # an array counts as about ten, whatever its size

MAX_ZIP_NESTING = 3
MAX_ZIP_MEMBERS = 1_000_000
MAX_ZIP_MEMBER_BYTES = 4 * 2**30
MAX_ZIP_RATIO = 200  # unpacked over packed; MR images reach about 3, masked ones about 30
ZIP_FREE_BYTES = 64 * 2**20  # an archive that unpacks to less may have any ratio
