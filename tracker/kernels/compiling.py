"""How every kernel is compiled.

Sums may be reordered and fused, which lets them vectorise. The flags that assume finite numbers stay off,
so a test for NaN still works inside a kernel. NumPy's error model drops the branch before each division.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

njit: Any = numba.njit  # Its type stub lacks the options that leave out unused wrappers.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function) -> Function:
    """A loop over a block of particles. It releases the GIL."""
    return njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def brief_kernel(function: Function) -> Function:
    """A few microseconds of work. It keeps the GIL, since winning it back could take far longer."""
    return njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A step of a kernel, which Python cannot call. A real call would stop the vectoriser."""
    return njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
