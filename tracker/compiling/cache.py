"""The disk cache of compiled kernels.

numba's own cache watches only the file that defines a kernel, so it would go on running old steps that were
inlined from other files. This one is keyed on the content of every source that a kernel can draw on. Neither
paths nor dates count, so equal checkouts can share one `NUMBA_CACHE_DIR`. The cache is only ever a
shortcut: when it cannot be read or written, the kernels are compiled again.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import pickle
import pkgutil
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core import caching, compiler, config, serialize
from numba.core.runtime import rtsys

from tracker.compiling.linking import Call

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).resolve().parents[1]
_LAYERS = [_PACKAGE / name for name in ("compiling", "kernels", "filters", "models", "learning", "tracking")]
_KEPT_FOLDERS = 60  # One version fills a folder for each layer, so about ten versions can share a cache.
_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DEBUGINFO_DEFAULT")


class KernelCache(caching.NullCache):
    """One kernel's entries: a file for each signature, written whole, so that processes can race safely."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._sources = _sources_digest(Path(inspect.getfile(function)).resolve().parent)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # numba would load its whole library, which only compiling needs.
        if (path := self._path(sig, target_context.codegen())) is None:
            return None
        try:
            data = path.read_bytes()
            os.utime(path.parent)
        except OSError:
            return None
        if hashlib.sha256(data[32:]).digest() != data[:32]:
            return None
        calls, result = pickle.loads(data[32:])
        for call in calls:
            _bind(call)
        own = result[1]
        target_context.codegen()._engine._defined_symbols.update(
            (own.mangled_name, own.llvm_cpython_wrapper_name)
        )
        return compiler.CompileResult._rebuild(target_context, *result)

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (path := self._path(sig, cres.codegen)) is None or cres.library.has_dynamic_globals:
            return
        data, draft = serialize.dumps((cres.library.calls, cres._reduce())), path.with_name(uuid.uuid4().hex)
        with contextlib.suppress(OSError):
            if not path.parent.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                _prune(path.parent.parent)
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)

    def _path(self, sig: Any, codegen: Any) -> Path | None:
        switches = [getattr(config, name) for name in _SWITCHES]
        build = str((sig, codegen.magic_tuple(), switches, numba.__version__, np.__version__, sys.version))
        name, root = f"{self._name}-{hashlib.sha256(build.encode()).hexdigest()[:24]}", _root()
        return root and root / self._sources / name


def _bind(call: Call) -> None:
    """Load a kernel that another calls. Its symbol may differ, if another process compiled it."""
    kernel: Any = pkgutil.resolve_name(f"{call.module}:{call.name}")
    kernel.compile(call.arguments)
    compiled = kernel.overloads[call.arguments]
    binding.add_symbol(call.symbol, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))


@functools.cache
def _sources_digest(folder: Path) -> str:
    """Of the layer that holds this folder and of those beneath it, which are all that it may import."""
    layer = next((each for each in _LAYERS if folder.is_relative_to(each)), None)
    digest = hashlib.sha256()
    for each in _LAYERS[: _LAYERS.index(layer) + 1] if layer else [*_LAYERS, folder]:
        for path in sorted(each.rglob("[!.]*.py")):
            digest.update(path.relative_to(each).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()[:24]


@functools.cache
def _root() -> Path | None:
    """The first place that can be written: `NUMBA_CACHE_DIR`, the package, or the user's cache folder."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [
        os.environ.get("NUMBA_CACHE_DIR"),
        _PACKAGE / "__pycache__",
        user if os.path.isabs(user) else None,
    ]
    for place in filter(None, places):
        root = Path(place, "anytime-tracker", "kernels").absolute()
        with contextlib.suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            return root
    log.warning("No cache folder can be written, so every run compiles its kernels. Set NUMBA_CACHE_DIR.")
    return None


def _prune(root: Path) -> None:
    """Remove all but the most recently used folders."""
    for folder in sorted(root.iterdir(), key=lambda each: each.stat().st_mtime)[:-_KEPT_FOLDERS]:
        shutil.rmtree(folder, ignore_errors=True)
