"""What a quadrature rule returns."""

from dataclasses import dataclass

import numpy as np

from pcs_core.arrays import FloatArray


@dataclass
class Integrals:
    """The expectations behind an exact rate and its gradients, in nats, from one set of nodes.

    mean_score: (M,), E[g | m sent], less each ln p_m that stands alone in it: the one of MI, and
        one for each bit class of m that has no probability.
    d_prior, d_points: (M,) and (M, D), the derivatives of E[g] in the demapper's prior and in the
        sent points. The first is 0 for a matched demapper.
    d_log_scale, d_log_sigma: those in ln s, and in ln sigma of the channel alone.
    rounding: how far the rounding of the sent points can move the rate.
    lost: the largest share of a density that the nodes miss.
    work: the size of the calculation, in entries of NumPy arrays.
    """

    mean_score: FloatArray
    d_prior: FloatArray
    d_points: FloatArray
    d_log_scale: float = 0.0
    d_log_sigma: float = 0.0
    rounding: float = 0.0
    lost: float = 0.0
    work: int = 0

    @classmethod
    def zeros(cls, size: int, dimensions: int) -> "Integrals":
        return cls(np.zeros(size), np.zeros(size), np.zeros((size, dimensions)))


def checked_exp(exponents: FloatArray) -> FloatArray:
    """Of the parts of a prior term. Only a p at or near 0 can make them overflow."""
    if exponents.max(initial=0) > np.log(1e304):
        raise ValueError("the gradient at a p of 0 exceeds 1e300; raise that p, or drop its point")
    return np.exp(exponents)
