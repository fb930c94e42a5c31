"""Whole-array operations for kernels. numba's own allow for every shape, and take far longer to compile."""

import ctypes
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils

from tracker.compiling.decorators import inlined
from tracker.compiling.record_types import RecordType, array_at, stop_if

_ADDRESS, _WORD = ir.IntType(8).as_pointer(), ir.IntType(64)
_LINE, _NOTHING = 64, ctypes.c_char * 0


def address_of(array: Any) -> int:
    """Of a contiguous array that can be written. `array.ctypes.data` takes several times as long."""
    return ctypes.addressof(_NOTHING.from_buffer(array))


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty array that starts on a cache line. A wide vector that straddles two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -address_of(memory) % _LINE)


@inlined
def aligned_row(size: int) -> Any:
    """Likewise in a kernel, of float32."""
    memory = np.empty(size + _LINE // 4, np.float32)
    start = -np.int64(memory.ctypes.data) % _LINE // 4
    return memory[start : start + size]


def matrix(flat: Any, start: int, rows: int, columns: int) -> Any:
    """A view of part of a flat array."""
    return flat[start : start + rows * columns].reshape(rows, columns)


def copy(source: Any, target: Any) -> None:
    """Between contiguous arrays of one type and size."""
    target[...] = source


def clear(value: Any) -> None:
    """Set every byte of a contiguous array, or of a plain record, to zero."""
    memoryview(value).cast("B")[:] = bytes(memoryview(value).nbytes)


def _is_contiguous(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C"


@extending.type_callable(matrix)
def _type_matrix(_: Any) -> Any:
    return lambda flat, start, rows, columns: flat.copy(ndim=2) if _is_contiguous(flat) else None


@extending.type_callable(copy)
def _type_copy(_: Any) -> Any:
    return lambda source, target: types.none if _is_contiguous(source) and source == target else None


@extending.type_callable(clear)
def _type_clear(_: Any) -> Any:
    return lambda value: types.none if _is_contiguous(value) or value.kind.is_plain else None


def _bytes(context: Any, builder: Any, kind: Any, value: Any) -> tuple[Any, Any]:
    if isinstance(kind, RecordType):
        return value, _WORD(ctypes.sizeof(kind.kind))
    array = context.make_array(kind)(context, builder, value)
    return builder.bitcast(array.data, _ADDRESS), builder.mul(array.nitems, array.itemsize)


@extending.lower_builtin(matrix, types.Array, types.Integer, types.Integer, types.Integer)
def _matrix(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    flat = context.make_array(sig.args[0])(context, builder, arguments[0])
    given = zip(arguments[1:], sig.args[1:], strict=True)
    start, rows, columns = (context.cast(builder, value, kind, types.int64) for value, kind in given)
    negative = builder.icmp_signed("<", builder.or_(start, builder.or_(rows, columns)), _WORD(0))
    beyond = builder.icmp_signed(">", builder.add(start, builder.mul(rows, columns)), flat.nitems)
    stop_if(context, builder, builder.or_(negative, beyond))
    view = array_at(
        context, builder, sig.return_type, builder.gep(flat.data, [start]), [rows, columns], flat.meminfo
    )
    return imputils.impl_ret_borrowed(context, builder, sig.return_type, view)


@extending.lower_builtin(copy, types.Array, types.Array)
def _copy(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    (source, size), (target, room) = (_bytes(context, builder, sig.args[0], each) for each in arguments)
    stop_if(context, builder, builder.icmp_signed("!=", size, room))
    cgutils.raw_memmove(builder, target, source, size, 1)
    return context.get_dummy_value()


@extending.lower_builtin(clear, types.Any)
def _clear(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    cgutils.memset(builder, *_bytes(context, builder, sig.args[0], arguments[0]), 0)
    return context.get_dummy_value()
