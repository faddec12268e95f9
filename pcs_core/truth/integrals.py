"""What a quadrature rule returns, and from that the exact rate and its gradients, in bit.

The estimators have a chain rule of their own, so that a slip in either shows against the other.
The link may be on the fibre; the integrals are then those of the channel that p meets.
"""

from dataclasses import dataclass

import numpy as np

from pcs_core.arrays import LN2, FloatArray, times_log
from pcs_core.link import Link
from pcs_core.protocols import InputDependent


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


def rate_and_gradient(link: Link, p: FloatArray, integrals: Integrals) -> tuple[float, FloatArray]:
    """The ln p of the entropy and those of the scores are joined first, since p may be 0."""
    logs = link.lone_decisions(p) - 1
    value = times_log(logs * p, p).sum() + p @ integrals.mean_score
    gradient = times_log(logs, p) - 1 + integrals.mean_score + integrals.d_prior
    if link.average:  # through the power, sum p |c|^2
        gradient += _in_power(link, p, integrals) * link.energy
    if isinstance(link.channel, InputDependent):
        in_p, _ = link.channel.noise_gradients(link.constellation, p)
        gradient += _in_log_sigma(link, integrals) * in_p
    return float(value) / LN2, gradient / LN2


def gradient_in_points(link: Link, p: FloatArray, integrals: Integrals) -> FloatArray:
    gradient = link.scale(p) * integrals.d_points
    if link.channel.constraint != "none":  # through the power: the mean of |c|^2 under some weights
        at_peak = np.isclose(link.energy, link.energy.max(), rtol=1e-15, atol=0)
        weights = p if link.average else at_peak / at_peak.sum()
        gradient += _in_power(link, p, integrals) * 2 * weights[:, None] * link.points
    if isinstance(link.channel, InputDependent):
        _, in_points = link.channel.noise_gradients(link.constellation, p)
        gradient += _in_log_sigma(link, integrals) * in_points
    return gradient / LN2


def _in_power(link: Link, p: FloatArray, integrals: Integrals) -> float:
    """The derivative in the power that is normalised, which is s^-2."""
    return -integrals.d_log_scale * link.scale(p) ** 2 / 2


def _in_log_sigma(link: Link, integrals: Integrals) -> float:
    """A matched demapper follows sigma, and then the rate depends on s / sigma alone."""
    return -integrals.d_log_scale if link.matched else integrals.d_log_sigma
