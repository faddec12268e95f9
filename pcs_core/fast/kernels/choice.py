"""Which kernel serves a job, and with what."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, read_only
from pcs_core.derivatives import Derivatives, Job
from pcs_core.fast.kernels.awgn import SIGMA, awgn_grid, awgn_points
from pcs_core.fast.kernels.demap import FAINT, Receiver, gaussian_demap
from pcs_core.fast.kernels.elementary import NOTHING
from pcs_core.fast.kernels.imdd import imdd_max_log, imdd_table
from pcs_core.fast.kernels.max_log import awgn_max_log
from pcs_core.fast.kernels.noise import fill_with_noise
from pcs_core.fast.kernels.samples import Symbols
from pcs_core.fast.kernels.tile import LEAST_P, Sums
from pcs_core.fast.layouts import Layout, layouts
from pcs_core.fast.likelihood_table import tabulate
from pcs_core.fast.threads import away_from_signals
from pcs_core.link import Link
from pcs_core.noise_models import Gaussian, SquareLaw

MAX_IMBALANCE = 1e3  # of a symbol's total weight over its p; it multiplies a kernel's rounding
NEGLIGIBLE = 1e-18  # the share of a mass that the skipped points may have


class BatchKernel:
    """A kernel for a link, with its last arguments, and a factor on the samples' noise."""

    def __init__(
        self, function: Callable[..., None], link: Link, *arguments: Any, noise_gain: float = 1.0
    ) -> None:
        self.function, self.arguments, self.noise_gain = function, arguments, noise_gain
        self.shape = link.points.shape

    def __call__(self, indices: IntArray, noise: FloatArray, left: BoolArray) -> Derivatives:
        """d_log_sigma is that of the matched demapper, the only one that it serves on the fibre."""
        noise = noise if self.noise_gain == 1 else read_only(self.noise_gain * noise)
        size = self.shape[0]
        of_symbols = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
        out = Sums(*of_symbols, d_points=np.zeros(self.shape), d_log_scale=np.zeros(1))
        self.function(indices, noise, left, out, *self.arguments)
        d_log_scale = out.d_log_scale.item()
        return Derivatives(*of_symbols, out.d_points, d_log_scale, d_log_sigma=-d_log_scale)


def for_batch(job: Job) -> BatchKernel | None:
    """None where only NumPy will do."""
    link, true, assumed = job.link, job.link.true_noise, job.link.assumed_noise
    if link.max_log and not (link.classes @ job.p).all():
        return None
    if job.noise_term and not link.matched:
        return None
    if isinstance(true, Gaussian) and isinstance(assumed, Gaussian):
        return _for_awgn(job, true.sigma, assumed.sigma)
    if isinstance(true, SquareLaw) and link.matched and not job.points_gradient:
        return _for_imdd(job)  # not for points that move, which would need ever new tables
    return None


def _for_awgn(job: Job, true_sigma: float, assumed_sigma: float) -> BatchKernel:
    """To a demapper that assumes another sigma, the noise is just larger or smaller."""
    link, scale, per_unit = job.link, job.link.scale(job.p), SIGMA / assumed_sigma
    grid, by_label = layouts(link.constellation, link.metric)
    depth = _depth(job, scale, per_unit) - _log2(job.p)
    if link.max_log:  # or a rare point could lead in place of a skipped one
        depth -= np.log2(job.p[job.p > 0].min())
    symbols = _symbols(job, by_label, scale * per_unit, depth)
    gain = true_sigma / assumed_sigma
    if link.max_log:
        return BatchKernel(awgn_max_log, link, symbols, by_label, per_unit, noise_gain=gain)
    if job.points_gradient:
        return BatchKernel(awgn_points, link, symbols, by_label, per_unit, noise_gain=gain)
    if grid is None:
        return BatchKernel(awgn_points, link, symbols, by_label, 0.0, noise_gain=gain)
    return BatchKernel(awgn_grid, link, symbols, grid, noise_gain=gain)


def _for_imdd(job: Job) -> BatchKernel | None:
    link = job.link
    table = tabulate(link.channel, tuple(link.points[:, 0].tolist()))  # type: ignore[arg-type]
    if table is None:
        return None
    _, by_label = layouts(link.constellation, link.metric)
    symbols = _symbols(job, by_label, 1.0, depth=np.full(link.size, np.inf))
    return BatchKernel(imdd_max_log if link.max_log else imdd_table, link, symbols, by_label, table)


def _symbols(job: Job, layout: Layout, factor: float, depth: FloatArray) -> Symbols:
    """factor takes the points to the kernel's units."""
    p, omega, x = job.p, job.omega, _padded(factor * job.link.points)
    in_range = (p >= LEAST_P) & (omega * job.counts <= MAX_IMBALANCE * p)
    return Symbols(
        axes=tuple(range(len(x))),
        x=x,
        x_by_i=x.take(layout.by_i, axis=1),
        p=p,
        log_p=_log2(p),
        omega=np.where(in_range, omega, 0.0),
        depth=depth,
    )


def _padded(points: FloatArray) -> FloatArray:
    """With a row for each of two or four axes."""
    x = np.zeros((2 if points.shape[1] <= 2 else 4, len(points)))
    x[: points.shape[1]] = points.T
    return x


def _depth(job: Job, scale: float, per_unit: float) -> float:
    """Kernels skip the points with r_nm < p_i 2^-depth, where i is the sent symbol.

    Every mass that a score divides by is at least p_i, so a score moves by at most K 2^-depth, and
    so does the prior term. d_log_scale and G add a slope of some hundreds. The gradients multiply
    those by up to |x|^4, and that in the points by s / sigma too. All that stays below 1e-13.
    """
    in_p = (1 + scale**2 * job.link.energy.max()) ** 2
    in_points = 1 + scale * per_unit if job.points_gradient else 1
    return math.log2(in_p) + math.log2(in_points / NEGLIGIBLE)


def _log2(p: FloatArray) -> FloatArray:
    return np.log2(p, out=np.full(len(p), NOTHING), where=p > 0)


def for_demapping(link: Link, p: FloatArray, sigma: float) -> Callable[..., None]:
    """A function of (y, sent, llrs, scores), for a Gaussian demapper."""
    grid, layout = layouts(link.constellation, link.metric)
    if grid is not None and p.min() >= FAINT and not link.max_log:
        has_holes = grid.row_classes.shape[1] * grid.column_classes.shape[1] > len(p)
        layout = layout if has_holes else grid
    x = _padded(link.scale(p) * link.points)
    receiver = Receiver(
        axes=tuple(range(len(x))),
        x=x,
        p=p,
        log_p=_log2(p),
        per_unit=SIGMA / sigma,
        on_grid=layout is grid,
        max_log=bool(link.max_log),
    )
    return partial(gaussian_demap, receiver, layout)


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Numba unpacks a Generator with Python code, and crashes if a signal handler raises there."""
    noise = np.empty(shape)
    away_from_signals(partial(fill_with_noise, rng, noise.reshape(-1)))
    return noise
