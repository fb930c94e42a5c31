"""Named values that Python builds and a kernel reads.

Declare a `NamedTuple`, and pack instances with `packed(instances, record_type(TheClass))`. A kernel then
reads `terms[0].reach` as Python would. numba takes such an array as quickly as a plain one, whereas it
inspects each field of a tuple at every call.
"""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_FIELD_TYPES = {float: np.float32, int: np.int32, bool: np.bool_}


def record_type(fields: type) -> np.dtype[Any]:
    """The NumPy type for a `NamedTuple` of numbers, flags and other such tuples. Floats become float32."""
    kinds = fields.__annotations__.items()
    return np.dtype([(name, _FIELD_TYPES.get(kind) or record_type(kind)) for name, kind in kinds])


def packed(instances: Sequence[tuple[Any, ...]], dtype: np.dtype[Any]) -> np.ndarray[Any, Any]:
    """`np.array(instances, dtype)` in a third of the time."""
    try:
        return np.frombuffer(bytearray().join(map(_packer(type(instances[0])), instances)), dtype)
    except (IndexError, OverflowError):  # There are none, or one holds what float32 calls infinity.
        return np.array(instances, dtype)


@functools.cache
def _packer(fields: type) -> Callable[[Any], bytes]:
    kinds = list(fields.__annotations__.values())
    nested = [at for at, kind in enumerate(kinds) if kind not in _FIELD_TYPES]
    pack = struct.Struct("=" + _codes(fields)).pack
    if not nested:
        return lambda values: pack(*values)
    [at] = nested  # No terms need more than one tuple inside them.
    return lambda values: pack(*values[:at], *values[at], *values[at + 1 :])


def _codes(fields: type) -> str:
    kinds = fields.__annotations__.values()
    return "".join(
        np.dtype(_FIELD_TYPES[kind]).char if kind in _FIELD_TYPES else _codes(kind) for kind in kinds
    )
