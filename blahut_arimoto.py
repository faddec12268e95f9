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
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import progress, same_as_in_package
from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, log, log_sum_exp, times_log
from pcs_core.constellation import Constellation
from pcs_core.distributions import entropy, excess_energy, tilt
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, InputDependent
from pcs_core.results import Capacity
from pcs_core.truth.newton import Function, channel_curvature, newton_steps
from pcs_core.truth.quadrature import Quadrature
from pcs_core.truth.search import highest_peak
from pcs_core.truth.square import split_square

_TEXTBOOK_STEPS = 4


def _iterates(
    divergences: Function, curvature: Function, cost: FloatArray, start: FloatArray | None
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Pairs (p, d). The textbook iteration would need thousands of steps, so Newton's finish."""
    p = tilt(np.zeros(len(cost)) if start is None else log(start), cost)
    for _ in range(_TEXTBOOK_STEPS):
        d = divergences(p)
        yield p, d
        gap = _upper_bound(d, cost) - float(p @ d)
        p = tilt(log(p) + d, cost)  # p exp(d - lambda cost), with the lambda that meets the budget
    yield from newton_steps(divergences, curvature, cost, p, gap)


def _upper_bound(d: FloatArray, cost: FloatArray) -> float:
    """The least max_m (d_m - lambda cost_m): the convex hull of the (cost_m, d_m), at cost 0."""
    cheap, dear = cost < 0, cost > 0
    if not (cheap.any() and dear.any()):
        return float(d[cost == 0].max())
    slope, height = 0.0, -np.inf
    while True:  # raise a chord between a cheap and a dear input until no input lies above it
        above = d - slope * cost
        i, j = (np.where(side, above, -np.inf).argmax() for side in (cheap, dear))
        raised = (d[i] * cost[j] - d[j] * cost[i]) / (cost[j] - cost[i])
        if raised <= height:
            return float(above.max())
        slope, height = (d[j] - d[i]) / (cost[j] - cost[i]), raised


def _solve(
    divergences: Function, curvature: Function, cost: FloatArray, tol: float,
    rival: float = 0.0, start: FloatArray | None = None,
) -> Capacity:  # fmt: skip
    """The first iterate whose bounds are within tol bit, or else the one with the closest.

    A capacity that falls short of a `rival` rate is only found to within 2% of the shortfall.
    """
    best = Capacity(cost, -np.inf, np.inf, 1.0)
    for p, d in _iterates(divergences, curvature, cost, start):
        lower, upper = float(p @ d) / LN2, _upper_bound(d, cost) / LN2
        if upper - lower < best.upper - best.lower:
            best = Capacity(p, lower, max(upper, lower), 1.0)
        if upper - lower <= max(tol, 0.02 * (rival - upper)):
            break
    return best


def _checked(result: Capacity, tol: float) -> Capacity:
    if (gap := result.upper - result.lower) > tol:
        message = f"the capacity bounds are {gap:.2g} bit apart, not tol = {tol:g}; both still hold"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result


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
    log_w, own = log(w), times_log(w, w).sum(axis=1)

    def log_output(p: FloatArray) -> FloatArray:
        return log_sum_exp(log_w.T + np.log(np.where(p > 0, p, np.finfo(float).tiny)))

    def divergences(p: FloatArray) -> FloatArray:
        return own - w @ log_output(p)

    def curvature(p: FloatArray) -> FloatArray:
        root = np.exp(log_w - log_output(p) / 2)
        return root @ root.T

    result = _solve(divergences, curvature, 0 * excess, tol / 10)
    if result.p @ excess > 0:  # the limit binds, so the best p spends the whole budget
        free, result = result, _solve(divergences, curvature, excess, tol / 10)
        d = divergences(result.p) / LN2  # a p that spends less is covered by a lambda >= 0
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


def link_capacity(link: Link, tol: float = 1e-9) -> Capacity:
    if square := split_square(link):  # independent I and Q are best, and equal by symmetry
        half = link_capacity(square.axis, tol / 2)
        p = square.product(half.p)
        return Capacity(p, 2 * half.lower, 2 * half.upper, link.scale(p))
    energy = excess_energy(link.constellation) if link.average else np.zeros(link.size)
    power = _best_power(link, energy, min(tol, 1e-9) / 100) if energy.any() else 0.0
    problem = _AtPower(link, energy, power)
    return problem.certified(problem.solve(tol / 10).p, tol / 50)


class _AtPower:
    """The channel at the scale that normalises every p with p . energy = power.

    energy is counted from the innermost ring's. It is 0 throughout where the power is not limited.
    """

    def __init__(self, link: Link, energy: FloatArray, power: float) -> None:
        cost = energy - power
        one_ring = cost.min() == 0 or cost.max() == 0  # then no other has this power
        self.allowed = cost == 0 if one_ring else np.ones(link.size, dtype=bool)
        self.cost = cost[self.allowed]
        if energy.any():
            self.scale = float(link.energy.min() + power) ** -0.5
        else:  # the scale does not depend on p
            self.scale = link.scale(np.full(link.size, 1 / link.size))
        link = replace(link, constellation=Constellation(link.points[self.allowed]))
        self.quadrature = Quadrature(link)

    def solve(self, tol: float, rival: float = 0.0, start: FloatArray | None = None) -> Capacity:
        """Over the allowed points, and without the error of the quadrature."""
        accuracy, finest = 1e-3, max(10 * tol, 1e-13)

        def divergences(p: FloatArray) -> FloatArray:
            """Only as exact as the distance between the bounds calls for."""
            nonlocal accuracy
            used = accuracy
            d = self.quadrature.refine(p, self.scale, tolerance=used).integrals.score
            gap = _upper_bound(d, self.cost) - float(p @ d)
            accuracy = min(max(gap / 100, finest), used)
            return d if used <= max(gap, finest) else divergences(p)

        curvature = partial(channel_curvature, self.quadrature, self.scale)
        start = start if self.allowed.all() else None
        return _solve(divergences, curvature, self.cost, tol, rival, start)

    def certified(self, best: FloatArray, tol: float) -> Capacity:
        """The bounds at that p, widened by the error of the quadrature."""
        refined = self.quadrature.refine(best, self.scale, tolerance=max(tol, 1e-13))
        d, error = refined.integrals.score / LN2, refined.score_errors / LN2
        p = np.zeros(len(self.allowed))
        p[self.allowed] = best
        lower, upper = float(best @ (d - error)), _upper_bound(d + error, self.cost)
        return Capacity(p, max(lower, 0.0), upper, self.scale)


def _best_power(link: Link, energy: FloatArray, tol: float) -> float:
    """Scan the mean energy down from the outermost ring, in steps of 0.5 dB; refine the peaks."""
    least, top = link.energy.min(), energy.max()
    floor = least or 1e-12 * energy[energy > 0].min()  # a point at 0 admits any scale
    solved: dict[float, FloatArray] = {}

    def power(t: float) -> float:
        return top if t >= 1 else floor * np.expm1(t * np.log1p(top / floor))

    def rate(t: float, rival: float = 0.0) -> float:
        """It starts from the p of the nearest power so far."""
        problem = _AtPower(link, energy, power(t))
        progress.report("trying the scale %.4g", problem.scale)
        start = solved[min(solved, key=lambda it: abs(it - t))] if solved else None
        found = problem.solve(tol, rival, start)
        if problem.allowed.all() and found.p.all():
            solved[t] = found.p
        return found.lower

    guess = _AtPower(link, energy, 0.7 * energy.mean()).solve(1e-6).lower
    grid: list[float] = []
    rates: list[float] = []
    for t in np.linspace(1, 0, max(int(np.log1p(top / floor) / 0.115), 8) + 1):
        grid.insert(0, t)
        rates.insert(0, rate(t, max([guess, *rates])))
        shaped = 0 < t < 1 and power(t) < energy.mean()
        if shaped and entropy(tilt(0 * energy, energy - power(t))) < max(rates):
            break  # with less energy, even the entropy stays below the best rate
    return power(highest_peak(rate, grid, rates, noise=tol))


same_as_in_package(__name__)
