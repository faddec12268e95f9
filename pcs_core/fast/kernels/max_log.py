"""The kernel for the max-log BMI on AWGN, in the units of awgn.py; and the parts that IM/DD shares.

A class counts only its largest a_nm = log2 p_m r_nm, that of its leader. For one bit, let u be the
posterior of the side that was not sent. Then A_nm is u for the sent side's leader, -u for the
other's, and 0 for all other points.

Beside each largest a goes the sum of the marks, M + m, of the points that reach it. That names a
sole leader. A sum of 2 M or more is a tie, and the sample is left to NumPy.
"""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.awgn import SIGMA, log_ratio
from pcs_core.fast.kernels.elementary import LN2, NOTHING, exp2, larger, log
from pcs_core.fast.kernels.jit import allocator, helper
from pcs_core.fast.kernels.lanes import Lanes, Rows, floats, new_rows, where
from pcs_core.fast.kernels.samples import (
    Samples,
    Source,
    Symbols,
    load,
    neighbours,
    new_samples,
    new_symbols,
)
from pcs_core.fast.kernels.tile import Sums, Tile, add_scores, finish, new_tile
from pcs_core.fast.layouts import Layout

TIE = 1e-9  # closer than this, rounding may pick the leader
RARE = -330.0  # log2 of a p too small to divide u by; such a leader counts as a tie


class Leaders(NamedTuple):
    """Of each line, or of each class."""

    largest: Rows
    marks: Rows


@allocator
def new_leaders(count: int) -> Leaders:
    return Leaders(new_rows(count), new_rows(count))


@helper
def _clear(leaders: Leaders) -> None:
    for k in range(len(leaders.marks)):
        leaders.largest[k], leaders.marks[k] = NOTHING, 0.0


@helper
def _compete(leaders: Leaders, k: int, a: Lanes, mark: Lanes) -> None:
    best, marks = leaders.largest[k], leaders.marks[k]
    leaders.marks[k] = where(a > best + TIE, 0.0, marks) + where(a > best - TIE, mark, 0.0)
    leaders.largest[k] = larger(best, a)


@helper
def find_leaders(
    symbols: Symbols, layout: Layout, near: IntArray, tile: Tile, lines: Leaders, classes: Leaders
) -> None:
    """From log2 r of the near points, which stands in tile.ratio: first by line, then by class."""
    size, (split, rows) = len(symbols.p), layout.row_classes.shape
    _clear(lines)
    for k in range(len(near)):
        m = near[k]
        a, mark = symbols.log_p[m] + tile.ratio[k], size + (m if symbols.log_p[m] > RARE else size)
        _compete(lines, layout.cells[0, m], a, float(mark))
        _compete(lines, layout.cells[1, m], a, float(mark))
    _clear(classes)
    for c in range(len(classes.marks)):
        members = layout.row_classes[c] if c < split else layout.column_classes[c - split]
        first = 0 if c < split else rows
        for line in range(len(members)):
            if members[line]:
                _compete(classes, c, lines.largest[first + line], lines.marks[first + line])


@helper
def _bit_scores(samples: Samples, largest: Rows, tile: Tile) -> None:
    """g_n; and in tile.classes, the omega A of each class's leader."""
    label, bits = samples.label[0], len(largest) // 2
    behind, posteriors = 0.0, 1.0
    for k in range(bits):
        place = float(1 << (bits - 1 - k))
        bit = label > place - 1
        label = label - where(bit, place, 0.0)
        sign = where(bit, -1.0, 1.0)
        gap = sign * (largest[2 * k + 1] - largest[2 * k])  # the other side over the sent one
        odds = exp2(0.0 - larger(gap, 0.0 - gap))
        likelier = 1.0 / (1.0 + odds)
        behind, posteriors = behind + larger(gap, 0.0), posteriors * likelier
        tile.classes[2 * k] = sign * samples.omega[0] * where(gap > 0.0, likelier, odds * likelier)
        tile.classes[2 * k + 1] = 0.0 - tile.classes[2 * k]
    tile.scores[0] = log(posteriors) - LN2 * behind


@helper
def _add_derivatives(
    samples: Samples, symbols: Symbols, lane: int, marks: FloatArray, tile: Tile
) -> None:
    """From the leaders of one sample. Those in the points and the scale hold for AWGN alone."""
    x, p, i, d_log_scale = symbols.x, symbols.p, samples.sent[lane], 0.0
    for c in range(len(marks)):
        m, sensitivity = int(marks[c, lane]) - len(p), floats(tile.classes)[c, lane]
        if m >= 0:
            tile.d_prior[m, 0] += sensitivity / p[m]
        if m >= 0 and m != i:
            for axis in range(len(symbols.axes)):
                d = x[axis, m] - x[axis, i]
                part = sensitivity * (floats(samples.z)[axis, lane] - d)
                tile.d_points[axis, m] += part
                tile.d_points[axis, i] -= part
                d_log_scale += part * d
    tile.d_log_scale[0, 0] += d_log_scale


@helper
def score_leaders(
    samples: Samples, symbols: Symbols, classes: Leaders, tile: Tile, left: BoolArray
) -> None:
    """Add up the samples without a tie, and mark the others in `left`."""
    _bit_scores(samples, classes.largest, tile)
    most, kept, scores = 0.0, 0, floats(tile.scores)[0]
    for c in range(len(classes.marks)):
        most = larger(most, classes.marks[c])
    tile.most_marks[0] = most
    for t in range(samples.loaded[1] - samples.loaded[0]):
        if floats(tile.most_marks)[0, t] >= 2 * len(symbols.p):
            left[samples.queue[samples.loaded[0] + t]] = True
        else:
            _add_derivatives(samples, symbols, t, floats(classes.marks), tile)
            samples.sent[kept], scores[kept] = samples.sent[t], scores[t]
            kept += 1
    add_scores(samples.sent, kept, tile)


def awgn_max_log(
    indices: IntArray,
    noise: FloatArray,
    left: BoolArray,
    out: Sums,
    source: Source,
    layout: Layout,
    per_unit: float,
) -> None:
    """As `awgn_points`. Each class must have some probability."""
    symbols = new_symbols(source, layout)
    samples, tile = new_samples(indices, noise, left, symbols, layout), new_tile(symbols, layout)
    lines, classes = new_leaders(len(tile.mass)), new_leaders(len(tile.classes))
    room = np.empty(len(symbols.p), np.int64)
    while load(samples, symbols, layout, SIGMA):
        near = room[: neighbours(samples, symbols, layout, room)]
        for k in range(len(near)):
            tile.ratio[k] = log_ratio(samples, symbols, near[k])[0]
        find_leaders(symbols, layout, near, tile, lines, classes)
        score_leaders(samples, symbols, classes, tile, left)
    finish(symbols, tile, SIGMA, per_unit, out)
