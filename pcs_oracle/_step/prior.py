"""Whether a demapper's logits show that it uses p."""

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._step.inputs import Step


def holds_prior(step: Step) -> bool | None:
    """Whether the logits are a Gaussian demapper's with ln p, or without. None if that cannot show.

    At one output, such logits are a multiple of |y - x_m|^2 plus a constant, and so a combination
    of 1, x_m and |x_m|^2. A network's logits could hold any prior in their biases.
    """
    used = step.p > 0
    if step.demapped.shape[1] != len(used) or not np.isfinite(step.demapped[:8, used]).all():
        return None
    present = used & (step.counts > 0)
    x = step.means(step.x)[present]
    logits, ones = step.demapped[:8, present], np.ones((len(x), 1))
    bases = [[np.column_stack([ones, x, (x**2).sum(axis=1)])] * len(logits)]
    if step.y is not None:
        bases.append([np.column_stack([ones, ((y - x) ** 2).sum(axis=1)]) for y in step.y[:8]])
    tolerance = 4 * MARGIN * step.rounding * (1 + np.abs(logits).max(initial=0))

    def are_combinations(rows: Array, basis: list[Array]) -> bool:
        left = [row - it @ np.linalg.lstsq(it, row)[0] for row, it in zip(rows, basis, strict=True)]
        return bool(np.abs(left).max(initial=0) <= tolerance)

    for basis in bases:
        with_prior = are_combinations(logits + step.surprisal[present], basis)
        if with_prior != are_combinations(logits, basis):
            return with_prior
    return None
