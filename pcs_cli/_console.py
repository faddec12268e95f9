"""Tables and JSON on stdout; notices and progress on stderr."""

import json
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import MemoryHandler
from types import SimpleNamespace
from typing import Any

import numpy as np

from pcs_cli._progress import progress, show_notices

Row = dict[str, Any]
_LOG = logging.getLogger("pcs_ref")
_STATE = SimpleNamespace(patient=False, failure=None)


class _Notices(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        progress.clear()
        super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        return super().format(record).replace('backend="numpy"', "learn's --backend numpy")


@contextmanager
def console(*, patient: bool) -> Iterator[None]:
    """Hold notices back until there is output, so that bad input gets its one line alone.

    patient: a stdout that fails does not stop the command, which has a file to finish.
    """
    held = MemoryHandler(1000, logging.CRITICAL, _Notices(), flushOnClose=False)
    _LOG.addHandler(held)
    _STATE.patient, _STATE.failure = patient, None
    try:
        yield
        held.flush()
    finally:
        _LOG.removeHandler(held)
        held.close()
    if _STATE.failure:
        raise _STATE.failure


def notice(text: str) -> None:
    _LOG.warning("%s", text)


def say(text: str, *, aside: bool = False) -> None:
    """Print a line, on stderr if `aside`. What the stream cannot encode is escaped."""
    stream = sys.stderr if aside else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    escaped = text.encode(encoding, "backslashreplace").decode(encoding)
    show_notices()
    try:
        with progress.screen:
            progress.clear()
            print(escaped, file=stream, flush=True)
    except OSError as error:
        if not _STATE.patient:
            raise
        _STATE.failure = error


def plain(value: Any) -> Any:
    """For JSON, which has no infinity: that becomes the string "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


def point_text(coordinates: Any, digits: int) -> str:
    """A real or complex number; two complex ones, for two polarisations; or three real ones."""
    if len(coordinates) % 2:
        return ",".join(f"{value:.{digits}f}" for value in coordinates)
    return ",".join(f"{complex(*pair):.{digits}f}" for pair in np.reshape(coordinates, (-1, 2)))


def say_json(row: Row) -> None:
    say(json.dumps(plain(row)))


def say_row(cells: Sequence[Any], digits: int = 9, first: int = 15) -> None:
    """One line of a table whose first column is so wide. Each is printed as it arrives."""
    texts = [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in cells]
    say((f"{texts[0]:<{first}}" + "".join(f" {text:>{digits + 4}}" for text in texts[1:])).rstrip())
