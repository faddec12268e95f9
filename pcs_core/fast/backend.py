"""Work on samples in fixed chunks, with the kernel that fits the link or else with NumPy."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, blocks, read_only
from pcs_core.derivatives import Derivatives, Job, merged
from pcs_core.fast import threads
from pcs_core.fast.threads import Result
from pcs_core.link import Link
from pcs_core.noise_models import Gaussian, SquareLaw

LEAST_WORK = 4096  # samples times points; a single call of less is not worth a kernel
SQUARE_LAW_COST = 16  # IM/DD's density, an integral, counts so many times in that
CHUNK_WORK = 2**21  # samples times points in the average chunk; less is not worth a thread
MAX_CHUNKS = 64
SAMPLE_COST = 256  # what a sample costs apart from its points, in points
NOISE_AHEAD = 2**19  # normal variables that are drawn at a time

Summing = Callable[[Job, IntArray, FloatArray], Derivatives]
Demapping = Callable[[Link, FloatArray, FloatArray, IntArray], tuple[FloatArray, FloatArray]]


@cache
def load_kernels() -> Any:
    """Return the module that chooses among the kernels, or None without Numba."""
    try:
        # An import that Ctrl-C cuts short would leave Numba unusable.
        return threads.off_the_main_thread(partial(import_module, "pcs_core.fast.kernels.choice"))
    except ImportError as error:
        logging.getLogger("pcs_ref").warning(
            "Numba cannot be used (%s), so everything runs on NumPy, and far more slowly.", error
        )
        return None


class Backend:
    """How to compute: with kernels where they apply or with NumPy alone, on some threads.

    repeated: whether many calls follow, which are worth a kernel however small each is.
    """

    def __init__(self, name: str, workers: int | None, *, repeated: bool = False) -> None:
        self.least_work = 0 if repeated else LEAST_WORK
        self.compiled = check.choice("backend", name, ("numba", "numpy")) == "numba"
        self.asked = None if workers is None else check.count("workers", workers)

    @cached_property
    def workers(self) -> int:
        return self.asked or threads.cpu_count()

    def _each(self, function: Callable[[slice], Result], chunks: Sequence[slice]) -> list[Result]:
        if len(chunks) == 1:
            return [function(chunks[0])]
        return threads.run(function, chunks, self.workers)

    def _kernels(self) -> Any:
        return load_kernels() if self.compiled else None

    def sums(
        self, in_numpy: Summing, job: Job, indices: IntArray, noise: FloatArray
    ) -> Derivatives:
        """What in_numpy(job, indices, noise) would give."""
        link, kernel = job.link, None
        chunks = _chunks(len(indices), link.size)
        worthwhile = len(indices) * link.size * _cost(job) >= self.least_work
        if worthwhile and link.true_noise and link.assumed_noise and (kernels := self._kernels()):
            kernel = kernels.for_batch(job)

        def of_chunk(chunk: slice) -> Derivatives:
            sent, z = indices[chunk], noise[chunk]
            left = np.ones(len(sent), dtype=bool)  # a kernel clears the samples that it takes
            parts = [kernel(sent, z, left)] if kernel else []
            if np.count_nonzero(left):
                sent, z = sent[left], z[left]
                for rows in blocks(len(sent), link.size):
                    parts = [merged([*parts, in_numpy(job, sent[rows], z[rows])])]
            return parts[0]

        return merged(self._each(of_chunk, chunks))

    def demapped(
        self, in_numpy: Demapping, link: Link, p: FloatArray, y: FloatArray, sent: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """What in_numpy(link, p, y, sent) would give."""
        llrs = np.empty((len(y), 0 if link.bits is None else link.bits.shape[1]))
        scores, assumed = np.empty(len(sent)), link.assumed_noise
        worthwhile = len(y) * link.size >= self.least_work
        if worthwhile and isinstance(assumed, Gaussian) and (kernels := self._kernels()):
            kernel = kernels.for_demapping(link, p, assumed.sigma)
            arrays = np.ascontiguousarray(y), np.ascontiguousarray(sent), llrs, scores
            chunks = _chunks(len(y), link.size)
            self._each(lambda rows: kernel(*(it[rows] for it in arrays)), chunks)
            return llrs, scores
        for rows in blocks(len(y), link.size):
            llrs[rows], scores[rows] = in_numpy(link, p, y[rows], sent[rows])
        return llrs, scores

    def noise_stream(
        self, rng: np.random.Generator, count: int, shape: tuple[int, int]
    ) -> Iterator[FloatArray]:
        """`count` arrays of noise. A second worker draws the next few while these are in use."""
        source = np.random.Generator(np.random.SFC64(rng.integers(2**63)))
        kernels = self._kernels()
        normal = partial(kernels.standard_normal, source) if kernels else source.standard_normal
        ready: Iterable[FloatArray] = ()
        for part in blocks(count, shape[0] * shape[1], NOISE_AHEAD):
            draw: Any = partial(normal, (len(range(count)[part]), *shape))
            ahead = threads.offer(draw, self.workers)
            yield from ready
            ready = read_only(draw() if ahead.cancel() else ahead.result())
        yield from ready


def _cost(job: Job) -> int:
    """Of one sample and one point in NumPy, as far as a kernel would save it."""
    is_tabulated = isinstance(job.link.true_noise, SquareLaw) and job.link.matched
    return SQUARE_LAW_COST if is_tabulated and not job.in_points else 1


@lru_cache(maxsize=16)
def _chunks(size: int, points: int) -> tuple[slice, ...]:
    """They depend on the sizes alone. They shrink evenly, so that the workers end together."""
    worth = size * (SAMPLE_COST + min(points, SAMPLE_COST)) // CHUNK_WORK
    count = max(min(worth, MAX_CHUNKS), 1)
    ends = [size - size * k * (k + 1) // (count * (count + 1)) for k in range(count, -1, -1)]
    return tuple(slice(*pair) for pair in pairwise(ends))
