"""The ways to read a demapper's output, and the scores g_n that follow from each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_core.arrays import blocks, log
from pcs_oracle._common.arrays import Array, Sum, over_p
from pcs_oracle._common.findings import Fault, Faults
from pcs_oracle._common.posteriors import log_decisions, sensitivities
from pcs_oracle._common.squashing import is_distribution

LOGITS, PROBABILITIES = "logits", "probabilities"
SUREST = 8.0  # nats; a bit that is wrong by more than this widens the tolerance no further
LOG_OF_ZERO = -100.0  # as PyTorch's binary_cross_entropy takes it, where a sigmoid has saturated
SQUASHED_TWICE = Fault(
    "probabilities_as_logits", "value", "demapped lies between 0 and 1, but is taken for logits."
)


def logits_of(probabilities: Array) -> Array:
    """They need not sum to 1."""
    return np.where(probabilities > 0, log(probabilities), LOG_OF_ZERO)


@dataclass(frozen=True, eq=False)
class SymbolScoring:
    """The output has a column for each symbol. With bits, the metric is the BMI."""

    output: Array
    holds: str
    sent: Array
    bits: Array | None
    faults: Faults = ()

    @property
    def description(self) -> str:
        return f"the symbols' {self.holds}"

    def logits(self, rows: slice) -> Array:
        output = self.output[rows].astype(float, copy=False)
        return logits_of(output) if self.holds == PROBABILITIES else output

    @cached_property
    def scores(self) -> Sum:
        values, sizes = np.zeros((2, len(self.sent)))
        for rows in blocks(*self.output.shape):
            log_q, total = log_decisions(self.logits(rows), self.sent[rows], self.bits)
            values[rows] = log_q.sum(axis=1)
            sizes[rows] = log_q.shape[1] * (1 + np.abs(total)) - values[rows]
        if not np.isfinite(values).all():
            raise ValueError("demapped gives a sent symbol the logit -inf; pass finite logits")
        return Sum(values, sizes)

    def prior_term(self, omega: Array, p: Array) -> Sum:
        """sum_n omega_n A_nm / p_m, if ln p is added to the logits."""
        gained, lost = np.zeros((2, len(p)))
        for rows in blocks(*self.output.shape):
            agreeing, overall = sensitivities(self.logits(rows), self.sent[rows], self.bits)
            gained += omega[rows] @ agreeing
            lost += omega[rows] @ overall
        return Sum(over_p(gained - lost, p), over_p(gained + lost, p))


@dataclass(frozen=True, eq=False)
class BitScoring:
    """The output has a column for each bit. A large entry speaks for the value `favoured`."""

    output: Array
    holds: str
    sent: Array
    bits: Array
    favoured: int
    faults: Faults = ()

    @property
    def description(self) -> str:
        if self.holds == PROBABILITIES:
            return f"P({self.favoured}) for each bit"
        return f"ln P({self.favoured}) / P({1 - self.favoured}) for each bit"

    @cached_property
    def log_q(self) -> Array:
        """ln Q_n^k, (N, K)."""
        output, is_favoured = self.output.astype(float), self.bits[self.sent] == self.favoured
        if self.holds == PROBABILITIES:
            return np.maximum(log(np.where(is_favoured, output, 1 - output)), LOG_OF_ZERO)
        return -np.logaddexp(0, np.where(is_favoured, -output, output))

    @cached_property
    def scores(self) -> Sum:
        """Code that takes ln(1 - sigmoid) loses digits as 1 / Q^k."""
        sizes = np.abs(self.output if self.holds == LOGITS else self.log_q)
        sizes = sizes + np.exp(np.minimum(-self.log_q, SUREST))
        return Sum(self.log_q.sum(axis=1), sizes.sum(axis=1))

    def prior_term(self, omega: Array, p: Array) -> Sum:
        """If each logit has its bit's prior added, as ln P(1) / P(0) or the reverse."""
        signs, doubts = 2.0 * self.bits - 1, -np.expm1(self.log_q)
        in_logits = omega @ (signs[self.sent] * doubts)  # in ln P(1) / P(0); (K,)
        sides = np.where(self.bits, p @ self.bits, p @ (1 - self.bits))  # P(bit k is b_mk); (M, K)
        logits_in_p = over_p(signs, sides)
        return Sum(logits_in_p @ in_logits, np.abs(logits_in_p) @ (omega @ doubts))


Scoring = SymbolScoring | BitScoring


def scorings(
    output: Array, sent: Array, size: int, labels: Array | None, *, is_squashed: bool
) -> Iterator[Scoring]:
    """Those that the output's shape and range allow, for `size` symbols.

    is_squashed: whether the output is known to come from a softmax or a sigmoid.
    """
    as_logits = (SQUASHED_TWICE,) if is_squashed else ()
    if output.shape[1] == size:
        for bits in [None] if labels is None else [None, labels]:
            yield SymbolScoring(output, LOGITS, sent, bits, as_logits)
            if is_distribution(output):
                yield SymbolScoring(output, PROBABILITIES, sent, bits)
    if labels is not None and output.shape[1] == labels.shape[1]:
        for favoured in (1, 0):
            yield BitScoring(output, LOGITS, sent, labels, favoured, as_logits)
            if output.min() >= 0 and output.max() <= 1:
                yield BitScoring(output, PROBABILITIES, sent, labels, favoured)
