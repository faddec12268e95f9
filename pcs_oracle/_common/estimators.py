"""The right ways to weigh a batch's scores, and what each demands of the batch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.baselines import others_mean_factor
from pcs_oracle._common.counts import is_nearest, largest_deviation, not_from, too_regular
from pcs_oracle._settings import Array
from pcs_oracle._step.inputs import Step

# The tests of a step share a false-alarm rate of 1e-6: 3e-7 here, 5e-7 for the noise, and 2e-7
# for the comparison with the matched demapper.
COUNTS_CHANCE, REGULARITY_CHANCE = 2e-7, 1e-7

WEIGHTS, ADDITION, SCORE_FUNCTION = "importance weights", "gradient addition", "the score function"
PLAIN_MEAN, UNIFORM_DRAWS = "the plain mean", "uniform draws with weights M p"


class Fault(NamedTuple):
    """What makes a form of the step wrong.

    mistake: its name, if it has one. line: what was seen.
    doubt: the word for `Report.unjudged`, if this form fits as well as a right one. There is none
        where the fault can do no harm.
    """

    mistake: str
    doubt: str
    line: str = ""


@dataclass(frozen=True, eq=False)
class Estimator:
    """It takes sum_m omega_m gbar_m for the mean score, where gbar_m is that of B_m.

    kappa: d omega_m / d p_m. factor: on the sampling term. source: what the symbols must be drawn
    from, if that matters.
    """

    name: str
    omega: Array
    kappa: Array
    source: Array | None
    faults: tuple[Fault, ...]
    factor: float = 1.0


def estimators(step: Step) -> list[Estimator]:
    """Where several fit a step, the first stands."""
    p, q, size = step.p, step.q, len(step.p)
    present, from_p = 1.0 * (q > 0), _sampler_faults(step, p)
    weights = Estimator(WEIGHTS, p * present, present, None, _absent_symbols(step))
    if step.trains_p:
        drawn, others = from_p or _not_drawn(step), others_mean_factor(len(step.sent))
        found = [
            weights,
            Estimator(ADDITION, q, present, p, from_p),
            Estimator(SCORE_FUNCTION, q, step.over_p(q), p, drawn),
            Estimator(SCORE_FUNCTION, q, step.over_p(q), p, drawn, factor=others),
        ]
    else:
        found = [Estimator(PLAIN_MEAN, q, present, p, from_p), weights]
    if not step.is_uniform:  # or else these weights are 1
        uniform = np.full(size, 1 / size)
        faults = _sampler_faults(step, uniform)
        found.append(Estimator(UNIFORM_DRAWS, size * p * q, size * q, uniform, faults))
    return found


def _absent_symbols(step: Step) -> tuple[Fault, ...]:
    absent = (step.q == 0) & (step.p > 0)
    mass = step.p[absent].sum()
    if mass <= step.rounding:
        return ()
    line = f"The batch lacks {absent.sum()} of the symbols, whose p is {mass:.3g} in all."
    return (Fault("absent_symbols", "value", line),)


def _sampler_faults(step: Step, source: Array) -> tuple[Fault, ...]:
    if is_nearest(step.counts, source) or not not_from(step.counts, source, COUNTS_CHANCE):
        return ()
    line = largest_deviation(step.counts, source)
    if source is not step.p:
        line = f"Weights M p are for uniform draws, with p = 1 / M. {line}"
    return (Fault("wrong_sampler", "sampler", line),)


def _not_drawn(step: Step) -> tuple[Fault, ...]:
    """Where the composition is p itself, the score function is gradient addition."""
    if step.composition_is_p or not too_regular(step.counts, step.p, REGULARITY_CHANCE):
        return ()
    line = (
        "The gradient is the score function's, but the batch was not drawn: its counts are too "
        "near to N p for chance. Their rounding then never averages out, and biases the gradient. "
        "Draw the symbols independently from p, or weight the scores by p / q."
    )
    return (Fault("", "sampler", line),)
