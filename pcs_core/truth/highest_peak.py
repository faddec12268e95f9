"""Maximise a function of one variable that may have several peaks."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy


def highest_peak(
    function: Callable[[float], float],
    grid: Sequence[float],
    values: Sequence[float],
    noise: float = 0.0,
) -> float:
    """Where the function is highest: refine each local maximum of a scan that could be it.

    A peak is narrowed down no further than the `noise` of the function lets it be.
    """
    best = max(values)
    found = [(best, grid[int(np.argmax(values))])]
    for k in np.argsort(values)[::-1]:
        left, right = max(k - 1, 0), min(k + 1, len(grid) - 1)
        around = values[left : right + 1]
        drop = values[k] - min(around)  # a smooth peak rises far less than this between samples
        if values[k] == max(around) and drop > 1e-13 and values[k] + drop > best + 1e-13:
            width = grid[right] - grid[left]
            result = scipy.optimize.minimize_scalar(
                lambda t, origin=grid[k]: -function(origin + t),
                bounds=(grid[left] - grid[k], grid[right] - grid[k]),
                method="bounded",
                options={"xatol": max(1e-6, (noise / drop) ** 0.5) * width},
            )
            found.append((-result.fun, grid[k] + result.x))
            best = max(best, -result.fun)
    return float(max(found)[1])
