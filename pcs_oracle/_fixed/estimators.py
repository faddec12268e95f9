"""The right ways to weight the samples of a batch.

Each estimates the rate as H + sum_m omega_m gbar_m, where gbar_m is the mean score of the symbol m.
Its sampling term is kappa_m (gbar_m - b), for any baseline b.
"""

import numpy as np

from pcs_core.arrays import Array

WEIGHTS = "weights p / q"
ADDITION = "gradient addition"
SCORE_FUNCTION = "the score function"
UNIFORM_DRAWS = "weights M p"
EXACT = "the exact rate"

# What each method accepts. With "any", the batches have the composition p, where three coincide.
OF_METHOD = {
    None: (WEIGHTS, ADDITION, SCORE_FUNCTION, UNIFORM_DRAWS),
    "weighted": (WEIGHTS,),
    "aref": (ADDITION,),
    "any": (ADDITION,),
    "exact": (EXACT,),
}

# The draws on which an estimator is right, if not on all.
NEEDS = {ADDITION: "draws from p", SCORE_FUNCTION: "draws from p", UNIFORM_DRAWS: "uniform draws"}


def omega_and_kappa(estimator: str, p: Array, q: Array) -> tuple[Array, Array]:
    """Return the total weight of each symbol's samples, and the factor on its sampling term."""
    if estimator == ADDITION:
        return q * (p > 0), 1.0 * (q > 0)
    if estimator == SCORE_FUNCTION:
        return q * (p > 0), q / np.where(p > 0, p, np.where(q > 0, q, 1))
    if estimator == UNIFORM_DRAWS:
        return len(p) * p * q, np.where(p > 0, len(p) * q, q > 0)
    return p, np.ones(len(p))
