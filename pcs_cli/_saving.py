"""Write files whole or not at all. docs/files.md describes the formats."""

import io
import json
import os
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import pcs_ref as pr
from pcs_cli._console import Row, plain
from pcs_cli._inputs import coordinates

FORMAT, VERSION = "pcs-ref-results", 1
MAX_BYTES = 64 * 2**20


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    """A name beside the path, gone afterwards. Ctrl-C waits until then."""
    pending: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    handler = signal.signal(signal.SIGINT, lambda *_: pending.append(1)) if main else None
    temporary = path.with_name(f".{os.getpid()}.pcs-ref.tmp")
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
        if main:
            signal.signal(signal.SIGINT, handler)
        if pending:
            signal.raise_signal(signal.SIGINT)


def write(path: str | Path, content: bytes | str) -> None:
    target = Path(path).resolve()
    with _temporary(target) as temporary:
        with open(temporary, "wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)


def check_path(
    option: str, path: str | Path, suffixes: Sequence[str], inputs: Iterable[Any] = ()
) -> None:
    """Refuse now what would fail, or destroy an input, after a long run."""
    target = Path(path).resolve()
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path} has no known format; end it in {' or '.join(suffixes)}")
    if target.exists() and not target.is_file():
        raise ValueError(f"{option} {path} is a folder or a device; pass the name of a file")
    if any(name and Path(name).resolve() == target for name in inputs):
        raise ValueError(f"{option} {path} would overwrite an input; choose another name")
    if not target.parent.is_dir():
        raise ValueError(f"{option} {path}: its folder does not exist; create it first")
    try:
        with _temporary(target) as temporary:
            temporary.touch()
    except OSError as error:
        raise ValueError(f"{option} {path} cannot be written: {error.strerror}") from error


def check_size(path: str, points: int, operating_points: int) -> None:
    """Results must stay small enough to be read again. The bytes are upper bounds."""
    each = {".json": 26, ".csv": 450, ".mat": 8}[Path(path).suffix.lower()]
    if operating_points * (points * each + 600) + 400 * points > MAX_BYTES:
        raise ValueError(
            f"--out {path} could exceed the limit of 64 MB; use .mat, or split the sweep"
        )


def matlab(variables: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, oned_as="column", long_field_names=True)
    return stream.getvalue()


def csv(rows: Sequence[Row]) -> str:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def save_results(path: str, settings: Row, c: pr.Constellation, rows: list[Row]) -> None:
    head = {"format": FORMAT, "version": VERSION, "settings": settings}
    scalars = [{key: value for key, value in row.items() if key != "p"} for row in rows]
    points, labels = coordinates(c.points), np.asarray(c.labels)
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        body = {"points": points, "labels": labels, "results": rows}
        write(path, json.dumps(plain(head | body)) + "\n")
    elif suffix == ".mat":
        columns = {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}
        body = {"settings": json.dumps(settings), "points": c.points, "labels": labels.astype("u1")}
        write(path, matlab(head | columns | body))
    else:
        table = [
            dict(zip("IQ", point, strict=False))
            | {"label": "".join(map(str, bits)), "probability": p}
            | more
            for row, more in zip(rows, scalars, strict=True)
            for point, bits, p in zip(points.tolist(), labels, row["p"].tolist(), strict=True)
        ]
        stamp = f"# {FORMAT} version {VERSION}: {len(c)} points, {len(rows)} operating points\n"
        write(path, f"{stamp}# {json.dumps(settings)}\n{csv(table)}")
