"""What the estimators' kernels share: going from the masses of WIDTH samples to the table."""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.fast.kernels.elementary import log
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import Rows, add_to, floats, new_rows, new_sums, where
from pcs_core.fast.kernels.samples import LABEL, OMEGA, P, Samples
from pcs_core.fast.layouts import Layout
from pcs_core.fast.table import COUNT, MEAN, PRIOR, SCATTER, STRETCH

LEAST_P = 1e-60  # Z_n >= p of the sent symbol, so a posterior is at least LEAST_P / max r


class Tile(NamedTuple):
    """Working memory for WIDTH samples, and the sums so far."""

    lines: IntArray  # (2, 2), where the rows in use start and end, and the columns
    mass: Rows  # one for each line
    growth: Rows
    factor: Rows  # f_na and then f_nb
    classes: Rows  # 2 K masses, which give way to their parts of f
    scores: Rows  # one, g_n
    first: FloatArray  # (M,), each symbol's first score
    prior: FloatArray  # a running sum of r f for each point, and one for the holes of a grid
    stretch: FloatArray  # one running sum


@allocator
def new_tile(layout: Layout) -> Tile:
    size, rows = len(layout.labels), layout.row_classes.shape[1]
    lines = rows + layout.column_classes.shape[1]
    return Tile(
        np.array(((0, rows), (rows, lines))), new_rows(lines), new_rows(lines), new_rows(lines),
        new_rows(2 * len(layout.bits)), new_rows(1),
        np.empty(size), new_sums(size + 1), new_sums(1),
    )  # fmt: skip


@helper
def _symbol_scores(fields: Rows, tile: Tile) -> None:
    """MI: g_n = ln(p_i / Z_n), and f, which is the same for every row."""
    total = 0.0
    for a in range(tile.lines[0, 0], tile.lines[0, 1]):
        total += tile.mass[a]
    tile.scores[0] = log(fields[P] / total)
    f = 0.0 - fields[OMEGA] / total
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
def _bit_scores(layout: Layout, fields: Rows, tile: Tile) -> None:
    """BMI: g_n = sum_k ln Q_n^k, and f."""
    classes, omega, label = tile.classes, fields[OMEGA], fields[LABEL]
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
def score(layout: Layout, samples: Samples, tile: Tile, table: FloatArray) -> None:
    """From the tile's masses, find f, and add up the stretch and the scores."""
    if len(tile.classes):
        _bit_scores(layout, samples.fields, tile)
    else:
        _symbol_scores(samples.fields, tile)
    stretch = 0.0
    for side in range(2 if len(tile.classes) else 1):
        for a in range(tile.lines[side, 0], tile.lines[side, 1]):
            stretch += tile.factor[a] * tile.growth[a]
    add_to(tile.stretch, 0, stretch)
    add_scores(samples.sent, samples.loaded[1] - samples.loaded[0], tile, table)


@helper
def add_scores(sent: IntArray, found: int, tile: Tile, table: FloatArray) -> None:
    """Each score counts from its symbol's first, so that the variance keeps its digits."""
    scores, first, t = floats(tile.scores)[0], tile.first, 0
    while t < found:
        i, start, total, squares = sent[t], t, 0.0, 0.0
        if table[COUNT, i] == 0:
            first[i] = scores[t]
        while t < found and sent[t] == i:
            total += scores[t] - first[i]
            squares += (scores[t] - first[i]) ** 2
            t += 1
        table[COUNT, i] += t - start
        table[MEAN, i] += total
        table[SCATTER, i] += squares


@helper
def add_prior(cells: IntArray, near: IntArray, tile: Tile, ratio: Rows) -> None:
    """Add r f for each near point."""
    for k in range(len(near)):
        m = near[k]
        add_to(tile.prior, m, ratio[k] * (tile.factor[cells[0, m]] + tile.factor[cells[1, m]]))


@helper
def finish(symbols: FloatArray, tile: Tile, table: FloatArray) -> None:
    """Put the running sums into the table, and turn the scores' sums into mean and scatter."""
    table[STRETCH, 0] = tile.stretch.sum()
    for m in range(len(tile.first)):
        table[PRIOR, m] = tile.prior[m].sum()
        if table[COUNT, m] > 0:
            offset = table[MEAN, m] / table[COUNT, m]
            table[SCATTER, m] -= offset * table[MEAN, m]
            table[MEAN, m] = tile.first[m] + offset
            if not len(tile.classes):  # the sent symbol's part of MI
                table[PRIOR, m] += table[COUNT, m] * symbols[OMEGA, m] / symbols[P, m]
