"""The baseline b, which makes the sampling term kappa_m (gbar_m - b).

Any b that does not depend on the sample itself is right, so it is one number to fit.
"""

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.symbols import Symbols

LARGEST_BASELINE = 10  # times the largest score and surprisal; more would only fit rounding


def others_mean_factor(samples: int) -> float:
    """The mean of the other samples' scores acts as the batch's mean, with this on kappa."""
    return samples / max(samples - 1, 1)


def usual_baselines(symbols: Symbols, mean_scores: Array) -> list[float]:
    """None; the batch's mean score; and that with the mean of -ln p, where H is sampled too."""
    mean_score = float(symbols.q @ mean_scores)
    return [0.0, mean_score, mean_score + float(symbols.q @ symbols.surprisal)]


def largest_baseline(symbols: Symbols, mean_scores: Array) -> float:
    return float(LARGEST_BASELINE * (1 + np.abs(mean_scores).max() + symbols.surprisal.max()))
