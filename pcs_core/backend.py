"""Sum a batch in fixed chunks, with the kernel that fits the link or with the NumPy twin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcs_core import kernels, threads
from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, blocks
from pcs_core.likelihood_table import tabulate
from pcs_core.link import Link
from pcs_core.sums import COUNT, PULL, Sums, merge

CHUNK = 4096  # samples, at least; it depends on the batch alone, never on the workers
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
        size = len(indices)
        chunks = max(min(size // CHUNK, threads.MAX_JOBS), 1)
        tables = np.zeros((chunks, PULL + link.points.shape[1], link.size))
        kernel = _choose_kernel(link, p, pull) if self.name == "numba" else None
        omega = np.exp(log_omega)
        tame = (p >= kernels.LEAST_P) & (omega * counts <= MAX_IMBALANCE * p) & (kernel is not None)
        tame_omega = np.where(tame, omega, 0.0)

        def part(chunk: int) -> slice:
            return slice(size * chunk // chunks, size * (chunk + 1) // chunks)

        def with_twin(chunk: int) -> None:
            i, z = indices[part(chunk)], noise[part(chunk)]
            if tables[chunk, COUNT].sum() < len(i):
                wild = (tame_omega[i] == 0) | (np.abs(z) > kernels.NOISE_REACH).any(axis=1)
                i, z = i[wild], z[wild]
                for block in blocks(len(i), link.size):
                    table = self.twin(link, p, log_omega, i[block], z[block], pull)
                    tables[chunk] = merge(np.stack([tables[chunk], table]))

        if kernel is not None:
            function, arguments = kernel

            def with_kernel(chunk: int) -> None:
                rows = part(chunk)
                function(indices[rows], noise[rows], tables[chunk], tame_omega, p, *arguments)

            threads.run(with_kernel, chunks, self.workers)
            if (table := merge(tables))[COUNT].sum() == size:
                return Sums(table)
        threads.run(with_twin, chunks, self.workers)
        return Sums(merge(tables))


def make_backend(twin: Twin, name: str, workers: int | None) -> Backend:
    check.choice("backend", name, ("numba", "numpy"))
    return Backend(twin, name, threads.worker_count(workers))


def _choose_kernel(
    link: Link, p: FloatArray, pull: bool
) -> tuple[Callable[..., None], tuple[Any, ...]] | None:
    """A kernel with its last arguments, or None where only the twin will do."""
    grid, by_label = link.constellation._layouts[link.metric]
    x = np.zeros((2, link.size))
    x[: link.points.shape[1]] = link.points.T
    if link.law == "awgn":
        per_unit = kernels.SPREAD / link.sigma
        x *= link.scale(p) * per_unit
        if grid is not None and not pull:
            return kernels.awgn_grid, (x, grid)
        return kernels.awgn_points, (x, by_label, per_unit if pull else 0.0)
    if link.law == "imdd" and not pull:  # points that move would need a new table every step
        channel: Any = link.channel
        if table := tabulate(channel, tuple(x[0].tolist())):
            return kernels.imdd_table, (x, by_label, channel.sigma1, channel.sigma2, *table)
    return None
