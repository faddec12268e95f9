"""The kernel for the max-log BMI on AWGN, in the units of awgn.py.

A class counts only its largest a_nm = log2 p_m r_nm, that of its leader. For one bit, let u be the
posterior of the side that was not sent. Then A_nm is u for the sent side's leader, -u for the
other's, and 0 for all other points.

Beside each largest a goes the sum of the marks, M + m, of the points that reach it. That names a
sole leader. A sum of 2 M or more is a tie, and the sample is left to the twin.
"""

import numpy as np

from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray
from pcs_core.fast.kernels.awgn import SPREAD
from pcs_core.fast.kernels.elementary import NOTHING, exp2, larger, log
from pcs_core.fast.kernels.jit import helper, kernel
from pcs_core.fast.kernels.lanes import Lanes, Rows, floats, new_rows, where
from pcs_core.fast.kernels.samples import (
    LABEL,
    OMEGA,
    OWN,
    P,
    Samples,
    Z,
    load,
    neighbours,
    new_samples,
)
from pcs_core.fast.kernels.tile import Tile, add_scores, finish, new_tile
from pcs_core.fast.layouts import Layout
from pcs_core.fast.table import PULL, STRETCH

TIE = 1e-9  # closer than this, rounding may pick the leader
RARE = -330.0  # log2 of a p too small to divide u by; such a leader counts as a tie


@helper
def _compete(best: Rows, marks: Rows, k: int, a: Lanes, mark: Lanes) -> None:
    marks[k] = where(a > best[k] + TIE, 0.0, marks[k]) + where(a > best[k] - TIE, mark, 0.0)
    best[k] = larger(best[k], a)


@helper
def _line_leaders(
    samples: Samples, log_p: FloatArray, cells: IntArray, near: IntArray, best: Rows, marks: Rows
) -> None:
    x, fields = samples.symbols[OWN:], samples.fields
    z0, z1 = 2.0 * fields[Z], 2.0 * fields[Z + 1]
    for line in range(len(best)):
        best[line], marks[line] = NOTHING, 0.0
    for m in near:
        d0, d1 = x[0, m] - fields[OWN], x[1, m] - fields[OWN + 1]
        a = log_p[m] + (z0 - d0) * d0 + (z1 - d1) * d1
        mark = float(len(log_p) + (m if log_p[m] > RARE else len(log_p)))
        _compete(best, marks, cells[0, m], a, mark)
        _compete(best, marks, cells[1, m], a, mark)


@helper
def _class_leaders(
    members: FloatArray, lines: Rows, of_lines: Rows, best: Rows, marks: Rows
) -> None:
    for c in range(len(members)):
        best[c], marks[c] = NOTHING, 0.0
        for line in range(members.shape[1]):
            if members[c, line]:
                _compete(best, marks, c, lines[line], of_lines[line])


@helper
def _bit_scores(fields: Rows, tile: Tile) -> None:
    """g_n; and each class's largest a gives way to its leader's omega A."""
    classes, label, bits = tile.classes, fields[LABEL], len(tile.classes) // 2
    behind, posteriors = 0.0, 1.0
    for k in range(bits):
        place = float(1 << (bits - 1 - k))
        bit = label > place - 1
        label = label - where(bit, place, 0.0)
        sign = where(bit, -1.0, 1.0)
        gap = sign * (classes[2 * k + 1] - classes[2 * k])  # the other side over the sent one
        odds = exp2(0.0 - larger(gap, 0.0 - gap))
        likelier = 1.0 / (1.0 + odds)
        behind, posteriors = behind + larger(gap, 0.0), posteriors * likelier
        classes[2 * k] = sign * fields[OMEGA] * where(gap > 0.0, likelier, odds * likelier)
        classes[2 * k + 1] = 0.0 - classes[2 * k]
    tile.scores[0] = log(posteriors) - LN2 * behind


@helper
def _add_slopes(samples: Samples, t: int, marks: FloatArray, tile: Tile, pull: FloatArray) -> None:
    """The prior term, the stretch and G, from the leaders of lane t."""
    x, p, i = samples.symbols[OWN:], samples.symbols[P], samples.sent[t]
    lanes, stretch = floats(samples.fields), 0.0
    for c in range(len(marks)):
        m, sensitivity = int(marks[c, t]) - len(p), floats(tile.classes)[c, t]
        if m >= 0:
            tile.prior[m, 0] += sensitivity / p[m]
        if m >= 0 and m != i:
            for axis in range(len(pull)):
                d = x[axis, m] - x[axis, i]
                force = sensitivity * (lanes[Z + axis, t] - d)
                pull[axis, m] += force
                pull[axis, i] -= force
                stretch += force * d
    tile.stretch[0, 0] += stretch


@kernel
def awgn_max_log(
    indices: IntArray, noise: FloatArray, left: BoolArray, table: FloatArray,
    symbols: FloatArray, layout: Layout, places: FloatArray, per_unit: float, log_p: FloatArray,
) -> None:  # fmt: skip
    """As `awgn_points`. Each class must have some probability."""
    samples, tile = new_samples(indices, noise, left, symbols, layout.rank), new_tile(layout)
    size, (split, rows), pull = len(log_p), layout.row_classes.shape, table[PULL:]
    best, of_lines, classes = tile.mass, tile.growth, tile.classes
    marks, room, scores = new_rows(len(classes)), np.empty(size, np.int64), floats(tile.scores)[0]
    while load(samples, SPREAD):
        near = room[: neighbours(samples, layout.by_i, places, room)]
        _line_leaders(samples, log_p, layout.cells, near, best, of_lines)
        _class_leaders(layout.row_classes, best, of_lines, classes, marks)
        _class_leaders(
            layout.column_classes, best[rows:], of_lines[rows:], classes[split:], marks[split:]
        )
        _bit_scores(samples.fields, tile)
        most, kept = 0.0, 0
        for c in range(len(marks)):
            most = larger(most, marks[c])
        best[0] = most
        for t in range(samples.loaded[1] - samples.loaded[0]):
            if floats(best)[0, t] >= 2 * size:
                left[samples.queue[samples.loaded[0] + t]] = True
            else:
                _add_slopes(samples, t, floats(marks), tile, pull)
                samples.sent[kept], scores[kept] = samples.sent[t], scores[t]
                kept += 1
        add_scores(samples.sent, kept, tile, table)
    finish(symbols, tile, table)
    table[STRETCH, 0] /= SPREAD**2
    for axis in range(len(pull)):
        for m in range(size):
            pull[axis, m] *= per_unit / SPREAD**2
