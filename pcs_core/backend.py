"""Sum a batch in fixed chunks, with the kernel that fits the link or with the NumPy twin."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pcs_core import threads
from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, blocks
from pcs_core.kernels.awgn import SPREAD, awgn_grid, awgn_points
from pcs_core.kernels.imdd import imdd_table
from pcs_core.kernels.tile import LEAST_P, NOISE_REACH
from pcs_core.likelihood_table import tabulate
from pcs_core.link import Link
from pcs_core.sums import COUNT, PULL, Sums, merge

CHUNK = 4096  # samples in the average chunk, at least
MAX_IMBALANCE = 1e3  # of a symbol's total weight over its p; it multiplies a kernel's rounding

Twin = Callable[[Link, FloatArray, FloatArray, IntArray, FloatArray, bool], FloatArray]


@dataclass(frozen=True)
class Backend:
    """How to compute: with kernels where they apply or with the twin alone, on some threads."""

    twin: Twin
    name: str
    workers: int

    def sums(
        self, link: Link, p: FloatArray, log_omega: FloatArray, counts: IntArray,
        indices: IntArray, noise: FloatArray, pull: bool,
    ) -> Sums:  # fmt: skip
        """The sums of a batch whose samples of symbol m weigh omega[m]; G only with `pull`."""
        parts = _chunks(len(indices))
        tables = np.zeros((len(parts), PULL + link.points.shape[1], link.size))
        kernel = _choose_kernel(link, p, pull) if self.name == "numba" else None
        omega = np.exp(log_omega)
        tame = (p >= LEAST_P) & (omega * counts <= MAX_IMBALANCE * p) & (kernel is not None)
        tame_omega = np.where(tame, omega, 0.0)

        def with_twin(chunk: int) -> None:
            i, z = indices[parts[chunk]], noise[parts[chunk]]
            if tables[chunk, COUNT].sum() < len(i):
                wild = (tame_omega[i] == 0) | (np.abs(z) > NOISE_REACH).any(axis=1)
                i, z = i[wild], z[wild]
                for block in blocks(len(i), link.size):
                    table = self.twin(link, p, log_omega, i[block], z[block], pull)
                    tables[chunk] = merge(np.stack([tables[chunk], table]))

        if kernel is not None:
            function, arguments = kernel

            def with_kernel(chunk: int) -> None:
                rows = parts[chunk]
                function(indices[rows], noise[rows], tables[chunk], tame_omega, p, *arguments)

            threads.run(with_kernel, len(parts), self.workers)
            if (table := merge(tables))[COUNT].sum() == len(indices):
                return Sums(table)
        threads.run(with_twin, len(parts), self.workers)
        return Sums(merge(tables))


def make_backend(twin: Twin, name: str, workers: int | None) -> Backend:
    check.choice("backend", name, ("numba", "numpy"))
    return Backend(twin, name, threads.worker_count(workers))


def _chunks(size: int) -> list[slice]:
    """They depend on the batch alone. They shrink evenly, so that the workers end together."""
    count = max(min(size // CHUNK, threads.MAX_JOBS), 1)
    ends = [size - size * k * (k + 1) // (count * (count + 1)) for k in range(count, -1, -1)]
    return [slice(*pair) for pair in pairwise(ends)]


def _choose_kernel(
    link: Link, p: FloatArray, pull: bool
) -> tuple[Callable[..., None], tuple[Any, ...]] | None:
    """A kernel with its last arguments, or None where only the twin will do."""
    grid, by_label = link.constellation._layouts[link.metric]
    x = np.zeros((2, link.size))
    x[: link.points.shape[1]] = link.points.T
    if link.law == "awgn":
        per_unit = SPREAD / link.sigma
        x *= link.scale(p) * per_unit
        if grid is not None and not pull:
            return awgn_grid, (x, grid)
        return awgn_points, (x, by_label, per_unit if pull else 0.0)
    if link.law == "imdd" and not pull:  # points that move would need a new table every step
        channel: Any = link.channel
        if table := tabulate(channel, tuple(x[0].tolist())):
            return imdd_table, (x, by_label, channel.sigma1, channel.sigma2, *table)
    return None
