"""L-BFGS, uphill.

SciPy's wakes a BLAS thread pool of its own, which fights NumPy's and triples the cost of a rate.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray

MEMORY, MAX_STEPS, MAX_TRIALS = 30, 400, 10

Function = Callable[[FloatArray], tuple[float, FloatArray]]  # gives the value and the gradient


class Place(NamedTuple):
    x: FloatArray
    value: float
    gradient: FloatArray


def _direction(gradient: FloatArray, pairs: list[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """The gradient over the curvature, as seen in the last steps s and their losses y of slope."""
    if not pairs:
        return gradient / np.linalg.norm(gradient)
    direction, shares = gradient, []
    for s, y in reversed(pairs):
        shares.append(s @ direction / (s @ y))
        direction = direction - shares[-1] * y
    s, y = pairs[-1]
    direction = direction * (s @ y / (y @ y))
    for s, y in pairs:
        direction = direction + (shares.pop() - y @ direction / (s @ y)) * s
    return direction


def _step(function: Function, start: Place, direction: FloatArray) -> Place | None:
    """A place that is higher, and if possible flatter: Wolfe's conditions."""
    first, length, found = float(start.gradient @ direction), 1.0, None
    for _ in range(MAX_TRIALS if first > 0 else 0):
        x = start.x + length * direction
        there = Place(x, *function(x))
        mean, last = (there.value - start.value) / length, float(there.gradient @ direction)
        if mean >= 1e-3 * first:
            if last <= 0.9 * first:
                return there
            found, length = there, 5 * length
        elif found:
            break
        else:  # back to the peak of the cubic through both ends, or halfway to the parabola's
            bend = float(first + last - 3 * mean)
            cubic = first / (first + bend + np.sqrt(max(bend**2 - first * last, 0)))
            length *= min(cubic, (cubic + first / (first - mean) / 2) / 2)
    return found


def ascent(function: Function, x: FloatArray, gain: float) -> Iterator[Place]:
    """The start, and each step's end; until a step gains less than `gain`, relative."""
    here = Place(x, *function(x))
    pairs: list[tuple[FloatArray, FloatArray]] = []
    yield here
    for _ in range(MAX_STEPS):
        if np.abs(here.gradient).max() <= 1e-11:
            return
        there = _step(function, here, _direction(here.gradient, pairs))
        if there is None and pairs:
            pairs = []
            continue
        if there is None:
            return
        yield there
        if there.value - here.value <= gain * max(abs(there.value), 1):
            return
        s, y, here = there.x - here.x, here.gradient - there.gradient, there
        if s @ y > 0:
            pairs = [*pairs, (s, y)][-MEMORY:]
