"""Exact rates and their gradients: refine the trapezoid rule until it agrees with itself."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import EPS, LN2, FloatArray
from pcs_core.constellation import Constellation
from pcs_core.link import Link, make_link
from pcs_core.noise_models import WINDOW
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import ExactRate
from pcs_core.truth.gaussian_rule import GaussianRule, cheapest_angle, sigmas
from pcs_core.truth.general_rule import general_integrals
from pcs_core.truth.integrals import Integrals, gradient_in_points, rate_and_gradient
from pcs_core.truth.nodes import MAX_NODES, Nodes, hermite_nodes, trapezoid_nodes
from pcs_core.truth.square import split_square

# Steps, in widths of the density. In up to four dimensions, each has two to three times the nodes
# of the one before.
STEPS = [0.7**k for k in range(1, 27)]
SHORT_STEPS = [0.7 * 0.78**k for k in range(12)]  # above two dimensions

DEFAULT_TOL = {1: 1e-9, 2: 1e-9, 3: 1e-6, 4: 1e-6}  # bit, by the number of dimensions
TOLERANCE = 2e-10  # nats, on the change between two steps; the finer one is far better than that
AXIS_TOLERANCE = 3e-7  # the same under max-log, for the two axes of a square QAM
BUDGET = 2**22  # work beyond which a slowly converging integral is left as it is
LIMIT = 2**28  # work beyond which any is
KEPT = 2**23  # entries of log-likelihoods that one step may keep for the next p
PRODUCT = 1e-7  # the relative distance from a product that the rounding in a file leaves
WIDEST = 60.0  # window; a prior term that reaches further has overflowed


@dataclass(frozen=True)
class Refined:
    """The last integrals, their step, and the estimated error of the rate and of each score."""

    integrals: Integrals
    step: float
    error: float
    score_errors: FloatArray


@dataclass
class Quadrature:
    """Integrates one link for many p. With `keep`, it reuses the nodes while the scale stays.

    angle: by which the Gaussian rule turns complex points against its grid.
    value_alone: whether to do without the derivatives of the channel and the demapper.
    """

    link: Link
    keep: bool = True
    angle: float = 0.0
    value_alone: bool = False
    _scale: float = 0.0
    _kept: dict[tuple[float, float], list[Nodes]] = field(default_factory=dict)

    @property
    def steps(self) -> list[float]:
        return STEPS if self.link.dimensions <= 2 else SHORT_STEPS

    @property
    def tolerance(self) -> float:
        """The default of `refine`."""
        return TOLERANCE if self.link.dimensions <= 2 else in_nats(DEFAULT_TOL[4])

    def nodes(self, scale: float, step: float, window: float = WINDOW) -> Iterable[Nodes]:
        if scale != self._scale:
            self._scale, self._kept = scale, {}
        if (step, window) in self._kept:
            yield from self._kept[step, window]
            return
        kept: list[Nodes] = []
        room = KEPT if self.keep else 0
        for nodes in trapezoid_nodes(self.link, scale * self.link.points, step, window):
            yield nodes
            room -= len(nodes.y) * self.link.size
            kept = [*kept, nodes] if room >= 0 else []
        if kept:
            self._kept[step, window] = kept

    def integrals(
        self,
        p: FloatArray,
        scale: float,
        step: float,
        *,
        points_gradient: bool = False,
        window: float | None = None,
    ) -> Integrals:
        link = self.link.given(p)
        window = window or _usual_window(link, self.tolerance)
        if sigmas(link):
            rule = GaussianRule(link, p, scale)
            return rule.trapezoid(step * _resolution(link), window, self.angle)
        holder = self if link is self.link else Quadrature(link, keep=False)
        nodes = holder.nodes(scale, step, window)
        return general_integrals(
            link, p, nodes, points_gradient=points_gradient, value_alone=self.value_alone
        )

    def hermite(self, p: FloatArray, count: int, *, points_gradient: bool) -> Integrals:
        link = self.link.given(p)
        if sigmas(link):
            return GaussianRule(link, p, link.scale(p)).hermite(count)
        nodes = hermite_nodes(link, link.scale(p) * link.points, count)
        return general_integrals(
            link, p, nodes, points_gradient=points_gradient, value_alone=self.value_alone
        )

    def _first(self, p: FloatArray, scale: float, tolerance: float) -> tuple[Integrals, float]:
        """The integrals of the first step, and a window that holds every prior term.

        A mismatched demapper may choose a rare symbol m for outputs far from any point. The
        integrand of its prior term is at most the outputs' density over p_m. It may all lie in a
        gap between two windows, so the widening goes on until they meet.
        """
        window = _usual_window(self.link.given(p), tolerance)
        last = self.integrals(p, scale, self.steps[0], window=window)
        while not self.link.matched and window < WIDEST and _tail(window) > tolerance * p.min():
            wider = self.integrals(p, scale, self.steps[0], window=1.25 * window)
            # A coarse grid overshoots its window further than a fine one, hence the margin.
            same = np.allclose(wider.d_prior, last.d_prior, tolerance / 100, tolerance / 100)
            if same and 2 * window >= _widest_gap(self.link.given(p), p, scale):
                break
            last, window = wider, 1.25 * window
        return last, window

    def refine(
        self,
        p: FloatArray,
        scale: float,
        *,
        points_gradient: bool = False,
        tolerance: float | None = None,
        extrapolate: bool = False,
        gradient: bool = True,
    ) -> Refined:
        """Shrink the step until the rate and the gradient settle, or the work runs out.

        A change is summed over the symbols without sign, and d_log_scale counts too, so that two
        steps cannot well agree by accident. Without geometric convergence, as at the kinks of
        max-log, the error is twice the largest of the last three changes.

        extrapolate: the rate's error is the change that the next step is to bring, not the last.
        gradient: whether the finite entries of the gradient in p must settle too.
        """
        on_an_axis, max_log = tolerance or AXIS_TOLERANCE, self.link.max_log
        tolerance = tolerance or self.tolerance
        last, window = self._first(p, scale, tolerance)
        changes: list[float] = []
        is_finite = (p > 0) | (self.link.lone_decisions(p) == 1)  # of each entry of the gradient
        for step in self.steps[1:]:
            now = self.integrals(p, scale, step, points_gradient=points_gradient, window=window)
            moved = np.abs(now.mean_score - last.mean_score)
            second_look = 0.0 if max_log else abs(now.d_log_scale - last.d_log_scale) / 10
            changes.append(float(p @ moved) + second_look)
            drift = moved + np.abs(now.d_prior - last.d_prior)
            drift *= is_finite / (1 + np.abs(now.mean_score + now.d_prior))
            noise = (64 * EPS + now.lost) * (4 + np.abs(now.mean_score)) + now.rounding
            decay = _decay(changes) if extrapolate and not max_log else 1.0
            change = max(changes[-3:]) if max_log else decay * changes[-1]
            settled = change <= tolerance + now.rounding
            if settled and (not gradient or drift.max() <= 5 * tolerance + now.rounding):
                break
            slow = step < (0.25 if max_log else 0.05)
            if now.work > LIMIT or (now.work > BUDGET and (settled or slow)):
                break
            last = now
        if now.lost > max(1e-9, tolerance * (self.link.dimensions > 2)):
            raise ValueError(
                f"the channel's density integrates to 1 only within {now.lost:.1e}; "
                "normalise log_likelihood, or give output_window wider bounds and a smaller width"
            )
        if max_log or not settled:
            change = 2 * max(changes[-3:])
        if window < WINDOW:
            noise += tolerance / 10  # see `_usual_window`
        refined = Refined(now, step, float(change + p @ noise), moved + noise)
        return self._along_the_axes(refined, p, scale, on_an_axis) if max_log else refined

    def _along_the_axes(
        self, refined: Refined, p: FloatArray, scale: float, tolerance: float
    ) -> Refined:
        """Improve the scores of a square QAM with a product p, which is two PAMs.

        The kinks of max-log need far finer steps than a grid in two dimensions can afford.
        """
        square = split_square(self.link.given(p))
        if square is None or not p.all() or refined.error <= 2 * tolerance:
            return refined
        rows, columns = square.cells
        of_i, of_q = (np.bincount(levels, p).astype(float) for levels in square.cells)
        product = of_i[rows] * of_q[columns]
        if not np.allclose(product, p, rtol=PRODUCT, atol=0):
            return refined
        axis = Quadrature(square.axis, keep=False)
        refine = partial(axis.refine, scale=scale, tolerance=tolerance / 2, gradient=False)
        i = refine(of_i)
        q = i if np.allclose(of_i, of_q, rtol=8 * EPS, atol=0) else refine(of_q)
        integrals = replace(
            refined.integrals,
            mean_score=i.integrals.mean_score[rows] + q.integrals.mean_score[columns],
            d_log_scale=i.integrals.d_log_scale + q.integrals.d_log_scale,
        )
        error = i.error + q.error + 4 * float(np.abs(product - p).sum())
        errors = i.score_errors[rows] + q.score_errors[columns]
        return min(
            refined, Refined(integrals, refined.step, error, errors), key=lambda it: it.error
        )


def in_nats(tol: float) -> float:
    """The tolerance of `refine` for an error in bit. A fifth is left for tails and rounding."""
    return 0.8 * tol * LN2


def _decay(changes: list[float]) -> float:
    """The next change over the last, on the safe side: twice the last such ratio, from 0.1 to 1."""
    if len(changes) < 2 or 2 * changes[-1] >= changes[-2]:
        return 1.0
    return max(2 * changes[-1] / changes[-2], 0.1)


def _tail(window: float) -> float:
    """The probability that two coordinates of the noise leave the window."""
    return float(np.exp(-(window**2) / 2))


def _widest_gap(link: Link, p: FloatArray, scale: float) -> float:
    """From the outputs of any used point to those of the nearest likely one, in widths."""
    low, high, width = link.channel.output_window(scale * link.points)
    centres = np.add(low, high) / 2
    likely = scipy.spatial.KDTree(centres[p >= 0.5 / link.size])
    return float(likely.query(centres[p > 0])[0].max() / width)


def _sharpness(link: Link) -> float:
    """The channel's variance over a Gaussian demapper's, if that is the smaller one; else 1."""
    true, assumed = sigmas(link) or (1.0, 1.0)
    return max(true / assumed, 1.0) ** 2


def _usual_window(link: Link, tolerance: float) -> float:
    """Above two dimensions nodes are costly, and the tails may cost a tenth of the tolerance.

    Out there, a score is up to some 100 times the demapper's sharpness.
    """
    if link.dimensions <= 2 or not sigmas(link):
        return WINDOW
    return min(float(np.sqrt(2 * np.log(1e3 * _sharpness(link) / min(tolerance, 1e-3)))), WINDOW)


def _resolution(link: Link) -> float:
    """The factor on each step. A sharp demapper's posterior changes over 1 / sharpness of sigma.

    It adds at most 64 times the nodes; for more, the steps shrink as far as they can. Max-log has
    kinks at any sharpness.
    """
    return 1.0 if link.max_log else max(1 / _sharpness(link), 64 ** (-1 / link.dimensions))


def _lacks_derivatives(link: Link, rule: str) -> bool:
    """Tell whether the gradient in p would need a method that the channel or the demapper lacks."""
    needed = [(it, "log_likelihood_gradients") for it in (link.channel, link.demapper)]
    if rule == "gauss-hermite":
        needed.append((link.channel, "transmit_jacobian"))
    return link.average and not all(hasattr(model, method) for model, method in needed)


def exact_rate(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None = None,
    *,
    metric: str = "mi",
    demapper: Demapper | None = None,
    points_gradient: bool = False,
    rule: str = "trapezoid",
    nodes: int | None = None,
    tol: float | None = None,
) -> ExactRate:
    """MI or BMI in bit by quadrature, with its gradient in p and an error estimate.

    p: None is uniform.
    rule: "trapezoid" refines itself. "gauss-hermite" is the paper's rule, whose error is measured
        against the trapezoid rule.
    nodes: for Gauss-Hermite, in each noise variable; by default 40, or 10 above two dimensions.
    tol: the error that the trapezoid rule aims for, in bit; by default 1e-9, or 1e-6 above two
        dimensions. It warns if it stays above that, except at the default under max-log.

    The gradient is None if it would need a derivative that the channel or the demapper lacks.
    """
    link = make_link(constellation, channel, metric, demapper)
    p = check.distribution(p, link.size)
    check.choice("rule", rule, ("trapezoid", "gauss-hermite"))
    if rule == "trapezoid" and nodes is not None:
        raise ValueError('nodes is for rule="gauss-hermite"; the trapezoid rule chooses its own')
    if nodes is None:
        nodes = 40 if link.dimensions <= 2 else 10
    nodes = check.count("nodes", nodes, 1, min(1000, int(MAX_NODES ** (1 / link.dimensions))))
    aim = DEFAULT_TOL[link.dimensions] if tol is None else check.real("tol", tol, 1e-13)

    value_alone = not points_gradient and _lacks_derivatives(link, rule)
    angle = cheapest_angle(link, p)
    quadrature = Quadrature(link, keep=False, angle=angle, value_alone=value_alone)
    refined = quadrature.refine(
        p,
        link.scale(p),
        points_gradient=points_gradient,
        tolerance=tol and in_nats(aim),
        extrapolate=link.dimensions > 2,  # where a further step costs more than all before it
    )
    integrals, error = refined.integrals, refined.error / LN2
    if error > aim and (tol is not None or not link.max_log):
        message = f"the quadrature's error is about {error:.1g} bit, and not {aim:g}; see .error"
        warnings.warn(message, UserWarning, stacklevel=2)

    value, gradient = rate_and_gradient(link, p, integrals)
    if rule == "gauss-hermite":
        truth = value
        integrals = quadrature.hermite(p, nodes, points_gradient=points_gradient)
        value, gradient = rate_and_gradient(link, p, integrals)
        error += abs(value - truth)
    in_points = gradient_in_points(link, p, integrals) if points_gradient else None
    return ExactRate(value, None if value_alone else gradient, error, in_points)
