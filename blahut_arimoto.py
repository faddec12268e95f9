"""Capacity by Blahut-Arimoto, with a certificate.

    python blahut_arimoto.py --constellation 8pam --constraint peak --snr -5:30:5

With d_m = KL(W(.|x_m) || sum_j p_j W(.|x_j)), and cost_m counted from the budget,

    sum_m p_m d_m  <=  capacity  <=  max_m (d_m - lambda cost_m)

for any p of mean cost 0 and any lambda. The iteration runs until these bounds meet.
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main(command="capacity"))

import warnings
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import progress, same_as_in_package
from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, log, log_sum_exp, times_log
from pcs_core.constellation import Constellation, from_rows
from pcs_core.distributions import excess_energy, tilt
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, InputDependent
from pcs_core.results import Capacity
from pcs_core.truth.newton import channel_curvature, newton_steps
from pcs_core.truth.quadrature import Quadrature
from pcs_core.truth.scale_search import best_power
from pcs_core.truth.square import split_square

_TEXTBOOK_STEPS = 4  # they bring p near enough for Newton's steps
_MARGIN = 10  # the iteration aims this far below tol, and leaves the rest to the quadrature
_ROUNDING = 1e-13  # nats; no quadrature is asked for less
_FIRST_ACCURACY = 1e-3  # nats; of the quadrature, while the bounds are still far apart
_RIVAL_SHARE = 0.02  # a scale that loses to another is solved to this share of its shortfall


class _Problem(Protocol):
    """A channel with fixed inputs, and what each input costs beyond the budget."""

    cost: FloatArray

    def divergences(self, p: FloatArray) -> FloatArray:
        """d, in nats."""

    def curvature(self, p: FloatArray) -> FloatArray:
        """-dd/dp, shape (M, M)."""


# The iteration and its two bounds


def _solve(
    problem: _Problem, tol: float, *, rival: float = 0.0, start: FloatArray | None = None
) -> Capacity:
    """Iterate until the bounds are within tol bit, or the upper one falls short of a rival rate."""
    cost = problem.cost
    p = tilt(np.zeros(len(cost)) if start is None else log(start), cost)
    for _ in range(_TEXTBOOK_STEPS):
        d = problem.divergences(p)
        best = _bounds(p, d, cost)
        if _met(best, tol, rival):
            return best
        p = tilt(log(p) + d, cost)  # p exp(d - lambda cost), with the lambda that meets the budget

    # The last digits would take thousands of those steps, so Newton's method finishes.
    steps = newton_steps(problem.divergences, problem.curvature, cost, p, _gap(best) * LN2)
    for p, d in steps:
        found = _bounds(p, d, cost)
        best = min(best, found, key=_gap)
        if _met(found, tol, rival):
            break
    return best


def _bounds(p: FloatArray, d: FloatArray, cost: FloatArray) -> Capacity:
    """In bit: sum_m p_m d_m <= capacity <= max_m (d_m - lambda cost_m)."""
    lower, upper = float(p @ d) / LN2, _upper_bound(d, cost) / LN2
    return Capacity(p, lower, max(upper, lower), scale=1.0)


def _gap(bounds: Capacity) -> float:
    return bounds.upper - bounds.lower


def _met(bounds: Capacity, tol: float, rival: float) -> bool:
    return _gap(bounds) <= max(tol, _RIVAL_SHARE * (rival - bounds.upper))


class _Matrix:
    """A discrete channel, w[m, n] = P(output n | input m)."""

    def __init__(self, w: FloatArray, cost: FloatArray) -> None:
        self.w, self.log_w, self.cost = w, log(w), cost
        self.output_entropies = -times_log(w, w).sum(axis=1)

    def _log_output(self, p: FloatArray) -> FloatArray:
        """An input whose p has underflowed counts as the least float, so that d stays finite."""
        return log_sum_exp(self.log_w.T + np.log(np.where(p > 0, p, np.finfo(float).tiny)))

    def divergences(self, p: FloatArray) -> FloatArray:
        return -self.output_entropies - self.w @ self._log_output(p)

    def curvature(self, p: FloatArray) -> FloatArray:
        root = np.exp(self.log_w - self._log_output(p) / 2)
        return root @ root.T


# The power limit


def _upper_bound(d: FloatArray, cost: FloatArray) -> float:
    """The least max_m (d_m - lambda cost_m): the convex hull of the (cost_m, d_m), at cost 0."""
    cheap, costly = cost < 0, cost > 0
    if not (cheap.any() and costly.any()):
        return float(d[cost == 0].max())
    slope, height = 0.0, -np.inf
    while True:  # raise a chord between a cheap and a costly input until no input lies above it
        above = d - slope * cost
        i, j = (np.where(side, above, -np.inf).argmax() for side in (cheap, costly))
        raised = (d[i] * cost[j] - d[j] * cost[i]) / (cost[j] - cost[i])
        if raised <= height:
            return float(above.max())
        slope, height = (d[j] - d[i]) / (cost[j] - cost[i]), raised


class _AtPower:
    """The channel at the scale that normalises every p with p . energy = power.

    energy is counted from the innermost ring's. It is 0 throughout where the power is not limited.
    Its inputs are the `allowed` points, and the bounds are to meet within tol.
    """

    def __init__(self, link: Link, energy: FloatArray, power: float, tol: float) -> None:
        cost = energy - power
        one_ring = cost.min() == 0 or cost.max() == 0  # then no other has this power
        self.allowed = cost == 0 if one_ring else np.ones(link.size, dtype=bool)
        self.cost = cost[self.allowed]
        if energy.any():
            self.scale = float(link.energy.min() + power) ** -0.5
        else:  # the scale does not depend on p
            self.scale = link.scale(np.full(link.size, 1 / link.size))
        link = replace(link, constellation=from_rows(link.points[self.allowed]))
        self.quadrature = Quadrature(link)
        self.tol, self.accuracy = tol, _FIRST_ACCURACY

    def divergences(self, p: FloatArray) -> FloatArray:
        """Only as exact as the gap between the bounds calls for.

        The accuracy is the change between the quadrature's last two steps. The finer one is far
        better than that, so even the finest accuracy may exceed tol.
        """
        finest = max(_MARGIN * self.tol, _ROUNDING)
        while True:
            used = self.accuracy
            d = self.quadrature.refine(p, self.scale, tolerance=used).integrals.mean_score
            gap = _upper_bound(d, self.cost) - float(p @ d)
            self.accuracy = min(max(gap / 100, finest), used)  # enough for the next few steps
            if used <= max(gap, finest):
                return d

    def curvature(self, p: FloatArray) -> FloatArray:
        return channel_curvature(self.quadrature, self.scale, p)

    def certified(self, best: FloatArray) -> Capacity:
        """The bounds at that p, each widened by the error of the quadrature, a fifth of tol."""
        refined = self.quadrature.refine(best, self.scale, tolerance=max(self.tol / 5, _ROUNDING))
        d, error = refined.integrals.mean_score / LN2, refined.score_errors / LN2
        p = np.zeros(len(self.allowed))
        p[self.allowed] = best
        lower, upper = float(best @ (d - error)), _upper_bound(d + error, self.cost)
        return Capacity(p, max(lower, 0.0), upper, self.scale)


def _solve_at(
    link: Link, energy: FloatArray, power: float, tol: float, rival: float, start: FloatArray | None
) -> Capacity:
    """One step of the search over scales. A single ring has fewer inputs, and takes no start."""
    problem = _AtPower(link, energy, power, tol)
    progress.debug("trying the scale %.4g", problem.scale)
    return _solve(problem, tol, rival=rival, start=start if problem.allowed.all() else None)


def link_capacity(link: Link, tol: float = 1e-9) -> Capacity:
    if square := split_square(link):  # independent I and Q are best, and equal by symmetry
        half = link_capacity(square.axis, tol / 2)
        p = square.product(half.p)
        return Capacity(p, 2 * half.lower, 2 * half.upper, link.scale(p))
    energy = excess_energy(link.constellation) if link.average else np.zeros(link.size)
    # The rate is flat in the scale at its peak, so the search needs more digits than the result.
    # Above two dimensions those would cost hours.
    search_tol = min(tol, 1e-9) / 100 if link.dimensions <= 2 else 1e-6
    power = (
        best_power(link, energy, partial(_solve_at, link, energy), search_tol)
        if energy.any()
        else 0.0
    )
    problem = _AtPower(link, energy, power, tol / _MARGIN)
    return problem.certified(_solve(problem, tol / _MARGIN).p)


# The public functions


def discrete_capacity(
    transition: ArrayLike,
    *,
    cost: ArrayLike | None = None,
    budget: float | None = None,
    tol: float = 1e-9,
) -> Capacity:
    """Capacity in bit of a discrete memoryless channel; transition[m, n] is P(output n | input m).

    With a cost for each input, p . cost may not exceed the budget, and `upper` covers every such
    p. If the bounds stay further apart than tol, it warns and returns them.

    >>> round(discrete_capacity([[0.75, 0.25, 0], [0, 0.25, 0.75]]).lower, 12)  # erasures
    0.75
    """
    w, tol = check.transition_matrix(transition), check.positive("tol", tol)
    excess = check.cost_over_budget(cost, budget, len(w))
    allowed = excess <= 0 if excess.min() == 0 else np.ones(len(w), dtype=bool)
    w, excess = w[allowed][:, w[allowed].any(axis=0)], excess[allowed]
    result = _solve(_Matrix(w, np.zeros(len(w))), tol / _MARGIN)
    if result.p @ excess > 0:  # the limit binds, so the best p spends the whole budget
        free, limited = result, _Matrix(w, excess)
        result = _solve(limited, tol / _MARGIN)
        d = limited.divergences(result.p) / LN2  # a p that spends less is covered by a lambda >= 0
        upper = max(result.upper, d[excess <= 0].max())
        result = replace(result, upper=min(upper, free.upper))
    p = np.zeros(len(allowed))
    p[allowed] = result.p
    return _checked(replace(result, p=p), tol)


def capacity(constellation: Constellation, channel: Channel, *, tol: float = 1e-9) -> Capacity:
    """The largest MI in bit over p, under the channel's constraint.

    With the constraint "peak" or "none", `upper` covers every p. With "average" it covers every p
    of unit power at the returned scale. The scale comes from a search, which proves nothing about
    other scales. Both bounds allow for the error of the quadrature. If they stay further apart
    than tol, it warns and returns them.
    """
    tol = check.positive("tol", tol)
    if isinstance(channel, InputDependent):
        raise ValueError(
            "this channel's noise depends on p, so Blahut-Arimoto does not apply; "
            'use optimize with metric="mi"'
        )
    return _checked(link_capacity(make_link(constellation, channel, "mi"), tol), tol)


def _checked(result: Capacity, tol: float) -> Capacity:
    if (gap := _gap(result)) > tol:
        message = f"the capacity bounds are {gap:.2g} bit apart, not tol = {tol:g}; both still hold"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


same_as_in_package(__name__)
