"""How kernels are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Multiply and add may fuse. Sums keep their order, and NaN and infinity their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INLINED = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_CHECKSUM = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def kernel(function: Function) -> Function:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable.

    Numba's cache notices edits only in the kernel's own file, so its name covers the whole folder.
    """
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder for its cache
        return numba.njit(**_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing, and so need not count references.

    It is inlined. A call would reach whichever copy was loaded first, and copies may round
    differently, so a seed would give other bits once the kernel came from the cache.
    """
    return numba.njit(_nrt=False, **_OPTIONS, **_INLINED)(function)


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes arrays."""
    return numba.njit(**_OPTIONS, **_INLINED)(function)
