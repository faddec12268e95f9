"""Which kernel serves a job, and with what."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray, read_only
from pcs_core.constellation import Constellation, coordinates
from pcs_core.derivatives import Derivatives, Job
from pcs_core.fast.kernels.awgn import SIGMA, awgn_grid, awgn_points
from pcs_core.fast.kernels.demap import FAINT, Receiver, gaussian_demap
from pcs_core.fast.kernels.elementary import NOTHING
from pcs_core.fast.kernels.imdd import imdd_max_log, imdd_table
from pcs_core.fast.kernels.jit import compiled, dispatcher
from pcs_core.fast.kernels.max_log import awgn_max_log
from pcs_core.fast.kernels.samples import Source
from pcs_core.fast.kernels.tile import Sums
from pcs_core.fast.layouts import layouts
from pcs_core.fast.likelihood_table import tabulate
from pcs_core.fast.threads import off_the_main_thread
from pcs_core.link import Link
from pcs_core.noise_models import Gaussian, SquareLaw

SKIPPED_SHARE = 1e-18  # of a mass, that the skipped points may have


class BatchKernel:
    """A kernel for a link, with its last arguments, and a factor on the samples' noise."""

    def __init__(
        self, function: Callable[..., None], link: Link, *arguments: Any, noise_gain: float = 1.0
    ) -> None:
        self.function = compiled(function, len(arguments[0].axes))
        self.arguments, self.noise_gain = arguments, noise_gain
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
    if job.log_sigma and not link.matched:
        return None
    if isinstance(true, Gaussian) and isinstance(assumed, Gaussian):
        return _for_awgn(job, true.sigma, assumed.sigma)
    if isinstance(true, SquareLaw) and link.matched and not job.in_points:
        return _for_imdd(job)  # not for points that move, which would need ever new tables
    return None


def _for_awgn(job: Job, true_sigma: float, assumed_sigma: float) -> BatchKernel:
    """To a demapper that assumes another sigma, the noise is just larger or smaller."""
    link, per_unit = job.link, SIGMA / assumed_sigma
    grid, by_label = layouts(link.constellation, link.metric)
    source = _source(job, factor=job.scale * per_unit, depth=_depth(job, per_unit))
    gain = true_sigma / assumed_sigma
    if link.max_log:
        return BatchKernel(awgn_max_log, link, source, by_label, per_unit, noise_gain=gain)
    if job.in_points:
        return BatchKernel(awgn_points, link, source, by_label, per_unit, noise_gain=gain)
    if grid is None:
        return BatchKernel(awgn_points, link, source, by_label, 0.0, noise_gain=gain)
    return BatchKernel(awgn_grid, link, source, grid, noise_gain=gain)


def _for_imdd(job: Job) -> BatchKernel | None:
    link = job.link
    table = tabulate(link.channel, tuple(link.points[:, 0].tolist()))  # type: ignore[arg-type]
    if table is None:
        return None
    _, by_label = layouts(link.constellation, link.metric)
    source = _source(job, factor=1.0, depth=np.inf)
    return BatchKernel(imdd_max_log if link.max_log else imdd_table, link, source, by_label, table)


def _source(job: Job, *, factor: float, depth: float) -> Source:
    points = _padded(job.link.constellation)
    return Source(tuple(range(len(points))), points, factor, job.p, job.weight, job.counts, depth)


@lru_cache(maxsize=16)
def _padded(constellation: Constellation) -> FloatArray:
    """The points, with a row for each of two or four axes."""
    points = coordinates(constellation)
    x = np.zeros((2 if points.shape[1] <= 2 else 4, len(points)))
    x[: points.shape[1]] = points.T
    return x


def _depth(job: Job, per_unit: float) -> float:
    """Kernels skip the points with r_nm < p_i 2^-depth, where i is the sent symbol.

    Every mass that a score divides by is at least p_i, so a score moves by at most K 2^-depth, and
    so does the prior term. d_log_scale and G add a slope of some hundreds. The gradients multiply
    those by up to |x|^4, and that in the points by s / sigma too. All that stays below 1e-13.
    """
    in_p = (1 + job.scale**2 * job.link.peak_energy) ** 2
    in_points = 1 + job.scale * per_unit if job.in_points else 1
    # Under max-log, a rare point could otherwise lead in place of a skipped one.
    rarest = job.p[job.p > 0].min() if job.link.max_log else 1
    return math.log2(in_p) + math.log2(in_points / SKIPPED_SHARE) - math.log2(rarest)


def for_demapping(link: Link, p: FloatArray, sigma: float) -> Callable[..., None]:
    """A function of (y, sent, llrs, scores), for a Gaussian demapper."""
    grid, layout = layouts(link.constellation, link.metric)
    if grid is not None and p.min() >= FAINT and not link.max_log:
        has_holes = grid.row_classes.shape[1] * grid.column_classes.shape[1] > len(p)
        layout = layout if has_holes else grid
    x = link.scale(p) * _padded(link.constellation)
    receiver = Receiver(
        axes=tuple(range(len(x))),
        x=x,
        p=p,
        log_p=np.log2(p, out=np.full(len(p), NOTHING), where=p > 0),
        per_unit=SIGMA / sigma,
        on_grid=layout is grid,
        max_log=bool(link.max_log),
    )
    return partial(compiled(gaussian_demap, len(x)), receiver, layout)


def _fill_with_noise(rng: np.random.Generator, out: FloatArray) -> None:
    for n in range(len(out)):
        out[n] = rng.standard_normal()


def standard_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Return the numbers that NumPy draws, in less than half the time.

    Numba unpacks a Generator with Python code, and crashes if Ctrl-C raises there. So the kernel
    runs off the main thread.
    """
    noise = np.empty(shape)
    off_the_main_thread(partial(dispatcher(_fill_with_noise, 1), rng, noise.reshape(-1)))
    return noise
