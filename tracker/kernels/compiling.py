"""How every kernel is compiled.

Sums may be reordered and fused, which lets them vectorise. The flags that assume finite numbers stay off,
so a test for NaN still works inside a kernel. NumPy's error model drops the branch before each division.

Kernels run without bounds checks. So each begins by checking, with `require`, every size and index that it
was given. `NUMBA_BOUNDSCHECK=1` checks each access as well.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import binding
from numba import types

from tracker.kernels.cache import KernelCache
from tracker.kernels.linking import Compiled, KernelCompiler, StepCompiler

# A vectorised loop falls back to scalars, which round differently, if two of its arrays lie within one stride
# of each other. Only arrays shorter than that stride can, and with this option they always take the scalar
# loop. So no result depends on the heap, and a replay is exact. It holds for all numba code in the process.
binding.set_option("tracker", "-enable-epilogue-vectorization=false")

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def _compiled(function: Any, compiler: type, **options: bool) -> Any:
    return Compiled(function, {}, _OPTIONS | options | {"nopython": True, "no_cfunc_wrapper": True}, compiler)


def _cached(function: Function, nogil: bool) -> Function:
    compiled = _compiled(function, KernelCompiler, nogil=nogil)
    compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Function) -> Function:
    """A loop over a block of particles. It releases the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A few microseconds of work. It keeps the GIL, since winning it back could take far longer."""
    return _cached(function, nogil=False)


def inlined(function: Function) -> Function:
    """A step of a kernel, which Python cannot call. A real call would stop the vectoriser."""
    return _compiled(function, StepCompiler, no_cpython_wrapper=True, forceinline=True)


def subroutine(function: Function) -> Function:
    """A step that a kernel takes in several places. It is compiled once, and called."""
    return _compiled(function, StepCompiler, no_cpython_wrapper=True)


def rule(function: Function, compile_as: Callable[[Function], Function] = subroutine) -> Function:
    """A subroutine that Python can call too, and then interprets.

    The two may round differently. So what either side may work out for the same step must be a kernel.
    """
    compiled: Any = compile_as(function)
    vars(function).update(compiled=compiled, _numba_type_=types.Dispatcher(compiled))
    return function


@functools.partial(rule, compile_as=inlined)
def require(fits: Any) -> None:
    """Stop a kernel before it reads or writes outside an array."""
    if not fits:
        raise IndexError("a kernel was given sizes or indices that do not fit its arrays")
