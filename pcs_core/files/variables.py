"""Turn the named arrays of a .mat, .npy, .npz or JSON file into columns."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.files.binary import Variables
from pcs_core.files.columns import Column, role_of


def arrays_in(variables: Variables) -> Variables:
    """The vectors and matrices. Scalars and remarks cannot be points, labels or probabilities."""
    arrays = {}
    for name, array in variables.items():
        array = np.squeeze(array)
        if array.dtype.kind in "SU" and array.ndim == 1 and len(array) > 1:
            if len(array) <= check.MAX_POINTS and not set("".join(array.astype(str))) - {"0", "1"}:
                arrays[name] = array.astype(str)
            elif role_of(name.rpartition(".")[2]) in ("label", "p"):
                raise ValueError(f"{name} holds text that is no bit strings; save it as numbers")
        elif array.dtype.kind in "biufc" and array.ndim and array.size:
            arrays[name] = array
    if not arrays:
        raise ValueError("it holds no vector or matrix of numbers")
    return arrays


def _column(name: str, role: str | None, values: NDArray[Any]) -> Column:
    if len(values) > check.MAX_POINTS:
        raise ValueError(f"{name} has {len(values):,} entries; the limit is 16,384 points")
    if values.dtype.kind == "U":
        return Column(name, "label", values.astype(float), values.tolist())
    values = check.numbers(name, values).astype(complex if values.dtype.kind == "c" else float)
    if np.abs(values).max() > check.MAX_MAGNITUDE:
        raise ValueError(f"{name} exceeds 1e100 in magnitude; rescale it")
    return Column(name, role, values)


def matrix_columns(name: str, matrix: NDArray[Any], *, transposed: bool = False) -> list[Column]:
    if matrix.ndim == 1:
        return [_column(name, None, matrix)]
    if matrix.ndim > 2 or min(matrix.shape) > 64:
        raise ValueError(f"{name} has shape {matrix.shape}; save one row or column a point")
    if max(matrix.shape) > check.MAX_POINTS:
        raise ValueError(f"{name} has shape {matrix.shape}; the limit is 16,384 points")
    kind, vectors = ("row", matrix) if transposed else ("column", matrix.T)
    return [_column(f"{kind} {k} of {name}", None, v) for k, v in enumerate(vectors, 1)]


def variable_columns(name: str, array: NDArray[Any]) -> list[Column]:
    """Its columns. The name counts only where the content fits it, since names vary."""
    role = role_of(name.rpartition(".")[2])
    if array.ndim == 1:
        column = _column(name, None, array)
        fits = {
            "label": column.counts,
            "p": not column.complex and column.values.min() >= 0,
            "index": column.counts,
        }
        if role in ("i", "q", "point"):
            return [column if column.complex or column.role else replace(column, role=role)]
        return [replace(column, role=role) if role and fits.get(role) else column]
    columns = matrix_columns(name, array, transposed=array.shape[0] < array.shape[-1])
    if role != "point" and all(column.binary for column in columns):
        return [Column(name, "label", np.column_stack([column.values for column in columns]))]
    if len(columns) == 2 and not columns[0].complex:
        return [replace(column, role=axis) for column, axis in zip(columns, "iq", strict=True)]
    return columns


def picked(arrays: Variables, variable: str) -> Variables:
    """The variable, or the fields of that struct; and the others that can be its labels or p."""
    if fields := {name: it for name, it in arrays.items() if name.startswith(f"{variable}.")}:
        return fields
    if variable not in arrays:
        raise ValueError(f"it has no variable {variable!r}; choose from {', '.join(arrays)}")
    size, chosen = max(arrays[variable].shape), {variable: arrays[variable]}
    for name, array in arrays.items():
        beside = name.rpartition(".")[0] == variable.rpartition(".")[0]
        if beside and max(array.shape) == size and array.size <= 32 * size and array.ndim <= 2:
            it = variable_columns(name, array)[0]
            if it.role in ("label", "p") or it.like_labels or it.like_probabilities:
                chosen[name] = array
    return chosen


def constellation_columns(arrays: Variables, variable: str | None) -> list[Column]:
    """The columns of those variables that are as long as the points."""
    short = {
        name: variable_columns(name, array)
        for name, array in arrays.items()
        if array.ndim <= 2 and max(array.shape) <= check.MAX_POINTS
    }
    for name in arrays.keys() - short.keys():
        matrix_columns(name, arrays[name])  # it may be the constellation: say what is wrong with it
    planar = [name for name, (c, *more) in short.items() if c.complex or (more and c.role == "i")]
    if planar:  # then x = 0:15 beside y = qammod(x, 16) is no coordinate
        for name in short.keys() - planar:
            short[name] = [
                replace(c, role=None) if c.role in ("i", "q", "point") else c for c in short[name]
            ]
    real = [
        name
        for name, (c, *_) in short.items()
        if c.role in ("i", "q", "point")
        or (c.role is None and not c.like_labels and not c.like_probabilities)
    ]
    named = [name for name in real if short[name][0].role]
    candidates = planar or named or [name for name in real if not short[name][0].counts] or real
    candidates = [variable] if variable in short else candidates
    pair = not planar and sorted(str(short[name][0].role) for name in candidates) == ["i", "q"]
    if not candidates:
        raise ValueError(f"none of its variables holds points: {', '.join(arrays)}")
    if len(candidates) > 1 and not pair:
        raise ValueError(
            f"it is ambiguous which variable holds the points: {', '.join(candidates)}; pick one "
            "with --variable or variable=, or name two real ones I and Q"
        )
    size, chosen = len(short[candidates[0]][0].values), []
    for name, columns in short.items():
        first = columns[0]
        if len(first.values) == size:
            lone = name in candidates and len(columns) == 1 and not pair
            chosen += [replace(first, role="point")] if lone else columns
        elif name in candidates or first.role in ("label", "p"):
            raise ValueError(
                f"{name} has {len(first.values)} entries, but {candidates[0]} has {size}"
            )
    return chosen
