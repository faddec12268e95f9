"""Test 3, second part: no parameter may change the power. With e_m the energy of symbol m,

    d sum_m r_m e_m = VJP(x_m: 2 r_m x_m) + VJP(p: e dr / dp) = 0,

where r is p, or an estimator's weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.counts import COUNTS_CHANCE, wrong_draws
from pcs_oracle._common.estimators import PLAIN_MEAN, Estimator
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._graph.draw import Draw
from pcs_oracle._graph.energies import Energies, Mean
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import HIDING, LIMITS
from pcs_oracle._graph.normalizers import BATCH, LOST, fitting_normalizers, off_a_round_number
from pcs_oracle._graph.source import Source


class Power(NamedTuple):
    """weights: those under which the code means the power to be constant; None if unknown."""

    findings: list[Finding]
    weights: Array | None


def judge_power(inputs: Inputs, draw: Draw, estimators: list[Estimator], constraint: str) -> Power:
    assert draw.points is not None
    source, energies = inputs.source, Energies(inputs, draw.points)
    if constraint == "none" or not (draw.moves or source.is_trained):
        return Power([], source.p)
    if draw.is_soft:
        return Power([_unjudged("The draw's gradient hides it.")], None)
    if constraint == "peak":
        return Power(_on_the_peak(energies) if draw.moves else [], source.p)

    limit = LIMITS[inputs.precision].power
    change = max(energies.change(Mean(source.p, energies.filled)))
    if change <= limit and energies.allowance < limit:
        return Power(_doubts(energies), source.p)
    for mean in _other_right_means(energies, estimators):
        if (other := max(energies.change(mean))) <= limit:
            return Power(_doubts(energies), mean.weights)
        if inputs.precision == "half precision" and other <= limit + energies.rounding < change:
            return Power([_hidden(energies)], mean.weights)
    if _may_use_the_batch(source) and _may_be_an_epsilon(energies):
        reason = "x is a little below unit variance, as BatchNorm's epsilon leaves small points."
        return Power([_unjudged(f"{reason} Check a later step.")], None)
    fitting = fitting_normalizers(energies, trains_points=draw.trains_points)
    return _on_a_change(energies, change, fitting, estimators[0])


def _on_a_change(
    energies: Energies, change: float, fitting: dict[str, Array], estimator: Estimator
) -> Power:
    """It is a failure, unless rounding or absent symbols explain it."""
    inputs, source = energies.inputs, energies.inputs.source
    limit, weights = LIMITS[inputs.precision].power, _common_weights(energies, fitting)
    is_meant = BATCH in fitting and _may_use_the_batch(source)  # then its scale is detached

    def may_be_a_sum() -> bool:
        if source.is_trained:
            return bool(energies.through_x(source.p)[source.own].any())
        return is_meant or estimator.name != PLAIN_MEAN

    if inputs.precision == "half precision" and may_be_a_sum():
        # Right code may take its power from a sum over the batch, whose gradient is then far off.
        is_near = change <= limit + energies.allowance <= HIDING
        return Power(_doubts(energies) if is_near else [_hidden(energies)], weights)

    tolerance = limit + energies.rounding
    failure = _failure([LOST] if is_meant else list(fitting), "power", energies.power, change)
    if len(fitting) == 1 and LOST not in fitting and change > tolerance:
        return Power([failure], weights)
    tolerance += energies.allowance
    if tolerance > HIDING:
        return Power([_hidden(energies)], weights)
    if change > tolerance and not fitting and source.counts.max() == 1:
        reason = "x may hold the noise, as after x += noise; send each symbol at least twice."
        return Power([_unjudged(reason)], None)
    if change > tolerance:
        return Power([failure], weights if fitting else None)
    return Power(_doubts(energies), source.p)


def _common_weights(energies: Energies, fitting: dict[str, Array]) -> Array | None:
    """The first, if all give the same power to within what any batch's noise would show."""
    weights = list(fitting.values()) or [energies.inputs.source.p]
    powers = np.array(weights) @ energies.filled
    return weights[0] if np.ptp(powers) <= 0.01 * powers[0] else None


def _may_use_the_batch(source: Source) -> bool:
    """The plain power of the batch is right for draws from a p that is not trained."""
    return not (
        source.is_trained or wrong_draws(source.counts, source.p, source.uniform, COUNTS_CHANCE)
    )


def _may_be_an_epsilon(energies: Energies) -> bool:
    """An epsilon that takes a share of the variance lets about that share of its gradient pass."""
    q, points = energies.inputs.source.q, energies.points
    shares = 1 - q @ points**2
    is_centred = np.abs(q @ points).max() <= ROUNDING[energies.inputs.precision].estimate ** 0.5
    if not (is_centred and 0 <= shares.min() <= shares.max() < 0.4):
        return False
    return bool(max(energies.change(Mean(q, 0 * q))) <= 20 * shares.max() + energies.rounding)


def _other_right_means(energies: Energies, estimators: list[Estimator]) -> Iterator[Mean]:
    inputs, source = energies.inputs, energies.inputs.source
    for estimator in estimators:
        yield Mean(estimator.omega, estimator.kappa * energies.of_symbols)
    if _may_use_the_batch(source):
        yield Mean(source.q, 0 * source.q)
    if energies.allowance > HIDING:
        return
    if not source.is_normalized:
        p = source.p / source.p.sum()
        yield Mean(p, (energies.filled - p @ energies.filled) / source.p.sum())
    x, y = inputs.x, inputs.y
    if x and y and inputs.graph.is_attached("y") and x.values.shape == y.values.shape:
        # The power may change if that of the noise changes with it.
        noise = y.values - x.values
        v = 2 * energies.power * noise / ((noise**2).sum() or 1)
        of_noise = inputs.graph.vjp("y", y.as_in_the_tensor(v)) - inputs.through_x(v)
        yield Mean(source.p, energies.filled, due=of_noise)


def _on_the_peak(energies: Energies) -> list[Finding]:
    source, precision = energies.inputs.source, energies.inputs.precision
    peak = float(energies.of_symbols.max())
    tied = energies.of_symbols >= peak * (1 - LIMITS[precision].same_point)
    each = tied * np.random.default_rng(5).uniform(0.5, 1, len(tied)) / np.sqrt(tied.sum())
    change = energies.in_points(energies.through_x(each * np.linalg.norm(source.p)))
    if change <= LIMITS[precision].power:
        return []
    if energies.absent.any():
        return [_hidden(energies)]
    if source.by_row(tied).sum(axis=1).max() > 1:
        return [_unjudged("Several points tie for the peak; check a later step.")]
    is_set = off_a_round_number(peak, ROUNDING[precision].estimate) < np.inf
    return [_failure([LOST] if is_set else [], "peak power", peak, change)]


def _doubts(energies: Energies) -> list[Finding]:
    """Where the energies are equal, the term is 0 by nature."""
    source, limits = energies.inputs.source, LIMITS[energies.inputs.precision]
    are_equal = np.ptp(energies.filled) <= 2 * limits.same_point * energies.filled.max()
    if are_equal or not source.is_trained or energies.term_in_p > 2 * energies.least_in_p:
        return []
    return [_unjudged("The points' energies are too nearly equal; check a later step.")]


def _hidden(energies: Energies) -> Finding:
    if not energies.absent.any():
        return _unjudged("Rounding hides it; check a step without autocast.")
    absent = energies.absent
    return _unjudged(
        f"The batch lacks {absent.sum()} of {len(absent)} symbols; check a larger one."
    )


def _unjudged(reason: str) -> Finding:
    line = f"Not judged: the normalisation term. {reason}"
    return Finding([line], unjudged=("normalization_term",))


def _failure(mistakes: list[str], what: str, power: float, change: float) -> Finding:
    """mistakes: all that fit."""
    line = (
        f"Test 3, of the transmitter, failed. The {what} of x is {power:.6g}, and the parameters "
        f"change it: its gradient is {change:.2g} of a typical one, where 0 is due."
    )
    if len(mistakes) == 1:
        return Finding([line], "the step is wrong", tuple(mistakes))
    if mistakes:
        line += f" These fit equally well: {'; '.join(mistakes)}. Use sum p |c|^2, with the live p."
        return Finding([line], "the step is wrong")
    line += (
        " Normalise the points in the graph, with the live p and nothing detached. If another "
        "limit is meant, pass constraint; if the noise is scaled in place of x, pass y."
    )
    return Finding([line], "the power is free to change")
