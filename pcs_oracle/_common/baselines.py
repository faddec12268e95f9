"""The baseline b of the score function, whose sampling term is (q_m / p_m) (g_m - b).

Any b that does not depend on the sample itself is right, so it is one number to fit.
"""

import numpy as np

from pcs_oracle._settings import Array


def others_mean_factor(samples: int) -> float:
    """The mean of the other samples' scores acts as the batch's mean, times this factor."""
    return samples / max(samples - 1, 1)


def fitted_baseline(error: Array, effect: Array, tolerance: Array) -> float:
    """The b for which b * effect comes nearest to the error; 0 if no baseline would show."""
    if np.abs(effect).max() < 1e-9:
        return 0.0
    weighted = effect / tolerance**2
    return float(np.where(effect != 0, error, 0.0) @ weighted / (effect @ weighted))
