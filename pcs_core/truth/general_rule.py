"""Exact expectations for any channel and demapper, in the log domain.

It scores every sender at every node, and shares no scoring code with the estimators.
"""

from collections.abc import Iterable

import numpy as np

from pcs_core.arrays import EPS, FloatArray, log, log_mass, log_sum_exp
from pcs_core.link import Link
from pcs_core.truth.integrals import Integrals, checked_exp
from pcs_core.truth.nodes import Nodes

INTEGRAL_PRICE = 32  # the work of a density that is itself an integral, over that of another


def general_integrals(
    link: Link,
    p: FloatArray,
    rule: Iterable[Nodes],
    *,
    points_gradient: bool,
    value_alone: bool = False,
) -> Integrals:
    """value_alone: whether to do without the derivative in the scale."""
    result = Integrals.zeros(*link.points.shape)
    prior = p if link.uses_prior else np.ones(link.size)
    log_prior, mass = log(prior), np.zeros(link.size)
    price = 1 if link.noise_columns == link.dimensions else INTEGRAL_PRICE
    for nodes in rule:
        senders, weights = nodes.senders, nodes.weights
        best = (nodes.l + log_prior).argmax(axis=1)
        l = nodes.l - nodes.l[np.arange(len(best)), best, None]
        joint = weights * p[senders]
        if link.bits is None:
            total = log_sum_exp(l + log_prior)[:, None]
            g = l[:, senders] - total
            slope = -checked_exp(nodes.log_density(p[senders])[:, None] + (l - total))
            slope[:, senders] += weights if link.uses_prior else joint
            whole_g = g + np.where(prior > 0, log_prior, 0.0)[senders]
        else:
            g, slope = _bitwise(link, nodes, l, log_prior, p[senders])
            whole_g = g
        mass[senders] += weights.sum(axis=0)
        result.mean_score[senders] += (weights * g).sum(axis=0)
        result.d_prior += slope.sum(axis=0)
        result.work += l.size * price
        if points_gradient or (link.average and not value_alone):
            nodes.add_derivatives(result, np.where(prior > 0, slope, 0.0) * prior, joint * whole_g)
    result.lost = float(np.abs(mass - 1).max())
    result.rounding = 8 * EPS * float(np.abs(result.d_points * nodes.x).sum())
    if not link.uses_prior or (link.matched and not link.max_log and nodes.noise is None):
        result.d_prior[:] = 0.0  # on an output grid, the matched term vanishes node by node
    return result


def _bitwise(
    link: Link, nodes: Nodes, l: FloatArray, log_prior: FloatArray, p: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The senders' scores, (n, S), and the derivative in the prior of their mean under p, (n, M).

    A bit whose classes have the log-masses L_0 and L_1 scores L_b - T, T = ln(e^L_0 + e^L_1).
    """
    a, senders = l + log_prior, nodes.senders
    g, slope = np.zeros_like(nodes.weights), np.zeros_like(l)
    for bit in np.asarray(link.bits).T:
        sides = [np.flatnonzero(bit == b) for b in (0, 1)]
        parts = [a[:, side] for side in sides]
        masses = [log_mass(part, max_log=link.max_log) for part in parts]
        total = np.logaddexp(*masses)
        sent = [nodes.log_density(p * (bit[senders] == b))[:, None] for b in (0, 1)]
        for b, side in enumerate(sides):
            own, exponent = bit[senders] == b, l[:, side] - total[:, None]
            change = -checked_exp(sent[1 - b] + exponent)
            if (log_prior[side] > -np.inf).any():
                g[:, own] += (masses[b] - total)[:, None]
                change += checked_exp(sent[b] + (exponent + (masses[1 - b] - masses[b])[:, None]))
                if link.max_log:
                    leads = parts[b] == masses[b][:, None]
                    change *= leads / leads.sum(axis=1, keepdims=True)
            else:  # in the limit, each sender of an empty class is alone in it
                g[:, own] += l[:, senders[own]] - total[:, None]
                slope[:, senders[own]] += nodes.weights[:, own]
            slope[:, side] += change
    return g, slope
