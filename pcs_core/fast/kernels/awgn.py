"""The kernels for AWGN: one for any points, and a faster one for a rectangular grid.

Their unit of length makes W ~ 2^(-|y - x|^2). With the noise z and d = x_m - x_i,

    r_nm = 2^(along + z . d)   and   d ln r_nm / d ln s = along / SIGMA^2,   along = (z - d) . d.
"""

import math
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import LN2, exp2
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import (
    WIDTH,
    Lanes,
    Rows,
    add_to,
    floats,
    new_rows,
    new_sums,
    where,
)
from pcs_core.fast.kernels.samples import (
    Samples,
    Source,
    Symbols,
    below,
    extent,
    load,
    neighbours,
    new_samples,
    new_symbols,
    radius,
)
from pcs_core.fast.kernels.tile import Sums, Tile, add_prior, finish, joined, new_tile, score
from pcs_core.fast.layouts import Layout

SIGMA = math.sqrt(0.5 / LN2)  # the demapper's, in that unit
I_AXIS, Q_AXIS = np.intp(0), np.intp(1)  # for literal ints, Numba would compile a helper twice


@helper
def log_ratio(samples: Samples, symbols: Symbols, m: int | np.uint64) -> tuple[Lanes, Lanes]:
    """log2 r_nm, and `along`."""
    d = symbols.x[0, m] - samples.x[0]
    along, z_d = (samples.z[0] - d) * d, samples.z[0] * d
    for axis in range(1, len(symbols.axes)):
        d = symbols.x[axis, m] - samples.x[axis]
        along += (samples.z[axis] - d) * d
        z_d += samples.z[axis] * d
    return along + z_d, along


@helper
def _point_masses(
    samples: Samples, symbols: Symbols, layout: Layout, near: IntArray, tile: Tile
) -> None:
    """Find each near point's r, and from them each line's mass and d_mass."""
    for line in range(len(tile.mass)):
        tile.mass[line] = tile.d_mass[line] = 0.0
    for k in range(len(near)):
        m = np.uint64(near[k])
        exponent, along = log_ratio(samples, symbols, m)
        tile.ratio[k] = r = exp2(exponent)
        mass = symbols.p[m] * r
        for side in range(2 if len(tile.classes) else 1):
            line = layout.cells[side, m]
            tile.mass[line] += mass
            tile.d_mass[line] += mass * along


@helper
def _add_d_points(
    samples: Samples, symbols: Symbols, layout: Layout, near: IntArray, tile: Tile, sums: FloatArray
) -> None:
    """G. Since dl/dy = -dl/dx, what a sample adds to a point it takes from the sent one.

    What is added goes to running sums, one for each axis and point.
    """
    x, p, cells = symbols.x, symbols.p, layout.cells
    for t in range(WIDTH):
        floats(tile.sent)[0, t] = samples.sent[t]
    for k in range(len(near)):  # the sent point's own two parts cancel
        tile.ratio[k] = where(tile.sent[0] - float(near[k]), tile.ratio[k], 0.0)
    for axis in range(len(symbols.axes)):
        z, own, taken = samples.z[axis], samples.x[axis], 0.0
        for k in range(len(near)):
            m = near[k]
            f = tile.factor[cells[0, m]] + tile.factor[cells[1, m]]
            part = p[m] * tile.ratio[k] * f * (z - (x[axis, m] - own))
            add_to(sums, axis * len(p) + m, part)
            taken += part
        tile.taken[0] = taken
        for t in range(WIDTH):
            tile.d_points[axis, samples.sent[t]] -= floats(tile.taken)[0, t]


def awgn_points(
    indices: IntArray,
    noise: FloatArray,
    left: BoolArray,
    out: Sums,
    source: Source,
    layout: Layout,
    per_unit: float,
) -> None:
    """Any points. d_points is 0 if per_unit is, our units in one of the sent points."""
    symbols = new_symbols(source, layout)
    samples, tile = new_samples(indices, noise, left, symbols, layout), new_tile(symbols, layout)
    size = len(symbols.p)
    room, sums = np.empty(size, np.int64), new_sums(symbols.x.size if per_unit else 0)
    while load(samples, symbols, layout, SIGMA):
        near = room[: neighbours(samples, symbols, layout, room)]
        _point_masses(samples, symbols, layout, near, tile)
        score(layout, samples, tile)
        add_prior(layout, near, tile)
        if per_unit:
            _add_d_points(samples, symbols, layout, near, tile, sums)
    for k in range(len(sums)):
        tile.d_points[k // size, k % size] += joined(sums, k)
    finish(symbols, tile, SIGMA, per_unit, out)


class _Factors(NamedTuple):
    """For the near levels of one axis: its factor of r, and that factor's derivative in ln s."""

    ratio: Rows
    d_ratio: Rows


@helper
def _line_ratios(
    samples: Samples, axis: np.intp, far: float, levels: FloatArray, out: _Factors
) -> tuple[int, int]:
    """Fill in the factors, and say where the near levels start and end."""
    z, own = samples.z[axis], samples.x[axis]
    (low, high), origin = extent(samples, axis), floats(samples.x)[axis, 0]
    start, end = below(levels, origin, low - far), below(levels, origin, high + far)
    for a in range(end - start):
        d = levels[start + a] - own
        along = (z - d) * d
        out.ratio[a] = r = exp2(along + z * d)
        out.d_ratio[a] = r * along
    return start, end


@helper
def _line_masses(
    joint: FloatArray, own: _Factors, across: _Factors, tile: Tile, first: int
) -> None:
    """mass_a = r_a sum_b p_ab r_b, and d_mass by the product rule, from the line `first` on."""
    mass, d_mass = tile.mass[first:], tile.d_mass[first:]
    for a in range(joint.shape[0]):
        total, change = 0.0, 0.0
        for b in range(joint.shape[1]):
            total += joint[a, b] * across.ratio[b]
            change += joint[a, b] * across.d_ratio[b]
        mass[a] = own.ratio[a] * total
        d_mass[a] = own.ratio[a] * change + own.d_ratio[a] * total


@helper
def _add_grid_prior(point: IntArray, tile: Tile, r_i: Rows, r_q: Rows) -> None:
    """Add r_a r_b (f_a + f_b) for each point. For MI, f_b is 0."""
    f_i, f_q = tile.factor[tile.lines[0, 0] :], tile.factor[tile.lines[1, 0] :]
    for a in range(point.shape[0]):
        r, weighted = r_i[a], r_i[a] * f_i[a]
        if len(tile.classes):
            for b in range(point.shape[1]):
                add_to(tile.d_prior, point[a, b], (weighted + r * f_q[b]) * r_q[b])
        else:
            for b in range(point.shape[1]):
                add_to(tile.d_prior, point[a, b], weighted * r_q[b])


@allocator
def as_grid(x: FloatArray, p: FloatArray, layout: Layout) -> tuple[FloatArray, ...]:
    """The levels of I and of Q, and p by row and column."""
    rows, columns = layout.row_classes.shape[1], layout.column_classes.shape[1]
    i, q, joint = np.empty(rows), np.empty(columns), np.zeros((rows, columns))
    for m in range(len(p)):
        a, b = layout.cells[0, m], layout.cells[1, m] - rows
        i[a], q[b], joint[a, b] = x[0, m], x[1, m], p[m]
    return i, q, joint


def awgn_grid(
    indices: IntArray,
    noise: FloatArray,
    left: BoolArray,
    out: Sums,
    source: Source,
    layout: Layout,
) -> None:
    """As `awgn_points` without d_points, for complex points whose row gives I and column Q.

    There r_nm = r_na r_nb for any p, so only the lines need an exponential.
    """
    symbols = new_symbols(source, layout)
    samples, tile = new_samples(indices, noise, left, symbols, layout), new_tile(symbols, layout)
    i, q, joint = as_grid(symbols.x, symbols.p, layout)
    rows, lines, point = len(i), tile.lines, np.full(joint.shape, len(symbols.p))
    for m in range(len(symbols.p)):
        point[layout.cells[0, m], layout.cells[1, m] - rows] = m
    of_i = _Factors(new_rows(len(i)), new_rows(len(i)))
    of_q = _Factors(new_rows(len(q)), new_rows(len(q)))
    while load(samples, symbols, layout, SIGMA):
        far = radius(samples, symbols)
        a, a_end = _line_ratios(samples, I_AXIS, far, i, of_i)
        b, b_end = _line_ratios(samples, Q_AXIS, far, q, of_q)
        lines[0, 0], lines[0, 1], lines[1, 0], lines[1, 1] = a, a_end, rows + b, rows + b_end
        near = joint[a:a_end, b:b_end]
        _line_masses(near, of_i, of_q, tile, a)
        if len(tile.classes):
            _line_masses(near.T, of_q, of_i, tile, rows + b)
        score(layout, samples, tile)
        _add_grid_prior(point[a:a_end, b:b_end], tile, of_i.ratio, of_q.ratio)
    finish(symbols, tile, SIGMA, 0.0, out)
