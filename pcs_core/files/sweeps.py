"""Split the columns of a file into a part for each of its operating points.

Each part is what a file for that operating point alone would hold. A file names its SNRs

    in the names of its columns, as p_6dB does, or in the keys of its JSON;
    in a column beside the points, with a row for each point at each SNR;
    or in a vector or a scalar, which its other arrays may have an axis for.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_core.files.columns import Column, are_distributions, role_of, setting_of, snr_in, titles
from pcs_core.files.operating_points import Place, span_of

ALIKE = 0.9  # the correlation of one constellation's levels at two SNRs; I and Q have far less


class Part(NamedTuple):
    place: Place
    columns: list[Column]


def split(columns: list[Column]) -> list[Part]:
    """Return one part with an empty place if the file names no operating point."""
    settings = _settings(columns)
    others = [it for it in columns if not setting_of(it.name)]
    if parts := _by_names(others):
        return parts
    if not settings:
        _refuse_distributions_without_snrs(others)
        return [Part({}, others)]

    try:
        values = np.broadcast_arrays(
            *(check.reals(it.title, it.values) for it in settings.values())
        )
    except ValueError as error:
        if any(not np.isfinite(it.values).all() or it.is_complex for it in settings.values()):
            raise
        raise ValueError(f"{titles(list(settings.values()))} differ in length") from error
    places = [dict(zip(settings, row, strict=True)) for row in np.column_stack(values).tolist()]

    others = _with_numbered_columns_joined(others)
    is_repeated = len({tuple(it.values()) for it in places}) < len(places)
    has_matrix_of_p = any(it.values.ndim == 2 and _is_p(it) for it in others)
    if is_repeated and not has_matrix_of_p and any(len(it.values) == len(places) for it in others):
        return _by_rows(others, places)
    each = [_for_each(it, len(places)) for it in others]
    return [Part(place, [it[k] for it in each]) for k, place in enumerate(places)]


def _settings(columns: list[Column]) -> dict[str, Column]:
    """Return the column of each setting. Beside an snr_db, a plain snr is the same as a ratio."""
    found: dict[str, Column] = {}
    for column in sorted(columns, key=lambda it: ("db" in it.name.lower(), it.values.size)):
        if (key := setting_of(column.name)) and column.values.ndim <= 1:
            found[key] = column
    if "sigma1" in found and "sigma2" in found:
        return dict(sorted(found.items()))
    return {key: it for key, it in found.items() if key == "snr_db"}  # sigma2 alone is a variance


def _by_names(columns: list[Column]) -> list[Part]:
    """Return a part for each SNR that stands in a name; columns without one belong to all."""
    shared, of_snr = [], defaultdict(list)
    for column in columns:
        *structs, name = (column.source or column.name).split("/")
        stem, snr_db = snr_in(name)
        if snr_db is not None and stem == "p" and structs and role_of(structs[-1]):
            stem = structs[-1]  # as in {"points": {"6dB": ...}}
        for struct in structs:
            snr_db = snr_in(struct)[1] if snr_db is None else snr_db
        if snr_db is None:
            shared.append(column)
        else:
            of_snr[snr_db].append(replace(column, name=stem))
    return [Part({"snr_db": snr_db}, shared + own) for snr_db, own in of_snr.items()]


def _with_numbered_columns_joined(columns: list[Column]) -> list[Column]:
    """Turn a table's p0, p1, ... into one matrix, in the order of their numbers."""
    numbered = []
    for column in columns:
        match = re.fullmatch(r"([a-zA-Z]*)[ _(\[]?(\d+)[)\]]?", column.name)
        if match and not column.source and (not match[1] or role_of(match[1]) == "p"):
            numbered.append((int(match[2]), column))
    if len(numbered) < 2:
        return columns
    numbers, ordered = zip(*sorted(numbered, key=lambda it: it[0]), strict=True)
    title = f"{ordered[0].title} to {ordered[-1].name}"
    if numbers[0] > 1 or numbers != tuple(range(numbers[0], numbers[0] + len(numbers))):
        raise ValueError(f"{title} must number each point once, from 0 or from 1")
    return [Column(title, "p", np.column_stack([it.values for it in ordered]), source="p")]


def _by_rows(columns: list[Column], places: list[Place]) -> list[Part]:
    """Group the rows by their operating points, in the order in which those occur."""
    rows_of = defaultdict(list)
    for row, place in enumerate(places):
        rows_of[tuple(place.values())].append(row)
    groups = [np.array(rows) for rows in rows_of.values()]
    fewest, most = min(groups, key=len), max(groups, key=len)
    if len(fewest) < len(most):
        raise ValueError(
            f"it has {len(most)} rows at {span_of([places[most[0]]])}, and {len(fewest)} at "
            f"{span_of([places[fewest[0]]])}; look for an SNR that is repeated or a row that is "
            "missing, and list each point once at each SNR"
        )

    def is_of_the_points(column: Column) -> bool:
        """A rate is the same in all rows of one SNR, and pandas's index in no two rows."""
        role, values = role_of(column.name), column.values
        if role == "index" or not column.name:
            return len(groups) == 1 or len(np.unique(values)) < len(values)
        return role is not None or any((values[rows] != values[rows[0]]).any() for rows in groups)

    long = [it for it in columns if len(it.values) == len(places)]
    shared, kept = [it for it in columns if it not in long], list(filter(is_of_the_points, long))
    return [Part(places[rows[0]], shared + [it.part(rows) for it in kept]) for rows in groups]


def _is_p(column: Column) -> bool:
    """Tell whether a matrix holds several p, by its name or by the sums of its rows or columns."""
    values = column.values
    if role_of(column.name) == "p" and not column.is_complex:
        return True
    return not column.is_binary and (are_distributions(values) or are_distributions(values.T))


def _for_each(column: Column, count: int) -> list[Column]:
    """Return the array of each operating point, which is the whole if it has no axis for them."""
    values = column.values
    axes = [axis for axis in (0, -1) if values.ndim > 1 and values.shape[axis] == count]
    if values.ndim == 2 and _is_p(column):
        axes = _axes_of_p(column, count, axes)
    elif values.ndim == 2 and axes and not _has_points_of_each(column, axes[0]):
        axes = []
    if not axes:
        return [column] * count
    turned = column.changed(lambda it: np.moveaxis(it, axes[0], 0))
    return [turned.part(k) for k in range(count)]


def _axes_of_p(column: Column, count: int, axes: list[int]) -> list[int]:
    values = column.values
    if not axes:
        raise ValueError(
            f"{column.title} has the shape {values.shape}, but there are {count} SNRs; save one "
            "SNR for each of its distributions, and one probability for each point"
        )
    summing = [axis for axis in axes if are_distributions(np.moveaxis(values, axis, 0))]
    if len(summing or axes) > 1 and not np.array_equal(values, values.T):
        raise ValueError(
            f"{column.title} is square, so it is ambiguous whether each SNR has a row or a "
            "column; save probabilities that sum to 1 along one of the two"
        )
    return summing or axes


def _has_points_of_each(column: Column, axis: int) -> bool:
    """Tell whether this axis of a matrix runs over the SNRs, and not over bits or coordinates."""
    role, rows = role_of(column.name), np.moveaxis(column.values, axis, 0)
    if column.is_binary or not (role or column.is_complex):
        return False
    if role == "label" or (column.is_complex and (axis == 0 or len(rows) > 2)):
        return True
    if len(rows) > check.MAX_DIMENSIONS:
        return rows.shape[1] > check.MAX_DIMENSIONS or _are_alike(rows)
    if column.is_complex and not _are_alike(rows):
        raise ValueError(
            f"it is ambiguous whether the columns of {column.title} are two SNRs or two "
            "polarisations; save a row for each SNR, or the four real coordinates"
        )
    return _are_alike(rows)


@np.errstate(all="ignore")
def _are_alike(rows: Array) -> bool:
    return bool(rows.shape[1] > 2 and np.abs(np.corrcoef(rows)).min() > ALIKE)


def _refuse_distributions_without_snrs(columns: list[Column]) -> None:
    for column in columns:
        values = column.values
        is_matrix = values.ndim == 2 and values.dtype.kind == "f" and not column.is_whole
        if is_matrix and (are_distributions(values) or are_distributions(values.T)):
            raise ValueError(
                f"{column.title}, of shape {values.shape}, holds several distributions; save "
                "their SNRs in dB beside it, as a vector snr_db with one entry for each"
            )
