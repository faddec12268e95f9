"""The general rule's sums as matrix products, where channel and demapper are both Gaussian.

Lengths are in units of the channel's sigma, in which the demapper's bells V_m have some width. For
a class C of points, let q_C be the sum of p_m V_m, and t_C that of p_m times m's weight on a node.
The sum of the scores, and its derivative F_C in q_C, are at each node

    MI:     -t ln q, plus each sender's own ln V    F = -t / q
    a bit:  sum_b t_b ln(q_b / (q_0 + q_1))         F_0 = (t_0 / q_0 - t_1 / q_1) q_1 / (q_0 + q_1)

The prior term of m is the sum of F_C V_m over the nodes and its classes. Under max-log, only the
largest p_m V_m of a class counts.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, blocks, log
from pcs_core.link import Link
from pcs_core.noise_models import Gaussian
from pcs_core.truth.bells import Bells, Grid
from pcs_core.truth.integrals import Integrals

REACH = 37.2  # a bell counts as 0 beyond so many widths, where it is below 1e-300 ...
TRUSTED = 1e-280  # ... so a q below this is unknown
NEGLIGIBLE = 1e-20


class _Mixture:
    """The demapper's q for the near points of a class."""

    def __init__(self, bells: Bells, p: FloatArray, points: IntArray, *, max_log: bool) -> None:
        self.bells, self.points, self.leader = bells, points, None
        if not max_log or not len(points):
            self.q = bells.superpose(p[points], points)
            return
        left, right = (bells.exponents[d][bells.cells[d, points]].T.copy() for d in range(2))
        weighted = right + log(p[points])
        parts = blocks(len(left), right.size)
        self.leader = np.vstack([(left[it, None] + weighted).argmax(axis=2) for it in parts])
        i, j = np.arange(len(left))[:, None], np.arange(len(right))
        self.lead = np.exp(left[i, self.leader] + right[j, self.leader])
        self.q = p[points][self.leader] * self.lead

    def moments(self, values: FloatArray) -> FloatArray:
        """As `Bells.moments`, with dq/dp_m for the bell."""
        if self.leader is None:
            return self.bells.moments(values, self.points)
        (a, b), (u, v) = self.bells.cells[:, self.points[self.leader]], self.bells.offsets
        factors = 1.0, u[a, np.arange(len(a))[:, None]], v[b, np.arange(b.shape[1])]
        parts = ((values * self.lead * it).ravel() for it in factors)
        return np.array([np.bincount(self.leader.ravel(), it, len(self.points)) for it in parts])


class _Sums:
    """The sums on one grid, each with its two `Bells.moments`; (3, M)."""

    def __init__(self, grid: Grid, p: FloatArray, width: float) -> None:
        self.grid, self.p = grid, p
        self.true, self.assumed = (Bells(grid.axes, grid.x, REACH, it) for it in (1.0, width))
        self.scores, self.slopes = np.zeros((2, 3, len(p)))
        # t V_m / q is at most V_m if the demapper's bells are the wider ones, and else t / p_m.
        self.least = NEGLIGIBLE * (1.0 if width >= 1 else p.min())

    def add(self, classes: BoolArray, *, max_log: bool) -> bool:
        """One bit's two classes, or MI's one. False if a q is unknown where it matters."""
        grid, p = self.grid, self.p
        senders = [grid.senders[it[grid.senders]] for it in classes]
        near = [np.flatnonzero(it & self.assumed.near) for it in classes]
        mixtures = [_Mixture(self.assumed, p, it, max_log=max_log) for it in near]
        q, ratios = [it.q for it in mixtures], []
        for own, sent in zip(q, senders, strict=True):
            t = self.true.superpose(p[sent], sent)
            if (unknown := own < TRUSTED).any():
                bells = self.true.superpose(np.ones(len(sent)), sent)
                if len(sent) and bells[unknown].max() + TRUSTED > self.least:
                    return False
                t[unknown], own[unknown] = 0.0, TRUSTED * NEGLIGIBLE  # nothing is sent there
            ratios.append(grid.volume * t / own)
        if len(classes) == 1:
            g, f = [-np.log(q[0])], [-ratios[0]]
        else:
            total, excess = q[0] + q[1], ratios[0] - ratios[1]
            zero, one = (np.divide(it, total, out=it) for it in q)
            f = [excess * one, -excess * zero]
            g = [np.log(it, out=it) for it in (zero, one)]
        for b, mixture in enumerate(mixtures):
            g[b] *= grid.volume
            self.scores[:, senders[b]] += self.true.moments(g[b], senders[b])
            self.slopes[:, near[b]] += mixture.moments(f[b])
        return True


def product_integrals(
    link: Link, p: FloatArray, scale: float, grids: Callable[[FloatArray, float], Iterator[Grid]]
) -> Integrals | None:
    """None where it takes the general rule, as where repeated points would share max-log's lead."""
    noises: Any = link.true_noise, link.assumed_noise
    if not all(isinstance(it, Gaussian) for it in noises) or (
        link.max_log and len(np.unique(link.points, axis=0)) < link.size
    ):
        return None
    (size, dimensions), (sigma, assumed) = link.points.shape, (it.sigma for it in noises)
    result, width = Integrals.zeros(size, dimensions), assumed / sigma
    decisions = np.ones((1, 1, size)) if link.bits is None else link.classes.reshape(-1, 2, size)
    for grid in grids(link.points, scale / sigma):
        sums, x, senders = _Sums(grid, p, width), grid.x, grid.senders
        if not all(sums.add(classes, max_log=link.max_log) for classes in decisions > 0):
            return None
        result.mean_score += sums.scores[0]
        result.d_prior += sums.slopes[0]
        if link.bits is None:
            result.mean_score[senders] -= dimensions * grid.variance / (2 * width**2)
            result.d_prior[senders] += 1

        pull = p * sums.slopes[1:] / width  # a point moves its V
        if len(senders) > 1:  # and its weights
            pull += p * sums.scores[1:]
        else:  # or else the whole grid, and nothing changes if all points move with that
            pull[:, senders] -= pull.sum(axis=1, keepdims=True)
        result.d_points += pull[:dimensions].T / sigma
        result.d_log_scale += float((pull * (x - x[:, senders].mean(axis=1, keepdims=True))).sum())
        result.work += (
            len(grid.axes[0]) * len(grid.axes[1]) * size if link.max_log else sums.true.work
        )
    return result
