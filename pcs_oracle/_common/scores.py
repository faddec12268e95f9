"""The scores g_n, and their derivative in the demapper's prior, from the demapper's output."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import blocks, log_sum_exp
from pcs_oracle._settings import Array
from pcs_oracle._step.inputs import MARGIN, Step

SUREST = 8.0  # nats; a bit that is wrong by more than this widens the tolerance no further


class Sum(NamedTuple):
    """A result, and the size of what was added up for it, which sets its rounding."""

    value: Array
    size: Array

    def plus(self, other: "Sum") -> "Sum":
        return Sum(self.value + other.value, self.size + other.size)


def _agreements(sent: Array, size: int, bits: Array | None) -> list[Array]:
    """For each decision, (N, M): whether symbol m has what was sent. The MI makes only one."""
    if bits is None:
        return [sent[:, None] == np.arange(size)]
    return [bit[sent, None] == bit for bit in bits.T]


def symbol_scores(logits: Array, sent: Array, bits: Array | None) -> Sum:
    """g_n = ln Q_{n, i_n} for the MI, and with bits sum_k ln Q_n^k for the BMI."""
    total = log_sum_exp(logits)
    if bits is None:
        masses = [logits[np.arange(len(sent)), sent]]
    else:
        agreements = _agreements(sent, logits.shape[1], bits)
        masses = [log_sum_exp(np.where(agrees, logits, -np.inf)) for agrees in agreements]
    scores = np.sum(masses, axis=0) - len(masses) * total
    return Sum(scores, len(masses) * (1 + np.abs(total)) - scores)


@dataclass(frozen=True, eq=False)
class SymbolLogits:
    """The demapper gave a logit for each symbol. With bits, the metric is the BMI."""

    step: Step
    bits: Array | None
    description = "a logit for each symbol"

    @cached_property
    def scores(self) -> Sum:
        logits, sent = self.step.demapped, self.step.sent
        parts = [symbol_scores(logits[it], sent[it], self.bits) for it in blocks(*logits.shape)]
        scores = Sum(*map(np.concatenate, zip(*parts, strict=True)))
        if not np.isfinite(scores.value).all():
            raise ValueError("demapped gives a sent symbol the logit -inf; pass finite logits")
        return scores

    def prior_term(self, omega: Array) -> Sum:
        """sum_n omega_n A_nm / p_m, if ln p is added to the logits.

        For each decision, A_nm is the posterior among the symbols that agree, less Q_nm.
        """
        step = self.step
        gained, lost = np.zeros((2, len(step.p)))
        for rows in blocks(*step.demapped.shape):
            logits = step.demapped[rows]
            agreements = _agreements(step.sent[rows], len(step.p), self.bits)
            lost += len(agreements) * omega[rows] @ _softmax(logits)
            for agrees in agreements:
                gained += omega[rows] @ _softmax(np.where(agrees, logits, -np.inf))
        return Sum(step.over_p(gained - lost), step.over_p(gained + lost))


def _softmax(logits: Array) -> Array:
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class BitLogits:
    """The demapper gave a logit for each bit. A positive one favours the value `favoured`."""

    step: Step
    bits: Array
    favoured: int

    @property
    def description(self) -> str:
        return f"ln P({self.favoured}) / P({1 - self.favoured}) for each bit"

    @cached_property
    def _log_q(self) -> Array:
        """ln Q_n^k, (N, K)."""
        signs = np.where(self.bits[self.step.sent] == self.favoured, 1.0, -1.0)
        return -np.logaddexp(0, -signs * self.step.demapped)

    @cached_property
    def scores(self) -> Sum:
        """Code that takes ln(1 - sigmoid) loses digits as 1 / Q^k."""
        sizes = np.abs(self.step.demapped) + np.exp(np.minimum(-self._log_q, SUREST))
        return Sum(self._log_q.sum(axis=1), sizes.sum(axis=1))

    def prior_term(self, omega: Array) -> Sum:
        """If each logit has its bit's prior added, as ln P(1) / P(0) or the reverse."""
        bits, p = self.bits, self.step.p
        signs, doubts = 2.0 * bits - 1, -np.expm1(self._log_q)
        in_logits = omega @ (signs[self.step.sent] * doubts)  # in ln P(1) / P(0); (K,)
        sides = np.where(bits, p @ bits, p @ (1 - bits))  # P(bit k is b_mk); (M, K)
        logits_in_p = signs / np.where(sides > 0, sides, np.inf)
        return Sum(logits_in_p @ in_logits, np.abs(logits_in_p) @ (omega @ doubts))


Scoring = SymbolLogits | BitLogits


def scorings(step: Step) -> Iterator[Scoring]:
    """The ways to read the demapper's output that its shape allows."""
    columns, labels = step.demapped.shape[1], step.labels
    if columns == len(step.p):
        yield SymbolLogits(step, bits=None)
        if labels is not None:
            yield SymbolLogits(step, bits=labels)
    if labels is not None and columns == labels.shape[1]:
        yield BitLogits(step, labels, favoured=1)
        yield BitLogits(step, labels, favoured=0)


def holds_prior(step: Step) -> bool | None:
    """Whether the logits are a Gaussian demapper's with ln p, or without. None if that cannot show.

    At one output, such logits are a multiple of |y - x_m|^2 plus a constant, and so a combination
    of 1, x_m and |x_m|^2. A network's logits could hold any prior in their biases.
    """
    used = step.p > 0
    if step.demapped.shape[1] != len(used) or not np.isfinite(step.demapped[:8, used]).all():
        return None
    present = used & (step.counts > 0)
    x = (step.sums(step.x) / np.maximum(step.counts, 1)[:, None])[present]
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
