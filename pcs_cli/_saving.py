"""Write files whole or not at all, and keep a run's results as they come."""

import os
import secrets
import shutil
import stat
from argparse import Namespace
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_cli._console import Row, notice
from pcs_core.constellation import from_rows
from pcs_core.files.writing import results_file
from pcs_core.validation import MAX_FILE_BYTES


def check_path(
    option: str, path: str | Path, suffixes: Sequence[str], inputs: Iterable[Any] = ()
) -> None:
    """Refuse now what would fail, or destroy an input, after a long run."""
    target = Path(path).resolve()
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path} has no known format; end it in {' or '.join(suffixes)}")
    if not target.parent.is_dir():
        raise ValueError(f"{option} {path}: its folder does not exist; create it first")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"{option} {path} cannot be written, since its folder is read-only")
    if not target.exists():
        return
    if not target.is_file():
        raise ValueError(f"{option} {path} is a folder or a device; pass the name of a file")
    if any(name and os.path.exists(name) and target.samefile(name) for name in inputs):
        raise ValueError(f"{option} {path} would overwrite an input; choose another name")
    if not target.stat().st_mode & stat.S_IWUSR:
        raise ValueError(f"{option} {path} is read-only; make it writable, or choose another name")


def write(path: str | Path, content: bytes | str) -> None:
    """If the temporary file cannot take its name, it stays, and the OSError names it."""
    target = Path(path).resolve()
    temporary = target.with_name(f"pcs-ref-{secrets.token_hex(4)}{target.suffix}")
    try:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError:
        temporary.unlink(missing_ok=True)
        raise
    if target.exists():
        shutil.copymode(target, temporary)
    os.replace(temporary, target)


class Keeper:
    """Saves the results to --out. Until they are complete, they go to a file beside it."""

    def __init__(self, args: Namespace, constellations: list[pr.Constellation]) -> None:
        """constellations has one for each operating point."""
        skipped = ("run", "out", "plot", "json")
        self.settings = {k: v for k, v in vars(args).items() if k not in skipped and v is not None}
        self.path, self.constellations = args.out and Path(args.out), constellations
        self.unfinished = self.path and _unfinished_name(self.path)
        self.due = monotonic() + 1

    def keep(self, rows: list[Row]) -> None:
        start, is_complete = monotonic(), len(rows) == len(self.constellations)
        if not self.path or not (is_complete or start > self.due):
            return
        content = self._content(rows)
        if is_complete:
            write(self.path, content)
            self._say_what_it_lacks(rows)
        try:
            if is_complete:
                self.unfinished.unlink(missing_ok=True)
            else:
                write(self.unfinished, content)
                self.due = start + 10 * (monotonic() - start)  # saving takes a tenth at most
        except OSError as error:  # as when another program has it open; the run goes on
            notice(f"warning: {self.unfinished} is out of date, since {error}")
            self.due = np.inf

    def _content(self, rows: list[Row]) -> bytes | str:
        """A row has points if they have moved."""
        constellations = [
            from_rows(row["points"], c.labels) if "points" in row else c
            for row, c in zip(rows, self.constellations, strict=False)
        ]
        rows = [{key: value for key, value in row.items() if key != "points"} for row in rows]
        return results_file(self.path.suffix.lower(), self.settings, constellations, rows)

    def _say_what_it_lacks(self, rows: list[Row]) -> None:
        if self.path.suffix.lower() == ".csv" and len({"gain_db" in it for it in rows}) > 1:
            notice(f"{self.path} lacks gain_db, as some points have none; .json would hold it")
        if self.path.stat().st_size > MAX_FILE_BYTES:
            notice(f"warning: {self.path} exceeds the 64 MB that pcs-ref reads; .mat is smallest")


def _unfinished_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem[:50]}.unfinished{k or ''}{path.suffix}") for k in count())
    return next(name for name in names if not name.exists())
