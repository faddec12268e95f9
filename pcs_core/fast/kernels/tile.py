"""What all kernels share: loading WIDTH samples, and going from their masses to the table."""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import log
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import WIDTH, Rows, add_to, floats, new_rows, new_sums, where
from pcs_core.fast.layouts import Layout
from pcs_core.fast.table import COUNT, MEAN, PRIOR, SCATTER, STRETCH

NOISE_REACH = 8.0
LEAST_P = 1e-60  # Z_n >= p of the sent symbol, so a posterior is at least LEAST_P / max r

# A sample's fields: its symbol's point (two coordinates), omega, p and label; its noise (two)
OWN, OMEGA, P, LABEL, Z = 0, 2, 3, 4, 5


class Tile(NamedTuple):
    """Working memory for WIDTH samples, and the sums so far."""

    symbols: FloatArray  # (M, Z), the fields that a sample takes from its symbol
    cursor: IntArray  # the next n to load, and the number of samples found
    sent: IntArray  # i_n
    sample: Rows  # one for each field
    mass: Rows  # one for each line
    growth: Rows
    factor: Rows  # f_na and then f_nb
    classes: Rows  # 2 K masses, which give way to their parts of f
    scores: Rows  # one, g_n
    first: FloatArray  # (M,), each symbol's first score
    prior: FloatArray  # a running sum of r f for each point, and one for the holes of a grid
    stretch: FloatArray  # one running sum


@allocator
def new_tile(omega: FloatArray, p: FloatArray, x: FloatArray, layout: Layout) -> Tile:
    """x is (2, M), with a row of zeros for real points."""
    symbols = np.empty((len(p), Z))
    for m in range(len(p)):
        symbols[m, OWN], symbols[m, OWN + 1] = x[0, m], x[1, m]
        symbols[m, OMEGA], symbols[m, P], symbols[m, LABEL] = omega[m], p[m], layout.labels[m]
    classes = len(layout.row_classes) + len(layout.column_classes)
    lines = layout.row_classes.shape[1] + layout.column_classes.shape[1]
    return Tile(
        symbols, np.zeros(2, np.int64), np.zeros(WIDTH, np.int64), new_rows(Z + 2),
        new_rows(lines), new_rows(lines), new_rows(lines), new_rows(classes), new_rows(1),
        np.empty(len(p)), new_sums(len(p) + 1), new_sums(1),
    )  # fmt: skip


@helper
def load(indices: IntArray, noise: FloatArray, left: BoolArray, tile: Tile) -> bool:
    """Fill the tile with the next tame samples, and say whether there were any.

    Any further lanes repeat the first, without weight.
    """
    sent, sample = tile.sent, floats(tile.sample)
    n, found, last = tile.cursor[0], 0, noise.shape[1] - 1
    while found < WIDTH and n < len(indices):
        i, z0, z1 = np.uint64(indices[n]), noise[n, 0], noise[n, last]
        if tile.symbols[i, OMEGA] > 0 and abs(z0) <= NOISE_REACH and abs(z1) <= NOISE_REACH:
            for field in range(Z):
                sample[field, found] = tile.symbols[i, field]
            sent[found], sample[Z, found], sample[Z + 1, found] = i, z0, z1 * last
            found, left[n] = found + 1, False
        n += 1
    for t in range(found, WIDTH):
        for field in range(len(sample)):
            sample[field, t] = sample[field, 0]
        sent[t], sample[OMEGA, t] = sent[0], 0.0
    tile.cursor[0], tile.cursor[1] = n, found
    return found > 0


@helper
def _symbol_scores(rows: int, tile: Tile) -> None:
    """MI: g_n = ln(p_i / Z_n), and f, which is the same for every row."""
    total = 0.0
    for a in range(rows):
        total += tile.mass[a]
    tile.scores[0] = log(tile.sample[P] / total)
    f = 0.0 - tile.sample[OMEGA] / total
    for a in range(rows):
        tile.factor[a] = f


@helper
def _gather(members: FloatArray, values: Rows, out: Rows) -> None:
    """out = members @ values, for a matrix of 0 and 1."""
    for a in range(len(out)):
        total = 0.0
        for b in range(len(values)):
            if members[a, b]:
                total += values[b]
        out[a] = total


@helper
def _bit_scores(layout: Layout, tile: Tile) -> None:
    """BMI: g_n = sum_k ln Q_n^k, and f."""
    classes, omega, label = tile.classes, tile.sample[OMEGA], tile.sample[LABEL]
    split, rows = layout.row_classes.shape
    _gather(layout.row_classes, tile.mass[:rows], classes[:split])
    _gather(layout.column_classes, tile.mass[rows:], classes[split:])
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
    _gather(layout.row_classes.T, classes[:split], tile.factor[:rows])
    _gather(layout.column_classes.T, classes[split:], tile.factor[rows:])


@helper
def score(layout: Layout, tile: Tile, table: FloatArray) -> None:
    """From the tile's masses, find f, and add up the stretch and the scores.

    Each score counts from its symbol's first, so that the variance keeps its digits.
    """
    lines = len(tile.mass) if len(tile.classes) else layout.row_classes.shape[1]
    if len(tile.classes):
        _bit_scores(layout, tile)
    else:
        _symbol_scores(lines, tile)
    stretch = 0.0
    for a in range(lines):
        stretch += tile.factor[a] * tile.growth[a]
    add_to(tile.stretch, 0, stretch)
    sent, scores, first = tile.sent, floats(tile.scores)[0], tile.first
    t, found = 0, tile.cursor[1]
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
def add_prior(cells: IntArray, tile: Tile, ratio: Rows) -> None:
    """Add r f for each point."""
    for m in range(len(ratio)):
        add_to(tile.prior, m, ratio[m] * (tile.factor[cells[0, m]] + tile.factor[cells[1, m]]))


@helper
def finish(tile: Tile, table: FloatArray) -> None:
    """Put the running sums into the table, and turn the scores' sums into mean and scatter."""
    table[STRETCH, 0] = tile.stretch.sum()
    for m in range(len(tile.symbols)):
        table[PRIOR, m] = tile.prior[m].sum()
        if table[COUNT, m] > 0:
            offset = table[MEAN, m] / table[COUNT, m]
            table[SCATTER, m] -= offset * table[MEAN, m]
            table[MEAN, m] = tile.first[m] + offset
            if not len(tile.classes):  # the sent symbol's part of MI
                table[PRIOR, m] += table[COUNT, m] * tile.symbols[m, OMEGA] / tile.symbols[m, P]
