"""What a step shows about its channel: a cut in the graph, and what was received."""

from collections.abc import Iterator

import numpy as np

from pcs_core.constellation import from_rows
from pcs_core.protocols import memoryless
from pcs_core.scaling import scale
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.matched import exact_rate
from pcs_oracle._common.noise import judge_noise
from pcs_oracle._common.precision import MARGIN
from pcs_oracle._common.reception import on_the_demapper, on_the_noise, on_the_rate
from pcs_oracle._step.forms import Form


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
    step, scoring, x = form.step, form.loss.scoring, form.transmitter.scaling.x
    if step.y is None or step.channel is None:
        return [], None
    # A channel with a constraint states its noise for the power 1.
    root = 1.0 if getattr(step.channel, "constraint", "none") == "none" else np.sqrt(step.power)
    channel = memoryless(step.channel, from_rows(x), step.p, step.q)
    seen = judge_noise(step, channel, step.x / root, step.y / root, precision=step.precision)
    noise = on_the_noise(seen)
    if noise.wrong or form.loss.is_free or not hasattr(channel, "log_likelihood"):
        return [noise], None

    as_due = x * scale((x**2).sum(axis=1), step.constraint, step.p) * np.sqrt(step.power)
    rate = exact_rate(step.channel, as_due / root, step.p, scoring.bits)
    demapper = on_the_demapper(scoring, form.loss.estimator, channel, x / root, step.y / root)
    return [noise, *on_the_rate(rate), *demapper], rate
