"""The best p for MI or BMI from exact gradients, without sampling."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from pcs_core.arrays import LN2, FloatArray, softmax
from pcs_core.constellation import Constellation
from pcs_core.distributions import excess_energy
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, Demapper
from pcs_core.quadrature import STEPS, Quadrature, assemble
from pcs_core.results import MaxwellBoltzmann, Optimum
from pcs_core.search import highest_peak
from pcs_core.square import split_square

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
    return to_p(minimize(loss, np.sqrt(p), jac=True, method="L-BFGS-B", options=options).x)


def _settle(quadrature: Quadrature, p: FloatArray, step: float) -> FloatArray:
    """Drive the residual down, which the rate is too flat to guide, above all where p is tiny.

    The map is ln p += gradient. Anderson's extrapolation over its last steps speeds it up.
    """
    floor, gradient = _evaluate(quadrature, p, step)
    best, least = p, gradient.max()
    images: list[FloatArray] = []
    moves: list[FloatArray] = []
    stalled = 0
    while least > 1e-11 and stalled < 12:
        move = np.clip(LN2 * gradient, -20, 2)  # a trust region
        images, moves = [*images[-8:], np.log(p) + move], [*moves[-8:], move]
        weight = np.sqrt(p)
        mix = np.linalg.lstsq((np.diff(moves, axis=0) * weight).T, move * weight, rcond=1e-10)[0]
        leap = np.clip(mix @ np.diff(images, axis=0), -1, 1)
        p = _from_logs(images[-1] - np.where(p > 1e-12, leap, 0.0))
        rate, gradient = _evaluate(quadrature, p, step)
        stalled += 1
        if rate > floor - 1e-13 and gradient.max() < least:
            stalled = 0 if gradient.max() < 0.7 * least else stalled
            best, least = p, gradient.max()
    return best


def _polish(quadrature: Quadrature, p: FloatArray) -> FloatArray:
    step = quadrature.refine(p, quadrature.link.scale(p), tolerance=1e-8).step
    return _settle(quadrature, _climb(quadrature, p, step, 1e-15), step)


def _starts(link: Link, count: int, rng: np.random.Generator) -> Iterable[FloatArray]:
    """The best MB, uniform, and then random ones, in turn mildly and strongly uneven."""
    yield _from_logs(np.log(_maxwell_boltzmann(link).p + 1e-6 / link.size))
    for k in range(1, count):
        yield softmax(rng.standard_normal(link.size) * (0 if k == 1 else 1 + 2 * (k % 2)))


def _search(
    link: Link, starts: Iterable[FloatArray], known: list[FloatArray]
) -> tuple[FloatArray, float, FloatArray]:
    """Climb from each start on a coarse grid, and polish the best end unless one `known` is better."""
    quadrature = Quadrature(link)
    step = STEPS[0] if link.size > 32 else STEPS[1]
    ends = [_climb(quadrature, p, step, 1e-7 if link.size > 32 else 1e-10) for p in starts]
    finer = [_evaluate(quadrature, p, STEPS[2])[0] for p in ends + known]
    if not known or max(finer[: len(ends)]) > max(finer[len(ends) :]) - MARGIN:
        known = [*known, _polish(quadrature, ends[int(np.argmax(finer[: len(ends)]))])]
    return max(((p, *_evaluate(quadrature, p)) for p in known), key=lambda end: end[1])


MARGIN = -1e-10


def best_distribution(
    link: Link, starts: int, rng: np.random.Generator, known: list[FloatArray]
) -> Optimum:
    """The best of the `known` local maxima and those reached from the starts."""
    if link.metric == "bmi" and (square := split_square(link)):
        known = [*known, square.product(best_distribution(square.axis, starts, rng, []).p)]
    p, rate, gradient = _search(link, _starts(link, starts, rng), known)
    return Optimum(p, rate, max(float(gradient.max()), 0.0))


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
    return _maxwell_boltzmann(make_link(constellation, channel, metric, demapper))


def _maxwell_boltzmann(link: Link) -> MaxwellBoltzmann:
    excess = excess_energy(link.constellation)
    nu = 0.0
    if square := split_square(link):
        nu = 2 * _maxwell_boltzmann(square.axis).nu
    elif excess.any():
        quadrature, unit = Quadrature(link), excess.max()
        shortfall = unit - excess
        inner, outer = excess[excess > 0].min(), shortfall[shortfall > 1e-14 * unit].min()

        def rate(t: float, step: float | None = None) -> float:
            return _evaluate(quadrature, softmax(-np.sinh(t) * excess / unit), step)[0]

        reach = np.arcsinh(np.minimum(40 * unit / np.array([outer, inner]), 1e6))
        grid = (0.2 * np.arange(-np.ceil(reach[0] / 0.2), reach[1] / 0.2 + 1)).tolist()
        nu = float(np.sinh(highest_peak(rate, grid, [rate(t) for t in grid])) / unit)
    p = softmax(-nu * excess)
    return MaxwellBoltzmann(p, _evaluate(Quadrature(link, keep=False), p)[0], nu)
