"""Tables and JSON on stdout; notices and progress on stderr."""

import json
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from pcs_cli._progress import progress
from pcs_core.files.writing import plain

Row = dict[str, Any]
_LOG = logging.getLogger("pcs_ref")
_STATE = SimpleNamespace(patient=False, failure=None)


class _Notices(logging.Handler):
    """The library logs its progress at the level DEBUG, and its notices above that."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.INFO:
            progress.show(f", {record.getMessage()}")
            return
        progress.clear()
        print(record.getMessage(), file=sys.stderr)


@contextmanager
def console(*, patient: bool) -> Iterator[None]:
    """patient: a stdout that fails does not stop the command, which has a file to finish."""
    handler, steps = _Notices(), logging.getLogger("pcs_ref.progress")
    level = steps.level
    _LOG.addHandler(handler)
    steps.setLevel(logging.DEBUG)
    _STATE.patient, _STATE.failure = patient, None
    progress.plan(0)
    try:
        yield
    finally:
        progress.clear()
        steps.setLevel(level)
        _LOG.removeHandler(handler)
    if _STATE.failure:
        raise _STATE.failure


def notice(text: str) -> None:
    _LOG.warning("%s", text)


def say(text: str, *, aside: bool = False) -> None:
    """Print a line, on stderr if `aside`. What the stream cannot encode is escaped."""
    stream = sys.stderr if aside else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    escaped = text.encode(encoding, "backslashreplace").decode(encoding)
    progress.clear()
    try:
        print(escaped, file=stream, flush=True)
    except OSError as error:
        if not _STATE.patient:
            raise
        _STATE.failure = error


def point_text(coordinates: Any, digits: int) -> str:
    """A real or complex number; two complex ones, for two polarisations; or three real ones."""
    if len(coordinates) % 2:
        return ",".join(f"{value:.{digits}f}" for value in coordinates)
    return ",".join(f"{complex(*pair):.{digits}f}" for pair in np.reshape(coordinates, (-1, 2)))


def say_json(row: Row) -> None:
    say(json.dumps(plain(row)))


class Rate(float):
    """A rate that knows its error, so that a table prints only the digits that are right."""

    error: float

    @classmethod
    def within(cls, value: float, error: float) -> "Rate":
        rate = cls(value)
        rate.error = error
        return rate


def _cell_text(cell: Any, digits: int) -> str:
    if not isinstance(cell, float):
        return str(cell)
    supported = digits
    while isinstance(cell, Rate) and supported and cell.error > 10.0**-supported:
        supported -= 1
    return f"{cell:.{supported}f}" + " " * (digits - supported)


def table_row(cells: Sequence[Any], digits: int = 9, first: int = 15) -> str:
    """Return one line of a table whose first column is so wide."""
    head, *rest = (_cell_text(cell, digits) for cell in cells)
    return (f"{head:<{first}}" + "".join(f" {text:>{digits + 4}}" for text in rest)).rstrip()


def say_row(cells: Sequence[Any], digits: int) -> None:
    say(table_row(cells, digits))
