"""Set the step's demapper beside the matched one, on the same samples."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, blocks, log
from pcs_core.constellation import from_rows
from pcs_core.scaling import scale
from pcs_oracle._common.scores import symbol_scores
from pcs_oracle._settings import Array
from pcs_oracle._step.forms import Form, sample_weights


class Comparison(NamedTuple):
    """loss: the matched demapper's rate less the step's, with its standard error; in bit.

    evidence: a demapper that sees y alone does so well with a probability of about exp(-evidence).
    """

    loss: float
    standard_error: float
    evidence: float


def compare_with_matched(form: Form, channel: Any, x: Array, y: Array) -> Comparison:
    """x holds the M sent points, on the channel's scale.

    For a demapper that sees y alone, exp(g_n - g_n matched) has a mean of at most 1, if the matched
    one has the estimator's weights for its prior. So by Markov's inequality, the sum of those
    differences, weighted by omega_n / max omega, seldom grows large. For the BMI, the same holds
    for the mean of the differences over the bits.
    """
    step, estimator, scoring = form.step, form.loss.estimator, form.loss.scoring
    bits, own = scoring.bits, scoring.scores.value
    matched, symbol_wise, bit_wise = np.zeros((3, len(y)))
    weighed = np.flatnonzero(step.p[step.sent] > 0)
    for block in blocks(len(weighed), len(x)):
        rows = weighed[block]
        l, sent = np.asarray(channel.log_likelihood(y[rows], x)), step.sent[rows]
        matched[rows] = symbol_scores(l + log(step.p), sent, bits).value
        symbol_wise[rows] = symbol_scores(l + log(estimator.omega), sent, None).value
        if bits is not None:
            bit_wise[rows] = symbol_scores(l + log(estimator.omega), sent, bits).value

    omega = sample_weights(step, estimator) * (step.p[step.sent] > 0)
    advantage = omega @ (own - symbol_wise)
    if bits is not None:
        advantage = max(advantage, omega @ (own - bit_wise) / bits.shape[1])
    loss = float(omega @ (matched - own))
    error = float(np.linalg.norm(omega * (matched - own - loss)))
    return Comparison(loss / LN2, error / LN2, evidence=float(advantage / omega.max()))


def exact_rate(form: Form, x: Array) -> float | None:
    """Of p and the points x, scaled as is due; None unless the channel is one of ours."""
    step, bits, channel = form.step, form.loss.scoring.bits, form.step.channel
    if type(channel) not in (pr.AWGN, pr.Fiber, pr.IMDD):
        return None
    x = x * scale((x**2).sum(axis=1), step.constraint, step.p)
    if channel.constraint == "none":
        x = x * np.sqrt(step.power)
    if isinstance(channel, pr.Fiber):
        channel = channel.given(from_rows(x), step.p)
    if isinstance(channel, pr.AWGN):
        channel = replace(channel, constraint="none")
    metric = "mi" if bits is None else "bmi"
    return pr.exact_rate(from_rows(x, bits), channel, step.p, metric=metric).value
