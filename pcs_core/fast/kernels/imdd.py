"""The kernel for IM/DD, whose log-likelihood comes from a table of polynomials."""

import numpy as np

from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.elementary import exp2
from pcs_core.fast.kernels.jit import helper, kernel
from pcs_core.fast.kernels.lanes import WIDTH, floats, new_rows
from pcs_core.fast.kernels.samples import OWN, P, Samples, Z, below, load, new_samples
from pcs_core.fast.kernels.tile import add_prior, finish, new_tile, score
from pcs_core.fast.layouts import Layout

DEGREE = 9


@helper
def _log_ratios(
    sigma1: float, sigma2: float, edges: FloatArray, polynomials: FloatArray,
    samples: Samples, l: FloatArray, out: FloatArray,
) -> None:  # fmt: skip
    """ln r_nm. The polynomials of l have shape (cells, DEGREE + 1, M), highest power first."""
    sample = floats(samples.fields)
    for t in range(WIDTH):
        y = (sample[OWN, t] + sigma1 * sample[Z, t]) ** 2 + sigma2 * sample[Z + 1, t]
        cell = below(edges[1:], 0.0, y)
        u = 2 * (y - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        for m in range(len(l)):
            value = 0.0
            for k in range(DEGREE + 1):
                value = value * u + polynomials[cell, k, m]
            l[m] = value
        for m in range(len(l)):
            out[m, t] = l[m] - l[samples.sent[t]]


@kernel
def imdd_table(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    symbols: FloatArray, layout: Layout,
    sigma1: float, sigma2: float, edges: FloatArray, polynomials: FloatArray,
) -> None:  # fmt: skip
    """It fills neither STRETCH nor PULL."""
    samples, tile = new_samples(indices, noise, left, symbols, layout.rank), new_tile(layout)
    p = symbols[P]
    ratio, l, every = new_rows(len(p)), np.empty(len(p)), np.arange(len(p))
    while load(samples, 1.0):
        _log_ratios(sigma1, sigma2, edges, polynomials, samples, l, floats(ratio))
        for line in range(len(tile.mass)):
            tile.mass[line] = 0.0
        for m in range(len(p)):
            ratio[m] = exp2(ratio[m] * (1 / LN2))
            for side in range(2):
                tile.mass[layout.cells[side, m]] += p[m] * ratio[m]
        score(layout, samples, tile, table)
        add_prior(layout.cells, every, tile, ratio)
    finish(symbols, tile, table)
