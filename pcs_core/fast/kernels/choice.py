"""Which kernel serves a job, and with what."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from pcs_core.arrays import FloatArray, IntArray, read_only
from pcs_core.fast.kernels.awgn import SPREAD, awgn_grid, awgn_points
from pcs_core.fast.kernels.demap import FAINT, gaussian_demap
from pcs_core.fast.kernels.elementary import NOTHING
from pcs_core.fast.kernels.imdd import imdd_table
from pcs_core.fast.kernels.jit import kernel
from pcs_core.fast.kernels.max_log import awgn_max_log
from pcs_core.fast.kernels.samples import LABEL, OMEGA, OWN, REACH, SYMBOL, P
from pcs_core.fast.kernels.tile import LEAST_P
from pcs_core.fast.layouts import layouts
from pcs_core.fast.likelihood_table import tabulate
from pcs_core.laws import SquareLaw
from pcs_core.link import Link
from pcs_core.sums import Job

MAX_IMBALANCE = 1e3  # of a symbol's total weight over its p; it multiplies a kernel's rounding
NEGLIGIBLE = 1e-18


def for_batch(job: Job) -> Callable[..., None] | None:
    """A function of (indices, noise, left, table), or None where only the twin will do."""
    link, p, omega = job.link, job.p, np.exp(job.log_omega)
    grid, layout = layouts(link.constellation, link.metric)
    symbols, gain = np.zeros((REACH + 1, link.size)), 1.0
    symbols[OWN : OWN + link.points.shape[1]] = link.points.T
    symbols[OMEGA] = np.where((p >= LEAST_P) & (omega * job.counts <= MAX_IMBALANCE * p), omega, 0)
    symbols[P], symbols[SYMBOL] = p, np.arange(link.size)

    def bound(function: Callable[..., None], *more: Any) -> Callable[..., None]:
        def call(indices: IntArray, noise: FloatArray, *results: Any) -> None:
            noise = noise if gain == 1 else gain * noise
            function(read_only(indices), read_only(noise), *results, symbols, layout, *more)

        symbols[LABEL] = layout.labels
        return call

    if isinstance(link.law, SquareLaw) and not job.points_gradient:  # moving points need new tables
        table = tabulate(cast(Any, link.channel), tuple(symbols[OWN].tolist()))
        return bound(imdd_table, *link.law, *table) if table else None
    if not link.sigmas:
        return None

    # To a demapper that assumes another sigma, the noise is just larger or smaller.
    (true, assumed), scale, log_p = link.sigmas, link.scale(p), _log2(p)
    gain, per_unit = true / assumed, SPREAD / assumed
    symbols[OWN : OWN + 2] *= scale * per_unit
    symbols[REACH] = _depth(job, scale, per_unit) - log_p
    if grid is not None and not job.points_gradient and not link.max_log:
        layout = grid
        return bound(awgn_grid)
    places = symbols[OWN : OWN + 2].take(layout.by_i, axis=1)
    if not link.max_log:
        return bound(awgn_points, places, per_unit * job.points_gradient)
    symbols[REACH] -= log_p[p > 0].min()  # or a rare point could lead in place of a skipped one
    return bound(awgn_max_log, places, per_unit, log_p) if (link.classes @ p).all() else None


def _depth(job: Job, scale: float, per_unit: float) -> float:
    """Kernels skip the points with r_nm < p_i 2^-depth, where i is the sent symbol.

    Every mass that a score divides by is at least p_i, so a score moves by at most K 2^-depth, and
    so does the prior term. The stretch and G add a slope of some hundreds. The gradients multiply
    those by up to |x|^4, and that in the points by s / sigma too. All that stays below 1e-13.
    """
    growth = 2 * math.log2(1 + scale**2 * job.link.energy.max())
    return growth + math.log2((1 + job.points_gradient * scale * per_unit) / NEGLIGIBLE)


def _log2(p: FloatArray) -> FloatArray:
    return np.log2(p, out=np.full(len(p), NOTHING), where=p > 0)


def for_demapping(link: Link, p: FloatArray, sigma: float) -> Callable[..., None]:
    """A function of (y, sent, llrs, scores), for a Gaussian demapper."""
    grid, by_label = layouts(link.constellation, link.metric)
    full = grid is not None and grid.row_classes.shape[1] * grid.column_classes.shape[1] == len(p)
    on_grid = bool(full and p.min() >= FAINT and not link.max_log)
    x = np.zeros((2, link.size))
    x[: link.points.shape[1]] = link.scale(p) * link.points.T
    layout = grid if grid and on_grid else by_label
    model = x, p, _log2(p), SPREAD / sigma, layout, on_grid, link.max_log
    return lambda y, sent, llrs, scores: gaussian_demap(y, sent, llrs, scores, *model)


@kernel
def standard_normal(rng: np.random.Generator, shape: tuple[int, int, int]) -> FloatArray:
    """The same numbers as NumPy draws, in less than half the time."""
    return rng.standard_normal(shape)
