"""Test 3, second part: no parameter may change the power. With e_m the energy of symbol m,

    d sum_m r_m e_m = VJP(x_m: 2 r_m x_m) + VJP(p: e dr / dp) = 0,

where r is p, or an estimator's weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.counts import COUNTS_CHANCE, wrong_draws
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._graph.draw import Draw
from pcs_oracle._graph.energies import Energies, Mean
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import AS_GOOD, LIMITS
from pcs_oracle._graph.source import Source

HIDING = 0.3  # a tolerance of this share of a lost term could hide it
LOST, UNIFORM, BATCH = "missing_normalization_term", "uniform_normalization", "batch_power"


class Power(NamedTuple):
    """weights: those under which the code means the power to be constant; None if it is free."""

    findings: list[Finding]
    weights: Array | None


def judge_power(inputs: Inputs, draw: Draw, estimators: list[Estimator], constraint: str) -> Power:
    assert draw.points is not None
    source, energies = inputs.source, Energies(inputs, draw.points)
    if constraint == "none" or not (draw.moves or source.is_trained):
        return Power([], source.p)
    if constraint == "peak":
        return Power(_on_the_peak(energies) if draw.moves else [], source.p)

    limit = LIMITS[inputs.precision].power
    under_p = energies.change(Mean(source.p, energies.filled))
    if not draw.is_soft:  # or else the draw blurs the part in p
        if max(under_p) <= limit and energies.allowance < limit:
            return Power(_doubts(energies), source.p)
        for mean in _other_right_means(energies, estimators):
            if max(energies.change(mean)) <= limit:
                return Power(_doubts(energies), mean.weights)

    mistake = _mistake(energies, trains_points=draw.trains_points)
    weights = {UNIFORM: source.uniform, BATCH: source.q}.get(mistake, source.p)
    is_meant = mistake == BATCH and _may_use_the_batch(source)  # then its scale is detached
    follows_p = not draw.is_soft and energies.through_x(source.p)[source.own].any()
    if inputs.precision == "half precision" and (is_meant or follows_p):
        # The graph's own sums over the batch may then be far off.
        is_near = max(under_p) <= limit + energies.allowance <= HIDING
        return Power(_doubts(energies) if is_near else [_hidden(energies)], weights)

    measured, tolerance = max(under_p), limit + energies.rounding()
    failure = _failure(LOST if is_meant else mistake, "power", energies.power, measured)
    if mistake in (UNIFORM, BATCH) and (draw.is_soft or measured > tolerance):
        return Power([failure], weights)
    tolerance += energies.allowance
    if tolerance > HIDING:
        return Power([_hidden(energies)], weights)
    if (under_p.in_points if draw.is_soft else measured) > tolerance:
        return Power([failure], weights if mistake else None)
    if draw.is_soft:
        return Power([_unjudged("The draw's gradient hides it.")], weights)
    return Power(_doubts(energies), source.p)


def _may_use_the_batch(source: Source) -> bool:
    """The plain power of the batch is right for draws from a p that is not trained."""
    return not (
        source.is_trained or wrong_draws(source.counts, source.p, source.uniform, COUNTS_CHANCE)
    )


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


def _mistake(energies: Energies, *, trains_points: bool) -> str:
    """By the weights under which the points keep their power, or else by those that set it."""
    source, precision = energies.inputs.source, energies.inputs.precision
    rounding = ROUNDING[precision].estimate
    candidates = {LOST: source.p, UNIFORM: source.uniform, BATCH: source.q}
    if not source.counts.all():
        del candidates[UNIFORM]

    def best(errors: dict[str, float]) -> str:
        bound = AS_GOOD * min(errors.values(), default=0) + rounding / 100
        return next((name for name in errors if errors[name] <= bound < np.inf), "")

    if trains_points:
        changes = {
            name: energies.in_points(energies.through_x(it)) for name, it in candidates.items()
        }
        if min(changes.values()) <= LIMITS[precision].power:
            return best(changes)
    if np.array_equal(energies.points, energies.points.round()):  # a QAM that was never scaled
        return ""
    errors = {}
    for name, weights in candidates.items():
        power = float(weights @ energies.filled)
        unknown = 2 * weights[energies.absent].sum() * energies.of_symbols.max() / power
        errors[name] = _off_a_round_number(power, rounding + unknown)
    return best(errors)


def _off_a_round_number(power: float, tolerance: float) -> float:
    """The relative distance from a power that someone has set; infinite if it is near none.

    That is 1, another number of one digit, or a launch power in whole dBm.
    """
    if abs(power - 1) <= min(tolerance + 1e-3, 0.1):  # an epsilon may have lowered it
        return abs(power - 1)
    candidates = float(f"{power:.0e}"), float(10 ** np.round(np.log10(power), 1))
    error = min(abs(it / power - 1) for it in candidates)
    return error if error <= min(tolerance + 1e-5, 5e-3) else np.inf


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
    is_set = _off_a_round_number(peak, ROUNDING[precision].estimate) < np.inf
    return [_failure(LOST if is_set else "", "peak power", peak, change)]


def _doubts(energies: Energies) -> list[Finding]:
    """Where the energies are equal, the term is 0 by nature."""
    source, limits = energies.inputs.source, LIMITS[energies.inputs.precision]
    are_equal = np.ptp(energies.filled) <= 2 * limits.same_point * energies.filled.max()
    lost = np.linalg.norm(source.through_p(energies.filled))
    if are_equal or not source.is_trained or lost > 2 * energies.least_in_p:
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


def _failure(mistake: str, what: str, power: float, change: float) -> Finding:
    line = (
        f"Test 3, of the transmitter, failed. The {what} of x is {power:.6g}, and the parameters "
        f"change it: its gradient is {change:.2g} of a typical one, where 0 is due."
    )
    if mistake:
        return Finding([line], "the step is wrong", (mistake,))
    line += (
        " Normalise the points in the graph, with the live p and nothing detached. If another "
        "limit is meant, pass constraint; if the noise is scaled in place of x, pass y."
    )
    return Finding([line], "the power is free to change")
