"""Rates with standard errors from measured scores, and from bits and their LLRs."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray
from pcs_core.distributions import entropy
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


def llr_rates(bits: ArrayLike, llrs: ArrayLike, *, p: ArrayLike | None = None) -> Measurement:
    """BMI and NGMI from the sent bits and their LLRs, ln P(0) / P(1), both of shape (N, K).

    p: the symbols' distribution, for its entropy. None is uniform over 2^K symbols. With shaping,
    the LLRs must include the prior. It warns if the LLRs fit the bits better with the other sign.
    """
    sent, values = check.integers("bits", bits), check.reals("llrs", llrs, infinite=True)
    if sent.ndim != 2 or sent.shape != values.shape or not sent.size:
        raise ValueError(
            f"bits has shape {sent.shape} and llrs {values.shape}; pass both as (N, K), one row a "
            "symbol"
        )
    if sent.min() < 0 or sent.max() > 1:
        raise ValueError("bits must be 0 or 1; pass Constellation.labels[indices]")
    width = sent.shape[1]
    source = float(width) if p is None else entropy(p)
    if source > width + 1e-4:
        raise ValueError(f"p has {source:.4g} bit of entropy; pass bits with that many columns")
    margin = np.where(sent, -values, values)
    if np.tanh(margin / 2).sum() < 0:
        message = "the LLRs look sign-flipped: here LLR = ln P(0) / P(1), so try -llrs"
        warnings.warn(message, UserWarning, stacklevel=2)
    return summarize(source, None, -np.logaddexp(0, -margin).sum(axis=1), width)
