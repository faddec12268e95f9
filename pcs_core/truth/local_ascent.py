"""From one p to the maximum that it leads to, with exact gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, softmax
from pcs_core.link import Link
from pcs_core.truth.integrals import rate_and_gradient
from pcs_core.truth.quadrature import STEPS, Quadrature

DEPTH = 120.0  # the search keeps ln p within this of its largest entry, where no rate can tell
FLAT = 1e-11  # bit; a gradient this small is 0 but for the quadrature's rounding
SMALL, MEDIUM = 32, 64  # numbers of points up to which a search can afford more care

# `climb`
CORRECTIONS, MAX_ITERATIONS = 30, 400  # of L-BFGS
LEAST_UNIT = 1e-6  # bit; a rate below 1 bit is its own unit, down to this
PACE_OVER, LOOK_AHEAD = 10, 100  # iterations: the pace of the last few is projected that far
HOPELESS = 0.01  # bit; a climb ends if the projection stays this far below its rival

# `settle`
HISTORY = 8  # steps that Anderson's extrapolation looks back
MOVES = (-20.0, 2.0)  # the trust region of a step in ln p: a symbol may fade fast, and grow slowly
MAX_EXTRAPOLATION = 1.0  # in ln p
INERT = 1e-11  # a p that no longer moves the other symbols' gradients
FASTER, SLOWER, MAX_SPEED = 1.5, 0.3, 1e9  # factors on the steps of such a symbol
PROGRESS = 0.7  # a step makes progress if it cuts the residual to this share

Objective = Callable[[FloatArray], tuple[float, FloatArray]]  # gives a value and its gradient


def evaluate(
    quadrature: Quadrature, p: FloatArray, step: float | None = None
) -> tuple[float, FloatArray]:
    """The rate and its gradient along the simplex, with one fixed step or refined."""
    scale = quadrature.link.scale(p)
    if step is None:
        integrals = quadrature.refine(p, scale).integrals
    else:
        integrals = quadrature.integrals(p, scale, step)
    rate, gradient = rate_and_gradient(quadrature.link, p, integrals)
    return rate, gradient - p[p > 0] @ gradient[p > 0]


def from_logs(log_p: FloatArray) -> FloatArray:
    return softmax(np.maximum(log_p - log_p.max(), -DEPTH))


def from_roots(root: FloatArray) -> FloatArray:
    return from_logs(2 * np.log(np.abs(root) + np.exp(-DEPTH)))


def ascend(
    objective: Objective, start: FloatArray, gain: float, goal: float = -np.inf
) -> FloatArray:
    """L-BFGS uphill, until an iteration gains less than `gain`, relative, or `goal` is hopeless."""
    values: list[float] = []

    def negated(x: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = objective(x)
        return -value, -gradient

    def watch(intermediate_result: Any) -> None:  # SciPy goes by the name of this argument
        values.append(-intermediate_result.fun)
        if len(values) > PACE_OVER:
            pace = (values[-1] - values[-1 - PACE_OVER]) / PACE_OVER
            if values[-1] + LOOK_AHEAD * pace < goal:
                raise StopIteration

    options = {"maxcor": CORRECTIONS, "maxiter": MAX_ITERATIONS, "ftol": gain, "gtol": FLAT}
    return scipy.optimize.minimize(
        negated, start, jac=True, method="L-BFGS-B", callback=watch, options=options
    ).x


def climb(at: Objective, p: FloatArray, gain: float, rival: float = -np.inf) -> FloatArray:
    """Ascend in sqrt(p), where the entropy is evenly curved and p = 0 is no boundary."""
    unit = min(max(abs(at(p)[0]), LEAST_UNIT), 1.0)

    def height(root: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = at(from_roots(root))
        across = gradient - root**2 @ gradient / (root @ root)  # or rounding could lead to root = 0
        return rate / unit, 2 * root * across / (root @ root * unit)

    return from_roots(ascend(height, np.sqrt(p), gain, (rival - HOPELESS) / unit))


def settle(at: Objective, p: FloatArray, patience: int, noise: float = 1e-13) -> FloatArray:
    """Drive the residual down, where the rate is too flat to guide the search.

    The map is ln p += gradient, with Anderson's extrapolation over its last steps. Negligible
    symbols move by themselves instead, faster for as long as their gradient keeps its sign.
    It ends after `patience` steps without progress, and gives up no more of the rate than `noise`.
    """
    first_rate, gradient = at(p)
    best, residual, stalled = p, gradient.max(), 0
    images: list[FloatArray] = []
    moves: list[FloatArray] = []
    speed = np.ones(len(p))
    while residual > FLAT and stalled < patience:
        move = np.clip(LN2 * gradient, *MOVES)
        if moves:
            speed = np.clip(speed * np.where(move * moves[-1] > 0, FASTER, SLOWER), 1, MAX_SPEED)
        images, moves = [*images[-HISTORY:], np.log(p) + move], [*moves[-HISTORY:], move]
        weight = np.sqrt(p)
        mix = np.linalg.lstsq((np.diff(moves, axis=0) * weight).T, move * weight, rcond=1e-10)[0]
        extrapolation = np.clip(
            mix @ np.diff(images, axis=0), -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION
        )
        alone = np.log(p) + np.clip(speed * move, *MOVES)
        p = from_logs(np.where(p > INERT, images[-1] - extrapolation, alone))
        rate, gradient = at(p)
        stalled += 1
        if rate > first_rate - noise and gradient.max() < residual:
            stalled = 0 if gradient.max() < PROGRESS * residual else stalled
            best, residual = p, gradient.max()
    return best


def max_log_step(link: Link) -> float:
    """Refining would never end at the kinks of max-log, so a search takes what it can afford."""
    return {1: 0.01, 2: STEPS[3]}.get(link.dimensions, STEPS[1])


def search_settings(link: Link, small_gain: float) -> tuple[float, float]:
    """The step and the least gain for the climb from each start; finer where they are cheap."""
    if link.size <= SMALL and link.dimensions <= 2:
        return STEPS[1], small_gain
    return STEPS[0], 1e-7


def fine_step(quadrature: Quadrature, p: FloatArray, tolerance: float = 1e-8) -> float:
    """One step for many p, so that the rate is smooth."""
    if quadrature.link.max_log:
        return max_log_step(quadrature.link)
    tolerance = max(tolerance, quadrature.tolerance)
    return quadrature.refine(p, quadrature.link.scale(p), tolerance=tolerance).step


def _corrected(coarse: Objective, fine: Objective, p: FloatArray) -> Objective:
    """The coarse one, tilted to have the fine one's gradient at p."""
    tilt = fine(p)[1] - coarse(p)[1]

    def at(p: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = coarse(p)
        return rate + float(p @ tilt), gradient + tilt - p @ tilt

    return at


def polish(quadrature: Quadrature, p: FloatArray, *, climbing: bool = True) -> FloatArray:
    """The maximum near p, to the last digits.

    For many points a fine grid costs a hundred coarse ones, so there it only corrects a coarse one.
    Each of three corrections gains some digits, and may cost as much rate as the coarse grid errs.
    """
    link, step = quadrature.link, fine_step(quadrature, p)
    fine, coarse = (partial(evaluate, quadrature, step=it) for it in (step, quadrature.steps[1]))
    cheap = link.dimensions == 1 or (link.dimensions == 2 and link.size <= SMALL)
    costly = link.size > MEDIUM or link.dimensions > 2 or link.max_log
    patience = 12 if costly else 60
    if cheap or link.max_log or step > quadrature.steps[3]:
        return settle(fine, climb(fine, p, gain=1e-15) if climbing else p, patience)
    if climbing:
        p = climb(_corrected(coarse, fine, p), p, gain=1e-11)
    for _ in range(3):
        p = settle(_corrected(coarse, fine, p), p, patience, noise=1e-6)
    return p
