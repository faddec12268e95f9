"""The parts of the gradients that pass through the channel. With G_m the gradient in x_m, and
d_log_scale = sum_m x_m . G_m the gradient in ln s, uncentred points of unit power have

    normalization_m = -d_log_scale |x_m|^2 / 2,    gradient in c_m = s (G_m - d_log_scale p_m x_m).

All numbers here are of the loss, in its own unit. A size counts roundings: times that of the
precision, it is the tolerance.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.constellation import from_rows
from pcs_core.protocols import log_sigma_gradients
from pcs_oracle._common.arrays import Array, Sum
from pcs_oracle._common.findings import Fault
from pcs_oracle._common.mistakes import MISSING_NOISE, MISSING_NORMALIZATION
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.scalings import Scaling, have_equal_energy, ties_for_the_peak


class Transmitter(NamedTuple):
    """One way to write it: its part of the gradient in p, and the gradient in the points."""

    scaling: Scaling
    in_p: Sum
    in_points: Sum
    faults: tuple[Fault, ...]


class _Noise(NamedTuple):
    """What the fibre's noise adds to the gradient in p and to G."""

    in_p: Sum
    in_x: Sum
    faults: tuple[Fault, ...] = ()


class _Live(NamedTuple):
    """Which parts of the normalisation the graph holds."""

    scale_in_p: bool
    scale_in_points: bool
    centre: bool

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The centre's part is 0 by nature wherever the demapper is blind to a shift."""
        if not (self.scale_in_p and self.scale_in_points):
            return (MISSING_NORMALIZATION,)
        return () if self.centre else (MISSING_NORMALIZATION._replace(doubt=""),)


def transmitters(step: Step, scaling: Scaling) -> Iterator[Transmitter]:
    for in_x in _gradients_in_x(step, scaling):
        for noise, live in product(_noises(step, scaling, in_x), _graphs(step, scaling)):
            in_p, in_points = _through_the_scaling(step, scaling, in_x.plus(noise.in_x), live)
            faults = scaling.faults + noise.faults + live.faults
            yield Transmitter(scaling, in_p.plus(noise.in_p), in_points, faults)


def _through_the_scaling(step: Step, scaling: Scaling, in_x: Sum, live: _Live) -> tuple[Sum, Sum]:
    """The chain rule from G to p and to the points."""
    x, s, size = scaling.x, scaling.scale, len(step.p)
    in_p, p_size = np.zeros(size), np.zeros(size)
    in_points, points_size = s * in_x.value, s * in_x.size

    if (power := scaling.power) is not None:
        d_log_scale = (x * in_x.value).sum() / step.power
        d_log_scale_size = (np.abs(x) * in_x.size).sum() / step.power
        energies = power.in_p * (x**2).sum(axis=1) / 2
        shares = _peak_shares(step, scaling, in_x) if step.constraint == "peak" else power.weights
        if live.scale_in_p:
            in_p = in_p - d_log_scale * energies
        if live.scale_in_points:
            in_points = in_points - s * d_log_scale * shares[:, None] * x
        p_size = p_size + d_log_scale_size * energies
        shares_size = shares * (d_log_scale_size + step.drift * abs(d_log_scale))
        points_size = points_size + s * shares_size[:, None] * np.abs(x)

    if (centre := scaling.centre) is not None:
        in_centre, centre_size = -in_points.sum(axis=0), points_size.sum(axis=0)
        if live.centre:
            in_p = in_p + centre.in_p * (step.points @ in_centre)
            in_points = in_points + centre.weights[:, None] * in_centre
        p_size = p_size + centre.in_p * (np.abs(step.points) @ centre_size)
        weights_size = centre_size + step.drift[:, None] * np.abs(in_centre)
        points_size = points_size + centre.weights[:, None] * weights_size
    return Sum(in_p, p_size), Sum(in_points, points_size)


def _peak_shares(step: Step, scaling: Scaling, in_x: Sum) -> Array:
    """The points that tie for the peak may share its derivative in any way: take the step's."""
    x, ties = scaling.x, ties_for_the_peak(scaling.x, step)
    if "points_gradient" not in step.gradients:
        return ties / ties.sum()
    d_log_scale = (x * in_x.value).sum()
    taken = in_x.value - step.gradients["points_gradient"] / scaling.scale  # d_log_scale r_m x_m
    if scaling.centre is not None:  # less w_m times one vector, which the other points reveal
        weights = scaling.centre.weights[:, None]
        directions = np.where(ties[:, None], x, 0.0)
        taken = taken + weights * _common_part(taken, weights, directions)
    shares = ties * np.maximum(np.sign(d_log_scale) * (taken * x).sum(axis=1), 0)
    return shares / shares.sum() if shares.any() else ties / ties.sum()


def _common_part(taken: Array, weights: Array, directions: Array) -> Array:
    """The vector v for which each row of taken + w v lies along its direction, by least squares."""
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    units = directions / np.where(lengths > 0, lengths, 1)
    across = np.eye(units.shape[1]) - units[:, :, None] * units[:, None, :]  # (M, D, D)
    matrix = (weights[:, :, None] * across).reshape(-1, units.shape[1])
    return np.linalg.lstsq(matrix, -np.einsum("mde,me->md", across, taken).ravel())[0]


def _graphs(step: Step, scaling: Scaling) -> Iterator[_Live]:
    """The right graph, and those that lack a part which is not 0 by nature."""
    power = scaling.power
    follows_p = power is not None and step.trains_p and bool(power.in_p.any())
    for scale_in_p, scale_in_points, centre in product(
        _live_or_not(matters=follows_p and not have_equal_energy(scaling.x, step)),
        _live_or_not(matters=power is not None and "points_gradient" in step.gradients),
        _live_or_not(matters=scaling.centre is not None),
    ):
        yield _Live(scale_in_p, scale_in_points, centre)


def _live_or_not(*, matters: bool) -> list[bool]:
    return [True, False] if matters else [True]


def demapper_uses_points(step: Step) -> bool:
    """Whether the gradient in the scaled points has a part that did not come through x."""
    if not {"x_gradient", "scaled_points_gradient"} <= step.gradients.keys():
        return False
    through_x = _summed(step, step.gradients["x_gradient"])
    difference = np.abs(step.gradients["scaled_points_gradient"] - through_x.value)
    return bool((difference > step.rounding * through_x.size).any())


def _summed(step: Step, values: Array) -> Sum:
    """Rounding errors of either sign grow with the root of the count."""
    roundings = MARGIN + 2 * np.sqrt(step.counts)
    return Sum(step.sums(values), roundings[:, None] * step.sums(np.abs(values)))


def _gradients_in_x(step: Step, scaling: Scaling) -> list[Sum]:
    """G. The scaled points may feed both x and the demapper, or the demapper alone."""
    through_p = step.trains_p and (
        step.constraint == "average" or isinstance(step.channel, pr.Fiber)
    )
    if "points_gradient" in step.gradients or through_p:
        purpose = "the gradient in p" if through_p else "points_gradient"
        through_x = _summed(step, step.gradient("x_gradient", purpose))
    else:
        through_x = _summed(step, step.gradients.get("x_gradient", 0 * step.x))
    if "scaled_points_gradient" not in step.gradients:
        return [through_x]
    given = step.gradients["scaled_points_gradient"]
    size = through_x.size + MARGIN * np.abs(given)
    return [Sum(given, size), Sum(given + through_x.value, size)]


def _noises(step: Step, scaling: Scaling, in_x: Sum) -> Iterator[_Noise]:
    """The fibre's sigma depends on p and on the points, and moves y by y - x."""
    x, none = scaling.x, Sum(np.zeros(len(step.p)), np.zeros(len(step.p)))
    judged = step.trains_p or "points_gradient" in step.gradients
    if not (judged and isinstance(step.channel, pr.Fiber)):
        yield _Noise(none, Sum(0 * x, 0 * x))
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

    varies = step.channel.eta_ratio > 0 and not have_equal_energy(x, step)
    in_p_matters = varies and step.trains_p and step.channel.follows == "p"
    in_x_matters = varies and "points_gradient" in step.gradients
    # Whether sigma follows p, and whether it adds to G.
    graphs: list[tuple[bool, bool, tuple[Fault, ...]]] = [(True, True, ())]
    if demapper_uses_points(step):  # sigma may come from the scaled points, whose G then holds it
        graphs.append((True, False, ()))
    if in_p_matters:
        graphs += [(False, True, (MISSING_NOISE,)), (False, False, (MISSING_NOISE,))]
    if in_x_matters and not (in_p_matters and demapper_uses_points(step)):
        graphs.append((True, False, (MISSING_NOISE,)))
    for (p_is_live, x_is_live, faults), slope in product(graphs, slopes):
        yield _Noise(
            in_p=Sum(p_is_live * slope * log_sigma.in_p, size * np.abs(log_sigma.in_p)),
            in_x=Sum(x_is_live * slope * log_sigma.in_points, size * np.abs(log_sigma.in_points)),
            faults=faults,
        )
