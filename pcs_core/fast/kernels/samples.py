"""Load a batch's samples WIDTH at a time, neighbours together; and find the points near them."""

import math
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import NOTHING
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import WIDTH, Rows, floats, greatest, new_rows
from pcs_core.fast.layouts import Layout

MAX_NOISE = 8.0  # in each coordinate; and in all together as much as in two
LEAST_P = 1e-60  # Z_n >= p of the sent symbol, so a posterior is at least LEAST_P / max r
MAX_IMBALANCE = 1e3  # of a symbol's total weight over its p; it multiplies a kernel's rounding
APART = 4.0  # symbols further apart than this share too few points to share the lanes


class Source(NamedTuple):
    """What a kernel is told of a `Job`."""

    axes: tuple[int, ...]
    points: FloatArray  # (axes, M)
    factor: float  # it takes them to the kernel's units
    p: FloatArray
    weight: FloatArray
    counts: IntArray
    depth: float  # a sample needs only the points with r_nm > p_i 2^-depth


class Symbols(NamedTuple):
    """What a kernel knows of each symbol. One whose omega is 0 is left to NumPy."""

    axes: tuple[int, ...]
    x: FloatArray  # (axes, M), the points
    x_by_i: FloatArray  # the same, in the order of layout.by_i
    p: FloatArray
    log_p: FloatArray  # to the base 2
    omega: FloatArray
    depth: FloatArray  # its samples need only the points with r_nm > 2^-depth


class Samples(NamedTuple):
    """A part of a batch, and the samples of it that are in the lanes."""

    indices: IntArray
    noise: FloatArray
    queue: IntArray  # each n that the kernel takes
    loaded: IntArray  # where in the queue the lanes' samples start and end
    sent: IntArray  # i_n
    x: Rows  # the sent point, a row for each axis
    z: Rows  # the noise, likewise
    p: Rows  # this and the next three are one row each, of the sent symbol
    omega: Rows
    label: Rows
    depth: Rows
    box: FloatArray  # (2, axes), working memory for the bounds on y


@allocator
def new_symbols(source: Source, layout: Layout) -> Symbols:
    p, size = source.p, len(source.p)
    x, x_by_i = np.empty(source.points.shape), np.empty(source.points.shape)
    log_p, omega, depth = np.empty(size), np.zeros(size), np.empty(size)
    for m in range(size):
        for axis in range(len(source.axes)):
            x[axis, m] = source.factor * source.points[axis, m]
            x_by_i[axis, m] = source.factor * source.points[axis, layout.by_i[m]]
        log_p[m] = math.log2(p[m]) if p[m] > 0 else NOTHING
        depth[m] = source.depth - log_p[m]
        if p[m] >= LEAST_P and source.weight[m] <= MAX_IMBALANCE * p[m]:
            omega[m] = source.weight[m] / max(source.counts[m], 1)
    return Symbols(source.axes, x, x_by_i, p, log_p, omega, depth)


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


@helper
def _noise_at(noise: FloatArray, n: int | np.uint64, axis: int) -> float:
    return noise[n, axis] if axis < noise.shape[1] else 0.0


@allocator
def new_samples(
    indices: IntArray, noise: FloatArray, left: BoolArray, symbols: Symbols, layout: Layout
) -> Samples:
    """Queue the samples that a kernel can take, each symbol's together; clear them in `left`."""
    queue, count, previous, shuffled = np.empty(len(indices), np.int64), 0, 0, False
    axes = len(symbols.axes)
    for n in range(len(indices)):
        largest, total = 0.0, 0.0
        for axis in range(len(symbols.axes)):
            square = _noise_at(noise, n, axis) ** 2
            largest, total = max(largest, square), total + square
        if max(largest, total / 2) <= MAX_NOISE**2 and symbols.omega[np.uint64(indices[n])] > 0:
            queue[np.uint64(count)], left[n] = n, False
            count, previous, shuffled = count + 1, indices[n], shuffled | (indices[n] < previous)
    return Samples(
        indices=indices,
        noise=noise,
        queue=_by_rank(queue[:count], indices, layout.rank) if shuffled else queue[:count],
        loaded=np.zeros(2, np.int64),
        sent=np.zeros(WIDTH, np.int64),
        x=new_rows(axes),
        z=new_rows(axes),
        p=new_rows(1),
        omega=new_rows(1),
        label=new_rows(1),
        depth=new_rows(1),
        box=np.empty((2, axes)),
    )


@helper
def load(samples: Samples, symbols: Symbols, layout: Layout, sigma: float) -> bool:
    """Take the next samples, with their noise times sigma, and say whether there were any.

    Any further lanes repeat the first, without weight or noise.
    """
    start, found, x, z = samples.loaded[1], 0, symbols.x, floats(samples.z)
    queue = samples.queue[start : start + WIDTH]
    if not len(queue):
        return False
    first = samples.indices[queue[0]]
    for axis in range(len(symbols.axes)):
        samples.x[axis], samples.z[axis] = x[axis, first], 0.0
    samples.p[0], samples.omega[0] = symbols.p[first], symbols.omega[first]
    samples.label[0], samples.depth[0] = float(layout.labels[first]), symbols.depth[first]
    for t in range(len(queue)):
        n = np.uint64(queue[t])
        samples.sent[t] = i = samples.indices[n]
        if i != first:
            distance = 0.0
            for axis in range(len(symbols.axes)):
                distance += (x[axis, i] - x[axis, first]) ** 2
            if distance > APART**2:
                break
            _put_symbol(samples, symbols, layout, t, i)
        for axis in range(len(symbols.axes)):
            z[axis, t] = sigma * _noise_at(samples.noise, n, axis)
        found += 1
    for t in range(found, WIDTH):
        samples.sent[t], floats(samples.omega)[0, t] = first, 0.0
    samples.loaded[0], samples.loaded[1] = start, start + found
    return True


@helper
def _put_symbol(samples: Samples, symbols: Symbols, layout: Layout, lane: int, i: int) -> None:
    for axis in range(len(symbols.axes)):
        floats(samples.x)[axis, lane] = symbols.x[axis, i]
    floats(samples.p)[0, lane] = symbols.p[i]
    floats(samples.omega)[0, lane] = symbols.omega[i]
    floats(samples.label)[0, lane] = layout.labels[i]
    floats(samples.depth)[0, lane] = symbols.depth[i]


@helper
def extent(samples: Samples, axis: int | np.intp) -> tuple[float, float]:
    """The least and the greatest y of the lanes, counted from the first one's point."""
    y = (samples.x[axis] - floats(samples.x)[axis, 0]) + samples.z[axis]
    return -greatest(0.0 - y), greatest(y)


@helper
def radius(samples: Samples, symbols: Symbols) -> float:
    """No lane needs a point that is further than this from its y, as log2 r = z^2 - |y - x|^2."""
    square = samples.depth[0]
    for axis in range(len(symbols.axes)):
        square += samples.z[axis] * samples.z[axis]
    return math.sqrt(greatest(square))


@helper
def below(levels: FloatArray, origin: float, offset: float) -> int:
    """How many of the rising levels lie below origin + offset."""
    first, span = 0, len(levels)
    while span > 1:  # bisection without branches
        first += span // 2 * (levels[first + span // 2] - origin < offset)
        span -= span // 2
    return first + (levels[first] - origin < offset)


@helper
def neighbours(samples: Samples, symbols: Symbols, layout: Layout, room: IntArray) -> int:
    """Put the points that the lanes need in `room`, and count them."""
    x, origin, low, high = symbols.x_by_i, floats(samples.x)[:, 0], samples.box[0], samples.box[1]
    for axis in range(len(symbols.axes)):
        low[axis], high[axis] = extent(samples, axis)
    far, count = radius(samples, symbols), 0
    for k in range(below(x[0], origin[0], low[0] - far), below(x[0], origin[0], high[0] + far)):
        square = 0.0  # of the distance from the box
        for axis in range(len(symbols.axes)):
            d = x[axis, np.uint64(k)] - origin[axis]
            square += (d - min(max(d, low[axis]), high[axis])) ** 2
        room[np.uint64(count)] = layout.by_i[np.uint64(k)]
        count += square < far * far
    return count
