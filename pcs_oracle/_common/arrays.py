"""The array type, and the few operations on arrays that all checks need."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A wrong answer may be of any size. What overflows with it is wrong too, and needs no warning.
quietly = np.errstate(all="ignore")


class Sum(NamedTuple):
    """A result, and the size of what was added up for it, which sets its rounding."""

    value: Array
    size: Array

    def plus(self, other: "Sum") -> "Sum":
        return Sum(self.value + other.value, self.size + other.size)


def surprisal(p: Array) -> Array:
    """-ln p, and 0 where p is 0."""
    return -np.log(np.where(p > 0, p, 1))


def over_p(values: Array, p: Array) -> Array:
    """values / p, and 0 where p is 0."""
    return values / np.where(p > 0, p, np.inf)


def conjugated(points_gradient: Array) -> Array:
    """Every second coordinate is an imaginary part."""
    return points_gradient * (-1.0) ** np.arange(points_gradient.shape[1])


def least_squares(error: Array, effect: Array, tolerance: Array) -> Array:
    """For each row, the b that brings b * effect nearest to the error; 0 if none would show."""
    shows = np.abs(effect).max(axis=-1) >= 1e-9
    weighted = effect / tolerance**2
    explained = np.vecdot(np.where(effect != 0, error, 0.0), weighted)
    return explained / np.where(shows, np.vecdot(effect, weighted), np.inf)
