"""The kernels for AWGN: one for any points, and a faster one for a rectangular grid.

Their unit of length makes W ~ 2^(-|y - x|^2). With the noise z and d = x_m - x_i,

    r_nm = 2^(along + z . d)   and   d ln r_nm / d ln s = along / SPREAD^2,   along = (z - d) . d.
"""

import math

import numpy as np

from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import exp2
from pcs_core.fast.kernels.jit import helper, kernel
from pcs_core.fast.kernels.lanes import WIDTH, Rows, add_to, floats, new_rows, new_sums
from pcs_core.fast.kernels.tile import OWN, Tile, Z, add_prior, finish, load, new_tile, score
from pcs_core.fast.layouts import Layout
from pcs_core.fast.table import PULL, STRETCH

SPREAD = math.sqrt(0.5 / LN2)  # sigma in that unit


@helper
def _point_masses(p: FloatArray, x: FloatArray, cells: IntArray, tile: Tile, ratio: Rows) -> None:
    """Find each point's r, and from them each line's mass and growth."""
    z0, z1 = SPREAD * tile.sample[Z], SPREAD * tile.sample[Z + 1]
    mass, growth = tile.mass, tile.growth
    for line in range(len(mass)):
        mass[line] = growth[line] = 0.0
    for m in range(len(p)):
        d0, d1 = x[0, m] - tile.sample[OWN], x[1, m] - tile.sample[OWN + 1]
        along = (z0 - d0) * d0 + (z1 - d1) * d1
        ratio[m] = r = exp2(along + z0 * d0 + z1 * d1)
        for side in range(2 if len(tile.classes) else 1):
            line = cells[side, m]
            mass[line] += p[m] * r
            growth[line] += p[m] * r * along


@helper
def _add_pull(
    p: FloatArray, x: FloatArray, cells: IntArray, tile: Tile, ratio: Rows,
    added: FloatArray, pull: FloatArray,
) -> None:  # fmt: skip
    """G: since dl/dy = -dl/dx, what a sample adds to a point it takes from the sent one."""
    for t in range(WIDTH):
        floats(ratio)[tile.sent[t], t] = 0.0  # the sent point's own two parts cancel
    for axis in range(len(pull)):
        z, own, taken = SPREAD * tile.sample[Z + axis], tile.sample[OWN + axis], 0.0
        for m in range(len(p)):
            f = tile.factor[cells[0, m]] + tile.factor[cells[1, m]]
            force = p[m] * ratio[m] * f * (z - (x[axis, m] - own))
            add_to(added, axis * len(p) + m, force)
            taken += force
        tile.scores[0] = taken
        for t in range(WIDTH):
            pull[axis, tile.sent[t]] -= floats(tile.scores)[0, t]


@kernel
def awgn_points(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    omega: FloatArray, p: FloatArray, x: FloatArray, layout: Layout, per_unit: float,
) -> None:  # fmt: skip
    """Any points. PULL is filled unless per_unit, our units in one of the sent points, is 0."""
    tile, pull = new_tile(omega, p, x, layout), table[PULL:]
    ratio, added = new_rows(len(p)), new_sums(pull.size if per_unit else 0)
    while load(indices, noise, left, tile):
        _point_masses(p, x, layout.cells, tile, ratio)
        score(layout, tile, table)
        add_prior(layout.cells, tile, ratio)
        if per_unit:
            _add_pull(p, x, layout.cells, tile, ratio, added, pull)
    finish(tile, table)
    table[STRETCH, 0] /= SPREAD**2
    for k in range(len(added)):
        axis, m = divmod(k, len(p))
        pull[axis, m] = (pull[axis, m] + added[k].sum()) * per_unit / SPREAD**2


@helper
def _line_ratios(levels: FloatArray, axis: int, tile: Tile, ratio: Rows, slope: Rows) -> None:
    """The factor of r that comes from one axis, and its slope in ln s."""
    z, own = SPREAD * tile.sample[Z + axis], tile.sample[OWN + axis]
    for a in range(len(levels)):
        d = levels[a] - own
        along = (z - d) * d
        ratio[a] = r = exp2(along + z * d)
        slope[a] = r * along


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
    f_q = tile.factor[len(r_i) :]
    for a in range(len(r_i)):
        r, weighted = r_i[a], r_i[a] * tile.factor[a]
        if len(tile.classes):
            for b in range(len(r_q)):
                add_to(tile.prior, point[a, b], (weighted + r * f_q[b]) * r_q[b])
        else:
            for b in range(len(r_q)):
                add_to(tile.prior, point[a, b], weighted * r_q[b])


@kernel
def awgn_grid(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    omega: FloatArray, p: FloatArray, x: FloatArray, layout: Layout,
) -> None:  # fmt: skip
    """As `awgn_points` without PULL, for points whose row gives I and whose column gives Q.

    There r_nm = r_na r_nb for any p, so only the lines need an exponential.
    """
    tile = new_tile(omega, p, x, layout)
    rows, columns = layout.row_classes.shape[1], layout.column_classes.shape[1]
    i, q = np.empty(rows), np.empty(columns)
    joint, point = np.zeros((rows, columns)), np.full((rows, columns), len(p))
    for m in range(len(p)):
        a, b = layout.cells[0, m], layout.cells[1, m] - rows
        i[a], q[b], joint[a, b], point[a, b] = x[0, m], x[1, m], p[m], m
    r_i, slope_i, mass_i, growth_i = new_rows(rows), new_rows(rows), tile.mass, tile.growth
    r_q, slope_q = new_rows(columns), new_rows(columns)
    mass_q, growth_q, turned = tile.mass[rows:], tile.growth[rows:], joint.T
    while load(indices, noise, left, tile):
        _line_ratios(i, 0, tile, r_i, slope_i)
        _line_ratios(q, 1, tile, r_q, slope_q)
        _line_masses(joint, r_i, slope_i, r_q, slope_q, mass_i, growth_i)
        if len(tile.classes):
            _line_masses(turned, r_q, slope_q, r_i, slope_i, mass_q, growth_q)
        score(layout, tile, table)
        _add_grid_prior(point, tile, r_i, r_q)
    finish(tile, table)
    table[STRETCH, 0] /= SPREAD**2
