"""One line on stderr that says how far a command is."""

import sys
from contextlib import suppress
from time import monotonic

QUIET = 2.5  # seconds between two lines, unless they are redrawn on a terminal


def _minutes(seconds: float) -> str:
    return f"{round(seconds) // 60}:{round(seconds) % 60:02d}"


class Progress:
    """The work itself calls these methods, and each shows the line if that is due."""

    def __init__(self) -> None:
        self.text, self.drawn = "working", 0  # drawn: the length of the line on a terminal
        self.plan(0)

    def plan(self, total: float) -> None:
        """Begin some work of this size."""
        self.total, self.done = total, 0.0
        self.started = self.shown = monotonic()
        self.first_part, self.first_ended = 0.0, self.started

    def stage(self, text: str) -> None:
        self.text = text
        self.show()

    def advance(self, amount: float = 1) -> None:
        if not self.done:
            self.first_part, self.first_ended = amount, monotonic()
        self.done += amount
        self.show()

    def _how_far(self) -> str:
        """The first part of the work may compile a kernel, so only later ones tell the pace."""
        under_way = 0 < self.done < self.total
        share = f"{self.done / self.total:.0%}, " if under_way else ""
        if under_way and self.done > self.first_part:
            pace = (monotonic() - self.first_ended) / (self.done - self.first_part)
            return f"{share}{_minutes(pace * (self.total - self.done))} left"
        return f"{share}{_minutes(monotonic() - self.started)} so far"

    def show(self, detail: str = "") -> None:
        if monotonic() - self.shown < (QUIET / 10 if self.drawn else QUIET):
            return
        self.shown, line = monotonic(), f"{self.text}{detail}: {self._how_far()}"
        with suppress(OSError, ValueError):  # no run may end for this line's sake
            if sys.stderr.isatty():  # spaces wipe the last line, as not every console has escapes
                print("\r" + line.ljust(self.drawn), end="", file=sys.stderr, flush=True)
                self.drawn = max(self.drawn, len(line))
            else:
                print(line, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.drawn:
            print("\r" + " " * self.drawn + "\r", end="", file=sys.stderr, flush=True)
        self.drawn = 0


progress = Progress()
