"""Compile each piece of code once.

numba optimises and assembles every function with a copy of all that it calls, so the innermost loops would be
compiled again at each depth. Here a step is only simplified until a kernel takes it in, and one
kernel calls another by its symbol. These classes extend numba's own, which is why its version is bounded.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

from llvmlite import binding
from numba.core import codegen, compiler, registry, types

# LLVM would use them, but on most processors they are several times slower than a plain loop.
_NO_GATHERS = "+prefer-no-gather,+prefer-no-scatter"


class Call(NamedTuple):
    """A kernel that another one calls: where Python finds it, its argument types, and the symbol used."""

    module: str
    name: str
    arguments: tuple[Any, ...]
    symbol: str


class _KernelLibrary(codegen.JITCodeLibrary):
    """Leaves out the code of other kernels, and lists them in `calls`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.calls: set[Call] = set()

    def add_ir_module(self, module: Any) -> None:
        if "+avx2" in (features := self._codegen._tm_features):
            for function in module.functions:
                if not function.is_declaration:
                    set.add(function.attributes, f'"target-features"="{features},{_NO_GATHERS}"')
        super().add_ir_module(module)

    def serialize_using_object_code(self) -> Any:
        """Without the IR, which takes long to load and which no caller needs."""
        return self.name, "object", (self._get_compiled_object(), binding.parse_assembly("").as_bitcode())

    def add_linking_library(self, library: Any) -> None:
        if (call := getattr(library, "call", None)) is not None:
            self.calls.add(call)
        else:
            self.calls |= getattr(library, "calls", set())
            super().add_linking_library(library)


class _StepLibrary(_KernelLibrary):
    """Holds a step's code for the kernels that take it in, and never runs by itself."""

    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class KernelCompiler(compiler.Compiler):
    """numba's compiler, with a library that calls other kernels in place of copying them."""

    _library: Any = _KernelLibrary

    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = self._library(target.codegen(), "tracker")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


class StepCompiler(KernelCompiler):
    """For a function that only compiled code calls."""

    _library = _StepLibrary


class Compiled(registry.CPUDispatcher):
    """A compiled function. numba would make another copy of it for each constant that it is called with."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        named = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), named)

    def add_overload(self, cres: Any) -> None:
        super().add_overload(cres)
        function = self.py_func
        if not isinstance(cres.library, _StepLibrary) and "<" not in function.__qualname__:
            where = function.__module__, function.__qualname__
            cres.library.call = Call(*where, tuple(cres.signature.args), cres.fndesc.mangled_name)
