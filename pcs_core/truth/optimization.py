"""The best p for MI or BMI from exact gradients, without sampling."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, log, softmax
from pcs_core.constellation import Constellation
from pcs_core.distributions import excess_energy
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import Capacity, MaxwellBoltzmann, Optimum
from pcs_core.truth.quadrature import STEPS, Quadrature, assemble
from pcs_core.truth.search import highest_peak
from pcs_core.truth.square import split_square

DEPTH = 120.0  # the search keeps ln p within this of its largest entry, where no rate can tell


def _evaluate(
    quadrature: Quadrature, p: FloatArray, step: float | None = None
) -> tuple[float, FloatArray]:
    """The rate and its gradient along the simplex, with one fixed step or refined."""
    scale = quadrature.link.scale(p)
    if step is None:
        integrals = quadrature.refine(p, scale).integrals
    else:
        integrals = quadrature.integrals(p, scale, step)
    rate, gradient = assemble(quadrature.link, p, integrals)
    return rate, gradient - p[p > 0] @ gradient[p > 0]


def _from_logs(log_p: FloatArray) -> FloatArray:
    return softmax(np.maximum(log_p - log_p.max(), -DEPTH))


def _climb(quadrature: Quadrature, p: FloatArray, step: float, gain: float) -> FloatArray:
    """L-BFGS on sqrt(p), where the entropy is evenly curved and p = 0 is no boundary.

    It ends when an iteration gains less than `gain`, relative.
    """

    def to_p(root: FloatArray) -> FloatArray:
        return _from_logs(2 * np.log(np.abs(root) + np.exp(-DEPTH)))

    def loss(root: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = _evaluate(quadrature, to_p(root), step)
        return -rate / unit, -2 * root * gradient / (root @ root * unit)

    unit = min(max(abs(_evaluate(quadrature, p, step)[0]), 1e-6), 1.0)
    options = {"ftol": gain, "gtol": 1e-11, "maxfun": 400, "maxcor": 30, "maxls": 10}
    end = scipy.optimize.minimize(loss, np.sqrt(p), jac=True, method="L-BFGS-B", options=options)
    return to_p(end.x)


def _settle(quadrature: Quadrature, p: FloatArray, step: float) -> FloatArray:
    """Drive the residual down, where the rate is too flat to guide the search.

    The map is ln p += gradient, with Anderson's extrapolation over its last steps. Negligible
    symbols move by themselves instead, faster for as long as their gradient keeps its sign.
    """
    floor, gradient = _evaluate(quadrature, p, step)
    best, least, stalled = p, gradient.max(), 0
    patience = 12 if len(p) > 64 or quadrature.link.max_log else 60
    images: list[FloatArray] = []
    moves: list[FloatArray] = []
    speed = np.ones(len(p))
    while least > 1e-11 and stalled < patience:
        move = np.clip(LN2 * gradient, -20, 2)  # this and the two below are trust regions
        if moves:
            speed = np.clip(speed * np.where(move * moves[-1] > 0, 1.5, 0.3), 1, 1e9)
        images, moves = [*images[-8:], np.log(p) + move], [*moves[-8:], move]
        weight = np.sqrt(p)
        mix = np.linalg.lstsq((np.diff(moves, axis=0) * weight).T, move * weight, rcond=1e-10)[0]
        together = images[-1] - np.clip(mix @ np.diff(images, axis=0), -1, 1)
        p = _from_logs(np.where(p > 1e-11, together, np.log(p) + np.clip(speed * move, -20, 2)))
        rate, gradient = _evaluate(quadrature, p, step)
        stalled += 1
        if rate > floor - 1e-13 and gradient.max() < least:
            stalled = 0 if gradient.max() < 0.7 * least else stalled
            best, least = p, gradient.max()
    return best


def _starts(link: Link, count: int, rng: np.random.Generator) -> list[FloatArray]:
    """The best MB, uniform, and then random ones, in turn mildly and strongly uneven."""
    starts = [softmax(np.log(_maxwell_boltzmann(link, STEPS[1]).p + 1e-6 / link.size))]
    for k in range(1, count):
        starts.append(softmax(rng.standard_normal(link.size) * (0 if k == 1 else 1 + 2 * (k % 2))))
    return starts


def _ring_starts(link: Link) -> list[FloatArray]:
    """At low SNR the BMI has a maximum near each ring of equal energy; try them all, if few."""
    levels = np.round(link.energy / max(link.energy.max(), 1e-300), 12)
    ring = np.unique(levels, return_inverse=True)[1]
    if link.metric == "mi" or not 0 < ring.max() < 16 or link.size > 64:
        return []
    return [softmax(-6.0 * (ring != k)) for k in range(ring.max() + 1)]


def _optimum(quadrature: Quadrature, p: FloatArray) -> Optimum:
    rate, gradient = _evaluate(quadrature, p)
    return Optimum(p, rate, max(float(gradient.max()), 0.0))


def _challenge(quadrature: Quadrature, starts: list[FloatArray], best: Optimum | None) -> Optimum:
    """Climb from each start on a coarse grid, and polish the highest end if it may beat `best`."""
    step, gain = (STEPS[0], 1e-7) if quadrature.link.size > 32 else (STEPS[1], 1e-10)
    ends = [_climb(quadrature, p, step, gain) for p in starts]
    rates = [_evaluate(quadrature, p, STEPS[2])[0] for p in ends]
    if best and max(rates, default=-np.inf) <= _evaluate(quadrature, best.p, STEPS[2])[0] + 1e-10:
        return best
    p = ends[int(np.argmax(rates))]
    step = _fine_step(quadrature, p)
    found = _optimum(quadrature, _settle(quadrature, _climb(quadrature, p, step, 1e-15), step))
    return best if best and best.rate > found.rate - 1e-12 else found


def _max_log_step(link: Link) -> float:
    """Refining would never end at the kinks of max-log, so a search takes what it can afford."""
    return 0.01 if link.points.shape[1] == 1 else STEPS[3]


def _fine_step(quadrature: Quadrature, p: FloatArray) -> float:
    """One step for many p, so that the rate is smooth."""
    if quadrature.link.max_log:
        return _max_log_step(quadrature.link)
    return quadrature.refine(p, quadrature.link.scale(p), tolerance=1e-8).step


def best_distribution(
    link: Link, count: int, rng: np.random.Generator, capacity: Callable[[Link], Capacity]
) -> Optimum:
    """The best of the local maxima that `count` starts lead to; and for MI, of the capacity's p."""
    quadrature, best = Quadrature(link), None
    starts = _starts(link, count, rng)
    if square := split_square(link):
        half = best_distribution(square.axis, count, rng, capacity)
        best = Optimum(square.product(half.p), 2 * half.rate, 2 * half.residual)
        if link.metric == "mi":
            return best  # a product is best for MI; for BMI the random starts try the rest
        starts = starts[2:]
    elif link.metric == "mi" and link.demapper is link.channel:
        p = _from_logs(log(capacity(link).p))
        best = _optimum(quadrature, _settle(quadrature, p, _fine_step(quadrature, p)))
    elif count > 1:
        starts += _ring_starts(link)
    if best and best.rate > np.log2(link.size) - 1e-12:
        return best
    return _challenge(quadrature, starts, best)


def best_maxwell_boltzmann(
    constellation: Constellation,
    channel: Channel,
    *,
    metric: str = "mi",
    demapper: Demapper | None = None,
) -> MaxwellBoltzmann:
    """The best p proportional to exp(-nu |c|^2), for nu of either sign.

    The BMI can have several maxima in nu, so it scans from the outermost ring alone to the
    innermost alone, and refines every peak that could be the highest.
    """
    link = make_link(constellation, channel, metric, demapper)
    if not link.max_log:
        return _maxwell_boltzmann(link, None)
    best = _maxwell_boltzmann(link, _max_log_step(link))
    return replace(best, rate=_evaluate(Quadrature(link), best.p)[0])


def _maxwell_boltzmann(link: Link, step: float | None) -> MaxwellBoltzmann:
    """With one fixed step, or refined. The scan is in t, where nu is proportional to sinh t."""
    if square := split_square(link):
        half = _maxwell_boltzmann(square.axis, step)
        return MaxwellBoltzmann(square.product(half.p), 2 * half.rate, 2 * half.nu)
    quadrature, excess, nu = Quadrature(link), excess_energy(link.constellation), 0.0
    if excess.any():
        unit = excess.max()
        shortfall = unit - excess
        inner, outer = excess[excess > 0].min(), shortfall[shortfall > 1e-14 * unit].min()

        def rate(t: float) -> float:
            return _evaluate(quadrature, softmax(-np.sinh(t) * excess / unit), step)[0]

        reach = np.arcsinh(np.minimum(40 * unit / np.array([outer, inner]), 1e6))
        grid = (0.2 * np.arange(-np.ceil(reach[0] / 0.2), reach[1] / 0.2 + 1)).tolist()
        nu = float(np.sinh(highest_peak(rate, grid, [rate(t) for t in grid])) / unit)
    p = softmax(-nu * excess)
    return MaxwellBoltzmann(p, _evaluate(quadrature, p, step)[0], nu)
