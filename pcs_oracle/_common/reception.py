"""What a step shows about its channel: the noise, the demapper's loss, and a cut in the graph."""

from collections.abc import Iterator

import numpy as np

from pcs_core.constellation import from_rows
from pcs_core.protocols import memoryless
from pcs_oracle._answer.trial import Finding
from pcs_oracle._common.matched import compare_with_matched, exact_rate
from pcs_oracle._common.noise import Noise, judge_noise
from pcs_oracle._step.forms import Form
from pcs_oracle._step.inputs import MARGIN

BEYOND_CHANCE, DOUBTFUL = np.log(1e7), np.log(1e4)
GROSS = 2.0  # a batch that would not show this factor on the variance has not judged the noise


def cut_channel(form: Form) -> Iterator[Finding]:
    """A demapper that responds to y and is ever in doubt has a gradient in x."""
    step, scores = form.step, form.loss.scoring.scores
    x_gradient = step.gradients.get("x_gradient")
    if x_gradient is None or x_gradient.any() or (step.demapped == step.demapped[0]).all():
        return
    if (scores.value < -MARGIN * step.rounding * scores.size).any():
        line = (
            "x_gradient is 0 throughout, although the demapper responds to y. So no gradient "
            "reaches the transmitter through the channel. Look for a detach(), a stop_gradient, a "
            "rounding, or a channel in NumPy."
        )
        yield Finding([line], "the channel is cut from the graph")


def reception(form: Form) -> tuple[list[Finding], float | None]:
    """The findings on y, and the exact rate if it is known."""
    step = form.step
    if step.y is None or step.channel is None:
        return [], None
    # A channel with a constraint states its noise for the power 1.
    root = 1.0 if getattr(step.channel, "constraint", "none") == "none" else np.sqrt(step.power)
    points, y = form.transmitter.scaling.x / root, step.y / root
    channel = memoryless(step.channel, from_rows(points), step.p, step.q)
    findings = [_on_the_noise(judge_noise(step, channel, step.x / root, y))]
    if findings[0].wrong or not hasattr(channel, "log_likelihood"):
        return findings, None

    beside, rate = compare_with_matched(form, channel, points, y), exact_rate(form, points)
    if beside.evidence > BEYOND_CHANCE:
        line = (
            "The demapper's scores beat those of the matched demapper by more than chance allows, "
            "which none can that sees y alone. It sees x or the symbols, or another y than this."
        )
        return [*findings, Finding([line], "the demapper beats the matched one")], rate
    if beside.evidence > DOUBTFUL:
        line = (
            "Not judged: whether the demapper sees y alone. It does better than the matched one, "
            "though not beyond all chance. Check a larger batch."
        )
        findings.append(Finding([line], unjudged=("transmitter",)))
    line = (
        f"On these samples, your demapper loses {beside.loss:z.4f} bit against the matched one, "
        f"with a standard error of {beside.standard_error:.4f}."
    )
    if rate is not None:
        line = f"The exact rate of this p and these points is {rate:.6f} bit. {line}"
    return [*findings, Finding([line])], rate


def _on_the_noise(noise: Noise | None) -> Finding:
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
    what = (
        "noise fits the channel" if noise.in_full else "noise has the channel's first two moments"
    )
    decibels = 10 * np.log10(noise.detectable)
    return Finding([f"The {what}. This batch would show a variance {decibels:.2g} dB off."])
