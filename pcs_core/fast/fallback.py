"""Where Numba cannot be imported or cannot compile, everything runs on NumPy."""

import atexit
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from typing import Any

from pcs_core.fast import threads

failures: list[Exception] = []  # after the first, no kernel is tried again
_busy = threading.Lock()  # held while Numba is imported, or compiles or loads a kernel


class NumbaFailure(Exception):
    """The kernels lean on Numba's private classes, which any release of it may change."""


def guarded(step: Callable[[], threads.Result]) -> threads.Result:
    """Import or compile, and turn an error in that into a NumbaFailure.

    No signal handler runs within the step, so whatever is raised there is Numba's.
    """

    def attempt() -> threads.Result:
        try:
            with _busy:
                return step()
        except MemoryError:
            raise
        except Exception as error:
            _record(error)
            raise NumbaFailure from error

    return threads.on_own_thread(attempt)


@atexit.register
def _let_a_step_end() -> None:
    """After Ctrl-C one may go on. LLVM must not be unloaded under it, nor its locks be forked."""
    with _busy:
        pass


def _after_a_fork() -> None:
    """If the wait was cut short, the child has Numba's locks, and no thread to release them."""
    if _busy.locked():
        _busy.release()
        _record(RuntimeError("this process was forked during a compilation"))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_let_a_step_end, after_in_child=_after_a_fork)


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
