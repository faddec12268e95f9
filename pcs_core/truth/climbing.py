"""From one p to the maximum that it leads to, with exact gradients."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pcs_core.arrays import LN2, FloatArray, softmax
from pcs_core.link import Link
from pcs_core.truth.lbfgs import ascent
from pcs_core.truth.quadrature import STEPS, Quadrature, assemble

HOPELESS = 100
DEPTH = 120.0  # the search keeps ln p within this of its largest entry, where no rate can tell

Landscape = Callable[[FloatArray], tuple[float, FloatArray]]  # like `evaluate`


def evaluate(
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


def from_logs(log_p: FloatArray) -> FloatArray:
    return softmax(np.maximum(log_p - log_p.max(), -DEPTH))


def from_roots(root: FloatArray) -> FloatArray:
    return from_logs(2 * np.log(np.abs(root) + np.exp(-DEPTH)))


def climb(at: Landscape, p: FloatArray, gain: float, rival: float = -np.inf) -> FloatArray:
    """L-BFGS on sqrt(p), where the entropy is evenly curved and p = 0 is no boundary.

    It ends when an iteration gains less than `gain`, relative; or when, at the pace of the last
    ten, HOPELESS more would not reach the `rival` rate.
    """

    def height(root: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = at(from_roots(root))
        across = gradient - root**2 @ gradient / (root @ root)  # or rounding could lead to root = 0
        return rate / unit, 2 * root * across / (root @ root * unit)

    unit, rates = min(max(abs(at(p)[0]), 1e-6), 1.0), []
    for end in ascent(height, np.sqrt(p), gain):
        rates.append(unit * end.value)
        if len(rates) > 10 and rates[-1] + HOPELESS * (rates[-1] - rates[-11]) / 10 < rival - 0.01:
            break
    return from_roots(end.x)


def settle(at: Landscape, p: FloatArray, patience: int, noise: float = 1e-13) -> FloatArray:
    """Drive the residual down, where the rate is too flat to guide the search.

    The map is ln p += gradient, with Anderson's extrapolation over its last steps. Negligible
    symbols move by themselves instead, faster for as long as their gradient keeps its sign.
    It ends after `patience` steps without progress, and gives up no more of the rate than `noise`.
    """
    floor, gradient = at(p)
    best, least, stalled = p, gradient.max(), 0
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
        p = from_logs(np.where(p > 1e-11, together, np.log(p) + np.clip(speed * move, -20, 2)))
        rate, gradient = at(p)
        stalled += 1
        if rate > floor - noise and gradient.max() < least:
            stalled = 0 if gradient.max() < 0.7 * least else stalled
            best, least = p, gradient.max()
    return best


def max_log_step(link: Link) -> float:
    """Refining would never end at the kinks of max-log, so a search takes what it can afford."""
    return 0.01 if link.points.shape[1] == 1 else STEPS[3]


def fine_step(quadrature: Quadrature, p: FloatArray, tolerance: float = 1e-8) -> float:
    """One step for many p, so that the rate is smooth."""
    if quadrature.link.max_log:
        return max_log_step(quadrature.link)
    return quadrature.refine(p, quadrature.link.scale(p), tolerance=tolerance).step


def _corrected(coarse: Landscape, fine: Landscape, p: FloatArray) -> Landscape:
    """The coarse one, tilted to have the fine one's gradient at p."""
    tilt = fine(p)[1] - coarse(p)[1]

    def at(p: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = coarse(p)
        return rate + float(p @ tilt), gradient + tilt - p @ tilt

    return at


def polish(quadrature: Quadrature, p: FloatArray, *, climbing: bool = True) -> FloatArray:
    """The maximum near p, to the last digits.

    For many points a fine grid costs a hundred coarse ones, so there it only corrects a coarse one.
    """
    link, step = quadrature.link, fine_step(quadrature, p)
    fine, coarse = (partial(evaluate, quadrature, step=it) for it in (step, STEPS[1]))
    patience = 12 if link.size > 64 or link.max_log else 60
    if link.size <= 32 or link.points.shape[1] == 1 or link.max_log or step > STEPS[3]:
        return settle(fine, climb(fine, p, 1e-15) if climbing else p, patience)
    if climbing:
        p = climb(_corrected(coarse, fine, p), p, 1e-11)
    for _ in range(3):
        p = settle(_corrected(coarse, fine, p), p, patience, noise=1e-6)
    return p
