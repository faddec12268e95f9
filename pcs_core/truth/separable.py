"""Gaussians on a product grid, where their sums are matrix products.

Lengths are in units of the channel's sigma. Split the coordinates into two halves, y = (y', y'').
Then exp(-|y - x_m|^2 / 2) = L_m(y') R_m(y''), wherever x_m lies. So a mixture on the grid is
L^T diag(p) R, and a sum over the grid with a Gaussian as its weight is L values R^T.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, blocks, log
from pcs_core.noise_models import WINDOW
from pcs_core.truth.grids import (
    Lattice,
    clusters,
    hermite_rule,
    mesh,
    squared_distances,
)

# A factor below exp(least) counts as 0. Subnormal products are slow, so it is usually the first.
USUAL_LEAST, LOWEST_LEAST = -345.0, -690.0
NODES = 2**16  # in a block
LONGEST = 128.0  # side of a block; its moments are taken about its centre


class Grid(NamedTuple):
    """Nodes for each half of the coordinates, (n, d), and the logarithms of their volumes, (n,).

    A point's weight on a node is exp(-|y - x_m|^2 / 2) times the two volumes.
    """

    nodes: tuple[FloatArray, FloatArray]
    log_volumes: tuple[FloatArray, FloatArray]

    def halves(self, x: FloatArray) -> list[FloatArray]:
        split = self.nodes[0].shape[1]
        return [x[:, :split], x[:, split:]]

    def distances(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Bounds on the squared distance from each point to any node: the least, the greatest."""
        low = np.concatenate([it.min(axis=0) for it in self.nodes]) - x
        high = x - np.concatenate([it.max(axis=0) for it in self.nodes])
        inside, across = np.maximum(np.maximum(low, high), 0), np.minimum(low, high)
        return np.vecdot(inside, inside), np.vecdot(across, across)

    def within(self, x: FloatArray, window: float) -> BoolArray:
        """The nodes, (n', n''), that lie within the window of one of the points, and a few more."""
        gaussians = SeparableGaussians(self, x, window / WINDOW)
        return gaussians.mixture(np.ones(len(x)), np.arange(len(x))) >= np.exp(-(WINDOW**2) / 2)


@dataclass(frozen=True)
class Patch:
    """Grids that hold the expectations of some points, its `members`.

    x has all points, counted from a member, so that no digits are lost at any SNR. t, the density
    of the outputs, is that of the `senders`. A member's weight ends at `window` from it, and has
    the given variance in each coordinate.
    """

    x: FloatArray
    members: IntArray
    senders: BoolArray
    grids: Iterator[Grid]
    window: float
    variance: float = 1.0


def turned(x: FloatArray, angle: float) -> FloatArray:
    """Only points in a plane can be turned by an angle other than 0."""
    cos, sin = np.cos(angle), np.sin(angle)
    return x @ np.array([[cos, sin], [-sin, cos]]) if angle else x


def trapezoid_patches(
    points: FloatArray,
    members: IntArray,
    gain: float,
    step: float,
    window: float = WINDOW,
    *,
    nodes: int = NODES,
    angle: float = 0.0,
) -> Iterator[Patch]:
    """One for each cluster of the members. gain takes the points to units of sigma."""
    everyone, lattice = np.ones(len(points), dtype=bool), Lattice(step, points.shape[1])
    for cluster in clusters(points, members, 2 * (window + lattice.spacing) / gain):
        x = turned((points - points[cluster[0]]) * gain, angle)
        yield Patch(
            x, cluster, everyone, _trapezoid_grids(x[cluster], lattice, window, nodes), window
        )


def _trapezoid_grids(x: FloatArray, lattice: Lattice, window: float, nodes: int) -> Iterator[Grid]:
    split = (x.shape[1] + 1) // 2
    log_side = np.log(lattice.volume ** (1 / x.shape[1]) / np.sqrt(2 * np.pi))
    for axes, near in lattice.blocks(x - window, x + window, most=nodes, longest=LONGEST):
        halves = []
        for part in (slice(None, split), slice(split, None)):
            half = mesh(axes[part])
            if half.shape[1] > 1:  # drop the corners, which no point reaches
                half = half[(squared_distances(x[near, part], half) <= window**2).any(axis=0)]
            halves.append(half)
        left, right = halves
        if len(left) and len(right):
            volumes = [np.full(len(it), it.shape[1] * log_side) for it in halves]
            yield Grid((left, right), (volumes[0], volumes[1]))


def hermite_patches(
    points: FloatArray, members: IntArray, gain: float, count: int
) -> Iterator[Patch]:
    """One for each member, with `count` nodes in each coordinate of its noise."""
    (z, weights), dimensions = hermite_rule(count), points.shape[1]
    sizes = (dimensions + 1) // 2, dimensions // 2
    left, right = (mesh([z] * size) for size in sizes)
    first, second = (mesh([np.log(weights) + z**2 / 2] * size).sum(axis=1) for size in sizes)
    strips = blocks(len(left), len(right), NODES)
    grids = [Grid((left[rows], right), (first[rows], second)) for rows in strips]
    for m in members:
        yield Patch(
            x=(points - points[m]) * gain,
            members=np.array([m]),
            senders=np.arange(len(points)) == m,
            grids=iter(grids),
            window=np.sqrt(dimensions * z.max() ** 2 + WINDOW**2),
            variance=float(weights @ z**2),
        )


def powers(y: FloatArray) -> FloatArray:
    """The columns 1, y and |y|^2."""
    return np.column_stack([np.ones(len(y)), y, np.vecdot(y, y)])


def about(x: FloatArray, moments: FloatArray) -> FloatArray:
    """From each point's sums of the `powers` of y, those of u = y - x_m."""
    mass, first, second = moments[:, :1], moments[:, 1:-1], moments[:, -1]
    shifted = first - mass * x
    return np.column_stack([mass, shifted, second - np.vecdot(x, first + shifted)])


class SeparableGaussians:
    """exp(-|y - x_m|^2 / (2 width^2)) of some points on a grid.

    A factor has one row for each level of its half of the coordinates. On a lattice, many points
    share a level.
    """

    def __init__(self, grid: Grid, x: FloatArray, width: float, least: float = USUAL_LEAST) -> None:
        centres = [(it.min(axis=0) + it.max(axis=0)) / 2 for it in grid.nodes]
        self.x = x - np.concatenate(centres)
        self.powers = [powers(it - centre) for it, centre in zip(grid.nodes, centres, strict=True)]
        self.levels, self.exponents = [], []
        for half, nodes in zip(grid.halves(x), grid.nodes, strict=True):
            keys = half @ np.array([1, 1j])[: half.shape[1]]
            _, first, level = np.unique(keys, return_index=True, return_inverse=True)
            self.levels.append(level)
            self.exponents.append(squared_distances(half[first], nodes) / (-2 * width**2))
        self.least = least
        self.factors = [self.exp(it) for it in self.exponents]

    def exp(self, exponents: FloatArray) -> FloatArray:
        return np.exp(np.maximum(exponents, self.least)) * (exponents > self.least)

    def weighted(self, grid: Grid) -> "SeparableGaussians":
        """Times the grid's volumes."""
        result, pairs = copy(self), zip(self.factors, grid.log_volumes, strict=True)
        result.factors = [factor * np.exp(log_volume) for factor, log_volume in pairs]
        return result

    def by_levels(self, count: int) -> bool:
        """Whether sums for so many points cost less through a table of all pairs of levels.

        The costs are the multiplications of `moments`. A table that wins is also no larger than
        the points' own factors would be.
        """
        (rows, first), (columns, second) = (it.shape for it in self.factors)
        table = rows * columns * self.powers[0].shape[1]
        with_table = (rows + columns) * first * second + table * (first + second)
        return with_table < 2 * count * first * second

    def mixture(self, amounts: FloatArray, members: IntArray) -> FloatArray:
        """The sum of some of the Gaussians, each times its amount; (n', n'')."""
        (left, right), (a, b) = self.factors, (it[members] for it in self.levels)
        if not self.by_levels(len(members)):
            return left[a].T @ (amounts[:, None] * right[b])
        table = np.bincount(a * len(right) + b, amounts, len(left) * len(right))
        return left.T @ (table.reshape(len(left), len(right)) @ right)

    def moments(self, values: FloatArray, members: IntArray) -> FloatArray:
        """For some points, the sums of values times their Gaussians times 1, u and |u|^2."""
        (left, right), (a, b) = self.factors, (it[members] for it in self.levels)
        if self.by_levels(len(members)):  # sum each pair of levels once
            first = _pair_sums(left, self.powers[0], values @ right.T)[a, :, b]
            second = _pair_sums(right, self.powers[1], values.T @ left.T)[b, :, a]
        else:
            first = ((right[b] @ values.T) * left[a]) @ self.powers[0]
            second = ((left[a] @ values) * right[b]) @ self.powers[1]
        joined = np.column_stack([first[:, :-1], second[:, 1:-1], first[:, -1] + second[:, -1]])
        return about(self.x[members], joined)


def _pair_sums(factor: FloatArray, powers: FloatArray, across: FloatArray) -> FloatArray:
    """(levels, powers, other levels): the sums over one half of the coordinates, in one product."""
    rows = (factor[:, None] * powers.T).reshape(-1, len(powers))
    return (rows @ across).reshape(len(factor), powers.shape[1], across.shape[1])


class Mixture:
    """q, the sum of p_m V_m over one class of points, on a grid."""

    def __init__(self, gaussians: SeparableGaussians, p: FloatArray, members: IntArray) -> None:
        self.gaussians, self.members = gaussians, members
        self.q = gaussians.mixture(p[members], members)

    def moments(self, values: FloatArray) -> FloatArray:
        """As `SeparableGaussians.moments`, with dq/dp_m in place of the Gaussian."""
        return self.gaussians.moments(values, self.members)


class MaxLogMixture(Mixture):
    """Only the largest term counts, that of the leader. Repeated points of equal p share it."""

    def __init__(self, gaussians: SeparableGaussians, p: FloatArray, members: IntArray) -> None:
        self.gaussians, self.members, self.p = gaussians, members, p[members]
        pairs = zip(gaussians.exponents, gaussians.levels, strict=True)
        left, right = (exponents[level[members]].T.copy() for exponents, level in pairs)
        if not len(members):
            self.q = np.zeros((len(left), len(right)))
            return
        weighted, strips = right + log(self.p), blocks(len(left), right.size)
        self.leader = np.vstack([(left[it, None] + weighted).argmax(axis=2) for it in strips])
        i, j = np.arange(len(left))[:, None], np.arange(len(right))
        self.lead = gaussians.exp(left[i, self.leader] + right[j, self.leader])
        self.lead *= self.p[self.leader] > 0  # an unused point cannot lead
        self.q = self.p[self.leader] * self.lead

    def moments(self, values: FloatArray) -> FloatArray:
        x, (first, second) = self.gaussians.x[self.members], self.gaussians.powers
        if not len(x):
            return np.zeros((0, x.shape[1] + 2))
        columns = [*first.T[:-1, :, None], *second.T[1:-1], first[:, -1:] + second[:, -1]]
        repeats = np.unique(np.column_stack([x, self.p]), axis=0, return_inverse=True)[1].ravel()
        leader, weighted = repeats[self.leader].ravel(), values * self.lead
        sums = [np.bincount(leader, (weighted * it).ravel(), len(x)) for it in columns]
        return about(x, np.transpose(sums)[repeats] / np.bincount(repeats)[repeats, None])
