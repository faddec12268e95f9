"""How kernels are compiled."""

import atexit
import logging
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock

from pcs_core.fast import SOURCE_AT_IMPORT, read_source
from pcs_core.fast.fallback import guarded

Function = TypeVar("Function", bound=Callable[..., Any])

# Multiply and add may fuse. Sums keep their order, and NaN and infinity their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCES = SOURCE_AT_IMPORT, read_source()  # an edit may fall between the two


def _built_from(module: str) -> list[str]:
    """A module of fast/, and all that it imports from there, but for what runs outside a kernel."""
    found = [module]
    for name in found:
        text = SOURCE_AT_IMPORT.get(name, b"").decode()
        imported = re.findall(r"^from pcs_core\.fast\.([\w.]+) import", text, re.MULTILINE)
        found += [it for it in imported if it not in (*found, "fallback")]
    return found


def _checksum(module: str) -> int:
    texts = [source.get(name, b"") for source in _SOURCES for name in _built_from(module)]
    return zlib.crc32(b"".join(texts))


class _CheckedFiles(caching.IndexDataCacheFile):
    """Machine code is saved with its key and a checksum, and is run only if both are right.

    Two processes that save at once can leave one's key pointing at the other's code.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = serialize.dumps((key, data))
        super().save(key, (zlib.crc32(entry), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if zlib.crc32(entry) != checksum:
            return None
        saved_key, data = pickle.loads(entry)
        return data if saved_key == key else None


class _Cache(caching.FunctionCache):
    """Whatever is wrong with it costs a compilation, and not the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        with suppress(Exception):
            self.flush()

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:
            _say_that_nothing_is_cached()


class _NoCache(caching.NullCache):
    def save_overload(self, *arguments: Any) -> None:
        _say_that_nothing_is_cached()


@cache
def _say_that_nothing_is_cached() -> None:
    logging.getLogger("pcs_ref").warning(
        "Numba cannot write its cache, so every run compiles again. Set NUMBA_CACHE_DIR to a "
        "folder that can be written."
    )


@atexit.register
def _let_a_compilation_end() -> None:
    """After Ctrl-C a helper may still be at it, and LLVM must not be unloaded under that."""
    with global_compiler_lock:
        pass


def kernel(function: Function) -> Function:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable.

    A kernel fills arrays and returns nothing. To build a result Numba would run Python code, and
    it crashes if a signal handler raises there.

    Numba's cache notices edits only in the kernel's own file, so its name covers the others.
    """
    if numba.config.DISABLE_JIT:
        return function
    function.__qualname__ += f"_{_checksum(function.__module__.removeprefix('pcs_core.fast.')):08x}"
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except (RuntimeError, OSError):  # Numba finds no folder
        compiled._cache = _NoCache()
    compile_for = compiled._compile_for_args  # Numba calls it for arguments of new types
    compiled._compile_for_args = lambda *arguments: guarded(partial(compile_for, *arguments))
    return compiled


def helper(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing, and so need not count references.

    It is inlined. A call would reach whichever copy was loaded first, and copies may round
    differently, so a seed would give other bits once the kernel came from the cache.
    """
    return numba.njit(_nrt=False, **_OPTIONS, **_INLINED)(function)


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes arrays."""
    return numba.njit(**_OPTIONS, **_INLINED)(function)
