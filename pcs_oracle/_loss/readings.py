"""What the demapper's output may mean, and the scores and their slopes under each meaning.

The caller does not say whether the output holds logits or probabilities, of the symbols or of the
bits, nor which metric the loss takes. Test 1 tries each reading that the values allow.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import Array, log
from pcs_core.constellation import bit_classes
from pcs_oracle._loss.step import Step

# The logarithm of a probability that has rounded to 0, as PyTorch's binary cross-entropy takes it.
LOG_OF_ZERO = -100.0


class Reading(NamedTuple):
    """One meaning of the output.

    of: it has a number for each of the "symbols", the "bits", or the "values of bits".
    holds: "logits", "probabilities" or "log-probabilities". Over several classes, likelihoods are
        read as probabilities, and log-probabilities as logits.
    adds_prior: whether the loss adds the logarithm of the prior to the logits.
    favoured: the value of a bit that a large output stands for.
    """

    of: str
    holds: str
    metric: str
    adds_prior: bool
    favoured: int = 1


class Scored(NamedTuple):
    """Some samples under one reading.

    log_q: (n, K). The log-posterior of what was sent, for each decision. The score is their sum.
    slopes: (n, C). The score's gradient in the logits.
    found: (n, C). The loss's gradient A, carried over to the logits.
    """

    log_q: Array
    slopes: Array
    found: Array


def readings(step: Step) -> Iterator[Reading]:
    """Yield those that the output allows. Of those that fit alike, the first is likeliest."""
    columns, lowest, highest = step.output.shape[1], step.output.min(), step.output.max()
    of_classes = ["probabilities", "logits"] if lowest >= 0 else ["logits"]
    priors = [False, True]
    if not np.ptp(step.p):  # a uniform prior changes no posterior, so it may always be there
        priors = [step.knows_p]

    if columns == step.size:
        metrics = ["mi"] if step.labels is None else ["mi", "bmi"]
        for holds, metric, adds_prior in product(of_classes, metrics, priors):
            yield Reading("symbols", holds, metric, adds_prior)
    if step.labels is not None and columns == step.labels.shape[1]:
        of_bits = ["logits"]
        if lowest >= 0 and highest <= 1:
            of_bits.insert(0, "probabilities")
        if highest <= 0:
            of_bits.insert(0, "log-probabilities")
        for holds, adds_prior, favoured in product(of_bits, priors, (1, 0)):
            yield Reading("bits", holds, "bmi", adds_prior, favoured)
    if step.labels is not None and columns == 2 * step.labels.shape[1]:
        for holds, adds_prior in product(of_classes, priors):
            yield Reading("values of bits", holds, "bmi", adds_prior)


def scored(step: Step, reading: Reading, samples: Array | slice) -> Scored:
    """Score these samples, and carry the loss's gradient over to their logits."""
    output, gradient = step.output[samples].astype(float), step.in_output[samples].astype(float)
    sent, row = step.sent[samples], step.row[samples]
    if reading.of == "symbols":
        logits, in_logits = _logits_of_classes(reading, output, gradient)
        if reading.adds_prior:
            logits = logits + log(step.rows[row])
        labels = step.labels if reading.metric == "bmi" else None
        log_q, slopes, posterior = score_symbols(logits, sent, labels)
        # What would raise all logits alike changes no posterior; `constants` judges that part.
        return Scored(log_q, slopes, in_logits - posterior * in_logits.sum(axis=1, keepdims=True))

    assert step.labels is not None
    is_favoured = step.labels == reading.favoured
    logits, in_logits = _logits_of_bits(reading, output, gradient)
    if reading.adds_prior:
        logits = logits + (_log(step.rows @ is_favoured) - _log(step.rows @ ~is_favoured))[row]
    signs = 2.0 * is_favoured.take(sent, axis=0) - 1
    margins = signs * logits
    log_q = np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))
    return Scored(log_q, -signs * np.expm1(log_q), in_logits)


def score_symbols(logits: Array, sent: Array, labels: Array | None) -> tuple[Array, Array, Array]:
    """Return ln Q_n^k, its sum's gradient in the logits, and the posterior Q_nm.

    MI, without labels:  the gradient is [m = i_n] - Q_nm
    BMI:                 it is Q_nm (sum_k [b_mk = b_{i_n, k}] / Q_n^k - K)
    """
    shifted = logits - logits.max(axis=1, keepdims=True)
    posterior = np.exp(shifted)
    totals = posterior.sum(axis=1, keepdims=True)
    posterior /= totals
    if labels is None:
        own = np.arange(len(sent)), sent
        slopes = -posterior
        slopes[own] += 1
        return shifted[own][:, None] - np.log(totals), slopes, posterior

    classes = bit_classes(labels)  # (2 K, M)
    is_sent = classes.T[sent] > 0
    masses = posterior @ classes.T
    inverses = is_sent / np.maximum(masses, np.exp(LOG_OF_ZERO))
    slopes = posterior * (inverses @ classes - labels.shape[1])
    return _log(masses[is_sent].reshape(len(sent), -1)), slopes, posterior


def prior_term(step: Step, reading: Reading, in_logits: Array) -> Array:
    """Return the loss's gradient in p, through the prior that it adds to the logits.

    in_logits: (R, C). The loss's gradient in the logits, summed over the samples of each row.
    """
    if reading.of == "symbols":
        return step.over_p(in_logits.ravel())
    assert step.labels is not None
    term = np.zeros(step.rows.shape)
    for sign, members in (
        (1, step.labels == reading.favoured),
        (-1, step.labels != reading.favoured),
    ):
        masses = step.rows @ members
        term += sign * (in_logits / np.where(masses > 0, masses, np.inf)) @ members.T
    return term.ravel()


def _logits_of_classes(reading: Reading, output: Array, gradient: Array) -> tuple[Array, Array]:
    """Return the logits of a distribution over the last axis, and the gradient in them."""
    if reading.holds == "logits":
        return output, gradient
    return _log(output), output * gradient


def _logits_of_bits(reading: Reading, output: Array, gradient: Array) -> tuple[Array, Array]:
    """Return ln Q - ln(1 - Q) for the favoured value of each bit, and the gradient in that."""
    if reading.of == "values of bits":
        pairs, in_pairs = _logits_of_classes(reading, output, gradient)
        logits = pairs[:, 1::2] - pairs[:, 0::2]
        q = (1 + np.tanh(logits / 2)) / 2
        return logits, (1 - q) * in_pairs[:, 1::2] - q * in_pairs[:, 0::2]
    if reading.holds == "probabilities":
        return _log(output) - _log(1 - output), gradient * output * (1 - output)
    if reading.holds == "log-probabilities":
        return output - _log(-np.expm1(output)), gradient * -np.expm1(output)
    return output, gradient


def _log(probabilities: Array) -> Array:
    return np.where(probabilities > 0, log(probabilities), LOG_OF_ZERO)
