"""The ways to write T for one loss, as arrays."""

from dataclasses import dataclass

import numpy as np

from pcs_oracle._common.arrays import Array, Sum
from pcs_oracle._common.mistakes import ENTROPY_COUNTS, MISSING_PRIOR, entropy_factors
from pcs_oracle._common.terms import Factors, Terms, all_terms, parts, right_factors
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss


@dataclass(frozen=True, eq=False)
class Table:
    """Each array but the last has a row of M numbers for each of the rows.

    per_sample: the size of what autodiff adds up sample by sample. kappa: the baseline's factor.
    mean_scores: of each symbol, as the loss counts them.
    """

    rows: list[Terms]
    total: Sum
    per_sample: Array
    kappa: Array
    mean_scores: Array


def table_for(step: Step, loss: Loss, prior: Sum, *, needs_prior: bool) -> Table:
    on_entropy = ENTROPY_COUNTS
    if loss.on_entropy != 1:
        on_entropy = [(loss.on_entropy, ())]
    elif loss.is_free:
        on_entropy = entropy_factors(
            None if loss.scoring.bits is None else len(loss.scoring.bits.T)
        )
    rows = all_terms(
        list(right_factors(len(step.sent))),
        on_entropy=on_entropy,
        on_prior=[(0.0, (MISSING_PRIOR,) if needs_prior else ()), (1.0, ())],
        may_be_sampled=loss.sampled,
    )
    mean_scores, score_sizes = (loss.on_scores * step.means(it) for it in loss.scoring.scores)
    values = parts(loss.estimator, mean_scores, loss.on_scores * prior.value)
    sizes = np.abs(parts(loss.estimator, score_sizes, loss.on_scores * prior.size))
    factors = np.array([it.factors for it in rows])
    is_per_sample = Factors(through_weights=1, through_ln_p=1, sampling=1)
    return Table(
        rows=rows,
        total=Sum(factors @ values, 2 + step.surprisal + factors @ sizes),
        per_sample=(factors * is_per_sample) @ np.abs(values),
        kappa=np.outer([it.factors.sampling for it in rows], loss.estimator.kappa),
        mean_scores=mean_scores,
    )
