"""Entropy, and distributions tilted towards low energy."""

import numpy as np
import scipy  # it loads its parts on their first use
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, softmax, times_log
from pcs_core.constellation import Constellation, energies, require_constellation


def entropy(p: ArrayLike) -> float:
    """H = -sum p log2 p, in bit."""
    p = check.distribution(p, None)
    return 0.0 - float(times_log(p, p).sum()) / LN2


def contradicts(counts: IntArray, p: FloatArray, chance: float) -> bool:
    """Whether independent draws from p give such counts with less than this probability.

    With f free probabilities, N KL(counts / N || p) exceeds t > f with a probability of at most
    exp(f - t) (t / f)^f, for any N. This is Agrawal's bound.
    """
    if counts[p == 0].any():
        return True
    q, free = counts / counts.sum(), np.count_nonzero(p) - 1
    t = float((times_log(counts, q) - times_log(counts, p / p.sum())).sum())
    return bool(t > free > 0 and free - t + free * np.log(t / free) < np.log(chance))


def maxwell_boltzmann(
    constellation: Constellation, nu: float | None = None, *, entropy: float | None = None
) -> FloatArray:
    """p_m proportional to exp(-nu |c_m|^2), for a given nu or a given entropy in bit (nu >= 0)."""
    require_constellation(constellation)
    if (nu is None) == (entropy is None):
        raise ValueError("pass either nu or entropy, not both or neither")
    excess = excess_energy(constellation)
    if entropy is not None:
        return _with_entropy(excess, check.real("entropy", entropy))
    return softmax(-check.real("nu", nu, -check.MAX_MAGNITUDE, check.MAX_MAGNITUDE) * excess)


def shaped_start(constellation: Constellation) -> FloatArray:
    """Where learning starts under the average constraint.

    Square QAM and PAM take nu = 40 / 170 on the odd integers, which leads past the BMI's lower
    maxima at low SNR. Their mean energy over their least gives them away at any scale or angle.
    """
    energy, dimensions = energies(constellation), constellation.dimensions
    if not excess_energy(constellation).any():
        return np.full(len(energy), 1 / len(energy))
    if np.isclose(energy.mean() / (len(energy) ** (2 / dimensions) - 1), energy.min() / 3, 5e-3, 0):
        return softmax(-40 / 170 * dimensions * excess_energy(constellation) / energy.min())
    return softmax(-5 / energy.mean() * excess_energy(constellation))


def excess_energy(constellation: Constellation) -> FloatArray:
    """|c_m|^2 above the least; exactly 0 for every point of the innermost ring."""
    energy = energies(constellation)
    excess = energy - energy.min()
    return np.where(excess > 1e-14 * energy, excess, 0.0)


def _with_entropy(excess: FloatArray, target: float) -> FloatArray:
    innermost = (excess == 0) / np.count_nonzero(excess == 0)
    low, high = entropy(innermost), np.log2(len(excess))
    if not low - 1e-12 <= target <= high + 1e-12:
        raise ValueError(
            f"entropy is {target:g} bit; these points allow from {low:.9g} to {high:.9g}"
        )
    if target <= low + 1e-12:
        return innermost
    if target >= high - 1e-12:
        return softmax(0 * excess)
    ends = np.log([1e-9 / excess.max(), 100 / excess[excess > 0].min()])
    log_nu = scipy.optimize.brentq(
        lambda t: entropy(softmax(-np.exp(t) * excess)) - target, *ends, xtol=1e-15
    )
    return softmax(-np.exp(log_nu) * excess)


def tilt(log_p: FloatArray, cost: FloatArray) -> FloatArray:
    """The distribution proportional to exp(log_p - lambda cost) whose mean cost is 0.

    cost must take both signs, or be 0 throughout.
    """
    if not cost.any():
        return softmax(log_p)
    cost = cost / np.abs(cost).max()

    def mean_cost(multiplier: float) -> float:
        return float(softmax(log_p - multiplier * cost) @ cost)

    reach = 1.0
    while mean_cost(reach) > 0 or mean_cost(-reach) < 0:
        reach *= 8
    multiplier = scipy.optimize.brentq(mean_cost, -reach, reach, xtol=1e-15, maxiter=500)
    return softmax(log_p - multiplier * cost)
