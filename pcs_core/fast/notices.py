"""What the user is told of Numba's compilations; each notice comes once."""

import logging
from functools import cache

from pcs_core import progress


@cache
def say_that_nothing_is_cached() -> None:
    logging.getLogger("pcs_ref").warning(
        "Numba cannot write its cache, so every run compiles again. Set NUMBA_CACHE_DIR to a "
        "folder that can be written."
    )


@cache
def say_that_it_compiles() -> None:
    logging.getLogger("pcs_ref").warning(
        "Numba is compiling a kernel, which takes 10 to 30 seconds. That happens once for each "
        'kernel, as it is then cached; backend="numpy" avoids it.'
    )


def compilation_begins(*, is_cached: bool) -> None:
    progress.report("compiling", extra={"is_compiling": True})
    if is_cached:
        say_that_it_compiles()
    else:
        say_that_nothing_is_cached()


def compilation_ends() -> None:
    progress.report("compiled", extra={"is_compiling": False})
