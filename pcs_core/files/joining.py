"""Put the rows of a table of labels or probabilities in the order of the constellation."""

from typing import NamedTuple

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation, coordinates, label_integers
from pcs_core.files.columns import Column, role_of, titles
from pcs_core.files.roles import Roles, agreeing_labels, bit_matrix, by_role, in_axis_order
from pcs_core.matching import has_repeats, point_indices


class Join(NamedTuple):
    """The table's row for each point, and how that was found."""

    rows: IntArray | slice
    note: str


IN_ORDER = Join(slice(None), "")


def join(keys: list[Column], constellation: Constellation | None) -> Join:
    """On the table's other columns: its points, or else its labels, or else its indices."""
    roles = by_role(keys)
    unnamed = [it for it in roles[None] if it.source or not it.name]
    if len(bits := [it for it in unnamed if it.is_binary]) > 1:
        unnamed = [it for it in unnamed if it not in bits]
        roles["label"].append(bit_matrix(bits))
    points = _coordinates(roles, unnamed, constellation)
    labels = roles["label"] or [it for it in unnamed if it.is_like_labels and it.bit_strings()]
    if constellation is None and (points or labels):
        return Join(
            slice(None),
            f", in their order; to join on {titles(points or labels)}, pass constellation=",
        )
    if constellation is not None and points:
        values = np.hstack([check.coordinates(it.title, it.values[:, None]) for it in points])
        repeated = has_repeats(coordinates(constellation))
        if (rows := rows_of_points(values, constellation)) is not None:
            return Join(rows, f", joined on {titles(points)}")
        if not (repeated and (labels or roles["index"])):
            raise _mismatch("points", points, ", at any one scale")
    if constellation is not None and labels:
        return _on_labels(labels, constellation)
    return _on_indices(roles["index"], [it for it in unnamed if it.is_like_labels])


def _coordinates(roles: Roles, unnamed: list[Column], c: Constellation | None) -> list[Column]:
    """Named ones; or those that neither number the rows nor, without a sign, might be counts."""
    named = roles["point"] + roles["i"] + roles["q"]
    if len(roles["4d"]) > 1:
        return in_axis_order(named + roles["4d"])
    if len(named) == 1 and named[0].is_in_order and (c is None or c.dimensions > 1):
        return []  # as x = 0:15 beside y = qammod(x, 16)
    others = [it for it in unnamed if not it.is_like_labels]
    others += [it for it in roles[None] if role_of(it.name) == "index"]  # "symbol" over amplitudes
    return named or (others if any(it.values.min() < 0 for it in others) else [])


def rows_of_points(values: FloatArray, constellation: Constellation) -> IntArray | None:
    """None unless the values, (M, D), are the constellation's points in some order."""
    points = coordinates(constellation)
    width = max(values.shape[1], points.shape[1])  # real points may come with a Q of 0
    values, points = (np.pad(it, [(0, 0), (0, width - it.shape[1])]) for it in (values, points))
    try:
        indices = point_indices(values, points)
    except ValueError:
        return None
    if np.array_equal(points[indices], points):  # in order, so that repeats do no harm
        return np.arange(len(points))
    return np.argsort(indices) if len(set(indices)) == len(points) else None


def _on_labels(columns: list[Column], constellation: Constellation) -> Join:
    if constellation.labels is None:
        raise ValueError(f"its rows go by {titles(columns)}, but the constellation has no labels")
    theirs = label_integers(agreeing_labels(columns)[0])
    ours = label_integers(constellation.labels)
    if set(theirs) != set(ours):
        raise _mismatch("labels", columns, "")
    return Join(np.argsort(theirs)[np.argsort(np.argsort(ours))], f", joined on {titles(columns)}")


def _on_indices(named: list[Column], unnamed: list[Column]) -> Join:
    """An index counts the points from 0 or from 1."""
    shuffled = [column for column in named or unnamed if not column.is_in_order]
    if not shuffled:
        return IN_ORDER
    if not named or len(shuffled) > 1:
        raise ValueError(
            f"it is ambiguous whether {titles(shuffled)} holds indices or labels; add a header "
            "that names one column index or label"
        )
    values = shuffled[0].values
    if values.min() > 1 or not np.array_equal(
        np.sort(values), values.min() + np.arange(len(values))
    ):
        raise ValueError(f"{titles(shuffled)} must number each point once, from 0 or from 1")
    return Join(np.argsort(values), f", joined on {titles(shuffled)}")


def _mismatch(what: str, columns: list[Column], more: str) -> ValueError:
    return ValueError(
        f"the {what} in {titles(columns)} are not those of the constellation{more}; pass the table "
        "that belongs to it, or delete those columns to take the rows in their order"
    )
