"""The ways to make a loss from the scores, right and wrong. The rate, in nats, is

H(p) + sum_m omega_m gbar_m.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.estimators import WEIGHTS, Estimator
from pcs_oracle._common.findings import Faults
from pcs_oracle._common.mistakes import ENTROPY_COUNTS, MEAN_OVER_BITS, MIXED_UNIT, MIXED_UNITS
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._common.scores import Scoring
from pcs_oracle._step.inputs import Step

BEYOND_CHANCE = 2e-5  # bit; one of some hundred wrong losses often lies near, but seldom so near


@dataclass(frozen=True, eq=False)
class Loss:
    """loss = unit (on_entropy H + on_scores sum_m omega_m gbar_m).

    sampled: whether H is the weighted mean of -ln p. rate: what those two add up to, in bit.
    error, tolerance: of the step's loss beside this one, in bit.
    is_free: whether it stands for any loss, of which the gradients alone show the form.
    """

    scoring: Scoring
    estimator: Estimator
    unit: float
    on_entropy: float
    on_scores: float
    sampled: bool
    faults: Faults
    rate: float
    error: float
    tolerance: float
    is_free: bool = False

    @property
    def is_the_rate(self) -> bool:
        return self.faults == self.scoring.faults + self.estimator.faults

    @property
    def fits(self) -> bool:
        return self.error <= self.tolerance

    @property
    def is_exact(self) -> bool:
        return self.error <= min(self.tolerance, BEYOND_CHANCE)


def any_loss(scoring: Scoring, estimator: Estimator) -> Loss:
    return Loss(
        scoring=scoring,
        estimator=estimator,
        unit=-1.0,
        on_entropy=1,
        on_scores=1,
        sampled=estimator.name != WEIGHTS,
        faults=scoring.faults + estimator.faults,
        rate=np.nan,
        error=np.inf,
        tolerance=0.0,
        is_free=True,
    )


def losses(step: Step, scoring: Scoring, estimator: Estimator) -> Iterator[Loss]:
    """Each that could be meant, whether it fits or not."""
    mean_score, size = (float(estimator.omega @ step.means(it)) for it in scoring.scores)
    entropies = {False: step.p @ step.surprisal, True: estimator.omega @ step.surprisal}
    for sampled, entropy in entropies.items():
        for unit, on_entropy, on_scores, faults in _factors(step, scoring):
            right = on_entropy * entropy + on_scores * mean_score
            rounding = MARGIN * step.rounding * (1 + on_entropy * entropy + on_scores * size)
            yield Loss(
                scoring=scoring,
                estimator=estimator,
                unit=unit,
                on_entropy=on_entropy,
                on_scores=on_scores,
                sampled=sampled,
                faults=scoring.faults + estimator.faults + faults,
                rate=(entropy + mean_score) / LN2,
                error=abs(step.loss / unit - right) / LN2,
                tolerance=rounding / LN2 + step.tolerance,
            )


def _factors(step: Step, scoring: Scoring) -> Iterator[tuple[float, float, float, Faults]]:
    """The unit, the factors on H and on the scores, and what is wrong with them."""
    units: list[tuple[float, float, Faults]] = [(1.0, 1.0, ()), (1 / LN2, 1.0, ())]
    for unit, (of_entropy, of_scores) in product((1.0, 1 / LN2), MIXED_UNITS):
        units.append((unit * of_entropy, of_scores / of_entropy, (MIXED_UNIT,)))

    # To the points, H is a constant.
    entropies: list[tuple[float, Faults]] = ENTROPY_COUNTS if step.trains_p else [(1, ()), (0, ())]

    # The divisors of the whole loss and of the scores alone.
    divisors: list[tuple[int, int, Faults]] = [(1, 1, ())]
    if scoring.bits is not None and (bits := scoring.bits.shape[1]) > 1:
        if step.trains_p:
            divisors.append((1, bits, (MEAN_OVER_BITS,)))
        else:
            divisors += [(1, bits, ()), (bits, 1, ())]

    for sign, in_units, entropy, divisor in product((-1, 1), units, entropies, divisors):
        unit, on_scores, mixed = in_units
        on_entropy, lost = entropy
        of_loss, of_scores, averaged = divisor
        if on_entropy or not mixed:  # without H, there is nothing to mix
            yield sign * unit / of_loss, on_entropy, on_scores / of_scores, mixed + lost + averaged
