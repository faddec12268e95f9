"""What the estimators' kernels share: going from the masses of WIDTH samples to their sums."""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.fast.kernels.elementary import log
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import Rows, add_to, floats, new_rows, new_sums, where
from pcs_core.fast.kernels.samples import Samples, Symbols
from pcs_core.fast.layouts import Layout


class Sums(NamedTuple):
    """The arrays of `Derivatives` that a kernel fills. They start as zeros."""

    samples: FloatArray
    mean_score: FloatArray
    scatter: FloatArray
    d_prior: FloatArray
    d_points: FloatArray
    d_log_scale: FloatArray  # one entry


class Tile(NamedTuple):
    """Working memory for WIDTH samples, and the sums so far."""

    lines: IntArray  # (2, 2), where the rows in use start and end, and the columns
    ratio: Rows  # r_nm of the near points
    mass: Rows  # one for each line
    d_mass: Rows  # its derivative in ln s, times sigma^2
    factor: Rows  # f_na and then f_nb
    classes: Rows  # 2 K masses, which give way to their parts of f
    scores: Rows  # one, g_n
    sent: Rows  # one, i_n
    taken: Rows  # one, what a sample takes from one coordinate of its sent point's G
    most_marks: Rows  # one, for max-log: the largest sum of marks, which shows a tie
    samples: FloatArray  # (M,), of each symbol so far
    first: FloatArray  # (M,), its first score
    offsets: FloatArray  # (M,), the sum of its scores less the first
    squares: FloatArray  # (M,), the sum of their squares
    d_prior: FloatArray  # a running sum of r f for each point, and one for the holes of a grid
    d_points: FloatArray  # (axes, M), times sigma^2
    d_log_scale: FloatArray  # one running sum, times sigma^2


@allocator
def new_tile(symbols: Symbols, layout: Layout) -> Tile:
    size, rows = len(symbols.p), layout.row_classes.shape[1]
    lines = rows + layout.column_classes.shape[1]
    return Tile(
        lines=np.array(((0, rows), (rows, lines))),
        ratio=new_rows(size),
        mass=new_rows(lines),
        d_mass=new_rows(lines),
        factor=new_rows(lines),
        classes=new_rows(2 * len(layout.bits)),
        scores=new_rows(1),
        sent=new_rows(1),
        taken=new_rows(1),
        most_marks=new_rows(1),
        samples=np.zeros(size),
        first=np.zeros(size),
        offsets=np.zeros(size),
        squares=np.zeros(size),
        d_prior=new_sums(size + 1),
        d_points=np.zeros(symbols.x.shape),
        d_log_scale=new_sums(1),
    )


@helper
def _symbol_scores(samples: Samples, tile: Tile) -> None:
    """MI: g_n = ln(p_i / Z_n), and f, which is the same for every row."""
    total = 0.0
    for a in range(tile.lines[0, 0], tile.lines[0, 1]):
        total += tile.mass[a]
    tile.scores[0] = log(samples.p[0] / total)
    f = 0.0 - samples.omega[0] / total
    for a in range(tile.lines[0, 0], tile.lines[0, 1]):
        tile.factor[a] = f


@helper
def gather(members: FloatArray, values: Rows, out: Rows) -> None:
    """out = members @ values."""
    for a in range(len(out)):
        total = 0.0
        for b in range(len(values)):
            total += members[a, b] * values[b]
        out[a] = total


@helper
def _bit_scores(layout: Layout, samples: Samples, tile: Tile) -> None:
    """BMI: g_n = sum_k ln Q_n^k, and f."""
    classes, omega, label = tile.classes, samples.omega[0], samples.label[0]
    split, rows = layout.row_classes.shape
    a, a_end, b, b_end = tile.lines[0, 0], tile.lines[0, 1], tile.lines[1, 0], tile.lines[1, 1]
    of_rows = layout.row_classes[:, a:a_end]
    of_columns = layout.column_classes[:, b - rows : b_end - rows]
    gather(of_rows, tile.mass[a:a_end], classes[:split])
    gather(of_columns, tile.mass[b:b_end], classes[split:])
    bits, g, posteriors = len(classes) // 2, 0.0, 1.0
    for k in range(bits):
        place = float(1 << (bits - 1 - k))
        bit = label > place - 1
        label = label - where(bit, place, 0.0)
        zero, one = classes[2 * k], classes[2 * k + 1]
        same, other = where(bit, one, zero), where(bit, zero, one)
        inverse = 1.0 / (same * (same + other))
        gain, loss = omega * inverse * other, 0.0 - omega * inverse * same
        classes[2 * k], classes[2 * k + 1] = where(bit, loss, gain), where(bit, gain, loss)
        posteriors = posteriors * (same * same * inverse)
        if k % 3 == 2 or k == bits - 1:  # three share a logarithm; more could underflow
            g, posteriors = g + log(posteriors), 1.0
    tile.scores[0] = g
    gather(of_rows.T, classes[:split], tile.factor[a:a_end])
    gather(of_columns.T, classes[split:], tile.factor[b:b_end])


@helper
def score(layout: Layout, samples: Samples, tile: Tile) -> None:
    """From the tile's masses, find f, and add up d_log_scale and the scores."""
    if len(tile.classes):
        _bit_scores(layout, samples, tile)
    else:
        _symbol_scores(samples, tile)
    d_log_scale = 0.0
    for side in range(2 if len(tile.classes) else 1):
        for a in range(tile.lines[side, 0], tile.lines[side, 1]):
            d_log_scale += tile.factor[a] * tile.d_mass[a]
    add_to(tile.d_log_scale, 0, d_log_scale)
    add_scores(samples.sent, samples.loaded[1] - samples.loaded[0], tile)


@helper
def add_scores(sent: IntArray, found: int, tile: Tile) -> None:
    """Each score counts from its symbol's first, so that the variance keeps its digits."""
    scores, first, t = floats(tile.scores)[0], tile.first, 0
    while t < found:
        i, start, total, squares = sent[t], t, 0.0, 0.0
        if tile.samples[i] == 0:
            first[i] = scores[t]
        while t < found and sent[t] == i:
            total += scores[t] - first[i]
            squares += (scores[t] - first[i]) ** 2
            t += 1
        tile.samples[i] += t - start
        tile.offsets[i] += total
        tile.squares[i] += squares


@helper
def add_prior(layout: Layout, near: IntArray, tile: Tile) -> None:
    """Add r f for each near point."""
    for k in range(len(near)):
        m = near[k]
        f = tile.factor[layout.cells[0, m]] + tile.factor[layout.cells[1, m]]
        add_to(tile.d_prior, m, tile.ratio[k] * f)


@helper
def joined(sums: FloatArray, index: int) -> float:
    """The value of a running sum."""
    total = 0.0
    for part in range(sums.shape[1]):
        total += sums[index, part]
    return total


@helper
def finish(symbols: Symbols, tile: Tile, sigma: float, per_unit: float, out: Sums) -> None:
    """From the running sums. sigma is in the kernel's units, per_unit of which make one of x.

    An infinite sigma makes the derivatives in the points and the scale 0.
    """
    for m in range(len(symbols.p)):
        out.samples[m], out.d_prior[m] = tile.samples[m], joined(tile.d_prior, m)
        for axis in range(out.d_points.shape[1]):
            out.d_points[m, axis] = tile.d_points[axis, m] * (per_unit / sigma**2)
        if tile.samples[m] > 0:
            offset = tile.offsets[m] / tile.samples[m]
            out.mean_score[m] = tile.first[m] + offset
            out.scatter[m] = tile.squares[m] - offset * tile.offsets[m]
            if not len(tile.classes):  # the sent symbol's part of MI
                out.d_prior[m] += tile.samples[m] * symbols.omega[m] / symbols.p[m]
    out.d_log_scale[0] = joined(tile.d_log_scale, 0) / sigma**2
