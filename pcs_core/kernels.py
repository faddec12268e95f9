"""Numba kernels that fill a table of `Sums` for the matched demapper.

Their twin is `pcs_ref._numpy_table`. They work on tiles of samples, laid out [point, sample] so
that inner loops vectorise, and in the linear domain, on the likelihood ratios

    r_nm = W(y_n | x_m) / W(y_n | x_{i_n}),   with   Z_n = sum_m p_m r_nm,   Q_nm = p_m r_nm / Z_n.

Then omega_n A_nm / p_m = r_nm f_nm, plus omega_n / p_m for MI's sent symbol, where

    MI:   f_nm = -omega_n / Z_n
    BMI:  f_nm = omega_n sum_k ( [b_mk = b_{i_n, k}] / Z_n^k - 1 / Z_n ),   Z_n^k = Z_n Q_n^k.

A `Layout` gives each point a row a and a column b, and each bit depends on only one of the two.
So Z_n^k needs only the sums of p r over each row and column, and f_nm = f_na + f_nb.

This is accurate for tame samples: noise within NOISE_REACH, and a symbol whose omega is positive.
The kernels skip all others, and the caller gives those to the log-domain twin. All compiled code
stands in this one file, because Numba's cache notices edits only here.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pcs_core.arrays import LN2, FloatArray, IntArray
from pcs_core.grid import Layout
from pcs_core.jit import helper, kernel, wide_vectors
from pcs_core.sums import COUNT, MEAN, PRIOR, PULL, SCATTER, STRETCH

TILE = 128
DEGREE = 9  # of the polynomials in a table of log-likelihoods
NOISE_REACH = 8.0
LEAST_P = 1e-60  # Z_n >= p of the sent symbol, so that ...
LEAST_POWER = -430.0  # ... ratios below 2^-430 cannot matter. As 0, they avoid slow subnormals.
SPREAD = math.sqrt(0.5 / LN2)  # sigma in the kernels' unit of length, where W ~ 2^(-|y - x|^2)

_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves an integer, plus the bias, in the lowest bits
_TAYLOR = Polynomial([LN2**k / math.factorial(k) for k in range(18)])
_SHORTER = _TAYLOR.convert([-0.5, 0.5], Chebyshev).truncate(11).convert(kind=Polynomial)
_SERIES = (*_SHORTER.coef[:0:-1], 1.0)


class Tile(NamedTuple):
    """Working memory for TILE samples, which lie on the last axis."""

    sent: IntArray
    label: IntArray
    weight: FloatArray  # omega_n
    own: FloatArray  # (2, TILE), the sent point
    y: FloatArray  # (2, TILE), first the noise and then the received value
    scores: FloatArray
    mass: FloatArray  # p r, summed over each row and then over each column
    factor: FloatArray  # f_na and then f_nb
    class_mass: FloatArray  # (2 K, TILE)
    posterior: FloatArray  # (K, TILE), Q_n^k
    first: FloatArray  # (M,), each symbol's first score


@helper()
def exp2(x: float) -> float:
    """2^x = 2^k 2^(x - k) for x < 1000, good to a few ulp. Unlike libm's, it vectorises."""
    shifted = np.float64(x + _ROUNDER)
    rest = x - (shifted - _ROUNDER)
    series = _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * rest + coefficient
    power = np.int64(shifted.view(np.int64) << 52).view(np.float64)
    return series * power if x > LEAST_POWER else 0.0


@helper(allocates=True)
def _rows(count: int) -> FloatArray:
    """Zeros of shape (count, TILE) that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(count * TILE + 8)
    start = (8 - np.int64(memory.ctypes.data) // 8) % 8
    return memory[start : start + count * TILE].reshape(count, TILE)


@helper(allocates=True)
def _new_tile(layout: Layout) -> Tile:
    classes = len(layout.row_classes) + len(layout.column_classes)
    lines = layout.row_classes.shape[1] + layout.column_classes.shape[1]
    return Tile(
        np.zeros(TILE, np.int64), np.zeros(TILE, np.int64), _rows(1)[0], _rows(2), _rows(2),
        _rows(1)[0], _rows(lines), _rows(lines), _rows(classes), _rows(classes // 2),
        np.empty(len(layout.labels)),
    )  # fmt: skip


@helper()
def _load(
    indices: IntArray, noise: FloatArray, n: int,
    omega: FloatArray, x: FloatArray, labels: IntArray, tile: Tile,
) -> tuple[int, int]:  # fmt: skip
    """Fill a tile with the tame samples from n on. Return the next n, and how many were found.

    The rest of the tile repeats its last symbol, without noise or weight.
    """
    sent, weight, own, z = tile.sent, tile.weight, tile.own, tile.y
    found, last = 0, noise.shape[1] - 1
    while found < TILE and n < len(indices):
        i, z0, z1 = np.uint64(indices[n]), noise[n, 0], noise[n, last]
        if omega[i] > 0 and abs(z0) <= NOISE_REACH and abs(z1) <= NOISE_REACH:
            sent[found], weight[found], z[0, found], z[1, found] = i, omega[i], z0, z1 * last
            found += 1
        n += 1
    for t in range(found, TILE):
        sent[t], weight[t], z[0, t], z[1, t] = sent[t - 1], 0.0, 0.0, 0.0
    for t in range(TILE):
        i = np.uint64(sent[t])
        own[0, t], own[1, t], tile.label[t] = x[0, i], x[1, i], labels[i]
    return n, found


@helper()
def _symbol_scores(p: FloatArray, rows: int, tile: Tile) -> None:
    """MI: g_n = ln(p_i / Z_n), and f, which is the same for every row."""
    wide_vectors()
    total, mass, factor = tile.scores, tile.mass, tile.factor
    total[:] = 0.0
    for a in range(rows):
        for t in range(TILE):
            total[t] += mass[a, t]
    for t in range(TILE):
        factor[0, t] = -tile.weight[t] / total[t]
    for a in range(1, rows):
        for t in range(TILE):
            factor[a, t] = factor[0, t]
    for t in range(TILE):
        tile.scores[t] = math.log(p[np.uint64(tile.sent[t])] / total[t])


@helper()
def _bit_scores(tile: Tile) -> None:
    """BMI: g_n = sum_k ln Q_n^k; and each class's mass gives way to its part of f."""
    wide_vectors()
    mass, posterior, product = tile.class_mass, tile.posterior, tile.scores
    product[:] = 1.0
    for k in range(len(posterior)):
        zero, one, shift = mass[2 * k], mass[2 * k + 1], len(posterior) - 1 - k
        for t in range(TILE):
            bit, z0, z1 = (tile.label[t] >> shift) & 1, zero[t], one[t]
            same, other = z1 if bit else z0, z0 if bit else z1
            inverse = 1 / (same * (same + other))
            posterior[k, t] = same * same * inverse
            gain, loss = tile.weight[t] * inverse * other, -tile.weight[t] * inverse * same
            zero[t], one[t] = loss if bit else gain, gain if bit else loss
        for t in range(TILE):
            product[t] *= posterior[k, t]
    for t in range(TILE):  # one logarithm serves all bits, unless their product underflows
        if product[t] > 1e-300:
            tile.scores[t] = math.log(product[t])
        else:
            tile.scores[t] = 0.0
            for k in range(len(posterior)):
                tile.scores[t] += math.log(posterior[k, t])


@helper(allocates=True)
def _score(p: FloatArray, layout: Layout, tile: Tile, found: int, table: FloatArray) -> None:
    """From the tile's masses, find f and add up the scores.

    Each score counts from its symbol's first, so that the variance keeps its digits.
    """
    split, rows = layout.row_classes.shape
    if len(tile.posterior):
        np.dot(layout.row_classes, tile.mass[:rows], tile.class_mass[:split])
        np.dot(layout.column_classes, tile.mass[rows:], tile.class_mass[split:])
        _bit_scores(tile)
        np.dot(layout.row_classes.T, tile.class_mass[:split], tile.factor[:rows])
        np.dot(layout.column_classes.T, tile.class_mass[split:], tile.factor[rows:])
    else:
        _symbol_scores(p, rows, tile)
    sent, scores, first, t = tile.sent, tile.scores, tile.first, 0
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


@helper()
def _finish(p: FloatArray, omega: FloatArray, tile: Tile, table: FloatArray) -> None:
    """Turn the scores' sums into mean and scatter, and add the sent symbol's part of MI."""
    for m in range(len(p)):
        if table[COUNT, m] > 0:
            offset = table[MEAN, m] / table[COUNT, m]
            table[SCATTER, m] -= offset * table[MEAN, m]
            table[MEAN, m] = tile.first[m] + offset
            if not len(tile.posterior):
                table[PRIOR, m] += table[COUNT, m] * omega[m] / p[m]


@helper()
def _add_noise(tile: Tile) -> None:
    for d in range(2):
        for t in range(TILE):
            tile.y[d, t] = tile.own[d, t] + SPREAD * tile.y[d, t]


@helper()
def _add_scaled(total: FloatArray, factor: float, values: FloatArray) -> None:
    wide_vectors()
    for t in range(TILE):
        total[t] += factor * values[t]


@helper()
def _point_ratios(
    p: FloatArray, x: FloatArray, cells: IntArray, tile: Tile, ratio: FloatArray
) -> None:
    """r_nm = 2^(|y_n - x_i|^2 - |y_n - x_m|^2), and the masses."""
    wide_vectors()
    y, own, mass, base = tile.y, tile.own, tile.mass, tile.scores
    for t in range(TILE):
        base[t] = (y[0, t] - own[0, t]) ** 2 + (y[1, t] - own[1, t]) ** 2
    mass[:] = 0.0
    for m in range(len(p)):
        x0, x1 = x[0, m], x[1, m]
        for t in range(TILE):
            ratio[m, t] = exp2(base[t] - (y[0, t] - x0) ** 2 - (y[1, t] - x1) ** 2)
        for d in range(2 if len(tile.posterior) else 1):
            _add_scaled(mass[cells[d, m]], p[m], ratio[m])


@helper(reorder=True)
def _add_prior_and_stretch(
    p: FloatArray, x: FloatArray, cells: IntArray, tile: Tile, ratio: FloatArray, table: FloatArray
) -> None:
    """Add r f, and omega A times dl_nm / d ln s = (y_n - x_m) . (x_m - x_i) / sigma^2."""
    wide_vectors()
    y, own = tile.y, tile.own
    for m in range(len(p)):
        x0, x1, f_a, f_b = x[0, m], x[1, m], tile.factor[cells[0, m]], tile.factor[cells[1, m]]
        prior = stretch = 0.0
        for t in range(TILE):
            slope = ratio[m, t] * (f_a[t] + f_b[t])
            along = (y[0, t] - x0) * (x0 - own[0, t]) + (y[1, t] - x1) * (x1 - own[1, t])
            prior += slope
            stretch += slope * along
        table[PRIOR, m] += prior
        table[STRETCH, m] += stretch * p[m] / SPREAD**2


@helper(reorder=True)
def _add_pull(
    p: FloatArray, x: FloatArray, cells: IntArray, tile: Tile, ratio: FloatArray, table: FloatArray
) -> None:
    """Add G. Since dl/dy = -dl/dx, what a sample adds to a point it takes from the sent one."""
    wide_vectors()
    for t in range(TILE):
        ratio[tile.sent[t], t] = 0.0  # the sent point's own two parts cancel
    for d in range(len(table) - PULL):
        y, taken = tile.y[d], tile.scores
        taken[:] = 0.0
        for m in range(len(p)):
            f_a, f_b = tile.factor[cells[0, m]], tile.factor[cells[1, m]]
            added, share, level = 0.0, p[m] / SPREAD**2, x[d, m]
            for t in range(TILE):
                force = share * ratio[m, t] * (f_a[t] + f_b[t]) * (y[t] - level)
                added += force
                taken[t] += force
            table[PULL + d, m] += added
        for t in range(TILE):
            table[PULL + d, tile.sent[t]] -= taken[t]


@kernel
def awgn_points(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    x: FloatArray, layout: Layout, per_unit: float,
) -> None:  # fmt: skip
    """Any points on AWGN. x is (2, M), in the unit of SPREAD, with a row of zeros if real.

    It fills PULL unless per_unit, the kernel's units in one unit of the sent points, is 0.
    """
    wide_vectors()
    tile, ratio = _new_tile(layout), _rows(len(p))
    n, found = _load(indices, noise, 0, omega, x, layout.labels, tile)
    while found:
        _add_noise(tile)
        _point_ratios(p, x, layout.cells, tile, ratio)
        _score(p, layout, tile, found, table)
        _add_prior_and_stretch(p, x, layout.cells, tile, ratio, table)
        if per_unit:
            _add_pull(p, x, layout.cells, tile, ratio, table)
        n, found = _load(indices, noise, n, omega, x, layout.labels, tile)
    table[PULL:] *= per_unit
    _finish(p, omega, tile, table)


@helper()
def _line_ratios(levels: FloatArray, rows: int, tile: Tile, ratio: FloatArray) -> None:
    """r_na = 2^((y - x_i)^2 - (y - x_a)^2) in I for each row, and likewise in Q for each column."""
    wide_vectors()
    for a in range(len(levels)):
        level, y, own = levels[a], tile.y[int(a >= rows)], tile.own[int(a >= rows)]
        for t in range(TILE):
            ratio[a, t] = exp2((level - own[t]) * ((y[t] - level) + (y[t] - own[t])))


@helper(reorder=True)
def _line_stretch(
    levels: FloatArray, rows: int, tile: Tile, left: FloatArray, right: FloatArray
) -> float:
    """The stretch that comes from left * right, a part of omega A summed over each line."""
    wide_vectors()
    total = tile.scores
    total[:] = 0.0
    for a in range(len(levels)):
        level, y, own = levels[a], tile.y[int(a >= rows)], tile.own[int(a >= rows)]
        factor = right[min(a, len(right) - 1)]
        for t in range(TILE):
            total[t] += left[a, t] * factor[t] * (y[t] - level) * (level - own[t])
    return total.sum() / SPREAD**2


@helper(allocates=True)
def _cross(joint: FloatArray, lines: FloatArray, out: FloatArray) -> None:
    """For each row, sum_b p_ab lines_b; for each column, sum_a p_ab lines_a."""
    rows = len(joint)
    np.dot(joint, lines[rows:], out[:rows])
    np.dot(joint.T, lines[:rows], out[rows:])


@helper()
def _multiply(lines: FloatArray, factor: FloatArray) -> None:
    wide_vectors()
    for a in range(len(lines)):
        for t in range(TILE):
            lines[a, t] *= factor[a, t]


@kernel
def awgn_grid(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    x: FloatArray, layout: Layout,
) -> None:  # fmt: skip
    """As `awgn_points` without PULL, for points whose row gives I and whose column gives Q.

    There r_nm = r_na r_nb for any p, so the sums over points are small matrix products.
    """
    wide_vectors()
    tile = _new_tile(layout)
    rows, lines = layout.row_classes.shape[1], len(tile.mass)
    levels, joint = np.empty(lines), np.zeros((rows, lines - rows))
    for m in range(len(p)):
        a, b = layout.cells[0, m], layout.cells[1, m]
        levels[a], levels[b], joint[a, b - rows] = x[0, m], x[1, m], p[m]
    ratio, slope = _rows(lines), tile.factor  # r of each line, and f that will become r f
    row_ratio, column_ratio, row_slope, column_slope = (
        ratio[:rows], ratio[rows:].T, slope[:rows], slope[rows:].T,
    )  # fmt: skip
    prior, part, shared_factor = np.zeros_like(joint), np.empty_like(joint), tile.factor[:1]
    n, found = _load(indices, noise, 0, omega, x, layout.labels, tile)
    while found:
        _add_noise(tile)
        _line_ratios(levels, rows, tile, ratio)
        _cross(joint, ratio, tile.mass)
        _multiply(tile.mass, ratio)
        _score(p, layout, tile, found, table)
        if len(tile.posterior):
            table[STRETCH, 0] += _line_stretch(levels, rows, tile, tile.mass, tile.factor)
            _multiply(slope, ratio)
            _cross(joint, slope, tile.mass)
            table[STRETCH, 0] += _line_stretch(levels, rows, tile, tile.mass, ratio)
            prior += np.dot(row_ratio, column_slope, part)
        else:  # f_nb = 0, and f_na is the same for every row
            table[STRETCH, 0] += _line_stretch(levels, rows, tile, tile.mass, shared_factor)
            _multiply(row_slope, ratio)
        prior += np.dot(row_slope, column_ratio, part)
        n, found = _load(indices, noise, n, omega, x, layout.labels, tile)
    for m in range(len(p)):
        table[PRIOR, m] = prior[layout.cells[0, m], layout.cells[1, m] - rows]
    _finish(p, omega, tile, table)


@helper(allocates=True)
def _table_ratios(
    y: FloatArray, sent: IntArray, edges: FloatArray, polynomials: FloatArray, ratio: FloatArray
) -> None:
    """r_nm from piecewise polynomials of l, shape (cells, DEGREE + 1, M), highest power first."""
    wide_vectors()
    l = np.empty(len(ratio))
    for t in range(TILE):
        cell, span = 0, len(polynomials)
        while span > 1:  # bisection without branches
            cell += span // 2 * (y[t] >= edges[cell + span // 2])
            span -= span // 2
        u = 2 * (y[t] - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        for m in range(len(l)):
            value = 0.0
            for k in range(DEGREE + 1):
                value = value * u + polynomials[cell, k, m]
            l[m] = value
        for m in range(len(l)):
            ratio[m, t] = l[m] - l[sent[t]]
    for m in range(len(l)):
        for t in range(TILE):
            ratio[m, t] = exp2(ratio[m, t] * (1 / LN2))


@kernel
def imdd_table(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    x: FloatArray, layout: Layout, sigma1: float, sigma2: float,
    edges: FloatArray, polynomials: FloatArray,
) -> None:  # fmt: skip
    """IM/DD with a tabulated log-likelihood, without PULL. x is (2, M), with a row of zeros."""
    wide_vectors()
    tile, ratio = _new_tile(layout), _rows(len(p))
    n, found = _load(indices, noise, 0, omega, x, layout.labels, tile)
    while found:
        y = (tile.own[0] + sigma1 * tile.y[0]) ** 2 + sigma2 * tile.y[1]
        _table_ratios(y, tile.sent, edges, polynomials, ratio)
        tile.mass[:] = 0.0
        for m in range(len(p)):
            for line in layout.cells[:, m]:
                _add_scaled(tile.mass[line], p[m], ratio[m])
        _score(p, layout, tile, found, table)
        for m in range(len(p)):
            for line in layout.cells[:, m]:
                table[PRIOR, m] += ratio[m] @ tile.factor[line]
        n, found = _load(indices, noise, n, omega, x, layout.labels, tile)
    _finish(p, omega, tile, table)


@kernel
def standard_normal(rng: np.random.Generator, shape: tuple[int, int, int]) -> FloatArray:
    """The same numbers as NumPy draws, in less than half the time."""
    return rng.standard_normal(shape)
