"""Read the results that `pcs-ref --out` writes, as JSON, CSV or .mat."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray
from pcs_core.constellation import Constellation
from pcs_core.files.columns import as_labels
from pcs_core.files.matlab import Variables
from pcs_core.files.meaning import Meaning
from pcs_core.files.text import read_table

FORMAT, VERSION = "pcs-ref-results", 1
_PLACE = ("snr_db", "sigma1", "sigma2")

At = int | Mapping[str, float] | None


@dataclass(frozen=True)
class Saved:
    """A constellation, with a p and a place (such as its snr_db) for each operating point."""

    constellation: Constellation
    p: FloatArray
    places: dict[str, NDArray[Any]]

    def select(self, at: At) -> Meaning:
        rows = np.arange(len(self.p))
        if isinstance(at, Mapping):
            for key, value in at.items():
                known = self.places.get(key, np.full(len(self.p), np.nan))
                rows = rows[np.isclose(known[rows], value, rtol=1e-12, atol=1e-12)]
        elif at is not None:
            rows = rows[[check.count("at", at, 0, len(rows) - 1)]]
        chosen = self.p[rows] if len(rows) else self.p
        if (chosen != chosen[0]).any():
            held = "; ".join(f"{k} {v.min():g} to {v.max():g}" for k, v in self.places.items())
            raise ValueError(
                f"it holds a sweep of {len(self.p)} distributions ({held}), so p is ambiguous; "
                "ask for one of its operating points, in Python with at={'snr_db': ...}"
            )
        c = self.constellation
        p = check.distribution(chosen[0], len(c))
        return Meaning(c.points, c.labels, p, [f"results of version {VERSION} for {len(c)} points"])


def _check_version(version: Any) -> None:
    if version != VERSION:
        raise ValueError(
            f"its format version is {version!r}; this release reads {VERSION}, so upgrade"
        )


def _saved(points: Any, labels: Any, p: Any, places: Mapping[str, Any]) -> Saved:
    constellation = Constellation(points, labels)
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
    _check_version(version)
    table = read_table(text, limit=np.inf)
    columns = dict(zip([name.lower() for name in table.names or ()], table.columns(), strict=False))
    if len(table.rows) != size * count or not size or not {"i", "probability"} <= columns.keys():
        raise ValueError(
            f"its results are incomplete: it must have {size * count} rows, I and probability"
        )
    points = np.column_stack([columns[key].values[:size] for key in "iq" if key in columns])
    first = replace(table, rows=table.rows[:size]).columns()
    labels = [as_labels(column)[0] for column in first if column.role == "label"]
    places = {key: column.values[::size] for key, column in columns.items()}
    return _saved(points, next(iter(labels), None), columns["probability"].values, places)
