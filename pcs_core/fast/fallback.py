"""Where Numba cannot be imported or cannot compile, everything runs on NumPy."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

from pcs_core.fast import threads

failures: list[Exception] = []  # after the first, no kernel is tried again


class NumbaFailure(Exception):
    """The kernels lean on Numba's private classes, which any release of it may change."""


def guarded(step: Callable[[], threads.Result]) -> threads.Result:
    """Import or compile, and turn an error in that into a NumbaFailure.

    No signal handler runs within the step, so whatever is raised there is Numba's.
    """

    def attempt() -> threads.Result:
        try:
            return step()
        except MemoryError:
            raise
        except Exception as error:
            _record(error)
            raise NumbaFailure from error

    return threads.away_from_signals(attempt)


def _record(error: Exception) -> None:
    failures.append(error)
    if failures[0] is error:  # one notice, however many threads fail at once
        cause = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        logging.getLogger("pcs_ref").warning(
            "Numba cannot be used (%s), so everything runs on NumPy, and far more slowly.", cause
        )


def load_kernels() -> Any:
    """The module kernels.choice, or None if the kernels cannot be used."""
    return None if failures else _imported()


@cache
def _imported() -> Any:
    with suppress(NumbaFailure):
        return guarded(partial(import_module, "pcs_core.fast.kernels.choice"))
    return None
