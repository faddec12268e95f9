"""The kernels for IM/DD, whose log-likelihood comes from a table of polynomials."""

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import LN2, exp2
from pcs_core.fast.kernels.jit import helper
from pcs_core.fast.kernels.lanes import WIDTH, floats
from pcs_core.fast.kernels.max_log import find_leaders, new_leaders, score_leaders
from pcs_core.fast.kernels.samples import (
    Samples,
    Source,
    below,
    load,
    new_samples,
    new_symbols,
)
from pcs_core.fast.kernels.tile import Sums, Tile, add_prior, finish, new_tile, score
from pcs_core.fast.layouts import Layout
from pcs_core.fast.likelihood_table import DEGREE, LikelihoodTable


@helper
def _log_ratios(table: LikelihoodTable, samples: Samples, l: FloatArray, tile: Tile) -> None:
    """Put log2 r_nm in tile.ratio. l is working memory for one sample."""
    x, z, edges, out = floats(samples.x), floats(samples.z), table.edges, floats(tile.ratio)
    for t in range(WIDTH):
        y = (x[0, t] + table.sigma1 * z[0, t]) ** 2 + table.sigma2 * z[1, t]
        cell = below(edges[1:], 0.0, y)
        u = 2 * (y - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        for m in range(len(l)):
            value = 0.0
            for k in range(DEGREE + 1):
                value = value * u + table.polynomials[cell, k, m]
            l[m] = value
        for m in range(len(l)):
            out[m, t] = (l[m] - l[samples.sent[t]]) * (1 / LN2)


def imdd_table(
    indices: IntArray,
    noise: FloatArray,
    left: BoolArray,
    out: Sums,
    source: Source,
    layout: Layout,
    table: LikelihoodTable,
) -> None:
    """It gives no derivative in the points or the scale."""
    symbols = new_symbols(source, layout)
    samples, tile = new_samples(indices, noise, left, symbols, layout), new_tile(symbols, layout)
    l, every = np.empty(len(symbols.p)), np.arange(len(symbols.p))
    while load(samples, symbols, layout, 1.0):
        _log_ratios(table, samples, l, tile)
        for line in range(len(tile.mass)):
            tile.mass[line] = 0.0
        for m in every:
            tile.ratio[m] = exp2(tile.ratio[m])
            for side in range(2):
                tile.mass[layout.cells[side, m]] += symbols.p[m] * tile.ratio[m]
        score(layout, samples, tile)
        add_prior(layout, every, tile)
    finish(symbols, tile, np.inf, 0.0, out)


def imdd_max_log(
    indices: IntArray,
    noise: FloatArray,
    left: BoolArray,
    out: Sums,
    source: Source,
    layout: Layout,
    table: LikelihoodTable,
) -> None:
    """As `imdd_table`, for the max-log BMI. Each class must have some probability."""
    symbols = new_symbols(source, layout)
    samples, tile = new_samples(indices, noise, left, symbols, layout), new_tile(symbols, layout)
    lines, classes = new_leaders(len(tile.mass)), new_leaders(len(tile.classes))
    l, every = np.empty(len(symbols.p)), np.arange(len(symbols.p))
    while load(samples, symbols, layout, 1.0):
        _log_ratios(table, samples, l, tile)
        find_leaders(symbols, layout, every, tile, lines, classes)
        score_leaders(samples, symbols, classes, tile, left)
    finish(symbols, tile, np.inf, 0.0, out)
