"""Decide which columns of one operating point are the points, the labels and the probabilities.

A column's name decides, and else its content; docs/files.md states the rules. What is left over is
refused, so that no column is dropped unsaid.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import kind_of_points
from pcs_core.files.columns import Column, as_labels, as_probabilities, role_of, titles

MOST_COLUMNS = 64  # of a matrix
CURE = (
    "name the columns I, Q (x alone if real; x, y, z or XI, XQ, YI, YQ for three or four "
    "coordinates), label and probability"
)
AXES = ("i", "q", "4d", "point")

Roles = dict[str | None, list[Column]]


class Meaning(NamedTuple):
    """points: real (M, D). p: its column, which is checked later. notes: how all was read."""

    points: FloatArray
    labels: IntArray | None
    p: Column | None
    notes: list[str]


# From arrays to vectors


def vectors_of(array: Column, *, turned: bool) -> list[Column]:
    """Return the columns of a matrix, or its rows if it is turned. A matrix of bits stays whole."""
    shape = array.values.shape
    if max(shape) > check.MAX_POINTS:
        raise ValueError(f"{array.title} has the shape {shape}; the limit is 16,384 points")
    if len(shape) > 2 or (len(shape) == 2 and min(shape) > MOST_COLUMNS):
        raise ValueError(f"{array.title} has the shape {shape}; save one row or column a point")
    values = check.numbers(array.title, array.values).astype(complex if array.is_complex else float)
    if np.abs(values).max() > check.MAX_MAGNITUDE:
        raise ValueError(f"{array.title} exceeds 1e100 in magnitude; rescale it")
    array = replace(array, values=values)
    if len(shape) == 1:
        return [array]

    rows = array if turned else array.changed(np.transpose)
    kind, of = "row" if turned else "column", f" of {array.title}" if array.source else ""
    columns = [
        replace(rows.part(k), title=f"{kind} {k + 1}{of}", name="") for k in range(len(rows.values))
    ]
    if array.source and role_of(array.name) != "point" and all(it.is_binary for it in columns):
        return [replace(rows.changed(np.transpose), name="label")]
    # One complex column makes a whole matrix complex, although the others have no imaginary part.
    planes = [it for it in columns if it.values.imag.any()] or columns[:1]
    return [it if it in planes else replace(it, values=it.values.real) for it in columns]


def _along_the_longer_side(array: Column) -> list[Column]:
    return vectors_of(array, turned=array.values.shape[0] < array.values.shape[-1])


def columns_of_length(arrays: list[Column], size: int) -> list[Column]:
    """Return the vectors that have an entry for each of so many points."""
    fitting = [it for it in arrays if size in it.values.shape]
    if not fitting:
        found = ", ".join(f"{it.title} of shape {it.values.shape}" for it in arrays)
        raise ValueError(f"it holds {found or 'nothing else'}, but there are {size} points")
    return [it for array in fitting for it in vectors_of(array, turned=len(array.values) != size)]


# The roles that names give


def by_role(columns: list[Column]) -> Roles:
    """Sort the columns by their names, where their content does not contradict those."""
    roles: Roles = defaultdict(list)
    for column in columns:
        role = role_of(column.name)
        if column.is_complex:
            role = "point"
        elif role == "index" and not column.is_whole:
            role = None
        elif column.source and role in ("label", "p") and column.values.min() < 0:
            role = None  # variables are named freely, as P for the points
        roles[role].append(column)
    if roles["polar"]:
        raise ValueError(f"{titles(roles['polar'])} is a polar coordinate; save I and Q instead")
    if len(roles["label"]) > 1 and all(
        it.is_binary and it.values.ndim == 1 for it in roles["label"]
    ):
        roles["label"] = [bit_matrix(roles["label"])]
    if roles["bit"]:
        roles["label"].append(bit_matrix(roles["bit"]))
    return roles


def bit_matrix(columns: list[Column]) -> Column:
    """Return single bits as one column. Numbered names set the order, unless they count down."""
    if all(role_of(column.name) == "bit" for column in columns):
        numbers = [int(re.findall(r"\d+", column.name)[0]) for column in columns]
        if numbers != sorted(numbers, reverse=True):
            columns = [columns[k] for k in np.argsort(numbers)]
    values = np.column_stack([column.values for column in columns])
    first, last = columns[0], columns[-1]
    return Column(f"{first.title} to {last.title}", "label", values, lines=first.lines)


def in_axis_order(columns: list[Column]) -> list[Column]:
    """Sort named coordinates as I, Q; as x, y, z; or as XI, XQ, YI, YQ, also with H, V or 1, 2."""
    words = {it: re.sub(r"[(\[].*|[\W_]", "", it.name.lower()) for it in columns}
    if len(columns) == 4:
        return sorted(columns, key=lambda it: (re.sub("[iq]", "", words[it]), "q" in words[it]))
    if len(columns) == 2 and not columns[0].is_complex:
        return sorted(columns, key=lambda it: role_of(it.name) == "q")
    return sorted(columns, key=words.__getitem__)


def agreeing_labels(columns: list[Column]) -> tuple[IntArray, str]:
    """Return the labels of columns that all say the same, such as integers beside their bits."""
    columns = [it for it in columns if role_of(it.name) == "label" or not it.is_in_order] or columns
    readings = [as_labels(column) for column in sorted(columns, key=lambda it: it.values.ndim)]
    splits = {frozenset(bit.tobytes() for bit in bits.T if bit.any()) for bits, _ in readings}
    if len(splits) > 1:
        raise ValueError(f"the labels are ambiguous, since {titles(columns)} differ; keep only one")
    return readings[0]


# A constellation


def meaning_of(arrays: list[Column], variable: str | None) -> Meaning:
    """Find the constellation among the arrays of one operating point."""
    chosen = arrays if variable is None else _picked(arrays, variable)
    if len(chosen) == 1 and chosen[0].values.ndim == 2:
        return _of_a_matrix(chosen[0])

    vectors = {it: _along_the_longer_side(it) for it in chosen}
    ranks = {it: _rank_as_points(it, vectors[it]) for it in chosen}
    leaders = [it for it in chosen if ranks[it] == max(ranks.values())]
    sizes = {len(vectors[it][0].values) for it in leaders}
    if len(sizes) != 1:
        raise _which_points(leaders)
    size = sizes.pop()
    unused = [it for it in chosen if len(vectors[it][0].values) != size]
    for array in unused:
        if role_of(array.name) in ("label", "p") or (
            array.values.size == size and array.changed(np.ravel).is_like_probabilities
        ):
            raise ValueError(
                f"{array.title} has the shape {array.values.shape}, but {leaders[0].title} has "
                f"{size} points; save it with one row for each point"
            )
    meaning = _interpret([it for array in chosen if array not in unused for it in vectors[array]])
    if unused:
        meaning.notes.append(f"{', '.join(it.title for it in unused)} not used")
    return meaning


def _rank_as_points(array: Column, vectors: list[Column]) -> tuple[bool, ...]:
    """Rank an array as the points. What is complex comes first, then what is named."""
    first = vectors[0]
    may_be = not (first.is_like_labels or first.is_like_probabilities) or len(vectors) > 1
    is_named = role_of(array.name) in AXES
    return (
        array.is_complex,
        may_be and is_named,
        len(vectors) > 1,
        is_named,
        may_be,
        not first.is_whole,
    )


def _picked(arrays: list[Column], variable: str) -> list[Column]:
    """Return the fields of that struct; or the variable, and those that can be its labels or p."""
    if not any(it.source for it in arrays):
        raise ValueError(f"it has no variables, so {variable!r} cannot be picked; leave that out")
    if fields := [it for it in arrays if it.title.startswith(f"{variable}.")]:
        return fields
    picked = next((it for it in arrays if it.title == variable), None)
    if picked is None:
        choices = ", ".join(it.title for it in arrays)
        raise ValueError(f"it has no variable {variable!r}; choose from {choices}")

    def belongs(array: Column) -> bool:
        is_beside = array.source.rpartition("/")[0] == picked.source.rpartition("/")[0]
        if not is_beside or max(array.values.shape) != max(picked.values.shape):
            return False
        is_named = role_of(array.name) in ("label", "p")
        return is_named or array.is_like_labels or array.is_like_probabilities

    return [
        replace(picked, name="points"),
        *(it for it in arrays if it is not picked and belongs(it)),
    ]


def _of_a_matrix(matrix: Column) -> Meaning:
    """A bare matrix has its points along its longer side.

    A small one that is not tall may be meant either way. There, real or complex points go before
    those with more coordinates, and of those, labelled ones.
    """
    rows, columns = matrix.values.shape
    is_wide = rows < columns
    meanings, errors = [], []
    for turned in (is_wide, not is_wide) if rows <= columns <= 8 else (is_wide,):
        try:
            meanings.append(_interpret(vectors_of(replace(matrix, source=""), turned=turned)))
        except ValueError as error:
            errors.append(error)
    flat = [it for it in meanings if it.points.shape[1] <= 2]
    meanings = flat or [it for it in meanings if it.labels is not None] or meanings
    if len(meanings) == 2 and is_wide:
        errors = [
            ValueError("it is ambiguous whether the points are in rows or columns; add a header")
        ]
    elif meanings:
        return meanings[0]
    raise ValueError(f"in its matrix of shape {matrix.values.shape}, {errors[0]}")


def _interpret(columns: list[Column]) -> Meaning:
    """Give each vector its role: by its name, and else as labels, p or a coordinate, in turn."""
    size, roles = len(columns[0].values), by_role(columns)
    coordinates, unknown = [it for axis in AXES for it in roles[axis]], roles[None]
    is_xyz = sorted(it.name.lower() for it in coordinates) == ["x", "y", "z"]
    if any(it.is_complex for it in coordinates) or (roles["q"] and not is_xyz):  # surely the points
        pair = roles["i"] + roles["q"] if roles["q"] else []
        misnamed = [
            it
            for it in coordinates
            if it not in pair and (it.is_like_labels or it.is_like_probabilities)
        ]
        coordinates, unknown = [it for it in coordinates if it not in misnamed], unknown + misnamed
    is_named = bool(coordinates)
    if len(unknown) == len(columns) <= 2:
        coordinates, unknown = _of_one_or_two(unknown)

    bits = [it for it in unknown if it.is_binary]
    bits = bits if len(bits) >= max((size - 1).bit_length(), 2) else []
    numbers = [it for it in unknown if it not in bits and it.is_like_labels]
    unknown = [it for it in unknown if it not in bits + numbers]
    shuffled = [it for it in numbers + roles["index"] * (not roles["label"]) if not it.is_in_order]
    labels = roles["label"] + shuffled + ([bit_matrix(bits)] if bits else [])

    p = roles["p"]
    if not p and (coordinates or len(unknown) > 1):
        p = [it for it in unknown if it.is_like_probabilities]
    unknown = [it for it in unknown if it not in p]
    counts = [it for it in unknown if it.is_whole and it.values.any() and not it.name]
    if not p and len(counts) == 1 and len(unknown) == (1 if coordinates else 3):
        p, unknown = counts, [it for it in unknown if it not in counts]

    if not coordinates:
        coordinates, unknown = unknown, []
    if unknown or len(p) > 1:
        raise ValueError(f"it is ambiguous what {titles(unknown or p)} holds; {CURE}")
    coordinates = (
        _named_axes(coordinates) if is_named else _unnamed_axes(coordinates, len(columns), numbers)
    )
    points = np.hstack([check.coordinates(it.title, it.values[:, None]) for it in coordinates])

    notes = [f"{size} {kind_of_points(points.shape[1])} points from {titles(coordinates)}"]
    found = None
    if labels:
        found, note = agreeing_labels(labels)
        notes.append(note)
    if unused := [it for it in numbers + roles["index"] if it not in labels]:
        notes.append(f"{titles(unused)} not used")
    return Meaning(points, found, p[0] if p else None, notes)


def _of_one_or_two(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Two columns are I and Q; unless one holds bit strings, or might as well be labels or p."""
    for column, other in zip(columns, columns[::-1], strict=True) if len(columns) == 2 else ():
        strings, size = column.bit_strings(), len(column.values)
        if column.source != other.source:
            return [], columns
        if strings and len(strings[0]) > 1 and column.is_like_labels:
            return [other], [column]
        is_p = column.is_like_probabilities and column.values.sum() < 2
        if size > 2 and len(np.unique(other.values)) == size and (is_p or column.is_like_labels):
            what = "probabilities" if is_p else "labels"
            raise ValueError(f"{column.title} is ambiguous: a coordinate, or {what}; {CURE}")
    return columns, []


def _named_axes(columns: list[Column]) -> list[Column]:
    """Return them in their order, if their names make up one set of axes."""
    axes = in_axis_order(columns)
    roles, words = [role_of(it.name) for it in axes], [it.name.lower() for it in axes]
    if any(it.is_complex for it in columns):
        is_a_pair = words in (["x", "y"], ["h", "v"]) or (
            words == ["", ""] and columns[0].source == columns[1].source
        )
        is_a_set = len(columns) == 1 or (is_a_pair and all(it.is_complex for it in columns))
    else:
        is_a_set = roles in (["i"], ["point"], ["i", "q"]) or words == ["x", "y", "z"]
        is_a_set = is_a_set or (len(columns) == 4 and roles.count("4d") > 1)
    if not is_a_set:
        raise _which_points(columns)
    return axes


def _unnamed_axes(columns: list[Column], width: int, numbers: list[Column]) -> list[Column]:
    """Return them, if they are from one matrix and nothing else would explain them as well.

    width: the number of all columns. numbers: those that were taken for labels or for an index.
    """
    if not columns:
        raise ValueError(f"the points are missing; {CURE}")
    if len({it.source for it in columns}) > 1:
        raise _which_points(columns)
    span = f"{columns[0].title} to {columns[-1].title}"
    if len(columns) > check.MAX_DIMENSIONS:
        raise ValueError(
            f"{span} would give each point {len(columns)} coordinates; save one constellation, "
            f"with at most {check.MAX_DIMENSIONS}"
        )
    # A later coordinate shows itself by a sign, as no label or probability has one.
    are_signed = all(it.values.min() < 0 or not it.values.any() for it in columns[2:])
    may_be_4d = len(columns) == 3 and not columns[0].source and (width == 4 or columns[0].name)
    if not are_signed or may_be_4d:
        raise ValueError(f"it is ambiguous whether {span} are all coordinates; {CURE}")
    if numbers and len(columns) == 1 and len(np.unique(columns[0].values)) < len(numbers[0].values):
        raise ValueError(f"it is ambiguous whether {titles(numbers)} holds labels; {CURE}")
    return columns


def _which_points(columns: list[Column]) -> ValueError:
    if not columns:
        return ValueError("it holds no points")
    cure = "pick one with --variable or variable=, or name two real ones I and Q"
    return ValueError(
        f"it is ambiguous what holds the points: {', '.join(it.title for it in columns)}; "
        f"{cure if columns[0].source else CURE}"
    )


# A table of labels or of probabilities


def label_columns(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """Return those that hold the labels, and the others. Beside labels, an index is a key."""
    single = [it for it in columns if it.values.ndim == 1 and set(it.values) <= {0, 1}]
    if len(single) > 1:
        columns = [*(it for it in columns if it not in single), bit_matrix(single)]
    roles = by_role(columns)
    found = roles["label"] + [it for it in roles[None] if it.is_like_labels]
    if not roles["label"] and all(it.is_in_order for it in found):
        found += [it for it in roles["index"] if it.is_like_labels]
    if not found and len(columns) > 1:
        raise ValueError(f"it is ambiguous which of {titles(columns)} holds the labels")
    return found or columns, [it for it in columns if found and it not in found]


def probability_column(columns: list[Column]) -> Column:
    """Find p by its name; or else by its sum; or else as the one that is left, of counts."""
    roles = by_role(columns)
    found = roles["p"] or [it for it in roles[None] if it.is_like_probabilities]
    found = found or [it for it in columns if len(columns) == 1 or not it.is_in_order]
    if len(found) != 1:
        raise ValueError(f"it is ambiguous which of {titles(found or columns)} holds p")
    (column,) = found
    may_count = column.name.lower() in ("n", "number") and not column.is_like_labels
    if role_of(column.name) in ("label", "index") and column.is_whole and not may_count:
        raise ValueError(
            f"it has no probabilities, since {column.title} names or numbers the symbols; if that "
            "holds p or counts, name it probability"
        )
    return column


def distributions(columns: list[Column], places: list[str]) -> list[tuple[FloatArray, str]]:
    """Read the p of each operating point. If any sums to 1 or to 100, all must."""
    are_whole = all(it.is_whole for it in columns)
    if not are_whole and any(it.is_like_probabilities for it in columns):
        for column, place in zip(columns, places, strict=True):
            if not column.is_like_probabilities and column.values.min() >= 0:
                raise ValueError(
                    f"at {place}, {column.title} sums to {column.values.sum():.6g}, unlike at the "
                    "other operating points; mend those probabilities"
                )
    return list(map(as_probabilities, columns))
