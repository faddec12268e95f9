"""Results in the formats of docs/files.md, which saved.py reads."""

import io
import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import numpy as np
import scipy

from pcs_core.constellation import COORDINATE_NAMES, Constellation, coordinates, have_same_rows
from pcs_core.files.saved import FORMAT

Row = dict[str, Any]


def results_file(
    suffix: str, settings: Row, constellations: list[Constellation], rows: list[Row]
) -> bytes | str:
    """Return the content of the file. Each operating point has a constellation and a row."""
    writers: dict[str, Any] = {".json": _as_json, ".mat": _as_matlab, ".csv": _as_csv}
    return writers[suffix](settings, constellations, rows)


def plain(value: Any) -> Any:
    """For JSON, which has no infinity: that becomes the string "inf" or "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else value


def matlab(variables: dict[str, Any]) -> bytes:
    """Numbers should be doubles, since MATLAB will not mix integers with those."""
    stream, variables = io.BytesIO(), variables | {"version": float(variables["version"])}
    scipy.io.savemat(stream, variables, oned_as="column", long_field_names=True)
    return stream.getvalue()


def csv(rows: Sequence[Row]) -> str:
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def _differ(constellations: list[Constellation]) -> bool:
    return not all(have_same_rows(constellations[0], it) for it in constellations)


def _is_text(value: Any) -> bool:
    """What a double cannot hold, such as a large seed, is text."""
    return type(value) is str or (type(value) is int and value > 2**53)


def _as_json(settings: Row, constellations: list[Constellation], rows: list[Row]) -> str:
    def arrays(c: Constellation) -> Row:
        return {"points": coordinates(c), "labels": c.labels}

    if _differ(constellations):
        rows = [row | arrays(c) for row, c in zip(rows, constellations, strict=True)]
    head = {"format": FORMAT, "version": 1, "settings": settings}
    return json.dumps(plain(head | arrays(constellations[0]) | {"results": rows})) + "\n"


def _as_matlab(settings: Row, constellations: list[Constellation], rows: list[Row]) -> bytes:
    variables: Row = {"format": FORMAT, "version": 1, "settings": json.dumps(settings)}
    for key in max(rows, key=len):  # a gain may be missing at some operating points
        values = [row.get(key, np.nan) for row in rows]
        variables[key] = np.array(values, dtype=str if _is_text(values[0]) else float)
    arrays = {"points": np.array([c.points for c in constellations])}
    if constellations[0].labels is not None:
        arrays["labels"] = np.array([c.labels for c in constellations], dtype=float)
    if _differ(constellations):
        return matlab(variables | arrays | {"varying": " ".join(arrays)})
    return matlab(variables | {key: array[0] for key, array in arrays.items()})


def _as_csv(settings: Row, constellations: list[Constellation], rows: list[Row]) -> str:
    keys = [k for k in rows[0] if k != "p" and all(k in it and not _is_text(it[k]) for it in rows)]
    table = []
    for row, c in zip(rows, constellations, strict=True):
        names, shared = COORDINATE_NAMES[c.dimensions - 1], {key: row[key] for key in keys}
        labels = [] if c.labels is None else c.labels.tolist()
        for m, (point, p) in enumerate(
            zip(coordinates(c).tolist(), row["p"].tolist(), strict=True)
        ):
            label = {"label": "".join(map(str, labels[m]))} if labels else {}
            table.append(dict(zip(names, point, strict=True)) | label | {"probability": p} | shared)
    stamp = f"{FORMAT} version 2: {len(c)} points, {len(rows)} operating points"
    # With no quote or separator left in it, a spreadsheet takes this line for one cell of text.
    query = "&".join(f"{k}={quote(str(v), errors='surrogateescape')}" for k, v in settings.items())
    return f"# {stamp}\n# {query}\n{csv(table)}"
