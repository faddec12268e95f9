"""Read the results that `pcs-ref --out` writes, as JSON, CSV or .mat."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.constellation import COORDINATE_NAMES, Constellation, from_rows
from pcs_core.files.binary import Variables
from pcs_core.files.cells import split_lines
from pcs_core.files.columns import as_labels
from pcs_core.files.meaning import Meaning
from pcs_core.files.sweeps import POINTS_DIFFER, At, Distributions
from pcs_core.files.text import read_table

FORMAT = "pcs-ref-results"
_PLACE = ("snr_db", "sigma1", "sigma2")


@dataclass(frozen=True)
class Saved:
    """A constellation, with a p for each operating point."""

    constellation: Constellation
    distributions: Distributions

    def select(self, at: At) -> Meaning:
        c, p = self.constellation, self.distributions.select(at)
        return Meaning(c.points, c.labels, p, [f"saved results for {len(c)} points"])


def _check_version(version: Any, newest: int = 1) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"its format version is {version!r}; this release reads up to {newest}, so upgrade"
        )


def _same(each: Any) -> Any:
    """What all operating points share."""
    if not all(it is each[0] or np.array_equal(it, each[0]) for it in each):
        raise ValueError(POINTS_DIFFER)
    return each[0]


def _saved(points: Any, labels: Any, p: Any, places: Mapping[str, Any]) -> Saved:
    constellation = from_rows(points, labels)
    p = check.reals("p", p).reshape(-1, len(constellation))
    found = {key: check.reals(key, places[key]).reshape(len(p)) for key in _PLACE if key in places}
    if not len(p):
        raise ValueError("it holds no results")
    return Saved(constellation, Distributions(p, found))


def from_json(document: dict[str, Any]) -> Saved:
    try:
        _check_version(document["version"])
        rows = document["results"]
        places = {key: [row[key] for row in rows] for key in _PLACE if key in rows[0]}
        points, labels = (
            _same([row.get(key, document.get(key)) for row in rows]) for key in ("points", "labels")
        )
        if np.ndim(points) == 3:
            points = _same(points)
        return _saved(points, labels, [row["p"] for row in rows], places)
    except (LookupError, TypeError) as error:
        raise ValueError(f"its results are incomplete, at {error}") from error


def _of_one_operating_point(points: NDArray[Any], p: NDArray[Any]) -> NDArray[Any]:
    """We write a vector, or a real matrix with a row for each point and three or four columns."""
    count, size = np.atleast_2d(p).shape
    is_ours = points.shape in ((size, 3), (size, 4)) and not np.iscomplexobj(points)
    axes = [k for k in (0, -1) if points.ndim > 1 and points.shape[k] == count > 1]
    return (
        points
        if is_ours or points.size == size or not axes
        else _same(np.moveaxis(points, axes[0], 0))
    )


def from_matlab(variables: Variables) -> Saved:
    try:
        _check_version(variables["version"].item())
        points, labels, p = (variables.get(key) for key in ("points", "labels", "p"))
        if points is not None and p is not None:
            points = _of_one_operating_point(points, p)
        return _saved(points, labels, p, variables)
    except KeyError as error:
        raise ValueError(f"its results lack the variable {error}") from error


def from_csv(text: str) -> Saved | None:
    """None if the text is not ours. It has a row for each point at each operating point."""
    stamp = re.search(rf"# {FORMAT} version (\d+): (\d+) points\W+(\d+) operating", text[:500])
    if not stamp:
        return None
    version, size, count = map(int, stamp.groups())
    _check_version(version, 2)  # the two differ only in their line of settings
    table = read_table(*split_lines(text, np.inf))
    columns = dict(zip([name.lower() for name in table.names or ()], table.columns(), strict=False))
    axes = next(
        (it for it in COORDINATE_NAMES[::-1] if {*map(str.lower, it)} <= columns.keys()), ()
    )
    if len(table.rows) != size * count or not size or not axes or "probability" not in columns:
        raise ValueError(
            f"its results are incomplete: it must have {size * count} rows, I and probability"
        )
    stacked = np.column_stack([columns[axis.lower()].values for axis in axes])
    points = _same(stacked.reshape(count, size, -1))
    for column in columns.values():
        if column.role == "label":
            _same(column.values.reshape(count, size))
    first = replace(table, rows=table.rows[:size]).columns()
    labels = [as_labels(column)[0] for column in first if column.role == "label"]
    places = {key: column.values[::size] for key, column in columns.items()}
    return _saved(points, next(iter(labels), None), columns["probability"].values, places)
