"""From measured scores to rates with standard errors."""

import numpy as np

from pcs_core.arrays import LN2, FloatArray, blocks
from pcs_core.results import Measurement


def _rate(source: float, scores: FloatArray) -> tuple[float, float]:
    """H + mean g in bit, and its standard error for independent samples."""
    known = len(scores) > 1 and np.isfinite(scores).all()
    error = scores.std(ddof=1) / np.sqrt(len(scores)) if known else np.inf
    return source + float(scores.mean()) / LN2, float(error) / LN2


def summarize(
    source: float, symbol_scores: FloatArray | None, bit_scores: FloatArray | None, bits: int
) -> Measurement:
    """source is the entropy in bit, the scores are in nats, and bits is K."""
    mi, mi_error = (None, None) if symbol_scores is None else _rate(source, symbol_scores)
    if bit_scores is None:
        return Measurement(source, mi, mi_error, None, None, None, None)
    bmi, error = _rate(source, bit_scores)
    return Measurement(source, mi, mi_error, bmi, error, 1 - (source - bmi) / bits, error / bits)


def bit_scores(margins: FloatArray) -> FloatArray:
    """sum_k ln Q^k, (N,), from the LLRs in favour of the sent bits, (N, K)."""
    scores = np.empty(len(margins))
    for rows in blocks(*margins.shape):
        part = margins[rows]
        scores[rows] = (np.minimum(part, 0) - np.log1p(np.exp(-np.abs(part)))).sum(axis=1)
    return scores
