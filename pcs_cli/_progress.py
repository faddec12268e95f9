"""A line on stderr that shows that a command is working, and how far it is."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_LIBRARY = logging.getLogger("pcs_ref.progress")
QUIET = 2.5  # seconds; the longest silence


def _minutes(seconds: float) -> str:
    return f"{round(seconds) // 60}:{round(seconds) % 60:02d}"


def show_notices() -> None:
    for handler in logging.getLogger("pcs_ref").handlers:
        handler.flush()


class _Progress(logging.Handler):
    """Redrawn on a terminal, and else printed every few seconds, by a thread of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.screen = threading.RLock()
        self.shown, self.drawn = time.monotonic(), 0  # drawn: the length of the line
        self.is_compiling = False
        self.plan(0)
        self.stage("working")

    def plan(self, total: float) -> None:
        """Begin some work, whose size is known unless it is 0."""
        self.total, self.done, self.started = total, 0.0, time.monotonic()
        self.first_part, self.first_ended = 0.0, self.started

    def stage(self, text: str) -> None:
        self.text, self.detail = text, ""

    def advance(self, amount: float = 1) -> None:
        if not self.done:
            self.first_part, self.first_ended = amount, time.monotonic()
        self.done += amount

    def emit(self, record: logging.LogRecord) -> None:
        if hasattr(record, "is_compiling"):  # its notice stands in for the line
            self.is_compiling, self.shown = record.is_compiling, time.monotonic()
        else:
            self.detail = f", {record.getMessage()}"

    def _how_far(self) -> str:
        """The first part of the work may compile a kernel, so only later ones tell the pace."""
        now, under_way = time.monotonic(), 0 < self.done < self.total
        share = f"{self.done / self.total:.0%}, " if under_way else ""
        if under_way and self.done > self.first_part:
            pace = (now - self.first_ended) / (self.done - self.first_part)
            return f"{share}{_minutes(pace * (self.total - self.done))} left"
        return f"{share}{_minutes(now - self.started)} so far"

    def show(self) -> None:
        line = f"{self.text}{self.detail}: {self._how_far()}"
        show_notices()
        with self.screen, suppress(OSError, ValueError):  # no run may end for this line's sake
            self.shown = time.monotonic()
            if sys.stderr.isatty():  # spaces wipe the last line, as not every console has escapes
                sys.stderr.write("\r" + line.ljust(self.drawn))
                self.drawn = max(self.drawn, len(line))
            elif not self.is_compiling:
                sys.stderr.write(line + "\n")
            sys.stderr.flush()

    def clear(self) -> None:
        with self.screen:
            if self.drawn:
                print("\r" + " " * self.drawn + "\r", end="", file=sys.stderr, flush=True)
            self.drawn = 0

    def _tick(self, ended: threading.Event) -> None:
        while not ended.wait(0.25):
            if self.drawn or self.is_compiling or time.monotonic() - self.shown > QUIET:
                self.show()

    @contextmanager
    def running(self, command: str) -> Iterator[None]:
        self.plan(0)
        self.stage(command)
        self.shown, ended = time.monotonic(), threading.Event()
        thread = threading.Thread(target=self._tick, args=(ended,), daemon=True)
        level, propagate = _LIBRARY.level, _LIBRARY.propagate
        _LIBRARY.addHandler(self)
        _LIBRARY.propagate = False
        _LIBRARY.setLevel(logging.DEBUG)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            _LIBRARY.removeHandler(self)
            _LIBRARY.setLevel(level)
            _LIBRARY.propagate = propagate
            self.clear()


progress = _Progress()
