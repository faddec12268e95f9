"""What a step shows about its channel: a cut in the graph, and what was received."""

from typing import Any

import numpy as np

from pcs_core.constellation import from_rows
from pcs_core.protocols import InputDependent, memoryless
from pcs_core.validation import MAX_DIMENSIONS
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.matched import exact_rate
from pcs_oracle._common.noise import judge_noise
from pcs_oracle._common.reception import on_the_demapper, on_the_noise, on_the_rate
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.weights import Weights

CUT_CHANNEL = Finding(
    [
        "Test 3, of the transmitter, failed. The gradient through demapped is 0 in x, so none "
        "reaches the transmitter through the channel. Look for a detach(), a rounding, or a "
        "channel in NumPy. If x is only a copy of what was sent, pass the tensor itself."
    ],
    "the channel is cut from the graph",
)
UNKNOWN_POWER = Finding(
    ["Not judged: the noise. It does not show which power of x the SNR refers to."],
    unjudged=("transmitter",),
)


def reception(
    inputs: Inputs,
    weights: Weights | None,
    points: Array,
    channel: Any,
    constraint: str,
    power_weights: Array,
) -> tuple[list[Finding], float | None]:
    """The findings on y, and the exact rate if it is known. The SNR is relative to x's power."""
    assert inputs.x is not None and inputs.y is not None
    source, x, y = inputs.source, inputs.x.values, inputs.y.values
    if x.shape != y.shape:
        raise ValueError(
            f"y has {y.shape[1]} real numbers a sample, and x has {x.shape[1]}; pass what the "
            "channel made of x, or leave out y and channel"
        )
    has_one_p, p = len(source.shares) == 1, source.p / source.p.sum()
    if isinstance(channel, InputDependent):
        if not has_one_p:
            line = "Not judged: the noise. On the fibre, that takes a step with one p."
            return [Finding([line], unjudged=("transmitter",))], None
        present = p * (source.counts > 0)
        channel = memoryless(channel, from_rows(points), present / present.sum(), source.q)

    constraint = _constraint(channel, constraint)
    powers, doubt = _powers(inputs, points, power_weights, constraint)
    roots = np.sqrt(source.for_each_symbol(powers))[:, None]
    x, y = x / roots[source.sent], y / roots[source.sent]
    rounding = "float64" if inputs.precision == "float64" else "float32"
    noise = judge_noise(source, channel, x, y, precision=rounding, doubt=doubt)
    findings = [on_the_noise(noise)]
    is_known = has_one_p and not source.absent.any() and x.shape[1] <= MAX_DIMENSIONS
    if findings[0].wrong or not (weights and is_known and hasattr(channel, "log_likelihood")):
        return findings, None

    scoring, estimator = weights.output.scoring, weights.fitting[0].estimator
    (power,), _ = _powers(inputs, points, p, constraint)
    rate = exact_rate(channel, points / np.sqrt(power), p, scoring.bits)
    demapper = on_the_demapper(scoring, estimator, channel, points / roots, y)
    return [*findings, *on_the_rate(rate), *demapper], rate


def _constraint(channel: Any, given: str) -> str:
    """That which says what the channel's SNR refers to."""
    own = getattr(channel, "constraint", "none")
    return own if "none" in (own, given) else given


def _powers(inputs: Inputs, points: Array, weights: Array, constraint: str) -> tuple[Array, float]:
    """For each row of p; and the factor by which absent symbols may change them."""
    source = inputs.source
    energy, absent = source.by_row((points**2).sum(axis=1)), source.counts == 0
    if constraint == "none":
        return np.ones(len(energy)), 1.0
    if constraint == "peak":
        return energy.max(axis=1), 2.0 if absent.any() else 1.0
    seen = source.by_row(weights * ~absent)
    totals = source.by_row(weights).sum(axis=1) / source.shares  # 1, unless p is not normalised
    powers = totals * (seen * energy).sum(axis=1) / seen.sum(axis=1)
    return powers, float(1 + 2 * weights[absent].sum() * energy.max() / powers.min())
