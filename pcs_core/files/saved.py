"""Read the results that `pcs-ref --out` writes, as JSON, CSV or .mat."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray
from pcs_core.constellation import COORDINATE_NAMES, Constellation, from_rows
from pcs_core.files.binary import Variables
from pcs_core.files.cells import split_lines
from pcs_core.files.columns import as_labels
from pcs_core.files.meaning import Meaning
from pcs_core.files.text import read_table

FORMAT = "pcs-ref-results"
_PLACE = ("snr_db", "sigma1", "sigma2")

Place = int | Mapping[str, float] | None
At = Place | list[Any]


@dataclass(frozen=True)
class Saved:
    """A constellation, with a p and a place (such as its snr_db) for each operating point."""

    constellation: Constellation
    p: FloatArray
    places: dict[str, NDArray[Any]]

    def select(self, at: At) -> Meaning:
        """With a list of places, p has a row for each."""
        c = self.constellation
        p = np.array([self._p_at(it) for it in at]) if isinstance(at, list) else self._p_at(at)
        return Meaning(c.points, c.labels, p, [f"saved results for {len(c)} points"])

    @cached_property
    def _index(self) -> dict[frozenset[tuple[str, float]], list[int]]:
        index = defaultdict(list)
        for row, place in enumerate(zip(*self.places.values(), strict=True)):
            index[frozenset(zip(self.places, place, strict=True))].append(row)
        return dict(index)

    @cached_property
    def _constant(self) -> bool:
        return bool((self.p == self.p[0]).all())

    def _p_at(self, at: Place) -> FloatArray:
        rows: Any = None
        if not isinstance(at, Mapping):
            rows = None if at is None else [check.count("at", at, 0, len(self.p) - 1)]
        elif not self._constant:
            wanted = {key: check.real(f"at[{key!r}]", value) for key, value in at.items()}
            if not (rows := self._index.get(frozenset(wanted.items()))):  # in part, or rounded
                near = [
                    np.isclose(self.places.get(key, np.nan), value, rtol=1e-12, atol=1e-12)
                    for key, value in wanted.items()
                ]
                rows = np.flatnonzero(reduce(np.logical_and, near, np.ones(len(self.p)))).tolist()
        if not self._constant and (not rows or (self.p[rows] != self.p[rows[0]]).any()):
            held = "; ".join(f"{k} {v.min():g} to {v.max():g}" for k, v in self.places.items())
            raise ValueError(
                f"it holds a sweep of {len(self.p)} distributions ({held}), so p is ambiguous; "
                "ask for one of its operating points, in Python with at={'snr_db': ...}"
            )
        return check.distribution(self.p[rows[0] if rows else 0], len(self.constellation))


def _check_version(version: Any, newest: int = 1) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(
            f"its format version is {version!r}; this release reads up to {newest}, so upgrade"
        )


def _saved(points: Any, labels: Any, p: Any, places: Mapping[str, Any]) -> Saved:
    constellation = from_rows(points, labels)
    p = check.reals("p", p).reshape(-1, len(constellation))
    found = {key: check.reals(key, places[key]).reshape(len(p)) for key in _PLACE if key in places}
    if not len(p):
        raise ValueError("it holds no results")
    return Saved(constellation, p, found)


def from_json(document: dict[str, Any]) -> Saved:
    try:
        _check_version(document["version"])
        rows = document["results"]
        places = {key: [row[key] for row in rows] for key in _PLACE if key in rows[0]}
        points, labels = document.get("points"), document.get("labels")
        return _saved(points, labels, [row["p"] for row in rows], places)
    except (LookupError, TypeError) as error:
        raise ValueError(f"its results are incomplete, at {error}") from error


def from_matlab(variables: Variables) -> Saved:
    try:
        _check_version(variables["version"].item())
        points, labels, p = (variables.get(key) for key in ("points", "labels", "p"))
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
    points = np.column_stack([columns[axis.lower()].values[:size] for axis in axes])
    first = replace(table, rows=table.rows[:size]).columns()
    labels = [as_labels(column)[0] for column in first if column.role == "label"]
    places = {key: column.values[::size] for key, column in columns.items()}
    return _saved(points, next(iter(labels), None), columns["probability"].values, places)
