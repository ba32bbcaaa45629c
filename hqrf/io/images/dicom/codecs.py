"""A pydicom decoder plug-in for JPEG, JPEG-LS and JPEG 2000. pydicom requires these names."""

from typing import Any

import numpy as np
from pydicom import uid

_DECODERS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
DECODER_DEPENDENCIES = dict.fromkeys(_DECODERS, ("imagecodecs",))


def is_available(syntax: str) -> bool:
    return syntax in _DECODERS


def decode_frame(packed: bytes, runner: Any) -> bytes:
    import imagecodecs

    # A JPEG decoder silently fills in what is missing.
    if b"\xff\xd9" not in packed.rstrip(b"\0")[-4:]:
        raise ValueError("a compressed frame ends early")
    pixels: np.ndarray[Any, Any] = getattr(imagecodecs, _DECODERS[runner.transfer_syntax])(packed)
    return pixels.astype(f"<{pixels.dtype.kind}{runner.bits_allocated // 8}").tobytes()
