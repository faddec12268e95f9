"""The ways to make the sent points from the points, right and wrong:

x_m = s (c_m - centre),   centre = sum_m w_m c_m,   s^2 sum_m r_m |c_m - centre|^2 = power.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.findings import Fault
from pcs_oracle._common.precision import MARGIN, is_constant
from pcs_oracle._step.inputs import Step


class Mean(NamedTuple):
    """The weights w or r, and their derivative in p, each in its own p_m."""

    weights: Array
    in_p: Array
    mistake: str = ""


@dataclass(frozen=True, eq=False)
class Scaling:
    """centre and power are None where the code does not centre or scale. x is (M, D)."""

    centre: Mean | None
    power: Mean | None
    scale: float
    x: Array
    faults: tuple[Fault, ...]


def have_equal_energy(x: Array, step: Step) -> bool:
    return is_constant((x**2).sum(axis=1), step.precision)


def ties_for_the_peak(x: Array, step: Step) -> Array:
    energy = (x**2).sum(axis=1)
    return energy >= energy.max() * (1 - MARGIN * step.rounding)


def scalings(step: Step, estimator: Estimator) -> Iterator[Scaling]:
    """Those that give the step's x. Where several fit its gradients too, the first stands."""
    size = len(step.p)
    under_p, uniform = Mean(step.p, np.ones(size)), Mean(np.full(size, 1 / size), np.zeros(size))
    for power in _powers(step, estimator, under_p, uniform):
        centres = [None, under_p, uniform]
        if power is not None and power.weights is not step.p and step.constraint == "average":
            centres.append(power)
        for centre in centres:
            scaling = _scaling(step, centre, power)
            if scaling and _gives_x(step, scaling.x, scaling.scale):
                yield scaling


def _powers(step: Step, estimator: Estimator, under_p: Mean, uniform: Mean) -> list[Mean | None]:
    if step.constraint != "average":
        return [None]
    powers: list[Mean | None] = [under_p]
    if step.trains_p or not step.is_uniform:
        powers.append(uniform._replace(mistake="uniform_normalization"))
    powers.append(Mean(step.q, 0 * step.q, "batch_power" if step.trains_p else ""))
    return [*powers, Mean(estimator.omega, estimator.kappa)]


def _scaling(step: Step, centre: Mean | None, power: Mean | None) -> Scaling | None:
    """None if the points have no power."""
    centred = step.points if centre is None else step.points - centre.weights @ step.points
    if step.constraint == "peak":
        ties = ties_for_the_peak(centred, step)
        power = Mean(ties / ties.sum(), np.zeros(len(ties)))
    if power is None:
        return Scaling(centre, None, 1.0, centred, ())
    if not (unscaled := power.weights @ (centred**2).sum(axis=1)):
        return None
    scale = float(np.sqrt(step.power / unscaled))
    harmless = have_equal_energy(centred, step) or not step.trains_p
    faults = [Fault(power.mistake, "" if harmless else "normalization_term")]
    return Scaling(centre, power, scale, scale * centred, tuple(it for it in faults if it.mistake))


def _gives_x(step: Step, sent_points: Array, scale: float) -> bool:
    size = np.abs(sent_points).max() + scale * np.abs(step.points).max()
    error = np.abs(step.x - sent_points[step.sent]).max()
    return bool(error <= (MARGIN * step.rounding + step.tolerance) * size)


def unknown_scale(step: Step, estimator: Estimator) -> str:
    """A sentence, if no scaling gives x. If x is not even a multiple of the points, it raises."""
    uniform = np.full(len(step.p), 1 / len(step.p))
    for weights in (0 * uniform, step.p, uniform, step.q, estimator.omega):
        centred = step.points - weights @ step.points
        sent = centred[step.sent]
        scale = float((step.x * sent).sum() / ((sent**2).sum() or np.inf))
        if scale > 0 and _gives_x(step, scale * centred, scale):
            energy = scale**2 * (centred**2).sum(axis=1)
            due = f"{step.constraint} power {step.power:g}"
            return (
                f"x is the points times {scale:.9g}, which gives them the average power "
                f"{step.p @ energy:.9g} under p, and the peak power {energy.max():.9g}. Due is "
                f"{'no scaling' if step.constraint == 'none' else due}. If that scale is meant, "
                "pass constraint and power; or else look at the normalisation, and for an epsilon."
            )
    raise ValueError(
        "x is not points[indices] times one scale. Call check_step before optimizer.step(), which "
        "moves the points in place. Pass as x the samples of these indices before the channel, "
        "and as points those before scaling. A soft draw, or a scale for each coordinate, cannot "
        "be judged"
    )
