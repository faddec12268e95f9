"""Batches of fixed composition."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, Seed, blocks, read_only
from pcs_core.constellation import Constellation
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel

METHODS = ("weighted", "aref", "uniform")


@dataclass(frozen=True, eq=False, init=False)
class Batch:
    """Sent symbols and standard normal noise, in any order. Both are copied and read-only.

    indices: (N,), from 0. noise: (N, D) for AWGN and (N, 2) for IM/DD; (N,) stands for (N, 1).
    """

    indices: IntArray
    noise: FloatArray

    def __init__(self, indices: ArrayLike, noise: ArrayLike) -> None:
        indices, noise = check.symbol_indices(indices), check.reals("noise", noise)
        if noise.ndim not in (1, 2) or len(noise) != len(indices) or not noise.size:
            raise ValueError(
                f"noise has shape {noise.shape}; pass one row a sample, shape ({len(indices)}, D)"
            )
        if max(noise.max(), -noise.min()) > 1e6:
            raise ValueError("noise exceeds 1e6; pass it standard normal, as the channel scales it")
        object.__setattr__(self, "indices", read_only(indices))
        object.__setattr__(self, "noise", read_only(noise.reshape(len(indices), -1)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, (self.indices, self.noise)

    def _counts(self) -> IntArray:
        """They are kept beside a small copy of the indices, which PyTorch may have written to."""
        counted, counts = vars(self).get("_counted", (None, None))
        if counted is None or np.count_nonzero(counted != self.indices):
            indices = self.indices  # in blocks, as bincount copies read-only input
            size, parts = int(indices.max()) + 1, blocks(len(indices), 1)
            counts = sum(np.bincount(indices[part], minlength=size) for part in parts)
            vars(self)["_counted"] = indices.astype(np.int16), counts
        return counts


def in_order(counts: IntArray) -> IntArray:
    """The indices of a batch of this composition."""
    return read_only(np.repeat(np.arange(len(counts)), counts))


def composition_of(batch: Batch, link: Link, *, weighted_by: FloatArray | None) -> IntArray:
    """|B_m|, shape (M,), if the batch fits the link. Weights need every symbol whose p is not 0."""
    if not isinstance(batch, Batch):
        raise ValueError(f"batch is a {type(batch).__name__}; pass Batch(indices, noise)")
    present = batch._counts()
    check.index_in_range(len(present) - 1, link.size)
    if batch.noise.shape[1] != link.noise_columns:
        raise ValueError(
            f"batch.noise has shape {batch.noise.shape}; these points on this channel take "
            f"({len(batch.noise)}, {link.noise_columns})"
        )
    counts = np.zeros(link.size, dtype=np.int64)
    counts[: len(present)] = present
    if weighted_by is not None and np.count_nonzero(counts) < link.size:
        lacking = np.flatnonzero((weighted_by > 0) & (counts == 0))
        if len(lacking):
            raise ValueError(
                f"batch lacks symbol {lacking[0]}, whose p is not 0; use draw_batch, or aref_rate"
            )
    return counts


def sample_count(name: str, size: int, points: int, *, each: int = 1) -> int:
    size = check.count(name, size, 1, check.MAX_SAMPLES)
    if size < points * each:
        raise ValueError(
            f"{name} is {size}, too few for {points} points; pass at least {points * each}"
        )
    return size


def nearest_counts(p: FloatArray, n: int, least: int) -> IntArray:
    """Counts of at least `least` that sum to n and are nearest to n p in L1 distance.

    Start from n p rounded down. A unit added costs least where the remainder is largest. A unit
    removed costs 1 wherever it is taken, so it is taken where it changes the share least.
    """
    target = n * p / p.sum()
    counts = np.maximum(target.astype(np.int64), least)
    missing = n - int(counts.sum())
    if missing >= 0:
        counts[np.argsort(counts - target, kind="stable")[:missing]] += 1
        return counts
    spare = counts - least
    return least + nearest_counts(spare.astype(float), int(spare.sum()) + missing, 0)


def quantize(p: ArrayLike, n: int, *, minimum: int = 1) -> IntArray:
    """Integer counts that sum to n, and are nearest to n p in L1 distance.

    minimum: of each count. Training needs 1, and a distribution matcher 0.
    """
    p, minimum = check.distribution(p, None), check.count("minimum", minimum, 0)
    return nearest_counts(p, sample_count("n", n, len(p), each=minimum), minimum)


def composition(p: FloatArray, n: int, method: str) -> IntArray:
    """How often a method sends each symbol in a batch of n."""
    if method == "uniform":
        return nearest_counts(np.ones(len(p)), n, 1)
    return nearest_counts(p, n, 0 if method == "aref" else 1)


def draw_batch(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    size: int,
    *,
    rng: Seed = None,
    method: str = "weighted",
) -> Batch:
    """A batch with fresh noise, sorted by symbol. The method sets its composition:

    "weighted": `quantize(p, size)`, which holds every symbol. "aref": nearest to p, so rare
    symbols may be absent. "uniform": equal shares, whatever p is.
    """
    link = make_link(constellation, channel, "mi")
    check.choice("method", method, METHODS)
    size = sample_count("size", size, link.size)
    counts = composition(check.distribution(p, link.size), size, method)
    noise = check.generator(rng).standard_normal((size, link.noise_columns))
    batch = Batch.__new__(Batch)  # what we drew needs no check and no copy
    vars(batch).update(indices=in_order(counts), noise=read_only(noise))
    return batch
