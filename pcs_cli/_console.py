"""Tables and JSON on stdout; notices and progress on stderr."""

import json
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import MemoryHandler
from typing import Any

import numpy as np

Row = dict[str, Any]
_LOG = logging.getLogger("pcs_ref")


@contextmanager
def notices() -> Iterator[None]:
    """Hold notices back until there is output, so that bad input gets its one line alone."""
    held = MemoryHandler(1000, logging.CRITICAL, logging.StreamHandler(), flushOnClose=False)
    _LOG.addHandler(held)
    try:
        yield
        held.flush()
    finally:
        _LOG.removeHandler(held)
        held.close()


def notice(text: str) -> None:
    _LOG.warning("%s", text)


def _release_notices() -> None:
    for handler in _LOG.handlers:
        handler.flush()


def say(text: str) -> None:
    _release_notices()
    print(text, flush=True)


def plain(value: Any) -> Any:
    """For JSON, which has no infinity: that becomes the string "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


def say_json(row: Row) -> None:
    say(json.dumps(plain(row)))


def say_row(cells: Sequence[Any], digits: int = 9) -> None:
    """One line of a table. Tables are printed line by line, as their results arrive."""
    texts = [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in cells]
    say((f"{texts[0]:<15}" + "".join(f" {text:>{digits + 4}}" for text in texts[1:])).rstrip())


class Progress:
    """One line with the time left: redrawn on a terminal, and else printed every few seconds."""

    def __init__(self, total: float) -> None:
        self.total, self.done = total, 0.0
        self.started = time.monotonic()
        self.shown = -np.inf
        self.terminal = sys.stderr.isatty()

    def advance(self, amount: float, text: str) -> None:
        self.done += amount
        now = time.monotonic()
        if now - self.shown < (0.1 if self.terminal else 3):
            return
        left = round((now - self.started) * (self.total / self.done - 1))
        line = f"{text}: {self.done / self.total:.0%}"
        if self.shown > -np.inf:
            line += f", {left // 60}:{left % 60:02d} left"
        self.shown = now
        _release_notices()
        shown = f"\r\033[K{line}" if self.terminal else line + "\n"
        print(shown, end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
