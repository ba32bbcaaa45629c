"""Vectors of `LANES` floats for kernels, held in the processor's registers.

The compiler vectorises loops over arrays, but keeps their sums in memory. These vectors stay in
registers, split to the processor's width. A set of lanes is a bit mask. No bounds are checked.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from hqrf.core.arrays import Floats
from hqrf.core.jit import kernel

LANES = 32

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_BITS = ir.IntType(LANES)
_FLAGS = ("contract",)


class _Lanes(numba.types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(f"lanes{LANES}")


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_lanes = _Lanes()
_operation: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


@kernel
def vectors(count: int) -> Floats:
    """Allocate `count` vectors of ones, aligned so that none straddles two cache lines."""
    room = np.ones(count * LANES + 16, np.float32)
    return room[16 - np.int64(room.ctypes.data) // 4 % 16 :]


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), vector


@_operation
def load(_typing: Any, array: Any, _index: Any) -> Any:
    """Load a vector from a flat index of a contiguous array of floats or signed integers."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, kind = _address(context, builder, array, *values)
        found = builder.load(address, typ=kind, align=1)
        return found if kind == _VECTOR else builder.sitofp(found, _VECTOR)

    return _lanes(array, numba.int64), emit


@_operation
def store(_typing: Any, array: Any, _index: Any, _vector: Any) -> Any:
    """Store a vector at a flat index of a contiguous array of floats."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2])[0], align=1)

    return numba.void(array, numba.int64, _lanes), emit


@_operation
def spread(_typing: Any, _value: Any) -> Any:
    """Broadcast one value to every lane."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), values[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

    return _lanes(numba.float32), emit


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    def typed(_typing: Any, _first: Any, _second: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda _c, builder, _s, values: emit(builder, *values)

    return _operation(typed)


add = _elementwise(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
times = _elementwise(lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
least = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
most = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@_operation
def above(_typing: Any, _first: Any, _second: Any) -> Any:
    """The bit mask of the lanes in which the first vector is greater than the second."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *values), _BITS)
        return builder.zext(bits, ir.IntType(64))

    return numba.int64(_lanes, _lanes), emit


@_operation
def choose(_typing: Any, _chosen: Any, _first: Any, _second: Any) -> Any:
    """Select the first vector's values in the chosen lanes, and the second's in the others."""

    def emit(_context: Any, builder: Any, _: Any, values: Any) -> Any:
        mask = builder.bitcast(builder.trunc(values[0], _BITS), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, *values[1:])

    return _lanes(numba.int64, _lanes, _lanes), emit
