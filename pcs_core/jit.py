"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*, reorder: bool = False, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile to serial code that releases the GIL, cached on disk where a folder is writable.

    Multiply and add may fuse. With `reorder`, sums may be reassociated, so that they vectorise.
    NaN and infinity always keep their meaning. Unless it `allocates` (or calls np.dot), a kernel
    keeps no reference counts, whose atomic updates would take a sixth of the time.
    """
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    options = {"nogil": True, "error_model": "numpy", "fastmath": flags, "_nrt": allocates}

    def compile_(function: Function) -> Function:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder for its cache
            return numba.njit(**options)(function)

    return compile_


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
