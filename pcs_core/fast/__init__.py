"""All that exists for speed alone: chunks, threads, layouts, tables and the Numba kernels.

Without it every result is the same to rounding. Only kernels/ imports Numba, on first use.
"""

from pathlib import Path


def read_source() -> dict[str, bytes]:
    """The text of each module in this folder, by a name such as "kernels.awgn"."""
    folder = Path(__file__).parent
    return {
        ".".join(path.relative_to(folder).with_suffix("").parts): path.read_bytes()
        for path in folder.rglob("*.py")
        if path.is_file()
    }


SOURCE_AT_IMPORT = read_source()
