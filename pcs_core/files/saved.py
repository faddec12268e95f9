"""The results that `pcs-ref --out` writes, as JSON, CSV or .mat. docs/files.md has the formats."""

import json
import re
from typing import Any
from urllib.parse import parse_qsl

import numpy as np

from pcs_core import validation as check
from pcs_core.constellation import COORDINATE_NAMES, from_rows
from pcs_core.files.cells import split_lines
from pcs_core.files.columns import as_labels, role_of
from pcs_core.files.operating_points import StoredPoint, Sweep
from pcs_core.files.table import read_table

FORMAT = "pcs-ref-results"
_PLACE = ("snr_db", "sigma1", "sigma2")
_CHANNEL = {"constraint": str, "eta_ratio": float, "follows": str}


def is_ours(document: Any) -> bool:
    return isinstance(document, dict) and str(document.get("format")) == FORMAT


def _check_version(version: Any, newest: int = 1) -> None:
    if np.ndim(version) or version not in range(1, newest + 1):
        raise ValueError(
            f"its format version is {version!r}; this release reads up to {newest}, so upgrade"
        )


def _sweep(rows: list[dict[str, Any]], settings: dict[str, Any]) -> Sweep:
    """Each row has the points, the labels, p and the place of one operating point."""
    if not rows:
        raise ValueError("it holds no results")
    points, made = [], {}
    for row in rows:
        arrays = row["points"], row.get("labels")
        if (key := tuple(map(id, arrays))) not in made:  # the rows often share their arrays
            made[key] = from_rows(*arrays)
        place = {name: check.real(name, row[name]) for name in _PLACE if name in rows[0]}
        points.append(StoredPoint(place, made[key], check.distribution(row["p"], len(made[key]))))
    channel = {name: kind(settings[name]) for name, kind in _CHANNEL.items() if name in settings}
    return Sweep(points, f"saved results for {len(made[key])} points", channel)


def from_json(document: dict[str, Any]) -> Sweep:
    try:
        _check_version(document["version"])
        shared = {key: document.get(key) for key in ("points", "labels")}
        return _sweep([shared | row for row in document["results"]], document.get("settings", {}))
    except (LookupError, TypeError) as error:
        raise ValueError(f"its results are incomplete, at {error}") from error


def from_matlab(variables: dict[str, Any]) -> Sweep:
    """Each variable has a row for each operating point; points and labels only if "varying"."""
    try:
        _check_version(variables["version"])
        places = {key: np.ravel(variables[key]) for key in _PLACE if key in variables}
        count = max(map(len, places.values()), default=1)
        p = np.reshape(variables["p"], (count, -1))
        columns: dict[str, Any] = places | {"p": p}
        for key in variables.keys() & {"points", "labels"}:
            array = np.asarray(variables[key])
            if key in str(variables.get("varying", "")) or len(array) != p.shape[1]:
                columns[key] = list(array.reshape(*p.shape, -1))
            else:
                columns[key] = [array.reshape(p.shape[1], -1)] * count
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return _sweep(rows, json.loads(str(variables.get("settings", "{}"))))
    except (LookupError, TypeError) as error:
        raise ValueError(f"its results are incomplete, at {error}") from error


def from_csv(text: str) -> Sweep | None:
    """Return None if the text is not ours. It has a row for each point at each operating point."""
    stamp = re.search(rf"# {FORMAT} version (\d+): (\d+) points\W+(\d+) operating", text[:500])
    if not stamp:
        return None
    version, size, count = map(int, stamp.groups())
    _check_version(version, 2)  # the two differ only in their line of settings
    lines, comments = split_lines(text, np.inf)
    columns = {it.name.lower(): it for it in read_table(lines, comments, None).columns()}
    names = [[axis.lower() for axis in axes] for axes in COORDINATE_NAMES]
    axes = max((it for it in names if set(it) <= columns.keys()), key=len, default=[])
    if (
        not size
        or not axes
        or "probability" not in columns
        or len(columns[axes[0]].values) != size * count
    ):
        raise ValueError(
            f"its results are incomplete: it must have {size * count} rows, I and probability"
        )

    points = np.column_stack([columns[axis].values for axis in axes])
    labels = [it for it in columns.values() if role_of(it.name) == "label"]
    rows = []
    for own in np.arange(size * count).reshape(count, size):
        row: dict[str, Any] = {
            name: columns[name].values[own[0]] for name in _PLACE if name in columns
        }
        row |= {"points": points[own], "p": columns["probability"].values[own]}
        rows.append(row | {"labels": as_labels(labels[0].part(own))[0] if labels else None})
    return _sweep(rows, _settings_in(" ".join(line for _, line in comments), version))


def _settings_in(comments: str, version: int) -> dict[str, str]:
    """Version 1 has them as JSON, whose quotes and commas a spreadsheet may have changed."""
    if version == 1:
        return dict(re.findall(r'(constraint|eta_ratio|follows)"+: "*([\w.+-]+)', comments))
    return dict(parse_qsl("&".join(re.split(r'[\s,;"]+', comments))))
