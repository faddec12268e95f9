"""The sums over samples that an estimate needs, and the job of finding them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.link import Link


@dataclass(frozen=True)
class Job:
    """A batch holds symbol m counts[m] times, and each of those samples weighs omega[m]."""

    link: Link
    p: FloatArray
    counts: IntArray
    log_omega: FloatArray
    points_gradient: bool = False


@dataclass(frozen=True)
class Sums:
    """One entry for each symbol, in nats."""

    count: FloatArray  # of its samples
    mean: FloatArray  # of their scores
    scatter: FloatArray  # the sum of their squared deviations from that mean
    prior: FloatArray  # sum_n omega_n A_nm / p_m
    stretches: FloatArray  # parts of the stretch, the derivative of sum_n omega_n g_n in ln s
    blurs: FloatArray  # likewise for the channel's ln sigma, where the link needs that
    pull: FloatArray  # G, (M, D), where the points' gradient is asked for

    @property
    def stretch(self) -> float:
        return float(self.stretches.sum())

    @property
    def blur(self) -> float:
        return float(self.blurs.sum())

    def standard_error(self, omega: FloatArray) -> float:
        """Of sum_n omega_n g_n. The composition is fixed, so only variance within a symbol counts.

        A symbol sent once borrows the pooled variance of the others. If all were sent once, the
        variance across symbols stands in, which errs on the safe side.
        """
        used = np.flatnonzero(omega * self.count)
        count, scatter = self.count[used], self.scatter[used]
        freedom = count - 1
        if len(used) < 2 and not freedom.any():
            return np.inf
        pooled = scatter.sum() / freedom.sum() if freedom.any() else self.mean[used].var(ddof=1)
        variance = np.where(freedom > 0, scatter / np.maximum(freedom, 1), pooled)
        return float(np.sqrt((omega[used] ** 2 * count) @ variance))


def score_statistics(scores: FloatArray, sent: IntArray, size: int) -> tuple[Any, Any, Any]:
    """The count, mean and scatter of `Sums`."""
    count = np.bincount(sent, minlength=size).astype(float)
    mean = np.bincount(sent, scores, size) / np.maximum(count, 1)
    return count, mean, np.bincount(sent, (scores - mean[sent]) ** 2, size)
