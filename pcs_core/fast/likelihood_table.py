"""Piecewise polynomials of the IM/DD log-likelihood, for the kernels."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pcs_core.arrays import EPS, FloatArray

DEGREE = 9
TOLERANCE = 2e-13  # relative to max(1, |l|)
MAX_ENTRIES = 2**22


class LikelihoodTable(NamedTuple):
    """The polynomials have shape (cells, DEGREE + 1, M), highest power first, each on [-1, 1]."""

    sigma1: float
    sigma2: float
    edges: FloatArray
    polynomials: FloatArray


@lru_cache(maxsize=4)
def tabulate(channel: Any, points: tuple[float, ...]) -> LikelihoodTable | None:
    """Over the output window, or None if the table would grow too large.

    Each cell interpolates l at Chebyshev nodes. Its error is measured where such an error peaks,
    between the nodes and at both ends, and the cell is halved until that is within TOLERANCE
    plus the change in l that the rounding of y causes.
    """
    x = np.array(points)[:, None]
    low, high, _ = channel.output_window(x)
    angles = np.linspace(0, np.pi, 2 * DEGREE + 3)
    powers = np.vander(np.cos(angles), DEGREE + 1)
    pending = np.array([[low.min(), high.max()]])
    starts, polynomials = [], []
    room = MAX_ENTRIES // (len(angles) * len(x))
    while len(pending):
        room -= len(pending)
        if room < 0:
            return None
        middle, half = pending.mean(axis=1), np.diff(pending) / 2
        y = middle[:, None] + half * np.cos(angles)
        l = channel.log_likelihood(y.reshape(-1, 1), x).reshape(*y.shape, len(x))
        fit = np.linalg.solve(powers[1::2], l[:, 1::2])
        error = np.abs(powers[::2] @ fit - l[:, ::2]).max(axis=1)
        rounding = 4 * EPS * np.abs(y).max(axis=1, keepdims=True) * np.ptp(l, axis=1) / half
        good = (error <= TOLERANCE * np.maximum(np.abs(l).min(axis=1), 1) + rounding).all(axis=1)
        starts.append(pending[good, 0])
        polynomials.append(fit[good])
        pending = np.column_stack([pending[:, 0], middle, middle, pending[:, 1]])[~good]
        pending = pending.reshape(-1, 2)
    edges = np.concatenate(starts)
    order = np.argsort(edges)
    return LikelihoodTable(
        sigma1=channel.sigma1,
        sigma2=channel.sigma2,
        edges=np.append(edges[order], high.max()),
        polynomials=np.concatenate(polynomials)[order],
    )
