"""The model file: a protocol-4 pickle of built-in values only.

It holds ``{"format": "hqrf-model", "version": 4, "record": {...}, "sha256": b"..."}``, with each
array as ``{"dtype": "<f4", "shape": [...], "bytes": b"..."}``. The checksum covers every byte of
the file before it. The reader interprets the few opcodes that such a pickle needs, so that a file
can neither name code nor claim memory out of proportion to its size.
"""

import hashlib
import io
import math
import pickle
import pickletools
from pathlib import Path
from typing import Any

import numpy as np

from hqrf.core.arrays import Array
from hqrf.core.errors import InputError
from hqrf.core.limits import MAX_MODEL_BYTES, MAX_MODEL_VALUES, MAX_NESTING
from hqrf.core.records import Record, RecordError, require
from hqrf.io.atomic import Writer, writing
from hqrf.io.images.formats import is_folder
from hqrf.io.text import read_bytes

FORMAT = "hqrf-model"
VERSION = 4
"""The format that is written. `methods.upgrades` converts every earlier one to it."""

_ADVICE = "Give the model.pkl that 'hqrf train' wrote."
_CHECKSUM = slice(-34, -2)  # two opcodes follow it: one closes the dictionary, one the pickle
_ARRAY_KEYS = {"dtype", "shape", "bytes"}
_DTYPES = ("|b1", "|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<u8", "<f2", "<f4", "<f8")

_LITERALS = {
    *("NONE", "BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT"),
    *("SHORT_BINUNICODE", "BINUNICODE", "SHORT_BINBYTES", "BINBYTES"),
}
_CONSTANTS = {"NEWTRUE": True, "NEWFALSE": False}
_CONTAINERS = {"EMPTY_LIST": list, "EMPTY_DICT": dict}
# How many values an opcode takes from the stack; None: all since the last mark.
_TUPLES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3, "TUPLE": None}
_APPENDS = {"APPEND": 1, "APPENDS": None}
_SETITEMS = {"SETITEM": 2, "SETITEMS": None}


def write_model_file(
    path: Path, record: Record, version: int | None = None, into: Writer = writing
) -> None:
    """Write a record of built-in values and arrays. Equal records give equal bytes."""
    version = version or VERSION
    content = {"format": FORMAT, "version": version, "record": _pack(record), "sha256": bytes(32)}
    buffer = io.BytesIO()
    pickler = pickle.Pickler(buffer, protocol=4)
    pickler.fast = True  # no memo, which would record which values happen to be one object
    pickler.dump(content)
    data = buffer.getbuffer()
    data[_CHECKSUM] = _checksum(data)
    opcodes = sum(1 for _ in pickletools.genops(buffer.getvalue()))
    if len(data) > MAX_MODEL_BYTES or opcodes > MAX_MODEL_VALUES:
        raise InputError(f"cannot write {path}: the model is too large. Use fewer trees.")
    with into(path) as file:
        file.write(data)


def read_model_file(path: Path) -> tuple[Record, int]:
    """The record in a model file, with its arrays writable and in C order, and its format."""
    refuse_foreign(path)
    data = read_bytes(path)
    try:
        content = _unpickle(data)
        require(type(content) is dict and content.get("format") == FORMAT, "hqrf's format name")
        version = content.get("version")
        if type(version) is int and version > VERSION:
            raise made_by_newer(path, f"its format is {version}")
        require(type(version) is int and version >= 1, "a format version")
        require(data[_CHECKSUM] == _checksum(memoryview(data)), "its checksum to match")
        require(type(content.get("record")) is dict, "a record")
        record: Record = _unpack(content["record"], 0)
    except (ValueError, IndexError) as error:
        cause = error if isinstance(error, RecordError) else "it is truncated or garbled"
        raise InputError(f"{path} is a damaged model file: {cause}. Copy it again.") from None
    return record, version


def made_by_newer(path: Path, sign: object) -> InputError:
    return InputError(f"{path} was made by a newer hqrf: {sign}. Upgrade hqrf.")


def refuse_foreign(path: Path) -> None:
    """Refuse a file that is not a model, judging only by its size and first bytes."""
    if is_folder(path):
        raise InputError(f"{path} is a folder. {_ADVICE}")
    head = read_bytes(path, 64)
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise InputError(f"{path} is larger than a model's limit of 1 GiB.")
    if not head.startswith(pickle.PROTO) or FORMAT.encode() not in head:
        kind = "no pickle" if head else "empty"
        if head.startswith(pickle.PROTO):
            kind = "another program's pickle"
        raise InputError(f"{path} is not an hqrf model: it is {kind}. {_ADVICE}")


def _checksum(data: memoryview) -> bytes:
    return hashlib.sha256(data[: _CHECKSUM.start]).digest()


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        stored = value.astype(value.dtype.newbyteorder("<"), copy=False)
        if stored.dtype.str in _DTYPES:
            return {"dtype": stored.dtype.str, "shape": [*stored.shape], "bytes": stored.tobytes()}
    elif isinstance(value, np.generic):
        return _pack(value.item())
    elif type(value) is dict and set(value) != _ARRAY_KEYS:
        return {_pack(key): _pack(item) for key, item in value.items()}
    elif type(value) in (list, tuple):
        return type(value)(map(_pack, value))
    elif value is None or type(value) in (bool, int, float, str, bytes):
        return value
    raise TypeError(f"a model file cannot hold this {type(value).__name__}")


def _unpack(value: Any, depth: int) -> Any:
    require(depth <= MAX_NESTING, f"at most {MAX_NESTING} levels of nesting")
    if type(value) is dict:
        if set(value) == _ARRAY_KEYS:
            return _array(value["dtype"], value["shape"], value["bytes"])
        return {key: _unpack(item, depth + 1) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_unpack(item, depth + 1) for item in value)
    return value


def _array(dtype: Any, shape: Any, data: Any) -> Array:
    require(type(dtype) is str and dtype in _DTYPES, "an array of numbers")
    require(type(shape) is list and len(shape) <= 8, "an array of at most 8 axes")
    require(all(type(n) is int and 0 <= n < 2**31 for n in shape), "an array's shape")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    require(type(data) is bytes and len(data) == size, "an array's bytes to fill its shape")
    if dtype == "|b1":  # compiled code misreads a true that is not 1
        return np.frombuffer(data, np.uint8).reshape(shape).astype(bool)
    return np.frombuffer(data, dtype).reshape(shape).astype(np.dtype(dtype).newbyteorder("="))


def _unpickle(data: bytes) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo: list[Any] = []

    def take(count: int | None) -> list[Any]:
        start = marks.pop() if count is None else len(stack) - count
        require(0 <= start <= len(stack), "a well-formed pickle")
        taken, stack[start:] = stack[start:], []
        return taken

    argument: Any
    for index, (opcode, argument, _) in enumerate(pickletools.genops(data)):
        name = opcode.name
        if index >= MAX_MODEL_VALUES:
            raise RecordError(f"expected at most {MAX_MODEL_VALUES:,} values")
        if name in _LITERALS:
            stack.append(argument)
        elif name in _CONSTANTS:
            stack.append(_CONSTANTS[name])
        elif name in _CONTAINERS:
            stack.append(_CONTAINERS[name]())
        elif name == "MARK":
            marks.append(len(stack))
        elif name in _TUPLES:
            stack.append(tuple(take(_TUPLES[name])))
        elif name in _APPENDS:
            items = take(_APPENDS[name])
            require(type(stack[-1]) is list, "a list")
            stack[-1].extend(items)
        elif name in _SETITEMS:
            items = take(_SETITEMS[name])
            require(type(stack[-1]) is dict, "a dictionary")
            require(all(map(_is_key, items[::2])), "keys to be text or integers")
            stack[-1].update(zip(items[::2], items[1::2], strict=True))
        elif name == "MEMOIZE":
            memo.append(stack[-1])
        elif name in ("BINGET", "LONG_BINGET"):
            # Only short text may be shared, so that the result is a tree no larger than the file.
            require(type(memo[argument]) is str and len(memo[argument]) < 256, "no shared values")
            stack.append(memo[argument])
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise RecordError(f"expected plain values, not the instruction {name}, and ran nothing")
    require(len(stack) == 1, "a well-formed pickle")
    return stack[0]


def _is_key(key: Any) -> bool:
    return type(key) is str or (type(key) is int and abs(key) < 2**60)
