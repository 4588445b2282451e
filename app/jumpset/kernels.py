"""Compiling hot loops with Numba, and keeping them between runs.

Numba's own cache notices changes to a kernel's file only. But the machine code also holds the
kernels that it calls and the constants that it reads, so here it is filed under all of these.
"""

import hashlib
import importlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import njit  # noqa: TID251
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted


def kernel(
    function: Callable[..., Any] | None = None, *, cache: bool = True, **options: Any
) -> Any:
    """Compile on first use: `@kernel`, or `@kernel(...)` with the options of `numba.njit`."""
    if function is None:
        return partial(kernel, cache=cache, **options)
    dispatcher = njit(**options)(function)
    if cache and is_jitted(dispatcher):
        dispatcher._cache = _KernelCache(dispatcher)
    return dispatcher


class _KernelCache(NullCache):
    """Only ever saves time: where it is damaged or cannot be written, the kernel is compiled."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @cached_property
    def _files(self) -> Any:
        # Not before the first call, as a kernel may use names that are defined below it.
        function = self._dispatcher.py_func
        try:
            files = FunctionCache(function)
        except RuntimeError:  # Numba found no folder that it may write to.
            return NullCache()
        digest = hashlib.sha256(repr(list(_ingredients(self._dispatcher, set()))).encode())
        stamp = digest.hexdigest()
        name = f"{function.__module__}.{function.__name__}-{stamp[:20]}"
        files._cache_file = IndexDataCacheFile(files.cache_path, name, stamp)
        return files

    def load_overload(self, signature: Any, context: Any) -> Any:
        files = self._files
        try:
            if isinstance(files, NullCache):
                return None
            # Numba's `load_overload` first imports all that compiling needs, which takes longer
            # than a small run. Machine code needs only the runtime and the keys of the hashes.
            rtsys.initialize(context)
            importlib.import_module("numba.cpython.hashing")
            return files._load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                files.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            self._files.save_overload(signature, compiled)


def _ingredients(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """All that compiled code takes from `value`, in a form that is the same in every process."""
    if is_jitted(value):
        yield sorted(value.targetoptions.items()), value.locals
        value = value.py_func
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            enclosed = tuple(cell.cell_contents for cell in value.__closure__ or ())
            parts = value.__code__, value.__defaults__, enclosed, tuple(_globals_read(value))
            yield from _ingredients(parts, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", ())
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, type):
        yield value, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
        yield getattr(value, "__members__", ())
    elif isinstance(value, int | float | complex | str | bytes | np.generic | None):
        yield value
    else:
        yield getattr(value, "__name__", type(value))


def _globals_read(function: FunctionType) -> Iterator[Any]:
    """The globals that `function` names, and what it names in modules of its own package."""
    names = _names(function.__code__)
    package = function.__module__.partition(".")[0]
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package:
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: CodeType) -> list[str]:
    nested = (part for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for part in nested for name in _names(part))]
