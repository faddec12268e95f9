"""All that exists for speed alone: chunks, threads, layouts, tables and the Numba kernels.

Without it every result is the same to rounding. Only kernels/ imports Numba, on first use.
"""

import logging
import zlib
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
_NOTICES = ["Numba cannot be imported (%s), so everything runs on NumPy, and far more slowly."]


@cache
def load_kernels() -> Any:
    """The module kernels.choice, or None without Numba."""
    try:
        import_module("numba")
    except Exception as error:  # a broken installation raises more than ImportError
        while _NOTICES:  # one, however many threads come at once
            logging.getLogger("pcs_ref").warning(_NOTICES.pop(), error)
        return None
    return import_module("pcs_core.fast.kernels.choice")
