"""The `pcs-ref` command. Exit status: 0, 1 for a failed check, 2 for bad input, 130 for Ctrl-C."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None, *, command: str | None = None) -> int:
    """Run one command. The scripts that stand for a single command pass it as `command`."""
    if argv is None:
        signal.signal(signal.SIGINT, _interrupted)
    from pcs_cli import _console, _options, _progress  # after the handler, as this takes a while

    words = [*([command] if command else []), *(sys.argv[1:] if argv is None else argv)]
    try:
        arguments = _options.parse(words)
        with (
            _console.console(patient=bool(getattr(arguments, "out", None))),
            _progress.progress.running(arguments.command),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_, **__: _console.notice(f"warning: {message}")
            return arguments.run(arguments) or 0
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError) as error:
        print("pcs-ref: error:", " ".join(str(error).split()), file=sys.stderr)
        return 2
    except MemoryError:
        print("pcs-ref: error: out of memory; take fewer samples or points", file=sys.stderr)
        return 2


def _interrupted(*_: object) -> None:
    """Leave at once. A KeyboardInterrupt would be swallowed, noisily, while Numba compiles."""
    os.write(2, b"\npcs-ref: interrupted\n")
    os._exit(130)
