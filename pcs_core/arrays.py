"""Array types, and the few array helpers that every layer needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
Seed = int | np.random.Generator | np.random.SeedSequence | None

LN2 = float(np.log(2))
EPS = float(np.finfo(float).eps)
BLOCK = 2**16  # entries of the largest samples-by-points array that NumPy code holds at a time


def blocks(rows: int, columns: int, size: int = BLOCK) -> Iterator[slice]:
    """Consecutive slices of `rows`, each of about `size` entries."""
    step = max(size // max(columns, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


@np.errstate(divide="ignore")
def log(values: FloatArray) -> FloatArray:
    """Natural logarithm, with ln 0 = -inf and no warning."""
    return np.log(values)


def log_sum_exp(values: FloatArray) -> FloatArray:
    """ln sum exp along the last axis; -inf for an empty sum. Far quicker than SciPy's."""
    peak = values.max(axis=-1, initial=-np.inf)
    shift = np.where(peak > -np.inf, peak, 0.0)
    return shift + log(np.exp(values - shift[..., None]).sum(axis=-1))


def log_mass(values: FloatArray, *, max_log: bool) -> FloatArray:
    return values.max(axis=-1, initial=-np.inf) if max_log else log_sum_exp(values)


def softmax(values: FloatArray) -> FloatArray:
    """The distribution proportional to exp(values)."""
    weights = np.exp(values - values.max())
    return weights / weights.sum()


def times_log(factor: NDArray[Any], p: FloatArray) -> FloatArray:
    """factor * ln p, and 0 wherever the factor is 0."""
    return factor * log(np.where(factor, p, 1.0))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """The same array, locked against writing."""
    array.flags.writeable = False
    return array
