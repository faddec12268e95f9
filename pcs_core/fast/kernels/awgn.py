"""The kernels for AWGN: one for any points, and a faster one for a rectangular grid.

Their unit of length makes W ~ 2^(-|y - x|^2). With the noise z and d = x_m - x_i,

    r_nm = 2^(along + z . d)   and   d ln r_nm / d ln s = along / SPREAD^2,   along = (z - d) . d.
"""

import math

import numpy as np

from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import exp2
from pcs_core.fast.kernels.jit import allocator, helper, kernel
from pcs_core.fast.kernels.lanes import WIDTH, Rows, add_to, floats, new_rows, new_sums, where
from pcs_core.fast.kernels.samples import (
    OWN,
    SYMBOL,
    P,
    Samples,
    Z,
    below,
    extent,
    load,
    neighbours,
    new_samples,
    radius,
)
from pcs_core.fast.kernels.tile import Tile, add_prior, finish, new_tile, score
from pcs_core.fast.layouts import Layout
from pcs_core.fast.table import PULL, STRETCH

SPREAD = math.sqrt(0.5 / LN2)  # sigma in that unit


@helper
def _point_masses(
    samples: Samples, cells: IntArray, near: IntArray, tile: Tile, ratio: Rows
) -> None:
    """Find each near point's r, and from them each line's mass and growth."""
    x, p, fields = samples.symbols[OWN:], samples.symbols[P], samples.fields
    z0, z1, mass, growth = fields[Z], fields[Z + 1], tile.mass, tile.growth
    for line in range(len(mass)):
        mass[line] = growth[line] = 0.0
    for k in range(len(near)):
        m = np.uint64(near[k])
        d0, d1 = x[0, m] - fields[OWN], x[1, m] - fields[OWN + 1]
        along = (z0 - d0) * d0 + (z1 - d1) * d1
        ratio[k] = r = exp2(along + z0 * d0 + z1 * d1)
        for side in range(2 if len(tile.classes) else 1):
            line = cells[side, m]
            mass[line] += p[m] * r
            growth[line] += p[m] * r * along


@helper
def _add_pull(
    samples: Samples, cells: IntArray, near: IntArray, tile: Tile, ratio: Rows,
    added: FloatArray, pull: FloatArray,
) -> None:  # fmt: skip
    """G: since dl/dy = -dl/dx, what a sample adds to a point it takes from the sent one."""
    x, p, fields = samples.symbols[OWN:], samples.symbols[P], samples.fields
    for k in range(len(near)):  # the sent point's own two parts cancel
        offset = fields[SYMBOL] - float(near[k])
        ratio[k] = where(offset, ratio[k], 0.0)
    for axis in range(len(pull)):
        z, own, taken = fields[Z + axis], fields[OWN + axis], 0.0
        for k in range(len(near)):
            m = near[k]
            f = tile.factor[cells[0, m]] + tile.factor[cells[1, m]]
            force = p[m] * ratio[k] * f * (z - (x[axis, m] - own))
            add_to(added, axis * len(p) + m, force)
            taken += force
        tile.scores[0] = taken
        for t in range(WIDTH):
            pull[axis, samples.sent[t]] -= floats(tile.scores)[0, t]


@kernel
def awgn_points(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    symbols: FloatArray, layout: Layout, places: FloatArray, per_unit: float,
) -> None:  # fmt: skip
    """Any points. PULL is filled unless per_unit, our units in one of the sent points, is 0."""
    samples, tile = new_samples(indices, noise, left, symbols, layout.rank), new_tile(layout)
    size, pull = len(layout.rank), table[PULL:]
    ratio, room = new_rows(size), np.empty(size, np.int64)
    added = new_sums(pull.size if per_unit else 0)
    while load(samples, SPREAD):
        near = room[: neighbours(samples, layout.by_i, places, room)]
        _point_masses(samples, layout.cells, near, tile, ratio)
        score(layout, samples, tile, table)
        add_prior(layout.cells, near, tile, ratio)
        if per_unit:
            _add_pull(samples, layout.cells, near, tile, ratio, added, pull)
    finish(symbols, tile, table)
    table[STRETCH, 0] /= SPREAD**2
    for k in range(len(added)):
        axis, m = divmod(k, size)
        pull[axis, m] = (pull[axis, m] + added[k].sum()) * per_unit / SPREAD**2


@helper
def _line_ratios(
    samples: Samples, axis: int, far: float, levels: FloatArray, ratio: Rows, slope: Rows
) -> tuple[int, int]:
    """One axis's factor of r, and its slope in ln s, for the near levels; and where those lie."""
    z, own = samples.fields[Z + axis], samples.fields[OWN + axis]
    (low, high), origin = extent(samples, axis), floats(samples.fields)[OWN + axis, 0]
    start, end = below(levels, origin, low - far), below(levels, origin, high + far)
    for a in range(end - start):
        d = levels[start + a] - own
        along = (z - d) * d
        ratio[a] = r = exp2(along + z * d)
        slope[a] = r * along
    return start, end


@helper
def _line_masses(
    joint: FloatArray, ratio: Rows, slope: Rows, across: Rows, across_slope: Rows,
    mass: Rows, growth: Rows,
) -> None:  # fmt: skip
    """mass_a = r_a sum_b p_ab r_b, and its growth by the product rule."""
    for a in range(len(ratio)):
        total, change = 0.0, 0.0
        for b in range(len(across)):
            total += joint[a, b] * across[b]
            change += joint[a, b] * across_slope[b]
        mass[a] = ratio[a] * total
        growth[a] = ratio[a] * change + slope[a] * total


@helper
def _add_grid_prior(point: IntArray, tile: Tile, r_i: Rows, r_q: Rows) -> None:
    """Add r_a r_b (f_a + f_b) for each point. For MI, f_b is 0."""
    f_i, f_q = tile.factor[tile.lines[0, 0] :], tile.factor[tile.lines[1, 0] :]
    for a in range(len(r_i)):
        r, weighted = r_i[a], r_i[a] * f_i[a]
        if len(tile.classes):
            for b in range(len(r_q)):
                add_to(tile.prior, point[a, b], (weighted + r * f_q[b]) * r_q[b])
        else:
            for b in range(len(r_q)):
                add_to(tile.prior, point[a, b], weighted * r_q[b])


@allocator
def as_grid(x: FloatArray, p: FloatArray, layout: Layout) -> tuple[FloatArray, ...]:
    """The levels of I and of Q, and p by row and column."""
    rows, columns = layout.row_classes.shape[1], layout.column_classes.shape[1]
    i, q, joint = np.empty(rows), np.empty(columns), np.zeros((rows, columns))
    for m in range(len(p)):
        a, b = layout.cells[0, m], layout.cells[1, m] - rows
        i[a], q[b], joint[a, b] = x[0, m], x[1, m], p[m]
    return i, q, joint


@kernel
def awgn_grid(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    symbols: FloatArray, layout: Layout,
) -> None:  # fmt: skip
    """As `awgn_points` without PULL, for points whose row gives I and whose column gives Q.

    There r_nm = r_na r_nb for any p, so only the lines need an exponential.
    """
    samples, tile = new_samples(indices, noise, left, symbols, layout.rank), new_tile(layout)
    i, q, joint = as_grid(symbols[OWN:], symbols[P], layout)
    rows, lines, point = len(i), tile.lines, np.full(joint.shape, len(layout.rank))
    for m in range(len(layout.rank)):
        point[layout.cells[0, m], layout.cells[1, m] - rows] = m
    of_i, slope_i, of_q, slope_q = (
        new_rows(rows),
        new_rows(rows),
        new_rows(len(q)),
        new_rows(len(q)),
    )
    while load(samples, SPREAD):
        far = radius(samples)
        a, a_end = _line_ratios(samples, 0, far, i, of_i, slope_i)
        b, b_end = _line_ratios(samples, 1, far, q, of_q, slope_q)
        lines[0, 0], lines[0, 1], lines[1, 0], lines[1, 1] = a, a_end, rows + b, rows + b_end
        r_i, r_q, near = of_i[: a_end - a], of_q[: b_end - b], joint[a:a_end, b:b_end]
        _line_masses(near, r_i, slope_i, r_q, slope_q, tile.mass[a:], tile.growth[a:])
        if len(tile.classes):
            mass, growth = tile.mass[rows + b :], tile.growth[rows + b :]
            _line_masses(near.T, r_q, slope_q, r_i, slope_i, mass, growth)
        score(layout, samples, tile, table)
        _add_grid_prior(point[a:a_end, b:b_end], tile, r_i, r_q)
    finish(symbols, tile, table)
    table[STRETCH, 0] /= SPREAD**2
