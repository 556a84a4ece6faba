"""The one way in which kernels are compiled: cached on disk, and free of the GIL."""

import contextlib
import functools
import gc
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile ``function`` on its first call."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    compiled.compile = functools.partial(_compile_quickly, compiled.compile)
    # There may be no writable cache folder, as in some containers.
    with contextlib.suppress(OSError, RuntimeError):
        for path in (__file__, function.__code__.co_filename):
            _file_digest(path)  # now, since an upgrade may replace it under a running session
        compiled._cache = _Cache(function)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """For a function that kernels call, and that Python runs uncompiled. It compiles sooner."""
    return register_jitable(**_OPTIONS)(function)


def _compile_quickly(original: Callable[[Any], Any], signature: Any) -> Any:
    """Once for all values of a constant argument, and without the collector, which would take a
    tenth of the time to search the session's objects again and again."""
    if isinstance(signature, tuple):
        signature = tuple(map(numba.types.unliteral, signature))
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return original(signature)
    finally:
        if was_enabled:
            gc.enable()


class _Cache(FunctionCache):
    """numba's own cache watches only a kernel's file, and fails the call if it cannot write."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # In the files' names: after a failed write, a new index must not lead to old code.
            stamp = _stamp(self._py_func)
            name = f"{self._impl.filename_base}-{stamp}"
            self._cache_file = IndexDataCacheFile(self._cache_path, name, stamp)
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file, which is written anew
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


@functools.cache
def _file_digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@functools.cache
def _stamp(function: Any) -> str:
    """A digest of what is compiled into a kernel: the kernels that it reaches, and constants."""
    parts, reached, waiting = {_file_digest(__file__)}, {function}, [function]
    while waiting:
        own = waiting.pop()
        parts.add(_file_digest(own.__code__.co_filename))
        for name, value in _globals_used(own):
            # Of a kernel, of an intrinsic, or an `inner` function itself.
            source = getattr(value, "__wrapped__", value)
            if isinstance(source, FunctionType) and source not in reached:
                if source.__module__.partition(".")[0] not in ("numpy", "numba"):
                    reached.add(source)
                    waiting.append(source)
            elif isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
                plain = value.tolist() if isinstance(value, np.ndarray) else value
                parts.add(f"{own.__module__}.{name}={plain!r}")
    return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()[:16]


def _globals_used(function: Any) -> Iterator[tuple[str, Any]]:
    """With the attributes that it takes from modules and enumerations, as in ``blas.dgemm``."""
    names = set(_names(function.__code__))
    for name in names & set(function.__globals__):
        value = function.__globals__[name]
        yield name, value
        if isinstance(value, ModuleType | type):
            yield from ((f"{name}.{n}", getattr(value, n)) for n in names & set(vars(value)))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
