"""The kernel for LLRs and symbol scores under a Gaussian demapper, in the units of awgn.py.

Masses count from a sample's largest term. Where that of a class is too faint to trust, the LLRs are
found again, with the mass of each line and class held as amount * 2^shift. So no LLR is too large.
"""

from typing import NamedTuple

import numpy as np

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.fast.kernels.awgn import as_grid
from pcs_core.fast.kernels.elementary import LN2, NOTHING, exp2, larger, log
from pcs_core.fast.kernels.jit import helper
from pcs_core.fast.kernels.lanes import WIDTH, Lanes, Rows, floats, greatest, new_rows, where
from pcs_core.fast.kernels.tile import gather
from pcs_core.fast.layouts import Layout

FAINT = 1e-100  # beside a larger mass, nothing that exp2 drops can matter


class Receiver(NamedTuple):
    """x is (axes, M), on the scale of what was received; per_unit of our units make one of it.

    on_grid needs a layout by I and Q, with no hole and no FAINT p.
    """

    axes: tuple[int, ...]
    x: FloatArray
    p: FloatArray
    log_p: FloatArray
    per_unit: float
    on_grid: bool
    max_log: bool


@helper
def _point_masses(y: Rows, receiver: Receiver, cells: IntArray, a: Rows, mass: Rows) -> None:
    """a_m = log2 p_m W_m. The nearest point's W is taken out first, so that p keeps its digits."""
    nearest, top, log_p = NOTHING, NOTHING, receiver.log_p
    for m in range(len(a)):
        exponent = 0.0
        for axis in range(len(receiver.axes)):
            d = receiver.per_unit * (y[axis] - receiver.x[axis, m])
            exponent = exponent - d * d
        a[m] = exponent
        if log_p[m] > NOTHING:
            nearest = larger(nearest, a[m])
    for m in range(len(a)):
        a[m] = (a[m] - nearest) + log_p[m]
        top = larger(top, a[m])
    for line in range(len(mass)):
        mass[line] = 0.0
    for m in range(len(a)):
        a[m] = a[m] - top
        term = exp2(a[m])
        mass[cells[0, m]] += term
        mass[cells[1, m]] += term


@helper
def _point_amounts(a: Rows, cells: IntArray, shift: Rows, amount: Rows, max_log: bool) -> None:
    for line in range(len(shift)):
        shift[line], amount[line] = NOTHING, 0.0
    for side in cells:
        for m in range(len(a)):
            shift[side[m]] = larger(shift[side[m]], a[m])
        for m in range(0 if max_log else len(a)):
            amount[side[m]] += exp2(a[m] - shift[side[m]])


@helper
def _axis(y: Lanes, levels: FloatArray, per_unit: float, shift: Rows, factor: Rows) -> None:
    """One axis's factor of W over the nearest level's, and its log2, which is the line's shift."""
    nearest = NOTHING
    for k in range(len(levels)):
        d = per_unit * (y - levels[k])
        shift[k] = 0.0 - d * d
        nearest = larger(nearest, shift[k])
    for k in range(len(levels)):
        shift[k] = shift[k] - nearest
        factor[k] = exp2(shift[k])


@helper
def _across(joint: FloatArray, factor: Rows, amount: Rows) -> None:
    for a in range(len(joint)):
        total = 0.0
        for b in range(joint.shape[1]):
            total += joint[a, b] * factor[b]
        amount[a] = total


@helper
def _plain_llrs(classes: FloatArray, mass: Rows, sums: Rows, out: Rows) -> bool:
    """Of the bits of the rows, or of the columns. It says whether they can be trusted."""
    gather(classes, mass, sums[: len(classes)])
    for c in range(len(classes)):
        if greatest(FAINT - sums[c]) > 0:
            return False
    for k in range(len(classes) // 2):
        out[k] = log(sums[2 * k] / sums[2 * k + 1])
    return True


@helper
def _mass(members: FloatArray, shift: Rows, amount: Rows, max_log: bool) -> tuple[Lanes, Lanes]:
    """The shift and the amount of the lines that are members."""
    top, total = NOTHING, 1.0 if max_log else 0.0
    for line in range(len(members)):
        if members[line]:
            top = larger(top, shift[line])
    for line in range(0 if max_log else len(members)):
        if members[line]:
            total += amount[line] * exp2(shift[line] - top)
    return top, total


@helper
def _shifted_llrs(classes: FloatArray, shift: Rows, amount: Rows, max_log: bool, out: Rows) -> None:
    for k in range(len(classes) // 2):
        top_0, zero = _mass(classes[2 * k], shift, amount, max_log)
        top_1, one = _mass(classes[2 * k + 1], shift, amount, max_log)
        llr = LN2 * (top_0 - top_1) + log(zero / one)
        out[k] = where(top_0 > NOTHING, where(top_1 > NOTHING, llr, np.inf), -np.inf)


def gaussian_demap(
    receiver: Receiver,
    layout: Layout,
    received: FloatArray,
    sent: IntArray,
    llrs: FloatArray,
    scores: FloatArray,
) -> None:
    """Fill the LLRs; and the scores ln Q of the sent symbols, unless there are none."""
    _, x, p, log_p, per_unit, on_grid, max_log = receiver
    cells, (split, rows), bits = layout.cells, layout.row_classes.shape, layout.bits
    lines = rows + layout.column_classes.shape[1]
    i, q, joint = as_grid(x, p if on_grid else p[:0], layout)
    y, a = new_rows(len(x)), new_rows(len(p))
    out, sums = new_rows(len(bits)), new_rows(2 * len(bits))
    shift, amount, mass = new_rows(lines), new_rows(lines), new_rows(lines)
    by_row, by_column, later = layout.row_classes, layout.column_classes, out[split // 2 :]
    for start in range(0, len(received), WIDTH):
        part = received[start : start + WIDTH]
        for t in range(len(part)):
            for axis in range(part.shape[1]):
                floats(y)[axis, t] = part[t, axis]
        if on_grid:
            _axis(y[0], i, per_unit, shift, mass)
            _axis(y[1], q, per_unit, shift[rows:], mass[rows:])
            _across(joint, mass[rows:], amount)
            _across(joint.T, mass, amount[rows:])
            for line in range(lines):
                mass[line] = mass[line] * amount[line]
        else:
            _point_masses(y, receiver, cells, a, mass)

        plain = not max_log and _plain_llrs(by_row, mass[:rows], sums, out)
        if not (plain and _plain_llrs(by_column, mass[rows:], sums, later)):
            if not on_grid:
                _point_amounts(a, cells, shift, amount, max_log)
            _shifted_llrs(by_row, shift, amount, max_log, out)
            _shifted_llrs(by_column, shift[rows:], amount[rows:], max_log, later)
        for k in range(len(bits)):
            for t in range(len(part)):
                llrs[start + t, bits[k]] = floats(out)[k, t]

        if len(sent):
            for row in range(1, rows):
                mass[0] += mass[row]
            mass[0] = log(mass[0])
            for t in range(len(part)):
                m, of_lines = sent[start + t], floats(shift)
                own = floats(a)[m, t]
                if on_grid:
                    own = of_lines[cells[0, m], t] + of_lines[cells[1, m], t] + log_p[m]
                scores[start + t] = LN2 * own - floats(mass)[0, t]
