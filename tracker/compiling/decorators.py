"""How every kernel is compiled.

Sums may be reordered and fused, which lets them vectorise. The flags that assume finite numbers stay off,
so a test for NaN still works inside a kernel. NumPy's error model drops the branch before each division.

Kernels run without bounds checks. So each begins by checking, with `require`, every size and index that it
was given. `NUMBA_BOUNDSCHECK=1` checks each access as well.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, overload

from llvmlite import binding
from numba import types

from tracker.compiling.cache import KernelCache
from tracker.compiling.linking import Compiled, KernelCompiler, StepCompiler

# A vectorised loop falls back to scalars, which round differently, if two of its arrays lie within one stride
# of each other. Only arrays shorter than that stride can, and with this option they always take the scalar
# loop. So no result depends on the heap, and a replay is exact. It holds for all numba code in the process.
binding.set_option("tracker", "-enable-epilogue-vectorization=false")

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def _compiled(function: Any, compiler: type, **options: bool) -> Any:
    return Compiled(function, {}, _OPTIONS | options | {"nopython": True, "no_cfunc_wrapper": True}, compiler)


@overload
def kernel(function: Function) -> Function: ...
@overload
def kernel(*, nogil: bool) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, *, nogil: bool = False) -> Any:
    """A function that runs compiled, whoever calls it.

    Give `nogil` to a loop over many particles. After brief work, winning the GIL back would take longer.
    """
    if function is None:
        return functools.partial(kernel, nogil=nogil)
    compiled = _compiled(function, KernelCompiler, nogil=nogil)
    compiled._cache = KernelCache(function)
    return compiled


def subroutine(function: Function, *, forceinline: bool = False) -> Function:
    """A function that is compiled into the kernels that call it, and interpreted when Python calls it.

    The two may round differently. So what either side may work out for the same step must be a kernel.
    """
    compiled = _compiled(function, StepCompiler, no_cpython_wrapper=True, forceinline=forceinline)
    vars(function).update(compiled=compiled, _numba_type_=types.Dispatcher(compiled))
    return function


def inlined(function: Function) -> Function:
    """A subroutine for the inside of a loop, where a real call would stop the vectoriser."""
    return subroutine(function, forceinline=True)


@inlined
def require(fits: Any) -> None:
    """Stop a kernel before it reads or writes outside an array."""
    if not fits:
        raise IndexError("a kernel was given sizes or indices that do not fit its arrays")
