"""Exact rates and their gradients: refine the trapezoid rule until it agrees with itself."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import EPS, LN2, FloatArray
from pcs_core.constellation import Constellation
from pcs_core.link import Link, make_link
from pcs_core.noise_models import Gaussian
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import ExactRate
from pcs_core.truth.bells import hermite_grids, trapezoid_grids
from pcs_core.truth.gaussian_rule import gaussian_integrals
from pcs_core.truth.general_rule import general_integrals
from pcs_core.truth.integrals import Integrals
from pcs_core.truth.nodes import Nodes, hermite_nodes, trapezoid_nodes
from pcs_core.truth.product_rule import product_integrals
from pcs_core.truth.terms import gradient_in_points, rate_and_gradient

STEPS = [0.7**k for k in range(1, 27)]  # in widths of the density
TOLERANCE = 2e-10  # nats, on the change between two steps; the finer one is far better than that
BUDGET = 2**22  # work beyond which a slowly converging integral is left as it is
KEPT = 2**23  # entries of log-likelihoods that one step may keep for the next p


@dataclass(frozen=True)
class Refined:
    """The last integrals, their step, and the estimated error of the rate and of each score."""

    integrals: Integrals
    step: float
    error: float
    score_errors: FloatArray


@dataclass
class Quadrature:
    """Integrates one link for many p. With `keep`, it reuses the nodes while the scale stays."""

    link: Link
    keep: bool = True
    _scale: float = 0.0
    _kept: dict[float, list[Nodes]] = field(default_factory=dict)

    def nodes(self, scale: float, step: float) -> Iterable[Nodes]:
        if scale != self._scale:
            self._scale, self._kept = scale, {}
        if step in self._kept:
            yield from self._kept[step]
            return
        kept: list[Nodes] = []
        room = KEPT if self.keep else 0
        for nodes in trapezoid_nodes(self.link, scale * self.link.points, step):
            yield nodes
            room -= len(nodes.y) * self.link.size
            kept = [*kept, nodes] if room >= 0 else []
        if kept:
            self._kept[step] = kept

    def integrals(
        self, p: FloatArray, scale: float, step: float, *, points_gradient: bool = False
    ) -> Integrals:
        link = self.link.given(p)
        if isinstance(link.true_noise, Gaussian) and link.matched and not link.max_log:
            return gaussian_integrals(
                link, p, scale, step, sigma=link.true_noise.sigma, points_gradient=points_gradient
            )
        grids = partial(trapezoid_grids, step)
        if (link is self.link or link.matched) and (
            found := product_integrals(link, p, scale, grids)
        ):
            return found
        holder = self if link is self.link else Quadrature(link, keep=False)
        return general_integrals(
            link, p, holder.nodes(scale, step), points_gradient=points_gradient
        )

    def refine(
        self,
        p: FloatArray,
        scale: float,
        *,
        points_gradient: bool = False,
        tolerance: float = TOLERANCE,
    ) -> Refined:
        """Shrink the step until the rate and the gradient settle, or the work runs out.

        A change is summed over the symbols without sign, and the stretch counts too, so that two
        steps cannot well agree by accident. Without geometric convergence, as at the kinks of
        max-log, the error is twice the largest of the last three changes.
        """
        last, changes = self.integrals(p, scale, STEPS[0], points_gradient=points_gradient), []
        for step in STEPS[1:]:
            now = self.integrals(p, scale, step, points_gradient=points_gradient)
            moved = np.abs(now.mean_score - last.mean_score)
            second_look = 0.0 if self.link.max_log else abs(now.d_log_scale - last.d_log_scale) / 10
            changes.append(p @ moved + second_look)
            drift = (moved + np.abs(now.d_prior - last.d_prior)) / (
                1 + np.abs(now.mean_score + now.d_prior)
            )
            recent = changes[-3:] if self.link.max_log else changes[-1:]
            settled = max(recent) <= tolerance + now.rounding
            if settled and drift.max() <= 5 * tolerance + now.rounding:
                break
            if now.work > BUDGET and (settled or step < (0.25 if self.link.max_log else 0.05)):
                break
            last = now
        if now.lost > 1e-9:
            raise ValueError(
                f"the channel's density integrates to 1 only within {now.lost:.1e}; "
                "normalise log_likelihood, or give output_window wider bounds and a smaller width"
            )
        change = changes[-1] if settled and not self.link.max_log else 2 * max(changes[-3:])
        size = 4 + np.abs(now.mean_score)
        noise = (64 * EPS + now.lost) * size + now.rounding
        return Refined(now, step, float(change + p @ noise), moved + noise)


def _hermite_integrals(
    link: Link, p: FloatArray, count: int, *, points_gradient: bool
) -> Integrals:
    plain, link = link.matched or not link.input_dependent, link.given(p)
    if plain and (
        found := product_integrals(link, p, link.scale(p), partial(hermite_grids, count))
    ):
        return found
    nodes = hermite_nodes(link, link.scale(p) * link.points, count)
    return general_integrals(link, p, nodes, points_gradient=points_gradient)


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
) -> ExactRate:
    """MI or BMI in bit by quadrature, with its gradient in p and an error estimate.

    p: None is uniform. rule: "trapezoid" refines itself. "gauss-hermite" is the paper's rule, with
    `nodes` (default 40) in each noise variable; its error is measured against the trapezoid rule.
    """
    link = make_link(constellation, channel, metric, demapper)
    p = check.distribution(p, link.size)
    check.choice("rule", rule, ("trapezoid", "gauss-hermite"))
    if rule == "trapezoid" and nodes is not None:
        raise ValueError('nodes is for rule="gauss-hermite"; the trapezoid rule chooses its own')
    nodes = check.count("nodes", 40 if nodes is None else nodes, 1, 1000)
    scale = link.scale(p)
    refined = Quadrature(link, keep=False).refine(p, scale, points_gradient=points_gradient)
    integrals, error = refined.integrals, refined.error / LN2
    value, gradient = rate_and_gradient(link, p, integrals)
    if rule == "gauss-hermite":
        truth, integrals = (
            value,
            _hermite_integrals(link, p, nodes, points_gradient=points_gradient),
        )
        value, gradient = rate_and_gradient(link, p, integrals)
        error += abs(value - truth)
    by_points = gradient_in_points(link, p, integrals)
    return ExactRate(value, gradient, error, by_points if points_gradient else None)
