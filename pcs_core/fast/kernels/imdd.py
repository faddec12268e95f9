"""The kernel for IM/DD, whose log-likelihood comes from a table of polynomials."""

import numpy as np

from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import exp2
from pcs_core.fast.kernels.jit import helper, kernel
from pcs_core.fast.kernels.lanes import WIDTH, floats, new_rows
from pcs_core.fast.kernels.tile import OWN, Tile, Z, add_prior, finish, load, new_tile, score
from pcs_core.fast.layouts import Layout

DEGREE = 9


@helper
def _log_ratios(
    sigma1: float, sigma2: float, edges: FloatArray, polynomials: FloatArray,
    tile: Tile, l: FloatArray, out: FloatArray,
) -> None:  # fmt: skip
    """ln r_nm. The polynomials of l have shape (cells, DEGREE + 1, M), highest power first."""
    sample = floats(tile.sample)
    for t in range(WIDTH):
        y = (sample[OWN, t] + sigma1 * sample[Z, t]) ** 2 + sigma2 * sample[Z + 1, t]
        cell, span = 0, len(polynomials)
        while span > 1:  # bisection without branches
            cell += span // 2 * (y >= edges[cell + span // 2])
            span -= span // 2
        u = 2 * (y - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        for m in range(len(l)):
            value = 0.0
            for k in range(DEGREE + 1):
                value = value * u + polynomials[cell, k, m]
            l[m] = value
        for m in range(len(l)):
            out[m, t] = l[m] - l[tile.sent[t]]


@kernel
def imdd_table(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    omega: FloatArray, p: FloatArray, x: FloatArray, layout: Layout,
    sigma1: float, sigma2: float, edges: FloatArray, polynomials: FloatArray,
) -> None:  # fmt: skip
    """It fills neither STRETCH nor PULL."""
    tile, ratio, l = new_tile(omega, p, x, layout), new_rows(len(p)), np.empty(len(p))
    while load(indices, noise, left, tile):
        _log_ratios(sigma1, sigma2, edges, polynomials, tile, l, floats(ratio))
        for line in range(len(tile.mass)):
            tile.mass[line] = 0.0
        for m in range(len(p)):
            ratio[m] = exp2(ratio[m] * (1 / LN2))
            for side in range(2):
                tile.mass[layout.cells[side, m]] += p[m] * ratio[m]
        score(layout, tile, table)
        add_prior(layout.cells, tile, ratio)
    finish(tile, table)
