"""The ways to read the demapper's output, each with the loss's gradient in the logits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcs_core.arrays import log, log_sum_exp
from pcs_oracle._common.arrays import Array, over_p
from pcs_oracle._common.posteriors import log_decisions, sensitivities
from pcs_oracle._common.scores import (
    LOG_OF_ZERO,
    LOGITS,
    PROBABILITIES,
    BitScoring,
    Scoring,
    SymbolScoring,
    logits_of,
    scorings,
)
from pcs_oracle._common.squashing import is_distribution
from pcs_oracle._graph.source import Source


@dataclass(frozen=True, eq=False)
class Output:
    """A scoring, and the loss's gradient in its output.

    is_normalized: whether that is of log-probabilities, which the loss need not normalise.
    adds_prior: whether the scoring has ln p added, as the loss does after the demapper's output.
    """

    scoring: Scoring
    gradient: Array
    description: str
    is_normalized: bool = False
    adds_prior: bool = False

    def slopes(self, rows: Any) -> tuple[Array, Array, Array]:
        """For some samples: the loss's gradient in the logits; the scores'; and ln Q_n^k."""
        scoring, found = self.scoring, self.gradient[rows].astype(float)
        output, sent = scoring.output[rows].astype(float), scoring.sent[rows]
        if isinstance(scoring, BitScoring):
            if scoring.holds == PROBABILITIES:
                found *= output * (1 - output)
            log_q = replace(scoring, output=output, sent=sent).log_q
            signs = np.where(scoring.bits[sent] == scoring.favoured, 1.0, -1.0)
            return found, -signs * np.expm1(log_q), log_q
        logits = scoring.logits(rows)
        if scoring.holds == PROBABILITIES or self.is_normalized:
            found = _in_logits(found, output, scoring.holds)
        agreeing, overall = sensitivities(logits, sent, scoring.bits)
        return found, agreeing - overall, log_decisions(logits, sent, scoring.bits)[0]

    def prior_term(self, source: Source) -> Array:
        """The loss's gradient in p, through the ln p that it adds."""
        scoring, p = self.scoring, source.by_row(source.p)
        in_logits = np.zeros((len(p), self.gradient.shape[1]))
        np.add.at(in_logits, source.sent // p.shape[1], self.gradient)
        if not isinstance(scoring, BitScoring):
            return over_p(in_logits, p).ravel()
        favoured = scoring.bits == scoring.favoured
        gained = over_p(in_logits, p @ favoured) @ favoured.T
        return (gained - over_p(in_logits, p @ ~favoured) @ ~favoured.T).ravel()


def outputs(
    output: Array,
    gradient: Array,
    sent: Array,
    source: Source,
    labels: Array | None,
    *,
    is_squashed: bool,
) -> Iterator[Output]:
    """sent numbers the symbols of all rows of p, as in `source`; it may be a part of the batch."""
    p = source.by_row(source.p)
    rows, indices = np.divmod(sent, p.shape[1])

    def read(output: Array, *, is_squashed: bool = False) -> Iterator[Scoring]:
        return scorings(output, indices, p.shape[1], labels, is_squashed=is_squashed)

    for scoring in read(output, is_squashed=is_squashed):
        of_symbols = not isinstance(scoring, BitScoring)
        if not of_symbols and _ends_at_0(output):
            continue
        if of_symbols and _holds_log_probabilities(output):
            yield Output(scoring, gradient, "the symbols' log-probabilities", is_normalized=True)
        else:
            yield Output(scoring, gradient, scoring.description)
        if scoring.holds == LOGITS or of_symbols:
            yield _with_prior(scoring, gradient, _log_prior(scoring, p)[rows], scoring.description)

    if output.shape[1] == p.shape[1] and output.min() >= 0 and not is_distribution(output):
        name, in_logits = "the symbols' likelihoods", gradient * output
        for scoring in read(logits_of(output.astype(float))):
            yield Output(scoring, in_logits, name)
            yield _with_prior(scoring, in_logits, _log_prior(scoring, p)[rows], name)
    if labels is not None and output.shape[1] == labels.shape[1] and output.max() <= 0:
        probabilities = np.exp(output.astype(float))
        for scoring in read(probabilities):
            if isinstance(scoring, BitScoring) and scoring.holds == PROBABILITIES:
                yield Output(scoring, over_p(gradient, probabilities), f"ln {scoring.description}")
    if labels is not None and output.shape[1] == 2 * labels.shape[1]:
        logits, in_logits = _of_pairs(output.reshape(-1, 2), gradient.reshape(-1, 2))
        scoring = BitScoring(logits.reshape(len(sent), -1), LOGITS, indices, labels, favoured=1)
        yield Output(
            scoring, in_logits.reshape(len(sent), -1), "a number for each value of each bit"
        )


def _with_prior(scoring: Scoring, gradient: Array, log_prior: Array, name: str) -> Output:
    """The loss adds ln p to the logits, or multiplies the symbols' probabilities by p."""
    logits, description = scoring.output, f"{name}, and the loss adds the prior"
    if isinstance(scoring, SymbolScoring) and scoring.holds == PROBABILITIES:
        logits, gradient = scoring.logits(slice(None)), gradient * scoring.output
    scoring = replace(scoring, output=logits + log_prior, holds=LOGITS)
    return Output(scoring, gradient, description, adds_prior=True)


def _holds_log_probabilities(output: Array) -> bool:
    return bool(output.max() <= 0 and np.abs(log_sum_exp(output[:1000])).max() < 0.02)


def _ends_at_0(output: Array) -> bool:
    """So do the logarithms of sure bits. Read as logits, they would fit with half the weights."""
    return bool(output.min() < -1 and -1e-6 < output.max() <= 0)


def _in_logits(gradient: Array, output: Array, holds: str) -> Array:
    """From a gradient in probabilities or in log-probabilities."""
    posterior = output if holds == PROBABILITIES else np.exp(output)
    in_log_q = posterior * gradient if holds == PROBABILITIES else gradient
    return in_log_q - posterior * in_log_q.sum(axis=1, keepdims=True)


def _log_prior(scoring: Scoring, p: Array) -> Array:
    """For each row of p."""
    if not isinstance(scoring, BitScoring):
        return np.maximum(log(p), LOG_OF_ZERO)
    favoured = scoring.bits == scoring.favoured
    return np.subtract(*np.maximum(log(np.array([p @ favoured, p @ ~favoured])), LOG_OF_ZERO))


def _of_pairs(output: Array, gradient: Array) -> tuple[Array, Array]:
    """From an output for each of a bit's two values to ln P(1) / P(0), and the gradient in that."""
    if is_distribution(output):
        gradient = _in_logits(gradient, output, PROBABILITIES)
        output = np.maximum(log(output), LOG_OF_ZERO)
    elif _holds_log_probabilities(output):
        gradient = _in_logits(gradient, output, LOGITS)
    return output[:, 1] - output[:, 0], (gradient[:, 1] - gradient[:, 0]) / 2
