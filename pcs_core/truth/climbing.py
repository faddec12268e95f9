"""From one p to the maximum that it leads to, with exact gradients."""

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, softmax
from pcs_core.link import Link
from pcs_core.truth.quadrature import STEPS, Quadrature, assemble

DEPTH = 120.0  # the search keeps ln p within this of its largest entry, where no rate can tell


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


def climb(quadrature: Quadrature, p: FloatArray, step: float, gain: float) -> FloatArray:
    """L-BFGS on sqrt(p), where the entropy is evenly curved and p = 0 is no boundary.

    It ends when an iteration gains less than `gain`, relative.
    """

    def loss(root: FloatArray) -> tuple[float, FloatArray]:
        rate, gradient = evaluate(quadrature, from_roots(root), step)
        return -rate / unit, -2 * root * gradient / (root @ root * unit)

    unit = min(max(abs(evaluate(quadrature, p, step)[0]), 1e-6), 1.0)
    options = {"ftol": gain, "gtol": 1e-11, "maxfun": 400, "maxcor": 30, "maxls": 10}
    end = scipy.optimize.minimize(loss, np.sqrt(p), jac=True, method="L-BFGS-B", options=options)
    return from_roots(end.x)


def settle(quadrature: Quadrature, p: FloatArray, step: float) -> FloatArray:
    """Drive the residual down, where the rate is too flat to guide the search.

    The map is ln p += gradient, with Anderson's extrapolation over its last steps. Negligible
    symbols move by themselves instead, faster for as long as their gradient keeps its sign.
    """
    floor, gradient = evaluate(quadrature, p, step)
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
        p = from_logs(np.where(p > 1e-11, together, np.log(p) + np.clip(speed * move, -20, 2)))
        rate, gradient = evaluate(quadrature, p, step)
        stalled += 1
        if rate > floor - 1e-13 and gradient.max() < least:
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
