"""How kernels are compiled."""

import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numba
from numba.core import event

from pcs_core.fast import SOURCE_AT_IMPORT, notices, read_source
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
        imported = re.findall(r"^ *from pcs_core\.fast\.([\w.]+) import", text, re.MULTILINE)
        found += [it for it in imported if it not in (*found, "fallback")]
    return found


def _checksum(module: str) -> int:
    texts = [source.get(name, b"") for source in _SOURCES for name in _built_from(module)]
    return zlib.crc32(b"".join(texts))


class _Compilation(event.Listener):
    """Numba tells it of a compilation, and not of a kernel that is loaded from the cache."""

    def __init__(self, compiled: Any, *, is_cached: bool) -> None:
        self.compiled, self.is_cached = compiled, is_cached

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.compiled:
            notices.compilation_begins(is_cached=self.is_cached)

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.compiled:
            notices.compilation_ends()


def kernel(function: Function) -> Function:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable.

    A kernel fills arrays and returns nothing. To build a result Numba would run Python code, and
    it crashes if a signal handler raises there.

    Numba's cache notices edits only in the kernel's own file, so its name covers the others.
    """
    if numba.config.DISABLE_JIT:
        return function
    function.__qualname__ += f"_{_checksum(function.__module__.removeprefix('pcs_core.fast.')):08x}"
    compiled, is_cached = _with_a_cache(function)
    compile_for = compiled._compile_for_args  # Numba calls it for arguments of new types

    def load_or_compile(*arguments: Any) -> Any:
        with event.install_listener("numba:compile", _Compilation(compiled, is_cached=is_cached)):
            return compile_for(*arguments)

    compiled._compile_for_args = lambda *arguments: guarded(partial(load_or_compile, *arguments))
    return compiled


def _with_a_cache(function: Callable[..., Any]) -> tuple[Any, bool]:
    """Our checked one; or Numba's own, should its private names have changed; or none."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except Exception:  # as when Numba finds no folder
        return numba.njit(**_OPTIONS)(function), False
    with suppress(Exception):
        from pcs_core.fast.kernels.checked_cache import CheckedCache

        compiled._cache = CheckedCache(function, if_unsaved=notices.say_that_nothing_is_cached)
    return compiled, True


def helper(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing, and so need not count references.

    It is inlined. A call would reach whichever copy was loaded first, and copies may round
    differently, so a seed would give other bits once the kernel came from the cache.
    """
    return _for_any_literal(numba.njit(_nrt=False, **_OPTIONS, **_INLINED)(function))


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes arrays."""
    return _for_any_literal(numba.njit(**_OPTIONS, **_INLINED)(function))


def _for_any_literal(compiled: Any) -> Any:
    """Numba would compile it once for the argument 0, again for 1, and again for a variable."""
    with suppress(AttributeError):
        template_for = compiled.get_call_template
        compiled.get_call_template = lambda types, keywords: template_for(
            tuple(map(numba.types.unliteral, types)), keywords
        )
    return compiled
