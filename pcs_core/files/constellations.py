"""From a file's content to the constellation that it holds, with its p."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.files import saved, variables
from pcs_core.files.binary import Variables
from pcs_core.files.columns import Column, role_of
from pcs_core.files.meaning import Meaning, interpret
from pcs_core.files.sweeps import POINTS_DIFFER, At, Distributions, Sweep
from pcs_core.files.table import Table

Content = Table | Variables | Sweep | saved.Saved


def _either_way(shape: tuple[int, ...], columns: Callable[..., list[Column]]) -> Meaning:
    """A bare matrix has its points along its longer side, unless it makes sense both ways.

    A reading with real or complex points goes before one with more coordinates, and of those, one
    with labels.
    """
    if len(shape) == 1:
        return interpret(columns(transposed=False))
    meanings, errors = [], []
    likelier, may_turn = shape[0] < shape[1], 1 < shape[0] <= shape[1] <= 8
    for transposed in (likelier, not likelier) if may_turn else (likelier,):
        try:
            meanings.append(interpret(columns(transposed=transposed)))
        except ValueError as error:
            errors.append(error)
    if not meanings:
        raise ValueError(f"in its matrix of shape {shape}, {errors[0]}")
    flat = [meaning for meaning in meanings if meaning.points.ndim == 1]
    if shape == (4, 4) and flat and meanings[0] is not flat[0]:
        flat[0].doubts.append(
            "it may also be 4 points in 4-D; for that, add the header XI,XQ,YI,YQ"
        )
    meanings = flat or [it for it in meanings if it.labels is not None] or meanings
    if len(meanings) == 2 and likelier:
        raise ValueError(
            f"in its matrix of shape {shape}, it is ambiguous whether the points are in rows or "
            "columns; add a header"
        )
    return meanings[0]


def meaning_of(content: Content, at: At, variable: Any) -> Meaning:
    if isinstance(content, Sweep):
        return _of_a_sweep(content, at, variable)
    if variable is not None and not isinstance(content, dict):
        raise ValueError(f"it has no variables, so {variable!r} cannot be picked; leave that out")
    if isinstance(content, saved.Saved):
        return content.select(at)
    if isinstance(content, Table):
        shape = (len(content.rows),) if content.names else np.shape(content.rows)
        meaning = _either_way(shape, content.columns)
        meaning.doubts.extend(content.doubts)
    else:
        arrays = content if variable is None else variables.picked(content, variable)
        (name, array), *more = arrays.items()
        if more:
            meaning = interpret(variables.constellation_columns(arrays, variable))
        else:
            meaning = _either_way(array.shape, partial(variables.matrix_columns, name, array))
        size = len(meaning.points)
        if others := [it for it in content if it not in arrays or size not in content[it].shape]:
            meaning.notes.append(f"{', '.join(others)} not used")
            meaning.doubts.extend(_unused_parts({it: content[it] for it in others}, size))
    return replace(meaning, p=None if meaning.p is None else at_each(meaning.p, at))


def _of_a_sweep(sweep: Sweep, at: At, variable: Any) -> Meaning:
    if isinstance(sweep.parts[0], dict) and list(map(role_of, sweep.parts[0])) == ["p"]:
        raise ValueError("it holds a p for each SNR, but no points; pass it as the probabilities")
    first, *_ = meanings = [meaning_of(part, None, variable) for part in sweep.parts]
    orders = [_order_as_in(first, it) for it in meanings]
    notes = [*first.notes, sweep.note]
    if first.p is None:
        return replace(first, notes=notes)
    p = np.array([np.asarray(it.p)[order] for it, order in zip(meanings, orders, strict=True)])
    return replace(first, p=Distributions(p, sweep.places).select(at), notes=notes)


def _order_as_in(first: Meaning, other: Meaning) -> IntArray:
    """The other's row for each point of the first. Each SNR may list them in its own order."""
    ours, theirs = (
        np.column_stack(
            [it.points.real, it.points.imag, *([] if it.labels is None else [it.labels])]
        )
        for it in (first, other)
    )
    by_ours, by_theirs = np.lexsort(ours.T), np.lexsort(theirs.T)
    if not np.array_equal(ours[by_ours], theirs[by_theirs]) or (first.p is None) != (
        other.p is None
    ):
        raise ValueError(POINTS_DIFFER)
    return by_theirs[np.argsort(by_ours)]


def _unused_parts(unused: Variables, size: int) -> list[str]:
    """Doubts about arrays of another shape that may be p or the labels all the same."""
    doubts = []
    for name, array in unused.items():
        named = role_of(name.rpartition(".")[2]) in ("p", "label")
        sums_to_one = array.dtype.kind == "f" and array.min() >= 0 and abs(array.sum() - 1) < 0.02
        folded = array.ndim > 1 and size not in array.shape and array.size % size == 0
        if folded and (named or sums_to_one):
            doubts.append(
                f"{name}, of shape {array.shape}, is not used, since its order is not known; if it "
                "holds p or the labels, save it with one row per point"
            )
    return doubts


def at_each(p: FloatArray, at: At) -> FloatArray:
    return np.broadcast_to(p, (len(at), len(p))) if isinstance(at, list) else p
