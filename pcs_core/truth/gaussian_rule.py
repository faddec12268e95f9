"""Exact expectations for a Gaussian channel with a Gaussian demapper, in up to four dimensions.

Lengths are in units of the channel's sigma. There the channel's Gaussians W_m have the width 1, and
the demapper's V_m have some `width`. For a class C of points, let q_C be the sum of p_m V_m, and
t_C that of p_m W_m. At each node, a decision gives its senders a score g, and the mean score has a
derivative F_C in q_C:

    on the symbol:  g = ln V_m - ln q,               F = -t / q
    on a bit:       g = ln(q_b / (q_0 + q_1)),       F_0 = (t_0 / q_0 - t_1 / q_1) q_1 / (q_0 + q_1)

The MI makes the first. So does the BMI for a bit class without probability, whose points are in the
limit each alone in it. All else follows from the moments of g under each W_m, and of F under each
V_m. With u = y - x_m, and the sums over the nodes,

    mean score = sum g W_m,   prior term = sum F V_m,   G_m = p_m sum (g W_m + F V_m / width^2) u.

Under max-log, only the largest term of a q_C counts. The sums are matrix products, except at nodes
where a q_C that matters underflows; there they are taken in the log domain.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pcs_core import progress
from pcs_core.arrays import BoolArray, FloatArray, IntArray, blocks, log, log_mass, log_sum_exp
from pcs_core.link import Link
from pcs_core.noise_models import WINDOW, Gaussian
from pcs_core.truth.grids import hermite_rule, nearest_distances, squared_distances
from pcs_core.truth.integrals import Integrals, checked_exp
from pcs_core.truth.separable import (
    LOWEST_LEAST,
    USUAL_LEAST,
    Grid,
    MaxLogMixture,
    Mixture,
    Patch,
    SeparableGaussians,
    about,
    hermite_patches,
    powers,
    trapezoid_patches,
    turned,
)

FAR_BELOW = 46.0  # nats; a term that far below another is 1e-20 of it
NARROW = 0.6  # the width below which mixtures need the whole range of a float
TURN = 0.5  # rad; far from the axes and the diagonals
VERY_RARE = 1e-12
SHARING = {"mi": 4, "bmi": 12}  # points on a level, from which the shared sums were measured to win
LONG = 2**21  # work from which progress is reported


def sigmas(link: Link) -> tuple[float, float] | None:
    """The channel's and the demapper's, if this rule applies."""
    true, assumed = link.true_noise, link.assumed_noise
    if isinstance(true, Gaussian) and isinstance(assumed, Gaussian):
        return true.sigma, assumed.sigma
    return None


class _Decision(NamedTuple):
    """classes: (2, M) for a bit; (1, M), all points, for the symbol. scored: whose score it is."""

    classes: BoolArray
    scored: BoolArray


def _decisions(link: Link, p: FloatArray) -> list[_Decision]:
    everyone = np.ones(link.size, dtype=bool)
    if link.bits is None:
        return [_Decision(everyone[None], everyone)]
    decisions = []
    for classes in link.classes.reshape(-1, 2, link.size) > 0:
        unused = classes[classes @ p == 0]
        if not len(unused):
            decisions.append(_Decision(classes, everyone))
        elif unused.any():  # the other class is certain, and scores 0
            decisions.append(_Decision(everyone[None], unused[0]))
    return decisions


def cheapest_angle(link: Link, p: FloatArray) -> float:
    """By which to turn complex points against the grid, where the step is refined.

    Decision boundaries along the grid's axes take two to eight times the nodes. That is made up
    for only where many points share their levels, and so their sums. Nor does turning help a very
    rare symbol, whose gradient takes every step at any angle.
    """
    if link.dimensions != 2 or link.max_log or p.min() < VERY_RARE:
        return 0.0
    rows, columns = (len(set(axis)) for axis in link.points.T.tolist())
    return 0.0 if link.size >= SHARING[link.metric] * (rows + columns) else TURN


class GaussianRule:
    """For one link, p and scale."""

    def __init__(self, link: Link, p: FloatArray, scale: float) -> None:
        self.link, self.p = link, p
        self.sigma, assumed = sigmas(link) or (np.nan, np.nan)
        self.gain, self.width = scale / self.sigma, assumed / self.sigma
        self.decisions = _decisions(link, p)

    def trapezoid(self, step: float, window: float = WINDOW, angle: float = 0.0) -> Integrals:
        """The true posterior maximises the mean score at each node, so there F adds up to 0."""
        isolated, points = self._isolated(window), self.link.points
        members = np.flatnonzero(~isolated)
        patches = trapezoid_patches(points, members, self.gain, step, window, angle=angle)
        result = self._integrals(patches, isolated, with_f=self.width != 1 or self.link.max_log)
        result.d_points = turned(result.d_points, -angle)
        return result

    def hermite(self, count: int) -> Integrals:
        isolated = self._isolated(np.sqrt(self.link.dimensions) * hermite_rule(count)[0].max())
        patches = hermite_patches(self.link.points, np.flatnonzero(~isolated), self.gain, count)
        return self._integrals(patches, isolated, with_f=True)

    def _isolated(self, window: float) -> BoolArray:
        """The points that no other competes with in their window. Their posterior is 1."""
        clearance = np.sqrt(window**2 + 2 * self.width**2 * (FAR_BELOW - log(self.p)))
        return self.gain * nearest_distances(self.link.constellation) > window + clearance

    def _integrals(
        self, patches: Iterable[Patch], isolated: BoolArray, *, with_f: bool
    ) -> Integrals:
        link, p, width = self.link, self.p, self.width
        result, alone = Integrals.zeros(*link.points.shape), link.lone_decisions(p)
        result.mean_score[isolated] = -alone[isolated] * np.log(p[isolated])
        used = np.flatnonzero((p > 0) & ~isolated)
        for patch in patches:
            sums, members = _Moments(self, patch, with_f=with_f), patch.members
            for grid in patch.grids:
                result.work += sums.add(grid)
                if result.work > LONG:
                    progress.debug("%.1f million nodes", result.work / 1e6)

            # The mean of a sender's own ln V_m is known.
            own = alone[members] * link.dimensions * patch.variance / (2 * width**2)
            result.mean_score[members] += sums.of_g[members, 0] - own
            if with_f:
                result.d_prior += np.where(isolated, 0.0, sums.of_f[:, 0])
                result.d_prior[members] += alone[members]

            # Nothing changes if all points move together. That gives the part of a sender whose
            # nodes move with it, and otherwise removes rounding, which 1 / sigma would magnify.
            d_points = np.zeros_like(patch.x)
            d_points[used] = p[used, None] * sums.of_f[used, 1:-1] / width**2
            d_points[members] += p[members, None] * sums.of_g[members, 1:-1]
            if total := p[members].sum():
                d_points[members] -= np.outer(p[members] / total, d_points.sum(axis=0))
            result.d_points += d_points / self.sigma

            # Nor does anything change if the points, sigma and the demapper's sigma grow together.
            d_log_scale = float((d_points * patch.x).sum())
            d_log_width = p[used] @ sums.of_f[used, -1] / width**2 + 2 * p[members] @ own
            result.d_log_scale += d_log_scale
            result.d_log_sigma -= d_log_scale + (float(d_log_width) if with_f else 0.0)
        return result


Arrays = list[FloatArray]  # one for each class


def _on_the_symbol(q: Arrays, ratios: Arrays) -> tuple[Arrays, Arrays]:
    """g, less its ln V_m; and F, if the ratios t / q are given."""
    return [-np.log(q[0])], [-ratio for ratio in ratios]


def _on_a_bit(q: Arrays, ratios: Arrays) -> tuple[Arrays, Arrays]:
    """Likewise. It uses up q."""
    total = q[0] + q[1]
    zero, one = (np.divide(it, total, out=it) for it in q)  # the posteriors
    f = [(ratios[0] - ratios[1]) * one, (ratios[1] - ratios[0]) * zero] if ratios else []
    return [np.log(it, out=it) for it in (zero, one)], f


class _Moments:
    """On one patch: of g under each W_m, and of F under each V_m. Columns: 1, u and |u|^2."""

    def __init__(self, rule: GaussianRule, patch: Patch, *, with_f: bool) -> None:
        self.rule, self.patch, self.with_f = rule, patch, with_f
        self.of_g, self.of_f = np.zeros((2, len(rule.p), patch.x.shape[1] + 2))
        log_p, width = log(rule.p), rule.width
        self.least = least = USUAL_LEAST if width > NARROW else LOWEST_LEAST
        self.trusted = np.exp(least + FAR_BELOW)  # a smaller q may lack terms that matter

        # A point beyond this radius moves no score by more than the window's tail does.
        exponent = min(patch.window**2 / 2 + log_p.max() - log_p.min(), -least)
        self.radius = max(max(width, 1) * np.sqrt(2 * exponent), patch.window)

        # Any other sender keeps the q of its classes trusted throughout its window.
        self.rare = patch.senders & (log_p - (patch.window / width) ** 2 / 2 < least + FAR_BELOW)

    def add(self, grid: Grid) -> int:
        """Add the sums over a grid, and return its work."""
        rule, x = self.rule, self.patch.x
        near = np.flatnonzero(grid.distances(x)[0] <= self.radius**2)
        true = assumed = SeparableGaussians(grid, x[near], rule.width, self.least)
        if rule.width != 1:
            true = SeparableGaussians(grid, x[near], 1.0, self.least)
        true = true.weighted(grid)
        kind = MaxLogMixture if rule.link.max_log else Mixture
        faint = np.zeros((len(grid.nodes[0]), len(grid.nodes[1])), dtype=bool)
        mixtures = []
        for decision in rule.decisions:
            classes = [np.flatnonzero(it) for it in decision.classes[:, near]]
            mixtures.append([kind(assumed, rule.p[near], members) for members in classes])
            for mixture in mixtures[-1]:
                rare = near[mixture.members][self.rare[near[mixture.members]]]
                if len(rare) and mixture.q.min() < self.trusted:
                    faint |= (mixture.q < self.trusted) & grid.within(x[rare], self.patch.window)

        for decision, pair in zip(rule.decisions, mixtures, strict=True):
            self._add_products(decision, pair, true, near, faint if faint.any() else None)
        work = faint.size * (len(near) if rule.link.max_log else 1)
        return work + (self._add_logs(grid, near, *np.nonzero(faint)) if faint.any() else 0)

    def _add_products(
        self,
        decision: _Decision,
        mixtures: list[Mixture],
        true: SeparableGaussians,
        near: IntArray,
        skipped: BoolArray | None,
    ) -> None:
        """Where a q is not trusted, and yet not skipped, none of its class is sent, and t is 0."""
        sent = (self.rule.p * self.patch.senders)[near]
        q, ratios = [mixture.q for mixture in mixtures], []
        for mixture in mixtures:
            unknown = mixture.q < self.trusted
            mixture.q[unknown] += np.exp(self.least)  # so that its logarithm is finite
            if self.with_f:
                t = true.mixture(sent[mixture.members], mixture.members)
                t[unknown] = 0.0
                ratios.append(t / mixture.q)
        g, f = _on_the_symbol(q, ratios) if len(q) == 1 else _on_a_bit(q, ratios)
        for values in (*g, *f) if skipped is not None else ():
            values[skipped] = 0.0

        for b, mixture in enumerate(mixtures):
            scored = decision.scored[near[mixture.members]]
            points = near[mixture.members[scored]]
            self.of_g[points] += true.moments(g[b], mixture.members[scored])
            if self.with_f and len(mixtures) == 2:
                self.of_f[points] += mixture.moments(f[b])
            elif self.with_f:  # alone in its class, a point leads it under max-log too
                self.of_f[points] += mixture.gaussians.moments(f[b], mixture.members[scored])

    def _add_logs(self, grid: Grid, near: IntArray, rows: IntArray, columns: IntArray) -> int:
        """The same at single nodes, over the near points and those that can lead a class."""
        rule, (least, greatest) = self.rule, grid.distances(self.patch.x)
        bound = greatest + 2 * max(rule.width, 1) ** 2 * (FAR_BELOW - log(rule.p))
        needed = np.isin(np.arange(len(bound)), near)
        for members in (it for decision in rule.decisions for it in decision.classes):
            needed |= members & (least <= bound[members].min())
        points = np.flatnonzero(needed)
        for part in blocks(len(rows), len(points)):
            i, j = rows[part], columns[part]
            y = np.hstack([grid.nodes[0][i], grid.nodes[1][j]])
            squares = squared_distances(y, self.patch.x[points])
            log_w = (grid.log_volumes[0][i] + grid.log_volumes[1][j])[:, None] - squares / 2
            for decision in rule.decisions:
                self._add_log_decision(decision, points, y, log_w, squares / (-2 * rule.width**2))
        return len(rows) * len(points)

    def _add_log_decision(
        self,
        decision: _Decision,
        points: IntArray,
        y: FloatArray,
        log_w: FloatArray,
        log_v: FloatArray,
    ) -> None:
        """For nodes y, (n, D), with the logarithms of W and V for some points, (n, m)."""
        max_log, log_p = self.rule.link.max_log, log(self.rule.p[points])
        sides = [np.flatnonzero(it) for it in decision.classes[:, points]]
        terms = [log_v[:, side] + log_p[side] for side in sides]
        log_q = [log_mass(it, max_log=max_log) for it in terms]
        log_total = np.logaddexp.reduce(log_q)
        log_sent = np.where(self.patch.senders[points], log_p, -np.inf)
        log_t = [log_sum_exp(log_w[:, it] + log_sent[it]) for it in sides if self.with_f]
        basis = powers(y - y[0])

        for b, side in enumerate(sides):
            scored = side[decision.scored[points[side]]]
            x = self.patch.x[points[scored]] - y[0]
            g = -log_total if len(sides) == 1 else log_q[b] - log_total
            self.of_g[points[scored]] += about(x, np.exp(log_w[:, scored]).T @ (g[:, None] * basis))
            if not self.with_f:
                continue
            log_share = log_v[:, scored] - log_total[:, None]
            if len(sides) == 1:
                f_v = -checked_exp(log_t[0][:, None] + log_share)
            else:
                f_v = checked_exp((log_t[b] + log_q[1 - b] - log_q[b])[:, None] + log_share)
                f_v -= checked_exp(log_t[1 - b][:, None] + log_share)
                if max_log:
                    leads = terms[b] == log_q[b][:, None]
                    f_v *= leads / leads.sum(axis=1, keepdims=True)
            self.of_f[points[scored]] += about(x, f_v.T @ basis)
