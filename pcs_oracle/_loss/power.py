"""Test 3, of the power: it is constant, so it has no gradient.

With the energy e_m of each symbol, the power under a mean r is sum_m r_m e_m, and its gradient is

    VJP(x: 2 r_m x_n / |B_m|,  p: e dr/dp).

That must vanish for some r that the constraint allows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from pcs_core.arrays import Array
from pcs_oracle._loss.constants import is_uniform
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.step import MOVING, STILL, Step, ratio

LOST = "missing_normalization_term"
TYPICAL_PROBES = 4


class Mean(NamedTuple):
    """A way to take the power. r: (S,), which sums to about 1 in each row. in_p: dr_m / dp_m."""

    r: Array
    in_p: Array


class Power(NamedTuple):
    """findings: the verdict on it. of_rows: (R,), which the SNR refers to; None if that is open."""

    findings: list[Finding]
    of_rows: Array | None


def power_under(step: Step, r: Array, points: Array) -> Array:
    """Return each row's mean of the energy, over the symbols that were sent."""
    masses = r * step.present
    return step.sum_of_each_row(masses * (points**2).sum(axis=1)) / step.sum_of_each_row(masses)


def judge_power(step: Step, points: Array, weights: Array, constraint: str) -> Power:
    """Find the mean under which the power has no gradient; or else name the normalisation."""
    energies = (points**2).sum(axis=1)
    name = "peak power" if constraint == "peak" else "mean power"
    means = [_peak(step, energies)] if constraint == "peak" else list(_averages(step, weights))

    def constant_under(mean: Mean) -> Power:
        powers = power_under(step, mean.r, points)
        return Power([Finding(f"The {name} of x is {_span(powers)}.")], powers)

    if constraint == "none":
        return constant_under(means[0])
    typical = _typical_gradient(step, means[0], energies, points.shape[1])
    changes = []
    for mean in means:
        changes.append(_change(step, mean, points, typical))
        if changes[-1] <= STILL:
            return constant_under(mean)

    # A batch that lacks symbols lacks their share of the gradient.
    absent = 0.0 if constraint == "peak" else ratio(step.p * ~step.present, step.p)
    if changes[0] <= min(STILL + 5 * absent, MOVING):
        return constant_under(means[0])

    cotangents = cotangents_of_power(step, means[0], points, _factors_of_rows(step))
    rounding = step.largest_ratio(step.rounding_of(step.vjp(**cotangents), **cotangents), typical)
    powers = power_under(step, means[0].r, points)
    text = f"In the graph, the parameters change the {name} of x, which is {_span(powers)}."
    if min(changes) > MOVING + 30 * rounding + 10 * absent:
        names = _names_of_unit_power(step, means[0], points, constraint)
        if len(names) == 1:
            return Power([Finding(text, mistake=names.pop())], None)
    cure = (
        "Normalise x with nothing detached. If you do, check a step without autocast, on a batch "
        "that holds every symbol. If another limit holds, pass constraint; and if the noise "
        "follows the power, pass y."
    )
    return Power([Finding(f"{text} {cure}", unjudged="normalization_term")], None)


def _peak(step: Step, energies: Array) -> Mean:
    peaks = step.for_each_symbol(energies.reshape(step.rows.shape).max(axis=1))
    is_peak = energies >= (1 - 1e-5) * peaks
    r = is_peak / step.for_each_symbol(step.sum_of_each_row(is_peak))
    return Mean(r, np.zeros(len(r)))


def _averages(step: Step, weights: Array) -> Iterator[Mean]:
    """Yield the mean under p, that of the weighted batch, and for a fixed p the plain one."""
    yield Mean(step.p * step.present, 1.0 * step.present)
    weighted = weights * step.counts / (weights @ step.counts) / step.share
    yield Mean(weighted, step.over_p(weighted))
    if not step.trains_p:
        yield Mean(step.counts / step.samples / step.share, np.zeros(len(step.p)))


def cotangents_of_power(step: Step, mean: Mean, points: Array, of_rows: Array) -> dict[str, Array]:
    """Return the cotangents for the gradient of the rows' powers, summed with these factors."""
    factors = step.for_each_symbol(of_rows)
    in_points = (2 * factors * mean.r / np.maximum(step.counts, 1))[:, None] * points
    in_p = factors * mean.in_p * (points**2).sum(axis=1)
    return {"x": in_points.take(step.symbol, axis=0), "p": in_p}


def _factors_of_rows(step: Step) -> Array:
    """Return a factor for each row. They differ, so that the rows' errors do not cancel."""
    rows = np.arange(len(step.rows))
    return (-1) ** rows * (1 - rows / (2 * len(rows)))


def _change(step: Step, mean: Mean, points: Array, typical: Array) -> float:
    """Return how far the parameters move the power, relative to a typical gradient."""
    gradient = step.vjp(**cotangents_of_power(step, mean, points, _factors_of_rows(step)))
    change = step.largest_ratio(gradient, typical)
    if change <= STILL or len(step.rows) > 1 or not _has_additive_noise(step):
        return change
    # The power may change if that of the noise changes with it.
    with_noise = 2 * power_under(step, mean.r, points) * gradient_of_log_sigma(step)
    return min(change, step.largest_ratio(gradient - with_noise, typical))


def _has_additive_noise(step: Step) -> bool:
    """Tell whether y was given, and y - x can be its noise."""
    if "y" not in step.layouts or step.rows_of("y").shape != step.rows_of("x").shape:
        return False
    return bool((step.rows_of("y") != step.rows_of("x")).any())


def gradient_of_log_sigma(step: Step) -> Array:
    """Return the gradient of the logarithm of the norm of y - x."""
    noise = step.rows_of("y").astype(float) - step.rows_of("x")
    return step.vjp(y=noise, x=-noise) / (noise**2).sum()


def _typical_gradient(step: Step, mean: Mean, energies: Array, dimensions: int) -> Array:
    """Return the size of each entry in a product like the power's, but with random directions."""
    r = mean.r if mean.in_p.any() else step.present / np.sqrt(step.present.sum())
    lengths = 2 * r * np.sqrt(energies / dimensions) / np.maximum(step.counts, 1)
    # Equal energies give the power no gradient in p, but for their rounding.
    least = energies.mean() * max(1 / 30, 100 * step.rounding_of_x)
    spread = np.abs(energies - (step.share * step.p) @ energies) + least
    probes = []
    for _ in range(TYPICAL_PROBES):
        in_points = lengths[:, None] * step.rng.standard_normal((len(r), dimensions))
        in_p = spread * step.rng.standard_normal(len(r))
        probes.append(step.vjp(x=in_points.take(step.symbol, axis=0), p=in_p))
    return norm(probes, axis=0) / np.sqrt(TYPICAL_PROBES)


def _names_of_unit_power(step: Step, due: Mean, points: Array, constraint: str) -> set[str]:
    """Return the mistakes that would explain a power of 1, by the mean under which it is 1."""
    uniform = is_uniform(step)
    if not (step.knows_p or uniform) or (constraint == "peak" and _peak_is_open(step, points)):
        return set()
    candidates = [(LOST, due.r)]
    if constraint == "average":
        # A mean that is right for this step can only have been detached.
        of_table = LOST if uniform and not step.trains_p else "uniform_normalization"
        of_batch = "batch_power" if step.trains_p else LOST
        candidates += [(of_table, np.ones(len(step.p))), (of_batch, step.counts)]

    allowed = 1e-4 + 2 * step.rounding_of_x + 4 * (step.share * step.p)[~step.present].sum()
    dimensions = points.shape[1]
    units = {1, max(dimensions / 2, 1), dimensions}  # for a sample, a complex or a real number
    return {
        name
        for name, r in candidates
        for unit in units
        if np.abs(power_under(step, r, points) / unit - 1).max() < allowed
    }


def _peak_is_open(step: Step, points: Array) -> bool:
    """Tell whether the largest point is unknown, since symbols are absent or tie for the peak."""
    second, largest = np.sort((points**2).sum(axis=1).reshape(step.rows.shape))[:, -2:].T
    is_tied = (second >= (1 - 1e-5 - 10 * step.rounding_of_x) * largest).any()
    return bool(is_tied or not step.present.all())


def _span(powers: Array) -> str:
    lowest, highest = f"{powers.min():.4g}", f"{powers.max():.4g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"
