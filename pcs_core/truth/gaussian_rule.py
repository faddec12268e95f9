"""The trapezoid rule for AWGN with its matched demapper.

Lengths are in units of the noise's standard deviation, and u = y - x_m is the noise. With q_C the
mixture of a class C of points, the score of a sent symbol m is

    BMI:  g = sum_C ln(q_C / q), over its K bit classes
    MI:   g = -|u|^2 / 2 - ln q, less its ln p_m.

The true posterior maximises the mean score, so a change of the demapper does not move that. Only
the density of y counts, and its derivatives in x_m and in ln sigma give

    G_m = p_m E[g u | m],    stretch = -E[g (|u|^2 - D)].
"""

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, blocks, log, log_sum_exp
from pcs_core.link import Link
from pcs_core.truth.bells import Bells, Grid, trapezoid_grids
from pcs_core.truth.integrals import Integrals

REACH = 24.0  # a density counts as 0 beyond this distance, where it is below 1e-125 ...
TRUSTED = 1e-105  # ... so a mixture below this is summed again, in the log domain
RARE = 1e-70  # any other sender keeps its own mixtures above TRUSTED


class _Patch:
    """The output grid around one group of points, and the work done on it."""

    def __init__(self, grid: Grid, p: FloatArray) -> None:
        self.grid, self.p, self.bells = grid, p, Bells(grid.axes, grid.x, REACH)
        self.work = self.bells.work

    def log_mixture(self, inside: BoolArray, senders: IntArray) -> FloatArray:
        """ln q of the points `inside` a class; right wherever the `senders` can be received."""
        p, near = self.p, np.flatnonzero(inside & self.bells.near)
        q, rare = self.bells.superpose(p[near], near), senders[p[senders] < RARE]
        faint = q < TRUSTED
        q[faint] = 1.0
        log_q = np.log(q, out=q)
        if len(rare) and faint.any():
            i, j = np.nonzero(faint & (self.bells.superpose(np.ones(len(rare)), rare) > 1e-20))
            log_q[i, j] = self._summed_in_logs(inside, i, j)
        return log_q

    def _summed_in_logs(self, inside: BoolArray, i: IntArray, j: IntArray) -> FloatArray:
        """ln q at the nodes (i, j): first over the points that share an I, then over those."""
        (x0, x1), (y0, y1) = self.grid.x[:, inside], self.grid.axes
        levels, level = np.unique(x0, return_inverse=True)
        columns, column = np.unique(j, return_inverse=True)
        by_level, log_q = np.full((len(columns), len(levels)), -np.inf), np.empty(len(i))
        terms = log(self.p[inside]) - (y1[columns, None] - x1) ** 2 / 2
        np.logaddexp.at(by_level.T, level, terms.T)
        for part in blocks(len(i), len(levels)):
            u = y0[i[part], None] - levels
            log_q[part] = log_sum_exp(by_level[column[part]] - u**2 / 2)
        self.work += len(i) * len(x0)  # by points, so that refinement stops as it does off a grid
        return log_q


def gaussian_integrals(
    link: Link, p: FloatArray, scale: float, step: float, *, sigma: float, points_gradient: bool
) -> Integrals:
    size, dimensions = link.points.shape
    result = Integrals.zeros(size, dimensions)
    classes = np.ones((1, size), dtype=bool) if link.bits is None else link.classes > 0
    for grid in trapezoid_grids(step, link.points, scale / sigma):
        patch = _Patch(grid, p)
        whole = patch.log_mixture(np.ones(size, dtype=bool), grid.senders)
        for inside in classes:
            senders = grid.senders[inside[grid.senders]]
            if not len(senders):
                continue
            if link.bits is None or not p[inside].any():  # each sender is alone in its class
                g = -whole
                result.mean_score[senders] -= dimensions / 2
                own = dimensions  # what -|u|^2 / 2 adds to the stretch
            else:
                g, own = patch.log_mixture(inside, senders) - whole, 0
            mean, *bends = grid.volume * patch.bells.moments(g, senders, order=2)
            result.mean_score[senders] += mean
            if np.count_nonzero(patch.bells.near) == 1:
                continue  # a lone point feels nothing, and rounding over sigma would not say so
            result.d_log_scale += float(p[senders] @ (own - sum(bends[:dimensions])))
            if points_gradient:
                force = grid.volume * patch.bells.moments(g, senders)[1:]
                result.d_points[senders] += (p[senders] * force[:dimensions]).T / sigma
        result.work += patch.work
    return result
