"""Keep a run's results, in the formats of docs/files.md."""

import io
import json
import time
from argparse import Namespace
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import scipy

import pcs_ref as pr
from pcs_cli._console import Row, notice, plain
from pcs_cli._writing import write
from pcs_core.constellation import COORDINATE_NAMES, coordinates, from_rows
from pcs_core.validation import MAX_FILE_BYTES

FORMAT = "pcs-ref-results"
VERSIONS = {".json": 1, ".mat": 1, ".csv": 2}


class Keeper:
    """Saves the results to --out. Until they are complete, they go to a file beside it."""

    def __init__(self, args: Namespace, constellation: pr.Constellation) -> None:
        skipped = ("run", "out", "plot", "json")
        self.settings = {k: v for k, v in vars(args).items() if k not in skipped and v is not None}
        self.path = args.out and Path(args.out)
        self.constellation, self.unfinished, self.warned = constellation, None, False
        self.due = time.monotonic() + 1

    def keep(self, rows: list[Row], *, complete: bool) -> None:
        start = time.monotonic()
        if not self.path or not (complete or start > self.due):
            return
        content = _results(self.path.suffix.lower(), self.settings, self.constellation, rows)
        if complete:
            write(self.path, content)
            if self.path.suffix.lower() == ".csv" and len({"gain_db" in it for it in rows}) > 1:
                notice(f"{self.path} lacks gain_db, as some points have none; .json would hold it")
        try:
            if not complete:
                self.unfinished = self.unfinished or _free_name(self.path)
                write(self.unfinished, content, rescue=False)
            elif self.unfinished:
                self.unfinished.unlink(missing_ok=True)
        except OSError as error:  # as when another program has it open; the run goes on
            if complete:
                notice(f"warning: {self.unfinished} is no longer needed, but cannot be removed")
            elif not self.warned:
                notice(f"warning: the finished points are not kept for now, since {error}")
            self.warned = True
        self.due = start + 10 * (time.monotonic() - start)  # saving takes a tenth at most


def _free_name(path: Path) -> Any:
    names = (path.with_name(f"{path.stem[:50]}.unfinished{k or ''}{path.suffix}") for k in count())
    return next(name for name in names if not name.exists())


def check_size(path: str, points: int, operating_points: int) -> None:
    """Results must stay small enough to be read again. The bytes are upper bounds."""
    each = {".json": 26, ".csv": 500, ".mat": 8}[Path(path).suffix.lower()]
    if operating_points * (points * each + 600) + 450 * points > MAX_FILE_BYTES:
        raise ValueError(
            f"--out {path} could exceed the limit of {MAX_FILE_BYTES // 2**20} MB; use .mat, or "
            "split the sweep"
        )


def matlab(variables: dict[str, Any]) -> bytes:
    """Numbers should be doubles, since MATLAB will not mix integers with those."""
    stream, variables = io.BytesIO(), variables | {"version": float(variables["version"])}
    scipy.io.savemat(stream, variables, oned_as="column", long_field_names=True)
    return stream.getvalue()


def csv(rows: Sequence[Row]) -> str:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def _results(suffix: str, settings: Row, c: pr.Constellation, rows: list[Row]) -> bytes | str:
    head = {"format": FORMAT, "version": VERSIONS[suffix], "settings": settings}
    c = from_rows(rows[0].get("points", c.points), c.labels)  # they may have moved
    rows = [{key: value for key, value in row.items() if key != "points"} for row in rows]
    points, labels = coordinates(c), c.labels
    if suffix == ".json":
        return (
            json.dumps(plain(head | {"points": points, "labels": labels, "results": rows})) + "\n"
        )
    keys = max(rows, key=len)  # a gain may be missing at some operating points
    columns = {key: [row.get(key, np.nan) for row in rows] for key in keys}
    # What a double cannot hold, such as a large seed, is text.
    texts = [
        k for k, (v, *_) in columns.items() if type(v) is str or (type(v) is int and v > 2**53)
    ]
    if suffix == ".mat":
        arrays = {k: np.array(v, dtype=str if k in texts else float) for k, v in columns.items()}
        body = {"settings": json.dumps(settings), "points": c.points}
        body |= {} if labels is None else {"labels": labels.astype(float)}
        return matlab(head | arrays | body)
    symbols: list[Row] = [
        dict(zip(COORDINATE_NAMES[c.dimensions - 1], point, strict=True))
        for point in points.tolist()
    ]
    for symbol, bits in zip(symbols, () if labels is None else labels, strict=False):
        symbol["label"] = "".join(map(str, bits))
    left_out = {"p", *texts, *(key for key in keys if any(key not in row for row in rows))}
    table = [
        symbol
        | {"probability": p}
        | {key: value for key, value in row.items() if key not in left_out}
        for row in rows
        for symbol, p in zip(symbols, row["p"].tolist(), strict=True)
    ]
    stamp = f"{FORMAT} version {head['version']}: {len(c)} points, {len(rows)} operating points"
    # With no quote or separator left in it, a spreadsheet takes this line for one cell of text.
    query = "&".join(f"{k}={quote(str(v), errors='surrogateescape')}" for k, v in settings.items())
    return f"# {stamp}\n# {query}\n{csv(table)}"
