"""Named float32 values that Python builds and a kernel reads.

Declare a `NamedTuple`, and pack instances with `np.array(instances, record_type(TheClass))`. A kernel then
reads `terms[0].reach` as Python would. numba takes such an array as quickly as a plain one, whereas it
inspects each field of a tuple at every call.
"""

from typing import Any

import numpy as np

_FIELD_TYPES = {float: np.float32, int: np.int32, bool: np.bool_}


def record_type(fields: type) -> np.dtype[Any]:
    """The NumPy type for a `NamedTuple` of numbers, flags and other such tuples. Floats become float32."""
    kinds = fields.__annotations__.items()
    return np.dtype([(name, _FIELD_TYPES.get(kind) or record_type(kind)) for name, kind in kinds])
