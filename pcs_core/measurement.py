"""Rates with standard errors from measured scores or LLRs, and the fits of their scale."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pcs_core import consistency
from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, blocks
from pcs_core.constellation import MAX_BITS
from pcs_core.distributions import entropy
from pcs_core.link import Link
from pcs_core.matching import has_repeats, point_indices
from pcs_core.results import Measurement

# Nats in the data's log-likelihood that a fit of up to three parameters gains by chance only once
# in a million times.
BEYOND_CHANCE = 15.0


def sent_indices(sent: Any, link: Link, p: FloatArray) -> IntArray:
    """From indices, or from the sent symbols themselves. What can be indices is taken for them."""
    try:
        indices = check.symbol_indices(sent)
        check.index_in_range(indices.max(), link.size)
    except ValueError as refusal:
        values = check.coordinates("indices", sent)
        if values.shape[1] != link.dimensions or not 0 < len(values) <= check.MAX_SAMPLES:
            raise
        if has_repeats(link.points):
            raise ValueError(f"{refusal}. Sent symbols cannot tell repeated points apart") from None
        usual = 1.0, link.scale(p), link.energy.mean() ** -0.5 if link.energy.any() else 1.0
        try:
            indices = point_indices(values, link.points, usual)
        except ValueError as error:
            raise ValueError(f"{refusal}. If these are the sent symbols, {error}") from None
    if not p[indices].all():
        raise ValueError(
            f"indices holds {indices[p[indices].argmin()]}, whose p is 0; pass the p in use"
        )
    return indices


def capture_warnings(link: Link, p: FloatArray, sent: IntArray, y: FloatArray) -> list[str]:
    """Where the sent symbols do not fit p, or y does not fit them."""
    cure = "Pass the p that they were drawn from, in the order of the points; None is uniform"
    counts, some = np.bincount(sent, minlength=link.size), spot_check(len(y))
    found = [consistency.symbol_frequencies(counts, p, "sent symbols", cure)]
    if moments := getattr(link.channel, "moments", None):
        mean, variance = moments(link.scale(p) * link.points)
        noise = float(p @ variance.sum(axis=1))
        found.append(consistency.received_values(sent[some], y[some], p, mean, noise))
    return [message for message in found if message]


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


def gain_warning(gains: FloatArray, cause: str) -> list[str]:
    """From what a fit would add to each score. A few outliers alone are no evidence."""
    gain = gains.mean() / LN2
    if gain > consistency.CLEAR and gains.mean() > 3 * gains.std() / np.sqrt(len(gains)):
        return [f"{cause}; fit=True would raise the rate by about {gain:.2g} bit"]
    return []


def warn(messages: list[str]) -> None:
    for message in messages:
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
    It warns where the bits do not fit p, where the LLRs do not follow the bits, and, unless
    fitted, where another scale would fit better.
    """
    sent, values = check.integers("bits", bits), check.reals("llrs", llrs, infinite=True)
    check.choice("fit", fit, (False, True))
    if sent.ndim != 2 or sent.shape != values.shape or not sent.size:
        raise ValueError(
            f"bits has shape {sent.shape} and llrs {values.shape}; pass both as (N, K), one row "
            "per symbol"
        )
    if sent.min() < 0 or sent.max() > 1:
        raise ValueError("bits must be 0 or 1; pass Constellation.labels[indices]")
    width = sent.shape[1]
    p = None if p is None else check.distribution(p, None)
    source = float(width) if p is None else entropy(p)
    if source > width + 1e-4:
        raise ValueError(
            f"p has {source:.4g} bit of entropy, but bits has {width} columns; pass both arrays "
            "with one row per symbol, as reshape(-1, K)"
        )
    margins, some = np.where(sent, -values, values), spot_check(len(sent))
    doubts = [message] if (message := consistency.bit_matrix(sent, p)) else []
    if width <= MAX_BITS:
        doubts += _column_warnings(np.where(sent[some], -1.0, 1.0), values[some])
    if fit:
        scale = _best_scale(margins)
        warn(doubts)
        return replace(
            summarize(source, None, bit_scores(_scaled(margins, scale)), width), llr_scale=scale
        )
    scores = bit_scores(margins)
    if not doubts and np.isfinite(scores).all():
        scale = _best_scale(margins[some])
        gains = bit_scores(_scaled(margins[some], scale)) - scores[some]
        if gains.sum() > BEYOND_CHANCE:
            doubts = gain_warning(gains, f"the LLRs fit the bits better times {scale:.3g}")
    warn(doubts)
    return summarize(source, None, scores, width)


def _column_warnings(signs: FloatArray, llrs: FloatArray) -> list[str]:
    """The bits' signs are 1 - 2 b."""
    agreement = signs * np.tanh(llrs / 2)
    against = agreement.sum() < -0.75 * consistency.SIGMAS * np.linalg.norm(agreement)
    if against and not _strays(signs, -llrs):
        return ["the LLRs look sign-flipped: here LLR = ln P(0) / P(1), so try -llrs"]
    if strays := _strays(signs, llrs):
        return [
            f"the LLRs in the columns {strays}, counted from 0, do not follow their bits. The "
            "usual causes are another order or labelling of the bits, a flipped sign, or a delay; "
            "give llrs the rows and columns of bits, as ln P(0) / P(1)"
        ]
    return []


def _strays(signs: FloatArray, llrs: FloatArray) -> list[int]:
    """LLRs that are merely too large stray too, so they are scaled as the others ask for."""
    if not consistency.stray_columns(signs, llrs, 1.0):
        return []
    scales = [
        _best_scale(signs[:, k] * llrs[:, k]) for k in consistency.following_columns(signs, llrs)
    ]
    return consistency.stray_columns(
        signs, llrs, min(max([it for it in scales if it > 0], default=1.0), 1.0)
    )
