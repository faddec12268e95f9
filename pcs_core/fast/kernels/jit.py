"""How kernels are compiled."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize

from pcs_core.fast import CHECKSUM_AT_IMPORT, source_checksum

Function = TypeVar("Function", bound=Callable[..., Any])

# Multiply and add may fuse. Sums keep their order, and NaN and infinity their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_SOURCE = f"{CHECKSUM_AT_IMPORT:08x}{source_checksum():08x}"  # an edit may fall between the two


class _Sealed(caching.CompileResultCacheImpl):
    """Machine code with a checksum, so that damaged code is never run."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(code), code

    def rebuild(self, context: Any, payload: Any) -> Any:
        checksum, code = payload
        intact = zlib.crc32(code) == checksum
        return super().rebuild(context, pickle.loads(code)) if intact else None


class _Cache(caching.FunctionCache):
    """Whatever is wrong with it costs a compilation, and not the run."""

    _impl_class = _Sealed

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(*arguments)
        with suppress(Exception):
            self.flush()

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Function) -> Function:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable.

    Numba's cache notices edits only in the kernel's own file, so its name covers all the source.
    """
    function.__qualname__ += f"_{_SOURCE}"
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Numba finds no folder
        compiled._cache = _Cache(function)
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
