"""Tell float32 from float64 by the numbers themselves, whatever type holds them now."""

import numpy as np

from pcs_oracle._settings import Array


def is_single(numbers: Array) -> bool:
    """Whether they all fit into the 24 bits of float32, and are not merely round, as 0.5 is."""
    mantissas = np.frexp(numbers[np.isfinite(numbers)])[0]

    def fit_into(bits: int) -> bool:
        scaled = mantissas * 2.0**bits
        return bool((scaled == np.round(scaled)).all())

    return fit_into(24) and not fit_into(12)
