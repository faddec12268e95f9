"""How kernels are compiled."""

import logging
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core import event

from pcs_core.fast.threads import off_the_main_thread

Function = TypeVar("Function", bound=Callable[..., Any])

# Multiply and add may fuse. Sums keep their order, and NaN and infinity their meaning.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
# A call would reach whichever copy of a part was loaded first. Copies may round differently, so a
# seed would give other bits once the kernel came from the cache.
_INLINED = {"forceinline": True, "no_cpython_wrapper": True}
# Numba's cache notices edits only in a kernel's own file, so each name covers all of fast/.
_CHECKSUM = zlib.crc32(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
)


def compiled(kernel: Any, axes: int) -> Callable[..., None]:
    """Return the kernel for so many axes, as serial code that releases the GIL.

    A kernel fills arrays and returns nothing. To build a result Numba would run Python code, and
    it crashes if Ctrl-C raises there. And it may ignore a Ctrl-C that raises while it compiles, so
    the first call is made on another thread.
    """
    function = dispatcher(kernel, axes)
    if numba.config.DISABLE_JIT or function.signatures:
        return function
    return lambda *arguments: off_the_main_thread(partial(function, *arguments))


@cache
def dispatcher(kernel: Any, axes: int) -> Any:
    """Return Numba's function, which must always get arguments of the same types.

    Numba numbers the signatures of a function in its cache, and two processes that compile at once
    could mix those up.
    """
    function = FunctionType(kernel.__code__, kernel.__globals__)
    function.__qualname__ = f"{kernel.__name__}_{axes}_{_CHECKSUM:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        logging.getLogger("pcs_ref").warning(
            "Numba finds no folder for its cache, so every run compiles again. Set "
            "NUMBA_CACHE_DIR to one that can be written."
        )
        return numba.njit(**_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing. Counting references would cost a third."""
    return numba.njit(_nrt=False, **_INLINED, **_OPTIONS)(function)


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes arrays."""
    return numba.njit(**_INLINED, **_OPTIONS)(function)


class _Compilations(event.Listener):
    """Lets the commands say why they wait. Numba does not call it for what it finds cached."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__qualname__.endswith(f"{_CHECKSUM:08x}"):
            logging.getLogger("pcs_ref.progress").info(
                "Numba is compiling a kernel, which takes up to 30 seconds. It is then cached."
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Compilations())
