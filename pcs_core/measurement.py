"""Rates with standard errors from measured scores or LLRs, and the fits of their scale."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, blocks
from pcs_core.distributions import entropy
from pcs_core.results import Measurement

# A fit gains clearly if it raises the rate by so many bit, and the data's log-likelihood by so
# many nats that chance, with up to three parameters, would do it once in a million times.
CLEAR_GAIN, BEYOND_CHANCE = 0.01, 15.0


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


def spot_check(count: int) -> slice:
    """Enough samples, from all over a measurement, to tell whether a fit would gain."""
    return slice(None, None, count // 2**14 | 1)


class Fit(NamedTuple):
    """y = gain (x + noise), with a variance like N0. Both polarisations share a complex gain."""

    gain: complex
    variance: float
    evidence: float  # its log-likelihood over that of gain 1 and the assumed variance

    def undo(self, y: FloatArray) -> FloatArray:
        if y.shape[1] % 2:
            return y / self.gain.real
        return (y.view(np.complex128) / self.gain).view(np.float64)


def fit_gain(x: FloatArray, y: FloatArray, assumed: float) -> Fit | None:
    """Least squares of y on the sent x, both (N, D); None if y does not depend on x.

    Scaling y to the power of x instead would count the noise as signal.
    """
    samples, dimensions = x.shape
    a, b = (np.ravel(it.copy().view(np.complex128) if dimensions % 2 == 0 else it) for it in (x, y))
    if samples < 2 or not (overlap := np.vdot(a, b)):
        return None
    gain = overlap / np.vdot(a, a).real
    left, before = (np.vdot(error, error).real for error in (b - gain * a, b - a))
    ratio = left / (samples * assumed)
    surprise = before / (samples * assumed) - 1 - (np.log(ratio) if ratio else -np.inf)
    variance = left / (samples - 1) / abs(gain) ** 2
    return Fit(complex(gain), float(variance), float(surprise) * samples * dimensions / 2)


def warn_of_gain(gain: float, cause: str) -> None:
    if gain > CLEAR_GAIN:
        message = f"{cause}; fit=True would raise the rate by about {gain:.2g} bit"
        warnings.warn(message, UserWarning, stacklevel=3)


def _best_scale(margins: FloatArray) -> float:
    """The s that maximises the scores of s * margins; infinite if no bit is in doubt."""
    m = margins[np.isfinite(margins) & (margins != 0)]
    if not len(m):
        return 1.0
    if m.min() > 0 or m.max() < 0:
        return float(np.sign(m[0]) * np.inf)

    def slope(s: float) -> float:
        return float(m @ scipy.special.expit(-s * m))

    reach = 1 / np.abs(m).max()
    while slope(reach) > 0 or slope(-reach) < 0:
        reach *= 8
    return float(scipy.optimize.brentq(slope, -reach, reach, xtol=1e-13 * reach))


def _scaled(margins: FloatArray, scale: float) -> FloatArray:
    """Zero and infinite LLRs are not scaled."""
    result = margins * (-1 if scale < 0 else 1)
    return np.multiply(result, abs(scale), out=result, where=np.isfinite(result) & (result != 0))


def llr_rates(
    bits: ArrayLike, llrs: ArrayLike, *, p: ArrayLike | None = None, fit: bool = False
) -> Measurement:
    """BMI and NGMI from the sent bits and their LLRs, ln P(0) / P(1), both of shape (N, K).

    p: the symbols' distribution, for its entropy. None is uniform over 2^K symbols. With shaping,
    the LLRs must include the prior. fit: multiply the LLRs by the best factor, `llr_scale`, first.
    It warns if they fit the bits better with the other sign or, unless fitted, another scale.
    """
    sent, values = check.integers("bits", bits), check.reals("llrs", llrs, infinite=True)
    check.choice("fit", fit, (False, True))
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
    margins = np.where(sent, -values, values)
    flipped = np.tanh(margins / 2).sum() < 0
    if flipped:
        message = "the LLRs look sign-flipped: here LLR = ln P(0) / P(1), so try -llrs"
        warnings.warn(message, UserWarning, stacklevel=2)
    if fit:
        scale = _best_scale(margins)
        fitted = summarize(source, None, bit_scores(_scaled(margins, scale)), width)
        return replace(fitted, llr_scale=scale)
    scores, some = bit_scores(margins), spot_check(len(margins))
    if not flipped and np.isfinite(scores).all():
        scale = _best_scale(margins[some])
        gains = bit_scores(_scaled(margins[some], scale)) - scores[some]
        if gains.sum() > BEYOND_CHANCE:
            warn_of_gain(gains.mean() / LN2, f"the LLRs fit the bits better times {scale:.3g}")
    return summarize(source, None, scores, width)
