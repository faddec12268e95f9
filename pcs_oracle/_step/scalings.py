"""The ways to make the sent points from the points, right and wrong:

x_m = s (c_m - centre),   centre = sum_m w_m c_m,   s^2 sum_m r_m |c_m - centre|^2 = power.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.findings import Fault
from pcs_oracle._common.precision import MARGIN, TF32, TF32_BITS, TF32_ERROR, fit_into, is_constant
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


def _gives_x(step: Step, sent_points: Array, scale: float, accepted: float | None = None) -> bool:
    """accepted is a relative error. One of d in x is worth up to D d / ln 2 bit, by Shannon."""
    if accepted is None:
        accepted = step.tolerance * LN2 / step.x.shape[1]
    due = sent_points[step.sent]
    rounding = (
        MARGIN * step.rounding * (np.abs(sent_points).max() + scale * np.abs(step.points).max())
    )
    errors = np.linalg.norm(np.maximum(np.abs(step.x - due) - rounding, 0), axis=1)
    return bool((errors <= accepted * np.linalg.norm(due, axis=1)).all())


def unknown_scale(step: Step, estimator: Estimator) -> str:
    """A sentence, if no scaling gives x. If x is not even a multiple of the points, it raises."""
    is_near = False
    for weights in (0 * step.p, step.p, step.uniform, step.q, estimator.omega):
        centred = step.points - weights @ step.points
        sent = centred[step.sent]
        scale = float((step.x * sent).sum() / ((sent**2).sum() or np.inf))
        if scale > 0 and _gives_x(step, scale * centred, scale):
            return _another_power(step, scale, scale**2 * (centred**2).sum(axis=1))
        is_near |= scale > 0 and _gives_x(step, scale * centred, scale, accepted=TF32_ERROR)

    moved = "Call check_step before optimizer.step(), which moves the points in place."
    if is_near and step.precision == "float32":
        is_certain = fit_into(step.x, TF32_BITS)
        raise ValueError(
            f"x is points[indices] times one scale only to {TF32_ERROR:g}. {TF32}"
            + ("" if is_certain else f" Or else the points have changed. {moved}")
        )
    raise ValueError(
        f"x is not points[indices] times one scale. {moved} Pass as x the samples of these indices "
        "before the channel, and as points those before scaling. A soft draw, or a scale for each "
        "coordinate, cannot be judged here; in PyTorch, use check_loss"
    )


def _another_power(step: Step, scale: float, energy: Array) -> str:
    due = "no scaling" if step.constraint == "none" else f"{step.constraint} power {step.power:g}"
    line = (
        f"x is the points times {scale:.9g}, which gives them the average power "
        f"{step.p @ energy:.9g} under p, and the peak power {energy.max():.9g}. Due is {due}. If "
        "that scale is meant, pass constraint and power; or else look at the normalisation, and "
        "for an epsilon."
    )
    seen = {"average": step.p @ energy, "peak": energy.max(), "none": scale**2}[step.constraint]
    is_near = step.precision == "float32" and abs(seen / step.power - 1) <= 2 * TF32_ERROR
    return f"{line} {TF32}" if is_near else line
