"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


# Multiply and add may fuse. NaN and infinity always keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no folder for its cache
        return numba.njit(**_OPTIONS)(function)


def helper(*, reorder: bool = False, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile a part of a kernel, which Python cannot call.

    With `reorder`, sums may be reassociated, so that they vectorise. Such a part is inlined: a
    call would reach whichever copy was loaded first, and copies sum in different orders, so a
    seed would give other bits once the kernel came from the cache.

    Unless it `allocates` or calls np.dot, a part keeps no reference counts, whose updates would
    take a sixth of the time.
    """
    options = _OPTIONS | {"forceinline": reorder, "_nrt": allocates}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    if reorder:
        options["fastmath"] = {"contract", "reassoc"}
    return numba.njit(**options)


def _wide_vectors(typing_context: Any) -> Any:
    """Let the calling kernel use 512-bit vectors if the CPU has them; LLVM would stop at 256."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own add() knows no attributes with values.
        if isinstance(builder.function.attributes, set):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate


wide_vectors: Callable[[], None] = (
    (lambda: None) if numba.config.DISABLE_JIT else intrinsic(_wide_vectors)
)
