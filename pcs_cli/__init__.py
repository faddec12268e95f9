"""The `pcs-ref` command. Exit status: 0, 1 for a failed check, 2 for bad input, 130 for Ctrl-C."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from pcs_cli._wording import with_flags

__all__ = ["main"]


def main(argv: Sequence[str] | None = None, *, command: str | None = None) -> int:
    """Run one command. The scripts that stand for a single command pass it as `command`."""
    words = [*([command] if command else []), *(sys.argv[1:] if argv is None else argv)]
    with _leaving_on_ctrl_c() if argv is None and _owns_the_process() else nullcontext():
        try:
            return _run(words)
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError) as error:
            print("pcs-ref: error:", with_flags(" ".join(str(error).split())), file=sys.stderr)
            return 2
        except MemoryError:
            print("pcs-ref: error: out of memory; take fewer samples or points", file=sys.stderr)
            return 2


def _run(words: list[str]) -> int:
    from pcs_cli import _console, _options  # only now, so that Ctrl-C is handled

    def show(message: object, *_: object, **__: object) -> None:
        _console.notice(f"warning: {with_flags(str(message))}")

    arguments = _options.parse(words)
    with (
        _console.console(patient=bool(getattr(arguments, "out", None))),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = show
        return arguments.run(arguments) or 0


def _owns_the_process() -> bool:
    """Not at a prompt, in a notebook or in a background job, which Ctrl-C must not end."""
    interactive = hasattr(sys, "ps1") or sys.flags.interactive or "IPython" in sys.modules
    ignored = signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    return not (interactive or ignored) and threading.current_thread() is threading.main_thread()


@contextmanager
def _leaving_on_ctrl_c() -> Iterator[None]:
    """Leave at once. After a KeyboardInterrupt, Python would wait for Numba to finish compiling."""

    def leave(*_: object) -> None:
        os.write(2, b"\npcs-ref: interrupted\n")
        os._exit(130)

    previous = signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
