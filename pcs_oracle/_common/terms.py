"""The ways to write the part of the gradient in p that does not pass through the channel:

    T_m = -ln p_m - 1 + kappa_m (gbar_m - b) + prior_m,    in nats.

H may also be the weighted mean of -ln p. Its gradient then has a part through the weights, and one
through ln p itself. Every way, right or wrong, is a row of factors on the same few parts.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array, over_p
from pcs_oracle._common.baselines import others_mean_factor
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.findings import Faults
from pcs_oracle._common.mistakes import MISSING_SAMPLING


class Factors(NamedTuple):
    """On the rows of `parts`. The one on the sampling term is that on the baseline too."""

    exact_entropy: float = 0.0
    through_weights: float = 0.0
    through_ln_p: float = 0.0
    sampling: float = 0.0
    prior: float = 0.0

    @property
    def on_entropy(self) -> float:
        return max(self.exact_entropy, self.through_weights, self.through_ln_p)


class Terms(NamedTuple):
    """One way to write T."""

    factors: Factors
    faults: Faults


def parts(estimator: Estimator, mean_scores: Array, prior: Array) -> Array:
    """(5, M), in the order of `Factors`."""
    p, surprisal, kappa = estimator.symbols.p, estimator.symbols.surprisal, estimator.kappa
    through_ln_p = -over_p(estimator.omega, p)
    return np.array([surprisal - 1, kappa * surprisal, through_ln_p, kappa * mean_scores, prior])


def right_factors(*samples: int) -> Iterator[Factors]:
    """Without a prior term. samples: over how many the mean of the others' scores may be taken."""
    for sampling in (1.0, *map(others_mean_factor, samples)):
        yield Factors(exact_entropy=1.0, sampling=sampling)
        for weights, ln_p in product(dict.fromkeys([1.0, sampling]), (0.0, 1.0)):
            yield Factors(through_weights=weights, through_ln_p=ln_p, sampling=sampling)


def all_terms(
    right: list[Factors],
    on_entropy: list[tuple[float, Faults]],
    on_prior: list[tuple[float, Faults]],
    *,
    may_be_sampled: bool,
) -> list[Terms]:
    """Right and wrong, for each of these factors on two terms. Where several fit, the first stands.

    may_be_sampled: whether code without a sampling term may have the mean of -ln p for H.
    """
    lost = [Factors(exact_entropy=1.0)]
    if may_be_sampled:
        lost.append(Factors(through_ln_p=1.0))
    found = []
    for rows, of_sampling in ((right, ()), (lost, (MISSING_SAMPLING,))):
        for (prior, of_prior), row, (times, of_entropy) in product(on_prior, rows, on_entropy):
            *of_h, sampling, _ = row
            exact, weights, ln_p = (times * it for it in of_h)
            factors = Factors(exact, weights, ln_p, sampling, prior)
            found.append(Terms(factors, of_sampling + of_prior + of_entropy))
    return found
