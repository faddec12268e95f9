"""Which kernel serves a job, and with what."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.fast.kernels.awgn import SPREAD, awgn_grid, awgn_points
from pcs_core.fast.kernels.imdd import imdd_table
from pcs_core.fast.kernels.jit import kernel
from pcs_core.fast.kernels.tile import LEAST_P
from pcs_core.fast.layouts import layouts
from pcs_core.fast.likelihood_table import tabulate
from pcs_core.laws import Gaussian, SquareLaw
from pcs_core.sums import Job

MAX_IMBALANCE = 1e3  # of a symbol's total weight over its p; it multiplies a kernel's rounding


def for_batch(job: Job) -> Callable[..., None] | None:
    """A function of (indices, noise, left, table), or None where only the twin will do."""
    link, p, law, omega = job.link, job.p, job.link.law, np.exp(job.log_omega)
    omega = np.where((p >= LEAST_P) & (omega * job.counts <= MAX_IMBALANCE * p), omega, 0.0)
    grid, by_label = layouts(link.constellation, link.metric)
    x = np.zeros((2, link.size))
    x[: link.points.shape[1]] = link.points.T

    def bound(function: Callable[..., None], *more: Any) -> Callable[..., None]:
        return lambda *samples: function(*samples, omega, p, x, *more)

    if isinstance(law, Gaussian):
        per_unit = SPREAD / law.sigma
        x *= link.scale(p) * per_unit
        if grid is not None and not job.points_gradient:
            return bound(awgn_grid, grid)
        return bound(awgn_points, by_label, per_unit if job.points_gradient else 0.0)
    if isinstance(law, SquareLaw) and not job.points_gradient:  # moving points need new tables
        table = tabulate(cast(Any, link.channel), tuple(x[0].tolist()))
        return bound(imdd_table, by_label, *law, *table) if table else None
    return None


@kernel
def standard_normal(rng: np.random.Generator, shape: tuple[int, int, int]) -> FloatArray:
    """The same numbers as NumPy draws, in less than half the time."""
    return rng.standard_normal(shape)
