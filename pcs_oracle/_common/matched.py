"""Set a demapper beside the matched one, on the same samples."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, blocks, log
from pcs_core.constellation import from_rows
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.estimators import Estimator
from pcs_oracle._common.posteriors import log_decisions
from pcs_oracle._common.scores import Scoring


class Comparison(NamedTuple):
    """loss: the matched demapper's rate less the other's, with its standard error; in bit.

    evidence: a demapper that sees y alone does so well with a probability of about exp(-evidence).
    """

    loss: float
    standard_error: float
    evidence: float


def compare_with_matched(
    scoring: Scoring, estimator: Estimator, channel: Any, x: Array, y: Array
) -> Comparison:
    """x holds the M sent points, on the channel's scale.

    For a demapper that sees y alone, exp(g_n - g_n matched) has a mean of at most 1, if the matched
    one has the estimator's weights for its prior. So by Markov's inequality, the sum of those
    differences, weighted by omega_n / max omega, seldom grows large. For the BMI, the same holds
    for the mean of the differences over the bits.
    """
    p, sent = estimator.symbols.p, estimator.symbols.sent
    bits, own = scoring.bits, scoring.scores.value
    matched, symbol_wise, bit_wise = np.zeros((3, len(y)))
    weighed = np.flatnonzero(p[sent] > 0)
    for block in blocks(len(weighed), len(x)):
        rows = weighed[block]
        l = np.asarray(channel.log_likelihood(y[rows], x))
        logits = l + log(estimator.omega)
        log_q, total = log_decisions(logits, sent[rows], bits)
        matched[rows] = bit_wise[rows] = log_q.sum(axis=1)
        if not np.array_equal(estimator.omega, p):
            matched[rows] = log_decisions(l + log(p), sent[rows], bits)[0].sum(axis=1)
        symbol_wise[rows] = logits[np.arange(len(rows)), sent[rows]] - total

    omega = estimator.sample_weights * (p[sent] > 0)
    advantage = omega @ (own - symbol_wise)
    if bits is not None:
        advantage = max(advantage, omega @ (own - bit_wise) / bits.shape[1])
    loss = float(omega @ (matched - own))
    error = float(np.linalg.norm(omega * (matched - own - loss)))
    return Comparison(loss / LN2, error / LN2, evidence=float(advantage / omega.max()))


def exact_rate(channel: Any, x: Array, p: Array, bits: Array | None) -> float | None:
    """Of the points x as they are; None unless the channel is one of ours."""
    if type(channel) not in (pr.AWGN, pr.Fiber, pr.IMDD):
        return None
    if isinstance(channel, pr.Fiber):
        channel = channel.given(from_rows(x), p)
    if isinstance(channel, pr.AWGN):
        channel = replace(channel, constraint="none")
    metric = "mi" if bits is None else "bmi"
    return pr.exact_rate(from_rows(x, bits), channel, p, metric=metric).value
