"""From the symbols' logits to the decisions: one for the MI, and one for each bit for the BMI.

Q_n^k is the posterior of the symbols that agree with the sent one in decision k.
"""

import numpy as np

from pcs_core.arrays import log, log_sum_exp
from pcs_oracle._common.arrays import Array

TINY = 1e-250  # a smaller Q_n^k is summed in the log domain, since it may have underflowed


def log_decisions(logits: Array, sent: Array, bits: Array | None) -> tuple[Array, Array]:
    """ln Q_n^k, which sum to the score; and the logarithm of each row's sum of exp(logits)."""
    posterior, total = _softmax(logits)
    if bits is None:
        return (logits[np.arange(len(sent)), sent] - total)[:, None], total
    masses = _masses(posterior, sent, bits)
    log_q = log(masses)
    n, k = np.nonzero(masses < TINY)
    log_q[n, k] = log_sum_exp(_agreeing(logits[n], sent[n], bits.T[k])) - total[n]
    return log_q, total


def sensitivities(logits: Array, sent: Array, bits: Array | None) -> tuple[Array, Array]:
    """The two parts whose difference is A_nm = dg_n / dlogit_nm.

    For each decision, those are the posterior among the symbols that agree, and Q_nm.
    """
    posterior, _ = _softmax(logits)
    if bits is None:
        return sent[:, None] == np.arange(logits.shape[1]), posterior
    masses = _masses(posterior, sent, bits)
    inverse = 1 / np.where(masses < TINY, np.inf, masses)
    of_ones, of_zeros = inverse * bits[sent], inverse * (1 - bits[sent])
    agreeing = posterior * (of_ones @ (1.0 * bits.T) + of_zeros @ (1.0 - bits.T))
    n, k = np.nonzero(masses < TINY)
    np.add.at(agreeing, n, _softmax(_agreeing(logits[n], sent[n], bits.T[k]))[0])
    return agreeing, bits.shape[1] * posterior


def _softmax(logits: Array) -> tuple[Array, Array]:
    peak = logits.max(axis=1, keepdims=True)
    posterior = np.exp(logits - peak)
    total = posterior.sum(axis=1, keepdims=True)
    posterior /= total
    return posterior, (peak + np.log(total))[:, 0]


def _masses(posterior: Array, sent: Array, bits: Array) -> Array:
    return np.where(bits[sent], posterior @ (1.0 * bits), posterior @ (1.0 - bits))


def _agreeing(logits: Array, sent: Array, bit: Array) -> Array:
    """-inf for each symbol whose bit is not the sent one. Each row has a bit of its own."""
    return np.where(bit == bit[np.arange(len(sent)), sent, None], logits, -np.inf)
