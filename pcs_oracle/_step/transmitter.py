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

from pcs_oracle._common.arrays import Array, Sum
from pcs_oracle._common.findings import Fault
from pcs_oracle._common.mistakes import MISSING_NORMALIZATION
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._step.channel_terms import channel_terms
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.scalings import Scaling, have_equal_energy, ties_for_the_peak


class Transmitter(NamedTuple):
    """One way to write it: its part of the gradient in p, and the gradient in the points."""

    scaling: Scaling
    in_p: Sum
    in_points: Sum
    faults: tuple[Fault, ...]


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
    for channel, live in product(channel_terms(step, scaling.x), _graphs(step, scaling)):
        in_p, in_points = _through_the_scaling(step, scaling, channel.in_x, live)
        faults = scaling.faults + channel.faults + live.faults
        yield Transmitter(scaling, in_p.plus(channel.in_p), in_points, faults)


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
        drift = step.drift.sum()  # the power may be a mean over a row of p for each sample
        shares_size = shares * (d_log_scale_size + drift * abs(d_log_scale))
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
    if not step.trains_points:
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
    centre = 0.0 if scaling.centre is None else scaling.centre.weights @ step.points
    is_moved = bool(np.abs(centre).max() > MARGIN * step.rounding * np.abs(step.points).max())
    for live in product(
        _live_or_not(matters=follows_p and not have_equal_energy(scaling.x, step)),
        _live_or_not(matters=power is not None and step.trains_points),
        _live_or_not(matters=is_moved),
    ):
        yield _Live(*live)


def _live_or_not(*, matters: bool) -> list[bool]:
    return [True, False] if matters else [True]
