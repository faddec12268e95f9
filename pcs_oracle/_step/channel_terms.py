"""G, the loss's gradient in the M points as sent, and the terms of the fibre's noise.

G has a part through x, one through a demapper that uses the points, and on the fibre one through
sigma. The gradient in the scaled points holds the second, and may or may not hold the other two.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.constellation import from_rows
from pcs_core.protocols import log_sigma_gradients
from pcs_oracle._common.arrays import Array, Sum
from pcs_oracle._common.findings import Fault, Faults
from pcs_oracle._common.mistakes import MISSING_NOISE
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.scalings import have_equal_energy

CUT_SAMPLES = Fault(
    mistake="",
    doubt="gradient",
    line=(
        "The gradient in x does not reach the points: x is cut from them, as by detach(). Call "
        "x.retain_grad(), and do not make x a new leaf."
    ),
    why_unjudged=(
        "Not judged: whether the gradient in x reaches the points. With a demapper that uses the "
        "points, that shows only if it is Gaussian and the noise is added to x. In PyTorch, use "
        "check_loss."
    ),
)
NOISE_FROM_FIXED_POINTS = MISSING_NOISE._replace(
    why_unjudged=(
        "Not judged: the noise term. These arrays do not show whether the fibre's variance follows "
        "the points. Check a step whose points and p have no symmetry."
    )
)


class ChannelTerms(NamedTuple):
    """in_x: G. in_p: the noise term."""

    in_x: Sum
    in_p: Sum
    faults: Faults


class _Parts(NamedTuple):
    """One way to read the gradient in the scaled points.

    held: that gradient, or else the part through x. noise_in_x, noise_in_p: through sigma.
    """

    held: Sum
    holds_x: bool
    holds_noise: bool
    noise_in_x: Sum
    noise_in_p: Sum


def channel_terms(step: Step, x: Array) -> Iterator[ChannelTerms]:
    """Right and wrong; a part that is 0 by nature is never called lost. x is (M, D)."""
    through_x = _through_x(step)
    x_matters = step.trains_points or (step.trains_p and step.constraint == "average")
    for parts in _readings(step, x, through_x):
        in_x: list[tuple[Sum, Faults]] = [(parts.held, ())]
        if not parts.holds_x:
            in_x = [(parts.held.plus(through_x), ())]
            if x_matters:
                in_x.append((parts.held, (CUT_SAMPLES,)))
        for (before, of_x), (of_points, in_p, of_noise) in product(in_x, _noises(step, x, parts)):
            yield ChannelTerms(before.plus(of_points), in_p, of_x + of_noise)


def _noises(step: Step, x: Array, parts: _Parts) -> Iterator[tuple[Sum, Sum, Faults]]:
    """What sigma adds to G and to the gradient in p, where it follows both, one or neither."""
    whole, in_p = parts.noise_in_x, parts.noise_in_p
    nothing = Sum(0 * whole.value, whole.size)
    in_x = nothing if parts.holds_noise else whole
    yield in_x, in_p, ()
    if have_equal_energy(x, step):
        return
    can_lose_points = bool(in_x.value.any())
    if can_lose_points and step.trains_points:
        fault = NOISE_FROM_FIXED_POINTS if demapper_uses_points(step) else MISSING_NOISE
        yield nothing, in_p, (fault,)
    if step.trains_p and in_p.value.any():
        for each in [in_x, nothing] if can_lose_points else [in_x]:
            yield each, Sum(0 * in_p.value, in_p.size), (MISSING_NOISE,)


def _readings(step: Step, x: Array, through_x: Sum) -> list[_Parts]:
    """Those that an identity confirms; or all, if none does.

    A network has no part in G. A Gaussian demapper is blind to a shift of all points and outputs,
    so that its part and the one through x together sum to 0.
    """
    if "scaled_points_gradient" not in step.gradients:
        ((in_x, in_p),) = _through_sigma(step, x, through_x)
        return [
            _Parts(through_x, holds_x=True, holds_noise=False, noise_in_x=in_x, noise_in_p=in_p)
        ]
    given = step.gradients["scaled_points_gradient"]
    held, found = Sum(given, through_x.size + MARGIN * np.abs(given)), []
    for holds_x in (True, False):
        for noise in _through_sigma(step, x, held if holds_x else held.plus(through_x)):
            options = (False, True) if noise[0].value.any() else (False,)
            found += [_Parts(held, holds_x, holds_noise, *noise) for holds_noise in options]

    def of_the_demapper(it: _Parts) -> Array:
        return given - it.holds_x * through_x.value - it.holds_noise * it.noise_in_x.value

    def tolerance(it: _Parts) -> Array:
        return step.rounding * (held.size + it.holds_noise * it.noise_in_x.size)

    def is_blind_to_a_shift(it: _Parts) -> bool:
        total = (of_the_demapper(it) + through_x.value).sum(axis=0)
        return bool((np.abs(total) <= tolerance(it).sum(axis=0)).all())

    networks = [it for it in found if (np.abs(of_the_demapper(it)) <= tolerance(it)).all()]
    return networks or list(filter(is_blind_to_a_shift, found)) or found


def demapper_uses_points(step: Step) -> bool:
    """Whether the gradient in the scaled points has a part that did not come through x."""
    if not {"x_gradient", "scaled_points_gradient"} <= step.gradients.keys():
        return False
    through_x = _through_x(step)
    difference = np.abs(step.gradients["scaled_points_gradient"] - through_x.value)
    return bool((difference > step.rounding * through_x.size).any())


def _through_x(step: Step) -> Sum:
    """Rounding errors of either sign grow with the root of the count."""
    through_p = step.trains_p and (
        step.constraint == "average" or isinstance(step.channel, pr.Fiber)
    )
    values = step.gradients.get("x_gradient", 0 * step.x)
    if step.trains_points or through_p:
        values = step.gradient(
            "x_gradient", "the gradient in p" if through_p else "points_gradient"
        )
    roundings = MARGIN + 2 * np.sqrt(step.counts)
    return Sum(step.sums(values), roundings[:, None] * step.sums(np.abs(values)))


def _through_sigma(step: Step, x: Array, in_x: Sum) -> Iterator[tuple[Sum, Sum]]:
    """In the points and in p. The fibre's sigma depends on both, and moves y by y - x."""
    if not ((step.trains_p or step.trains_points) and isinstance(step.channel, pr.Fiber)):
        yield Sum(0 * x, 0 * x), Sum(0 * step.p, 0 * step.p)
        return
    if step.y is None:
        raise ValueError(
            "y is missing, and the fibre's noise term needs it; pass what was received"
        )
    log_sigma = log_sigma_gradients(step.channel, from_rows(x), step.p, step.q)
    assert log_sigma is not None
    x_gradient = step.gradients["x_gradient"]
    slopes = [(x_gradient * (step.y - step.x)).sum()]
    size = MARGIN * (np.abs(x_gradient) * (np.abs(step.x) + np.abs(step.y))).sum()
    if demapper_uses_points(step):  # if it follows sigma too, the scores depend on s / sigma alone
        slopes.append(-(x * in_x.value).sum())
        size += (np.abs(x) * in_x.size).sum()
    for slope in slopes:
        in_p, in_points = (Sum(slope * it, size * np.abs(it)) for it in log_sigma)
        yield in_points, in_p
