"""What a batch shows about its channel: the noise, the exact rate and the demapper's loss."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcs_core import validation as check
from pcs_core.scaling import CONSTRAINTS
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.matched import compare_with_matched
from pcs_oracle._common.noise import Noise
from pcs_oracle._common.scores import Scoring

BEYOND_CHANCE, DOUBTFUL = np.log(1e7), np.log(1e4)
GROSS = 2.0  # a batch that would not show this factor on the variance has not judged the noise


def checked_constraint(channel: Any, constraint: str | None) -> str:
    """The default is the channel's, which is checked too."""
    knows_y = hasattr(channel, "moments") or hasattr(channel, "log_likelihood")
    if channel is not None and (isinstance(channel, type) or not knows_y):
        raise ValueError(
            f"channel is {channel!r:.40}; pass one such as pcs_ref.AWGN(snr_db), or an object with "
            "moments(x). For any other channel, leave it out"
        )
    if constraint is None:
        constraint = getattr(channel, "constraint", "average")
    return str(check.choice("constraint", constraint, CONSTRAINTS))


def on_the_demapper(
    scoring: Scoring, estimator: Estimator, channel: Any, x: Array, y: Array
) -> Iterator[Finding]:
    """x holds the M sent points, on the channel's scale."""
    beside = compare_with_matched(scoring, estimator, channel, x, y)
    if beside.evidence > BEYOND_CHANCE:
        line = (
            "The demapper's scores beat those of the matched demapper by more than chance allows, "
            "which none can that sees y alone. It sees x or the symbols, or another y than this."
        )
        yield Finding([line], "the demapper beats the matched one")
        return
    if beside.evidence > DOUBTFUL:
        line = (
            "Not judged: whether the demapper sees y alone. It does better than the matched one, "
            "though not beyond all chance. Check a larger batch."
        )
        yield Finding([line], unjudged=("transmitter",))
    line = (
        f"Your demapper loses {beside.loss:z.4f} bit against the matched one, with a standard "
        f"error of {beside.standard_error:.4f}."
    )
    yield Finding([line])


def on_the_rate(rate: float | None) -> list[Finding]:
    return [] if rate is None else [Finding([f"The exact rate is {rate:.6f} bit."])]


def on_the_noise(noise: Noise | None) -> Finding:
    if noise is None:
        line = (
            "Not judged: the noise. That takes a channel with moments(x), and noise that is well "
            "above the rounding of y."
        )
        return Finding([line], unjudged=("transmitter",))
    variance = f"The noise variance is {noise.variance:.3g} times the channel's"
    if noise.flaws:
        line = f"In y less what the channel makes of x, {noise.flaws[0]}. {variance}."
        return Finding([line], "the noise is not the channel's", ("wrong_noise",))
    if noise.variance_is_wrong:
        return Finding([f"{variance}."], "the noise is not the channel's", ("noise_variance",))
    if noise.detectable > GROSS:
        line = "Not judged: the noise. This batch would not show twice its variance; take a larger."
        return Finding([line], unjudged=("transmitter",))
    what = "fits the channel" if noise.in_full else "has the channel's first two moments"
    decibels = 10 * np.log10(noise.detectable)
    return Finding([f"The noise {what}; a variance {decibels:.2g} dB off would show."])
