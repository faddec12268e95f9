"""Work on samples in fixed chunks, with the kernel that fits the link or with the NumPy twin."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, blocks
from pcs_core.fast import load_kernels, threads
from pcs_core.fast.table import COUNT, PULL, as_sums, as_table, merge
from pcs_core.laws import Gaussian, law_of
from pcs_core.link import Link
from pcs_core.sums import Job, Sums

CHUNK = 4096  # samples in the average chunk, at least

Twin = Callable[[Job, IntArray, FloatArray], Sums]
Demap = Callable[[Link, FloatArray, FloatArray, IntArray], tuple[FloatArray, FloatArray]]


class Backend:
    """How to compute: with kernels where they apply or with the twin alone, on some threads."""

    def __init__(self, name: str, workers: int | None) -> None:
        check.choice("backend", name, ("numba", "numpy"))
        self.compiled, self.workers = name == "numba", threads.worker_count(workers)

    def sums(self, twin: Twin, job: Job, indices: IntArray, noise: FloatArray) -> Sums:
        """What twin(job, indices, noise) would give."""
        link, parts = job.link, _chunks(len(indices))
        tables = np.zeros((len(parts), PULL + link.points.shape[1], link.size))
        left = np.ones(len(indices), dtype=bool)  # a kernel clears the samples that it takes

        def with_kernel(chunk: int) -> None:
            kernel(indices[parts[chunk]], noise[parts[chunk]], left[parts[chunk]], tables[chunk])

        def with_twin(chunk: int) -> None:
            rows = parts[chunk].start + np.flatnonzero(left[parts[chunk]])
            for block in blocks(len(rows), link.size):
                sums = twin(job, indices[rows[block]], noise[rows[block]])
                tables[chunk] = merge(np.stack([tables[chunk], as_table(sums)]))

        kernels = load_kernels() if self.compiled and (link.sigmas or link.law) else None
        if kernels and (kernel := kernels.for_batch(job)):
            threads.run(with_kernel, len(parts), self.workers)
        if tables[:, COUNT].sum() < len(indices):
            threads.run(with_twin, len(parts), self.workers)
        return as_sums(merge(tables))

    def demapped(
        self, twin: Demap, link: Link, p: FloatArray, y: FloatArray, sent: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """What twin(link, p, y, sent) would give. A few samples are not worth loading a kernel."""
        llrs = np.empty((len(y), 0 if link.bits is None else link.bits.shape[1]))
        scores, law = np.empty(len(sent)), law_of(link.demapper, link.points)
        worthwhile = self.compiled and len(y) * link.size >= CHUNK
        if worthwhile and isinstance(law, Gaussian) and (kernels := load_kernels()):
            kernel, parts = kernels.for_demapping(link, p, law.sigma), _chunks(len(y))
            arrays = np.ascontiguousarray(y), np.ascontiguousarray(sent), llrs, scores
            threads.run(
                lambda k: kernel(*(it[parts[k]] for it in arrays)), len(parts), self.workers
            )
        else:
            for rows in blocks(len(y), link.size):
                llrs[rows], scores[rows] = twin(link, p, y[rows], sent[rows])
        return llrs, scores

    def noise_stream(
        self, rng: np.random.Generator, count: int, shape: tuple[int, int]
    ) -> Iterator[FloatArray]:
        """`count` arrays of noise. A second worker draws the next few while these are in use."""
        source = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
        drawer: Any = (self.compiled and load_kernels()) or np.random.Generator
        helpers = min(self.workers - 1, 1)
        ready: Iterable[FloatArray] = ()
        for part in blocks(count, shape[0] * shape[1], 2**19):
            size = (len(range(count)[part]), *shape)
            ahead = threads.start(partial(drawer.standard_normal, source, size), helpers)
            yield from ready
            ready = ahead.result()
        yield from ready


def _chunks(size: int) -> list[slice]:
    """They depend on the batch alone. They shrink evenly, so that the workers end together."""
    count = max(min(size // CHUNK, threads.MAX_JOBS), 1)
    ends = [size - size * k * (k + 1) // (count * (count + 1)) for k in range(count, -1, -1)]
    return [slice(*pair) for pair in pairwise(ends)]
