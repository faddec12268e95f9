"""Numba kernels that fill a table of `Sums` for the matched demapper.

Their twin is `pcs_ref._numpy_table`. They work on tiles of samples, laid out [point, sample] so
that inner loops vectorise, and in the linear domain, on the likelihood ratios

    r_nm = W(y_n | x_m) / W(y_n | x_{i_n}),   with   Z_n = sum_m p_m r_nm,   Q_nm = p_m r_nm / Z_n.

Then omega_n A_nm / p_m = r_nm f_nm, plus omega_n / p_m for MI's sent symbol, where

    MI:   f_nm = -omega_n / Z_n
    BMI:  f_nm = omega_n sum_k ( [b_mk = b_{i_n, k}] / Z_n^k - 1 / Z_n ),   Z_n^k = Z_n Q_n^k.

That is accurate for tame samples only: noise within NOISE_REACH, and a symbol whose omega is
positive. The kernels skip all others, and the caller gives those to the log-domain twin.
All compiled code stands in this one file, because Numba's cache notices edits only here.
"""

import math

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.jit import kernel, wide_vectors
from pcs_core.sums import COUNT, MEAN, PRIOR, PULL, SCATTER, STRETCH

TILE = 64
DEGREE = 9  # of the polynomials in a table of log-likelihoods
NOISE_REACH = 8.0
LEAST_P = 1e-60  # Z_n >= p of the sent symbol, so that ...
LEAST_EXPONENT = -300.0  # ... ratios below exp(-300) cannot matter. As 0, they avoid subnormals.

_LOG2_E = 1 / math.log(2)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves an integer, plus the bias, in the lowest bits
_TAYLOR = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@kernel()
def exp(x: float) -> float:
    """exp(x) = 2^k exp(x - k ln 2) for x < 700, good to 2 ulp. Unlike libm's, it vectorises."""
    shifted = np.float64(x * _LOG2_E + _ROUNDER)
    k = shifted - _ROUNDER
    rest = x - k * _LN2_HIGH - k * _LN2_LOW
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    power = np.int64(shifted.view(np.int64) << 52).view(np.float64)
    return series * power if x > LEAST_EXPONENT else 0.0


@kernel()
def _load(
    indices: IntArray, noise: FloatArray, omega: FloatArray, n: int,
    sent: IntArray, z: FloatArray, weight: FloatArray,
) -> tuple[int, int]:  # fmt: skip
    """Fill a tile with the tame samples from n on. Return the next n, and how many were found.

    The rest of the tile repeats its first symbol, without noise or weight.
    """
    found, last = 0, noise.shape[1] - 1
    while found < TILE and n < len(indices):
        i, z0, z1 = indices[n], noise[n, 0], noise[n, last]
        if omega[i] > 0 and abs(z0) <= NOISE_REACH and abs(z1) <= NOISE_REACH:
            sent[found], weight[found] = i, omega[i]
            z[0, found], z[1, found] = z0, z1 * last
            found += 1
        n += 1
    for t in range(found, TILE):
        sent[t], weight[t], z[0, t], z[1, t] = sent[0], 0.0, 0.0, 0.0
    return n, found


@kernel()
def _record(
    scores: FloatArray, sent: IntArray, found: int, first: FloatArray, table: FloatArray
) -> None:
    """Add up the scores, each less its symbol's first score so that the variance keeps digits."""
    t = 0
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


@kernel()
def _finish(
    p: FloatArray, omega: FloatArray, bitwise: bool, first: FloatArray, table: FloatArray
) -> None:
    """Turn the recorded sums into mean and scatter, and add the sent symbol's part of MI."""
    for m in range(len(p)):
        if table[COUNT, m] > 0:
            offset = table[MEAN, m] / table[COUNT, m]
            table[SCATTER, m] -= offset * table[MEAN, m]
            table[MEAN, m] = first[m] + offset
            if not bitwise:
                table[PRIOR, m] += table[COUNT, m] * omega[m] / p[m]


@kernel()
def _symbol_scores(
    total: FloatArray, p: FloatArray, sent: IntArray, weight: FloatArray,
    scores: FloatArray, factor: FloatArray,
) -> None:  # fmt: skip
    """MI: g_n = ln(p_i / Z_n), and f_n, which is the same for every point."""
    wide_vectors()
    for t in range(TILE):
        factor[t] = -weight[t] / total[t]
        scores[t] = p[sent[t]] / total[t]
    for t in range(TILE):
        scores[t] = math.log(scores[t])


@kernel()
def _bit_scores(
    mass: FloatArray, classes: FloatArray, sent: IntArray, weight: FloatArray, scores: FloatArray
) -> None:
    """BMI: add g_n to scores, given the mass of each bit class, shape (2 K, TILE).

    Each mass is replaced by its class's part of f, so that f = classes^T mass.
    """
    wide_vectors()
    product = np.ones(TILE)
    for k in range(len(classes) // 2):
        zero, one, is_one = mass[2 * k], mass[2 * k + 1], classes[2 * k + 1]
        if product.min() < 1e-100:  # one logarithm serves all bits, unless they might underflow
            scores += np.log(product)
            product[:] = 1.0
        for t in range(TILE):
            bit = is_one[np.uint64(sent[t])] > 0
            same, other = (one[t], zero[t]) if bit else (zero[t], one[t])
            inverse = 1 / (same * (same + other))
            product[t] *= same * same * inverse
            gain, loss = weight[t] * inverse * other, -weight[t] * inverse * same
            zero[t], one[t] = (loss, gain) if bit else (gain, loss)
    for t in range(TILE):
        scores[t] += math.log(product[t])


@kernel()
def _score_points(
    ratio: FloatArray, p: FloatArray, classes: FloatArray, class_p: FloatArray,
    sent: IntArray, weight: FloatArray, scores: FloatArray, factor: FloatArray,
) -> None:  # fmt: skip
    """Scores and f from the ratios of all points. For MI, f has a single row."""
    if len(classes):
        mass = class_p @ ratio
        scores[:] = 0.0
        _bit_scores(mass, classes, sent, weight, scores)
        np.dot(classes.T, mass, factor)
    else:
        _symbol_scores(p @ ratio, p, sent, weight, scores, factor[0])


@kernel()
def _gaussian_ratios(
    x: FloatArray, own: FloatArray, y: FloatArray, sigma: float, ratio: FloatArray
) -> None:
    """r_nm for the points x (2, M), the sent points own (2, TILE) and the received y (2, TILE)."""
    wide_vectors()
    c = 0.5 / sigma**2
    base = np.empty(TILE)
    for t in range(TILE):
        base[t] = c * ((y[0, t] - own[0, t]) ** 2 + (y[1, t] - own[1, t]) ** 2)
    for m in range(len(ratio)):
        x0, x1 = x[0, m], x[1, m]
        for t in range(TILE):
            ratio[m, t] = exp(base[t] - c * ((y[0, t] - x0) ** 2 + (y[1, t] - x1) ** 2))


@kernel(reorder=True)
def _add_prior_and_stretch(
    ratio: FloatArray, factor: FloatArray, p: FloatArray,
    x: FloatArray, own: FloatArray, y: FloatArray, sigma: float, table: FloatArray,
) -> None:  # fmt: skip
    """Add r f, and omega A times dl_nm / d ln s = (y_n - x_m) . (x_m - x_i) / sigma^2."""
    wide_vectors()
    for m in range(len(p)):
        x0, x1, row = x[0, m], x[1, m], min(m, len(factor) - 1)
        prior = stretch = 0.0
        for t in range(TILE):
            slope = ratio[m, t] * factor[row, t]
            prior += slope
            stretch += slope * ((y[0, t] - x0) * (x0 - own[0, t]) + (y[1, t] - x1) * (x1 - own[1, t]))
        table[PRIOR, m] += prior
        table[STRETCH, m] += stretch * p[m] / sigma**2


@kernel(reorder=True)
def _add_pull(
    ratio: FloatArray, factor: FloatArray, p: FloatArray, x: FloatArray,
    sent: IntArray, y: FloatArray, sigma: float, table: FloatArray,
) -> None:  # fmt: skip
    """Add G. Since dl/dy = -dl/dx, what a sample adds to a point it takes from the sent one."""
    wide_vectors()
    for t in range(TILE):
        ratio[sent[t], t] = 0.0  # the sent point's own two parts cancel
    for d in range(len(table) - PULL):
        taken = np.zeros(TILE)
        for m in range(len(p)):
            added, c, level, row = 0.0, p[m] / sigma**2, x[d, m], min(m, len(factor) - 1)
            for t in range(TILE):
                force = ratio[m, t] * factor[row, t] * (y[d, t] - level) * c
                added += force
                taken[t] += force
            table[PULL + d, m] += added
        for t in range(TILE):
            table[PULL + d, sent[t]] -= taken[t]


@kernel()
def _send(
    x: FloatArray, sent: IntArray, z: FloatArray, sigma: float, own: FloatArray, y: FloatArray
) -> None:
    for d in range(2):
        for t in range(TILE):
            own[d, t] = x[d, np.uint64(sent[t])]
            y[d, t] = own[d, t] + sigma * z[d, t]


@kernel()
def awgn_points(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    classes: FloatArray, x: FloatArray, sigma: float, pull: bool,
) -> None:  # fmt: skip
    """Any points on AWGN. x is (2, M), with a row of zeros if real. For MI, classes is empty."""
    sent, weight, scores = np.zeros(TILE, np.int64), np.empty(TILE), np.empty(TILE)
    z, own, y = np.empty((2, TILE)), np.empty((2, TILE)), np.empty((2, TILE))
    ratio, factor = np.empty((len(p), TILE)), np.empty((len(p) if len(classes) else 1, TILE))
    first, class_p = np.empty(len(p)), classes * p
    n, found = _load(indices, noise, omega, 0, sent, z, weight)
    while found:
        _send(x, sent, z, sigma, own, y)
        _gaussian_ratios(x, own, y, sigma, ratio)
        _score_points(ratio, p, classes, class_p, sent, weight, scores, factor)
        _record(scores, sent, found, first, table)
        _add_prior_and_stretch(ratio, factor, p, x, own, y, sigma, table)
        if pull:
            _add_pull(ratio, factor, p, x, sent, y, sigma, table)
        n, found = _load(indices, noise, omega, n, sent, z, weight)
    _finish(p, omega, len(classes) > 0, first, table)


@kernel()
def _axis_ratios(
    levels: FloatArray, own: FloatArray, y: FloatArray, sigma: float, ratio: FloatArray
) -> None:
    """One axis's factor of r_nm."""
    wide_vectors()
    c = 0.5 / sigma**2
    for a in range(len(levels)):
        level = levels[a]
        for t in range(TILE):
            ratio[a, t] = exp(c * (level - own[t]) * ((y[t] - level) + (y[t] - own[t])))


@kernel(reorder=True)
def _axis_stretch(
    levels: FloatArray, own: FloatArray, y: FloatArray, left: FloatArray, right: FloatArray
) -> float:
    """sigma^2 times one axis's part of the stretch, where left * right is omega A of a level."""
    wide_vectors()
    total = np.zeros(TILE)
    for a in range(len(levels)):
        level = levels[a]
        for t in range(TILE):
            total[t] += left[a, t] * right[a, t] * (y[t] - level) * (level - own[t])
    return total.sum()


@kernel()
def _multiply(left: FloatArray, right: FloatArray, out: FloatArray) -> FloatArray:
    """out = left * right, where right may have a single row."""
    wide_vectors()
    for a in range(len(left)):
        row = min(a, len(right) - 1)
        for t in range(TILE):
            out[a, t] = left[a, t] * right[row, t]
    return out


@kernel()
def awgn_grid(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    classes: tuple[FloatArray, FloatArray], levels: tuple[FloatArray, FloatArray],
    cells: IntArray, sigma: float,
) -> None:  # fmt: skip
    """Points on a grid on AWGN, for any p: r = r_a r_b, so sums over points are matrix products.

    For BMI, each bit depends on one axis, so that f = f_a + f_b. It does not fill PULL.
    """
    rows, columns, bitwise = len(levels[0]), len(levels[1]), len(classes[0]) > 0
    sent, weight, scores = np.zeros(TILE, np.int64), np.empty(TILE), np.empty(TILE)
    z, own, y = np.empty((2, TILE)), np.empty((2, TILE)), np.empty((2, TILE))
    x, joint, first = np.empty((2, len(p))), np.zeros((rows, columns)), np.empty(len(p))
    for m in range(len(p)):
        x[0, m], x[1, m] = levels[0][cells[0, m]], levels[1][cells[1, m]]
        joint[cells[0, m], cells[1, m]] = p[m]
    joints = (joint, joint.T.copy())
    ratio = (np.empty((rows, TILE)), np.empty((columns, TILE)))
    across = (np.empty((rows, TILE)), np.empty((columns, TILE)))  # p r, summed over the other axis
    slope = (np.empty((rows, TILE)), np.empty((columns, TILE)))  # r f
    spare = (np.empty((rows, TILE)), np.empty((columns, TILE)))
    prior, part, stretch = np.zeros((rows, columns)), np.empty((rows, columns)), 0.0
    factor, ones, level = np.empty((1, TILE)), np.ones(rows), np.empty(TILE, np.int64)
    n, found = _load(indices, noise, omega, 0, sent, z, weight)
    while found:
        _send(x, sent, z, sigma, own, y)
        for d in range(2):
            _axis_ratios(levels[d], own[d], y[d], sigma, ratio[d])
        for d in range(2):
            np.dot(joints[d], ratio[1 - d], across[d])
        if bitwise:
            scores[:] = 0.0
            for d in range(2):
                for t in range(TILE):
                    level[t] = cells[d, sent[t]]
                mass = classes[d] @ _multiply(ratio[d], across[d], spare[d])
                _bit_scores(mass, classes[d], level, weight, scores)
                _multiply(ratio[d], np.dot(classes[d].T, mass, spare[d]), slope[d])
            for d in range(2):
                np.dot(joints[d], slope[1 - d], spare[d])
                stretch += _axis_stretch(levels[d], own[d], y[d], ratio[d], spare[d])
            prior += np.dot(ratio[0], slope[1].T, part)
        else:
            total = ones @ _multiply(ratio[0], across[0], spare[0])
            _symbol_scores(total, p, sent, weight, scores, factor[0])
            for d in range(2):
                _multiply(ratio[d], factor, slope[d])
        for d in range(2):
            stretch += _axis_stretch(levels[d], own[d], y[d], slope[d], across[d])
        prior += np.dot(slope[0], ratio[1].T, part)
        _record(scores, sent, found, first, table)
        n, found = _load(indices, noise, omega, n, sent, z, weight)
    for m in range(len(p)):
        table[PRIOR, m] = prior[cells[0, m], cells[1, m]]
    table[STRETCH, 0] = stretch / sigma**2
    _finish(p, omega, bitwise, first, table)


@kernel()
def _table_ratios(
    y: FloatArray, sent: IntArray, edges: FloatArray, polynomials: FloatArray, ratio: FloatArray
) -> None:
    """r_nm from piecewise polynomials of l, shape (cells, degree + 1, M), highest power first."""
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
            ratio[m, t] = exp(ratio[m, t])


@kernel(reorder=True)
def _add_prior(ratio: FloatArray, factor: FloatArray, table: FloatArray) -> None:
    for m in range(len(ratio)):
        prior, row = 0.0, min(m, len(factor) - 1)
        for t in range(TILE):
            prior += ratio[m, t] * factor[row, t]
        table[PRIOR, m] += prior


@kernel()
def imdd_table(
    indices: IntArray, noise: FloatArray, table: FloatArray, omega: FloatArray, p: FloatArray,
    classes: FloatArray, x: FloatArray, sigma1: float, sigma2: float,
    edges: FloatArray, polynomials: FloatArray,
) -> None:  # fmt: skip
    """IM/DD with a tabulated log-likelihood. Its scale is fixed; it does not fill PULL."""
    sent, weight, scores = np.zeros(TILE, np.int64), np.empty(TILE), np.empty(TILE)
    z, y = np.empty((2, TILE)), np.empty(TILE)
    ratio, factor = np.empty((len(p), TILE)), np.empty((len(p) if len(classes) else 1, TILE))
    first, class_p = np.empty(len(p)), classes * p
    n, found = _load(indices, noise, omega, 0, sent, z, weight)
    while found:
        for t in range(TILE):
            y[t] = (x[sent[t]] + sigma1 * z[0, t]) ** 2 + sigma2 * z[1, t]
        _table_ratios(y, sent, edges, polynomials, ratio)
        _score_points(ratio, p, classes, class_p, sent, weight, scores, factor)
        _record(scores, sent, found, first, table)
        _add_prior(ratio, factor, table)
        n, found = _load(indices, noise, omega, n, sent, z, weight)
    _finish(p, omega, len(classes) > 0, first, table)
