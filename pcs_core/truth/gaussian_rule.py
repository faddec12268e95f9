"""The trapezoid rule for AWGN with its matched demapper.

On an output grid, exp(-|y - x_m|^2 / 2) is a product of one factor for each axis, wherever x_m
lies. So a mixture on the grid, and an expectation over it, are matrix products. Lengths are in
units of the noise's standard deviation, from a point of the group, so no digits are lost at any
SNR. With q_C the mixture of a class C of points and mean_C(y) its posterior mean,

    g = sum_C ln(q_C / q),    G_m = p_m E[ sum_C (mean_C - mean) | m ],
    stretch = E[ sum_C |mean_C - mean|^2 ],

summed over the classes of the sent symbol m: its K bit classes for BMI, and {m} for MI.
"""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, blocks, log, log_sum_exp
from pcs_core.link import Link
from pcs_core.truth.integrals import Integrals, axis, groups

WINDOW = 8.5  # an expectation covers this distance around its point, and misses 2e-17
EXTENT = 72.0
REACH = 24.0  # a density counts as 0 beyond this distance, where it is below 1e-125 ...
TRUSTED = 1e-105  # ... so a mixture below this is summed again, in the log domain


class _Mixture(NamedTuple):
    """ln q on the grid, and the posterior mean of each coordinate."""

    log: FloatArray
    mean: FloatArray


class _Patch:
    """The output grid around one group of points. A real grid has a second axis of one node."""

    def __init__(self, points: FloatArray, gain: float, step: float, members: IntArray) -> None:
        size, dimensions = points.shape
        self.x = np.zeros((2, size))
        self.x[:dimensions] = (points - points[members[0]]).T * gain
        low, high = self.x[:, members].min(axis=1), self.x[:, members].max(axis=1)
        self.axes = [
            axis(low[d] - WINDOW, high[d] + WINDOW, step) if d < dimensions else np.zeros(1)
            for d in range(2)
        ]
        margin = WINDOW + REACH + step
        inside = (self.x > low[:, None] - margin) & (self.x < high[:, None] + margin)
        self.near = np.flatnonzero(inside.all(axis=0))

        # A factor has one row for each near point; on a lattice, one for each level instead.
        levels, self.cells = zip(
            *(np.unique(x, return_inverse=True) for x in self.x[:, self.near]), strict=True
        )
        self.lattice = dimensions == 2 and len(levels[0]) * len(levels[1]) <= 2 * len(self.near)
        if not self.lattice:
            levels, self.cells = tuple(self.x[:, self.near]), (np.arange(len(self.near)),) * 2
        offsets = [self.axes[d] - levels[d][:, None] for d in range(2)]
        self.factors = [np.exp(-np.where(np.abs(u) < REACH, u**2 / 2, np.inf)) for u in offsets]
        self.own = [cell[np.searchsorted(self.near, members)] for cell in self.cells]
        self.work = len(self.axes[0]) * len(self.axes[1]) + offsets[0].size + offsets[1].size
        self.volume = (step / np.sqrt(2 * np.pi)) ** dimensions

    def _superpose(self, amounts: FloatArray, rows: BoolArray) -> FloatArray:
        """Sums of amounts[k, m] exp(-|y - x_m|^2 / 2) over some near points; (k, n0, n1)."""
        left, right = self.factors
        if not self.lattice:
            return left[rows].T @ (amounts[:, :, None] * right[rows])
        cell = (self.cells[0] * len(right) + self.cells[1])[rows]
        table = np.array([np.bincount(cell, part, len(left) * len(right)) for part in amounts])
        return left.T @ (table.reshape(-1, len(left), len(right)) @ right)

    def mixture(self, p: FloatArray, inside: BoolArray, senders: IntArray) -> _Mixture:
        """Of the points `inside` a class; right wherever the group's `senders` can be received."""
        rows = inside[self.near]
        near = self.near[rows]
        sums = self._superpose(np.vstack([p[near], p[near] * self.x[:, near]]), rows)
        q, mean = sums[0], sums[1:]
        faint = q < TRUSTED
        q[faint] = 1.0
        mean /= q
        log_q = np.log(q)
        if len(senders) and faint.any():  # it matters only to senders of next to no probability
            reached = [self.factors[d][self.own[d][senders]] > 1e-17 for d in range(2)]
            i, j = np.nonzero(faint & (reached[0].T @ reached[1].astype(float) > 0))
            x, log_p = self.x[:, inside], log(p[inside])
            for part in blocks(len(i), len(log_p)):
                u, v = self.axes[0][i[part], None] - x[0], self.axes[1][j[part], None] - x[1]
                log_q[i[part], j[part]] = log_sum_exp(log_p - (u**2 + v**2) / 2)
            self.work += len(i) * len(log_p)
        return _Mixture(log_q, mean)

    def expect(self, values: FloatArray, senders: IntArray | slice = slice(None)) -> FloatArray:
        """E[values | m] for the group's senders, on the last axis; values are (..., n0, n1)."""
        (left, right), (a, b) = self.factors, (own[senders] for own in self.own)
        if self.lattice:
            return self.volume * (left @ values @ right.T)[..., a, b]
        return self.volume * np.einsum("...mj,mj->...m", left[a] @ values, right[b])


def gaussian_integrals(
    link: Link, p: FloatArray, scale: float, step: float, *, sigma: float, pull: bool
) -> Integrals:
    size, dimensions = link.points.shape
    result = Integrals.zeros(size, dimensions)
    own_score = -dimensions / 2  # E[-|y - x_m|^2 / 2 | m]
    rare = p < 1e-70  # any other sender keeps its own mixtures above TRUSTED
    for members in groups(link.points, EXTENT * sigma / scale):
        patch = _Patch(link.points, scale / sigma, step, members)
        whole = patch.mixture(p, np.ones(size, dtype=bool), np.flatnonzero(rare[members]))
        force = np.zeros((2, len(members)))
        if link.bits is None:
            result.score[members] = own_score - patch.expect(whole.log)
            x, mean = patch.x[:, members], patch.expect(whole.mean)
            square = patch.expect((whole.mean**2).sum(axis=0))
            result.stretch += p[members] @ ((x * (x - 2 * mean)).sum(axis=0) + square)
            force = x - mean
        else:
            for inside in link.classes > 0:
                senders = np.flatnonzero(inside[members])
                chosen = members[senders]
                if not len(chosen):
                    continue
                if not p[inside].any():
                    result.score[chosen] += own_score - patch.expect(whole.log, senders)
                    continue
                part = patch.mixture(p, inside, senders[rare[chosen]])
                shift = np.subtract(part.mean, whole.mean, out=part.mean)
                result.score[chosen] += patch.expect(part.log - whole.log, senders)
                square = patch.expect(np.einsum("dij,dij->ij", shift, shift), senders)
                result.stretch += float(p[chosen] @ square)
                if pull:
                    force[:, senders] += patch.expect(shift, senders)
        result.pull[members] = (p[members] * force[:dimensions]).T / sigma
        result.work += patch.work
    return result
