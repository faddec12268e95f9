"""Product grids, and Gaussian bells on them.

There, exp(-|y - x_m|^2 / 2) is a product of one factor for each axis, wherever x_m lies. So a sum
of bells, and a sum over the grid with a bell as its weight, are matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.truth.integrals import axis, groups
from pcs_core.truth.nodes import LEAST_WEIGHT, hermite_rule

WINDOW = 8.5  # an expectation covers this distance around its point, and misses 2e-17
EXTENT = 72.0  # of the points that share a grid


def _centred(points: FloatArray, gain: float, origin: int) -> FloatArray:
    """(2, M), from one of the points, so that no digits are lost at any SNR."""
    x = np.zeros((2, len(points)))
    x[: points.shape[1]] = (points - points[origin]).T * gain
    return x


@dataclass(frozen=True)
class Grid:
    """A sender's weight on a node is its bell times the volume. x is (2, M), all the points.

    Real points have a second axis of one node.
    """

    x: FloatArray
    senders: IntArray
    axes: list[FloatArray]
    volume: FloatArray | float
    variance: float = 1.0  # of each coordinate of the noise, by these weights


def trapezoid_grids(step: float, points: FloatArray, gain: float) -> Iterator[Grid]:
    """gain takes the points to units of sigma."""
    dimensions = points.shape[1]
    for members in groups(points, EXTENT / gain):
        x, axes = _centred(points, gain, members[0]), [np.zeros(1)] * 2
        for d in range(dimensions):
            axes[d] = axis(x[d, members].min() - WINDOW, x[d, members].max() + WINDOW, step)
        yield Grid(x, members, axes, (step / np.sqrt(2 * np.pi)) ** dimensions)


def hermite_grids(count: int, points: FloatArray, gain: float) -> Iterator[Grid]:
    z, weights = hermite_rule(count)
    other, its_weights = (z, weights) if points.shape[1] == 2 else (np.zeros(1), np.ones(1))
    volume = np.outer(weights, its_weights)
    volume *= (volume > LEAST_WEIGHT) * np.exp((z[:, None] ** 2 + other**2) / 2)
    variance = float(weights @ z**2)
    for m in range(len(points)):
        yield Grid(_centred(points, gain, m), np.array([m]), [z, other], volume, variance)


class Bells:
    """exp(-|y - x_m|^2 / (2 width^2)); 0 where a coordinate is more than `reach` widths away."""

    def __init__(
        self, axes: list[FloatArray], x: FloatArray, reach: float, width: float = 1
    ) -> None:
        low, high = (np.array([[it[end]] for it in axes]) for end in (0, -1))
        self.near = ((x > low - reach * width) & (x < high + reach * width)).all(axis=0)

        # A factor has one row for each near point; on a lattice, one for each level instead.
        x = x[:, self.near]
        levels, cells = zip(*(np.unique(it, return_inverse=True) for it in x), strict=True)
        self.lattice = len(axes[1]) > 1 and len(levels[0]) * len(levels[1]) <= 2 * x.shape[1]
        if not self.lattice:
            levels, cells = tuple(x), (np.arange(x.shape[1]),) * 2
        self.cells = np.zeros((2, len(self.near)), dtype=np.int64)
        self.cells[:, self.near] = cells
        self.offsets = offsets = [(axes[d] - levels[d][:, None]) / width for d in range(2)]
        self.exponents = [np.where(np.abs(u) < reach, -(u**2) / 2, -np.inf) for u in offsets]
        self.factors = [np.exp(it) for it in self.exponents]
        self.work = len(axes[0]) * len(axes[1]) + offsets[0].size + offsets[1].size

    @cached_property
    def _slopes(self) -> list[FloatArray]:
        return [it * u for it, u in zip(self.factors, self.offsets, strict=True)]

    @cached_property
    def _bends(self) -> list[FloatArray]:
        return [it * (u**2 - 1) for it, u in zip(self.factors, self.offsets, strict=True)]

    def superpose(self, amounts: FloatArray, points: IntArray) -> FloatArray:
        """The sum of the bells of some near points, each times its amount; (n0, n1)."""
        (left, right), (a, b) = self.factors, self.cells[:, points]
        if not self.lattice:
            return left[a].T @ (amounts[:, None] * right[b])
        table = np.bincount(a * len(right) + b, amounts, len(left) * len(right))
        return left.T @ (table.reshape(len(left), len(right)) @ right)

    def moments(self, values: FloatArray, points: IntArray, *, order: int = 1) -> FloatArray:
        """For some near points, the sums of values (n0, n1) times their bells; (3, m).

        The last two rows have one more factor, of each axis's offset u: u, or u^2 - 1 for order 2.
        """
        (left, right), (f_left, f_right) = self.factors, self._slopes if order == 1 else self._bends
        a, b = self.cells[:, points]
        rows = slice(None) if self.lattice else a
        plain, times = left[rows] @ values, f_left[rows] @ values
        pairs = (plain, right), (times, right), (plain, f_right)
        if self.lattice:
            return np.array([(first @ second.T)[a, b] for first, second in pairs])
        return np.array([np.vecdot(first, second[b]) for first, second in pairs])
