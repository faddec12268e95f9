"""Load a batch's tame samples WIDTH at a time, neighbours together; and find the points near them.

A sample needs only the points with r_nm > 2^-REACH, where REACH belongs to its symbol.
"""

import math
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import WIDTH, Rows, floats, greatest, new_rows

NOISE_REACH = 8.0
APART = 4.0  # symbols further apart than this share too few points to share the lanes

# The rows of `symbols`: a point (two coordinates), its omega, p, label, number and reach.
# A sample has its symbol's fields, and then its noise (two).
OWN, OMEGA, P, LABEL, SYMBOL, REACH, Z = 0, 2, 3, 4, 5, 6, 7


class Samples(NamedTuple):
    """A part of a batch, and the samples of it that are in the lanes."""

    indices: IntArray
    noise: FloatArray
    symbols: FloatArray
    queue: IntArray  # each tame n
    loaded: IntArray  # where in the queue the lanes' samples start and end
    sent: IntArray  # i_n
    fields: Rows


@allocator
def _by_rank(queue: IntArray, indices: IntArray, rank: IntArray) -> IntArray:
    """A counting sort."""
    starts, result = np.zeros(len(rank) + 1, np.int64), np.empty_like(queue)
    for n in queue:
        starts[rank[indices[n]] + 1] += 1
    for k in range(len(rank)):
        starts[k + 1] += starts[k]
    for n in queue:
        result[starts[rank[indices[n]]]] = n
        starts[rank[indices[n]]] += 1
    return result


@allocator
def new_samples(
    indices: IntArray, noise: FloatArray, left: BoolArray, symbols: FloatArray, rank: IntArray
) -> Samples:
    """Queue the tame samples, each symbol's together, and clear them in `left`."""
    queue, count, previous, shuffled = np.empty(len(indices), np.int64), 0, 0, False
    for n in range(len(indices)):
        calm = abs(noise[n, 0]) <= NOISE_REACH and abs(noise[n, noise.shape[1] - 1]) <= NOISE_REACH
        if calm and symbols[OMEGA, np.uint64(indices[n])] > 0:
            queue[np.uint64(count)], left[n] = n, False
            count, previous, shuffled = count + 1, indices[n], shuffled | (indices[n] < previous)
    queue = _by_rank(queue[:count], indices, rank) if shuffled else queue[:count]
    loaded, sent = np.zeros(2, np.int64), np.zeros(WIDTH, np.int64)
    return Samples(indices, noise, symbols, queue, loaded, sent, new_rows(Z + 2))


@helper
def load(samples: Samples, spread: float) -> bool:
    """Take the next samples, with their noise times `spread`, and say whether there were any.

    Any further lanes repeat the first, without weight.
    """
    symbols, noise, sent, fields = samples.symbols, samples.noise, samples.sent, samples.fields
    lanes, start, found, last = floats(fields), samples.loaded[1], 0, noise.shape[1] - 1
    queue = samples.queue[start : start + WIDTH]
    if not len(queue):
        return False
    first = samples.indices[queue[0]]
    for field in range(Z):
        fields[field] = symbols[field, first]
    for t in range(len(queue)):
        n = np.uint64(queue[t])
        sent[t] = i = samples.indices[n]
        if i != first:
            d0, d1 = symbols[OWN, i] - lanes[OWN, 0], symbols[OWN + 1, i] - lanes[OWN + 1, 0]
            if d0 * d0 + d1 * d1 > APART**2:
                break
            for field in range(Z):
                lanes[field, t] = symbols[field, i]
        lanes[Z, t], lanes[Z + 1, t] = spread * noise[n, 0], spread * noise[n, last] * last
        found += 1
    for t in range(found, WIDTH):
        sent[t], lanes[OMEGA, t], lanes[Z, t], lanes[Z + 1, t] = first, 0.0, 0.0, 0.0
    samples.loaded[0], samples.loaded[1] = start, start + found
    return True


@helper
def extent(samples: Samples, axis: int) -> tuple[float, float]:
    """The least and the greatest y of the lanes, counted from the first one's point."""
    own, z = samples.fields[OWN + axis], samples.fields[Z + axis]
    y = (own - floats(samples.fields)[OWN + axis, 0]) + z
    return -greatest(0.0 - y), greatest(y)


@helper
def radius(samples: Samples) -> float:
    """No lane needs a point that is further than this from its y, as log2 r = z^2 - |y - x|^2."""
    z0, z1 = samples.fields[Z], samples.fields[Z + 1]
    return math.sqrt(greatest(z0 * z0 + z1 * z1 + samples.fields[REACH]))


@helper
def below(levels: FloatArray, origin: float, offset: float) -> int:
    """How many of the rising levels lie below origin + offset."""
    first, span = 0, len(levels)
    while span > 1:  # bisection without branches
        first += span // 2 * (levels[first + span // 2] - origin < offset)
        span -= span // 2
    return first + (levels[first] - origin < offset)


@helper
def neighbours(samples: Samples, by_i: IntArray, places: FloatArray, room: IntArray) -> int:
    """Put the points that the lanes need in `room`, and count them. places is x[:, by_i]."""
    (left, right), (bottom, top), far = extent(samples, 0), extent(samples, 1), radius(samples)
    i, q, count = floats(samples.fields)[OWN, 0], floats(samples.fields)[OWN + 1, 0], 0
    for k in range(below(places[0], i, left - far), below(places[0], i, right + far)):
        d0, d1 = places[0, k] - i, places[1, k] - q
        d0, d1 = d0 - min(max(d0, left), right), d1 - min(max(d1, bottom), top)
        room[count] = by_i[k]
        count += d0 * d0 + d1 * d1 < far * far
    return count
