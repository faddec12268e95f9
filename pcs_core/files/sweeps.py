"""A file with a p for each SNR: find its operating points, and split it into one part for each."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.files.binary import Variables
from pcs_core.files.columns import role_of, setting_of
from pcs_core.files.table import Table

Place = int | Mapping[str, float] | None
At = Place | list[Any]
Places = dict[str, FloatArray]  # snr_db, or sigma1 and sigma2; one value for each operating point

POINTS_DIFFER = (
    "its points or labels differ between the operating points, and a sweep takes one "
    "constellation; rate one file for each SNR. If only their scale differs, save them unscaled"
)
ALIKE = 0.9  # the correlation of one constellation's levels at two SNRs; I and Q have far less


@dataclass(frozen=True)
class Distributions:
    """p has a row for each operating point."""

    p: FloatArray
    places: Places

    def select(self, at: At) -> FloatArray:
        """With a list of places, the result has a row for each."""
        return np.array([self._p_at(it) for it in at]) if isinstance(at, list) else self._p_at(at)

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
            if not (rows := self._index.get(frozenset(wanted.items()))):  # in part, or float32
                near = [
                    np.isclose(self.places.get(key, np.nan), value, rtol=1e-7, atol=1e-12)
                    for key, value in wanted.items()
                ]
                rows = np.flatnonzero(reduce(np.logical_and, near, np.ones(len(self.p)))).tolist()
        if not self._constant and (not rows or (self.p[rows] != self.p[rows[0]]).any()):
            held = "; ".join(f"{k} {v.min():g} to {v.max():g}" for k, v in self.places.items())
            raise ValueError(
                f"it holds a sweep of {len(self.p)} distributions ({held}), so p is ambiguous; "
                "ask for one of its operating points, in Python with at={'snr_db': ...}"
            )
        return check.distribution(self.p[rows[0] if rows else 0], self.p.shape[1])


class Sweep(NamedTuple):
    """Each part is what a file for that operating point alone would hold."""

    parts: list[Table] | list[Variables]
    places: Places
    note: str


def as_sweep(content: Table | Variables) -> Sweep | None:
    """None unless it names its SNRs, and something else varies with them."""
    return _of_a_table(content) if isinstance(content, Table) else _of_variables(content)


def _settings(arrays: Mapping[str, NDArray[Any]]) -> dict[str, str]:
    """The name of the vector that holds each setting."""
    names = defaultdict(list)
    for name, array in arrays.items():
        if (key := setting_of(_field(name))) and array.ndim == 1:
            names[key].append(name)
    if not {"sigma1", "sigma2"} <= names.keys():  # alone, sigma2 is the noise variance of AWGN
        names = defaultdict(list, {key: it for key, it in names.items() if key == "snr_db"})
    # Beside an snr_db, a plain snr is the same as a ratio.
    return {key: max(found, key=lambda it: "db" in it.lower()) for key, found in names.items()}


def _grouped(places: Places) -> tuple[list[IntArray], Places]:
    """The rows of each operating point, and those points, in the order in which they occur."""
    rows = defaultdict(list)
    for row, place in enumerate(zip(*places.values(), strict=True)):
        rows[place].append(row)
    return list(map(np.array, rows.values())), dict(
        zip(places, np.array(list(rows)).T, strict=True)
    )


def _note(count: int, names: dict[str, str]) -> str:
    return f"{count} operating point{'s' if count > 1 else ''} from {' and '.join(names.values())}"


def _of_a_table(table: Table) -> Sweep | None:
    """It has a row for each point at each SNR; or for each SNR, with a column for each point."""
    if not (table.names and any(map(setting_of, table.names))):
        return None
    columns = dict(zip(table.names, (it.values for it in table.columns()), strict=True))
    if not (names := _settings(columns)):
        return None
    groups, places = _grouped({key: check.reals(it, columns[it]) for key, it in names.items()})
    kept = [k for k, name in enumerate(table.names) if not setting_of(name)]
    if len(groups) == len(table.rows):
        p = [columns[table.names[k]] for k in kept if table.names[k].strip(")]")[-1:].isdigit()]
        parts = [{"p": row} for row in np.transpose(p)]
        return Sweep(parts, places, _note(len(groups), names)) if len(p) > 1 else None

    def is_a_result(k: int) -> bool:
        """Such as the rate, which is the same in all rows of one operating point."""
        name = str(table.names and table.names[k])
        return not role_of(name) and all(
            (columns[name][it] == columns[name][it[0]]).all() for it in groups
        )

    def numbers_the_rows(k: int) -> bool:
        """As pandas's index does. It never repeats a number, so it names no symbol."""
        name = str(table.names and table.names[k])
        is_an_index = role_of(name) == "index" or (k == 0 and not name)
        return is_an_index and len(groups) > 1 and len(np.unique(columns[name])) == len(table.rows)

    kept = [k for k in kept if not is_a_result(k) and not numbers_the_rows(k)]
    if not kept:
        return None
    tables = [
        replace(
            table,
            rows=[[table.rows[row][k] for k in kept] for row in rows],
            lines=[table.lines[row] for row in rows] if table.lines else [],
            names=[table.names[k] for k in kept],
        )
        for rows in groups
    ]
    return Sweep(tables, places, _note(len(groups), names))


def _of_variables(variables: Variables) -> Sweep | None:
    """They have an axis or a cell for the SNRs; or an entry for each point at each SNR."""
    names = _settings(variables)
    lengths = {len(variables[name]) for name in names.values()}
    if len(lengths) != 1:
        return None
    (count,) = lengths
    places = {key: check.reals(name, variables[name]) for key, name in names.items()}
    others = {name: it for name, it in variables.items() if not setting_of(_field(name))}

    groups, distinct = _grouped(places)
    long = {name: it for name, it in others.items() if len(it) == count}
    if len(groups) < count and any(
        it.ndim == 1 and role_of(_field(name)) == "p" for name, it in long.items()
    ):
        parts = [others | {name: it[rows] for name, it in long.items()} for rows in groups]
        return Sweep(parts, distinct, _note(len(groups), names))

    each = {name: _for_each(name, it, count) for name, it in others.items()}
    varying = {name: it for name, it in each.items() if it is not None}
    if not (varying or any(name.endswith(f"{{{count}}}") for name in others)):
        return None
    parts = [
        _in_cell(others, k) | {name: it[k] for name, it in varying.items()} for k in range(count)
    ]
    return Sweep(parts, places, _note(count, names))


def _field(name: str) -> str:
    """Without the name of its struct."""
    return name.rpartition(".")[2]


def _in_cell(variables: Variables, k: int) -> Variables:
    """Of each of MATLAB's cell arrays, only the k-th entry."""
    renamed = {name.removesuffix(f"{{{k + 1}}}"): it for name, it in variables.items()}
    return {name: it for name, it in renamed.items() if not name.endswith("}")}


def _for_each(name: str, array: NDArray[Any], count: int) -> NDArray[Any] | None:
    """The array with the operating points along its first axis; None if it is the same for all."""
    if array.ndim < 2 or array.dtype.kind not in "biufc":
        return None
    turned = [np.moveaxis(array, k, 0) for k in (0, -1) if array.shape[k] == count]
    role = role_of(_field(name))
    if not turned or array.ndim > 2:
        return turned[0] if turned and role else None
    is_bits = set(np.unique(array)) <= {0, 1} and role != "p"
    summing = [] if is_bits else [it for it in turned if holds_distributions(it)]
    if role == "p" or summing:
        found = summing or turned
        if len(found) > 1 and not np.array_equal(found[0], found[1]):
            raise ValueError(
                f"{name} is square, so it is ambiguous whether each SNR has a row or a column; "
                "save probabilities that sum to 1 along one of the two"
            )
        return found[0]
    if is_bits or not (role or np.iscomplexobj(array)):
        return None
    # Up to four rows may also be the coordinates.
    with np.errstate(all="ignore"):
        is_alike = np.abs(np.corrcoef(turned[0])).min() > ALIKE and turned[0].shape[1] > 2
    is_too_many = count * (1 + np.iscomplexobj(array)) > check.MAX_DIMENSIONS
    return (
        turned[0]
        if is_alike or (is_too_many and turned[0].shape[1] > check.MAX_DIMENSIONS)
        else None
    )


def holds_distributions(array: NDArray[Any]) -> bool:
    """Whether each row of a matrix sums to about 1, or each to about 100."""
    if array.ndim != 2 or array.dtype.kind not in "iuf" or array.min() < 0:
        return False
    return any(np.abs(array.sum(axis=1) / total - 1).max() <= 0.02 for total in (1, 100))
