"""All that exists for speed alone: chunks, threads, layouts, tables and the Numba kernels.

Without it every result is the same to rounding. Only kernels/ imports Numba, on first use.
"""

import logging
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any


def source_checksum() -> int:
    """Of every file whose code or constants a kernel can take in."""
    fast = Path(__file__).parent
    paths = sorted([*fast.parent.glob("*.py"), *fast.rglob("*.py")])
    return zlib.crc32(b"".join(path.read_bytes() for path in paths if path.is_file()))


CHECKSUM_AT_IMPORT = source_checksum()
failures: list[Exception] = []  # of the kernels; after the first, all runs on NumPy
_import = cache(import_module)  # every batch asks for the kernels


@contextmanager
def numpy_on_failure() -> Iterator[None]:
    """Around loading a kernel, or calling one, since that compiles it.

    The kernels lean on Numba's private classes, which any release of it may change.
    """
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        failures.append(error)
        if failures[0] is error:  # one notice, however many threads fail at once
            cause = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
            logging.getLogger("pcs_ref").warning(
                "Numba cannot be used (%s), so everything runs on NumPy, and far more slowly.",
                cause,
            )


def load_kernels() -> Any:
    """The module kernels.choice, or None if the kernels cannot be used."""
    if not failures:
        with numpy_on_failure():
            return _import("pcs_core.fast.kernels.choice")
    return None
