"""The sums over a batch that an estimate needs: what is asked for, and what comes back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.link import Link
from pcs_core.protocols import NoiseGradients


class Job(NamedTuple):
    """One batch, but for its samples. Each array has one entry for each symbol."""

    link: Link  # on the memoryless channel that this batch meets
    p: FloatArray
    q: FloatArray  # the batch's composition
    counts: IntArray  # |B_m|
    weight: FloatArray  # the sum of omega_n over B_m, whose samples share it equally
    scale: float  # s
    log_sigma: NoiseGradients | None  # None unless the noise depends on the input
    in_points: bool  # whether the gradient in the points is wanted


class Derivatives(NamedTuple):
    """Of sum_n omega_n g_n over some samples, in nats. NumPy and the kernels both return this."""

    samples: FloatArray  # (M,), how many there are of each symbol
    mean_score: FloatArray  # (M,), the derivative in each symbol's total weight
    scatter: FloatArray  # (M,), the scores' summed squared deviations from that mean
    d_prior: FloatArray  # (M,), in the demapper's prior
    d_points: FloatArray  # (M, D), G: in the sent points
    d_log_scale: float  # in ln s
    d_log_sigma: float  # in ln sigma of the channel, which only a matched demapper follows


def score_statistics(
    scores: FloatArray, sent: IntArray, size: int
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The first three fields of `Derivatives`."""
    samples = np.bincount(sent, minlength=size).astype(float)
    mean = np.bincount(sent, scores, size) / np.maximum(samples, 1)
    return samples, mean, np.bincount(sent, (scores - mean[sent]) ** 2, size).astype(float)


def merged(parts: Sequence[Derivatives]) -> Derivatives:
    """Of all samples, from those of some parts, which are added in their order."""
    if len(parts) == 1:
        return parts[0]
    samples = np.array([part.samples for part in parts])
    means = np.array([part.mean_score for part in parts])
    total = samples.sum(axis=0)
    mean = (samples * means).sum(axis=0) / np.maximum(total, 1)
    scatters = np.array([part.scatter for part in parts]) + samples * (means - mean) ** 2
    return Derivatives(
        samples=total,
        mean_score=mean,
        scatter=scatters.sum(axis=0),
        d_prior=np.array([part.d_prior for part in parts]).sum(axis=0),
        d_points=np.array([part.d_points for part in parts]).sum(axis=0),
        d_log_scale=sum(part.d_log_scale for part in parts),
        d_log_sigma=sum(part.d_log_sigma for part in parts),
    )


def standard_error(sums: Derivatives, weight: FloatArray) -> float:
    """Of sum_n omega_n g_n. The composition is fixed, so only variance within a symbol counts.

    A symbol sent once borrows the pooled variance of the others. If all were sent once, the
    variance across symbols stands in, which errs on the safe side.
    """
    samples, scatter, means = sums.samples, sums.scatter, sums.mean_score
    if np.count_nonzero(weight * samples) < len(weight):
        used = weight * samples > 0
        weight, samples, scatter, means = weight[used], samples[used], scatter[used], means[used]
    freedom = samples - 1
    if np.count_nonzero(freedom) == len(freedom) > 0:
        variance = scatter / freedom
    elif total := freedom.sum():
        variance = np.where(freedom, scatter / np.maximum(freedom, 1), scatter.sum() / total)
    elif len(weight) > 1:
        variance = means.var(ddof=1)
    else:
        return np.inf
    return math.sqrt(weight.dot(weight * variance / samples))
