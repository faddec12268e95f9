"""Rates from bits and their LLRs: the fit of the LLRs' scale, and whether they belong together."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, blocks
from pcs_core.constellation import MAX_BITS, label_integers
from pcs_core.distributions import entropy
from pcs_core.measured.evidence import (
    BEYOND_CHANCE,
    CLEAR,
    SIGMAS,
    frequencies_warning,
    gain_warning,
    refuse_if_worse_than_blind,
    spot_check,
    warn,
)
from pcs_core.results import Measurement

FAINT = 0.1  # the variance of tanh(LLR / 2) in a column that carries less than 0.1 bit
MAX_PATTERN_BITS = 20  # up to which the patterns of bits are counted

_ONE_PATTERN = (
    "every row of bits is the same, as for the all-zero codeword. The rates are those of random "
    "bits only if p is uniform and the channel treats 0 and 1 alike: as for BPSK or QPSK on AWGN, "
    "or where the bits were scrambled and the LLRs descrambled"
)
_WORSE_THAN_BLIND = (
    "The usual causes are LLRs of the other sign, on another scale, or in another order than the "
    "bits. Pass ln P(0) / P(1), with the rows and columns of bits; fit=True finds the scale"
)


def llr_rates(
    bits: ArrayLike, llrs: ArrayLike, *, p: ArrayLike | None = None, fit: bool = False
) -> Measurement:
    """BMI and NGMI from the sent bits and their LLRs, ln P(0) / P(1), both of shape (N, K).

    p: the symbols' distribution, for its entropy. None is uniform over 2^K symbols. With shaping,
    the LLRs must include the prior. fit: multiply the LLRs by the best factor, `llr_scale`, first.
    It warns where the bits do not fit p, where the LLRs do not follow the bits, and, unless
    fitted, where another scale would fit better. LLRs that do more than 1 bit worse than zeros,
    beyond chance, raise a ValueError.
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
    doubts = [message] if (message := _bit_matrix(sent, p)) else []
    if width <= MAX_BITS:
        doubts += _column_warnings(np.where(sent[some], -1.0, 1.0), values[some])
    if fit:
        scale = _best_scale(margins)
        warn(doubts)
        return replace(
            summarize(source, None, bit_scores(_scaled(margins, scale)), width), llr_scale=scale
        )
    scores = bit_scores(margins)
    if set(doubts) <= {_ONE_PATTERN} and np.isfinite(scores).all():
        scale = _best_scale(margins[some])
        gains = bit_scores(_scaled(margins[some], scale)) - scores[some]
        if gains.sum() > BEYOND_CHANCE:
            doubts += gain_warning(gains, f"the LLRs fit the bits better times {scale:.3g}")
    refuse_if_worse_than_blind(scores + width * LN2, doubts, _WORSE_THAN_BLIND)
    warn(doubts)
    return summarize(source, None, scores, width)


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


def _column_warnings(signs: FloatArray, llrs: FloatArray) -> list[str]:
    """The bits' signs are 1 - 2 b."""
    agreement = signs * np.tanh(llrs / 2)
    against = agreement.sum() < -0.75 * SIGMAS * np.linalg.norm(agreement)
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
    """LLRs that are merely too large stray too, so they are scaled as the others ask for.

    Bits that never change give the LLRs nothing to follow.
    """
    if (signs == signs[0]).all() or not _stray_columns(signs, llrs, 1.0):
        return []
    scales = [_best_scale(signs[:, k] * llrs[:, k]) for k in _following_columns(signs, llrs)]
    return _stray_columns(signs, llrs, min(max([it for it in scales if it > 0], default=1.0), 1.0))


def _bit_matrix(bits: IntArray, p: FloatArray | None) -> str | None:
    """Whether each row of the bits, (N, K), can be one symbol of p; None is uniform."""
    samples, width = bits.shape
    if width > MAX_BITS or (width > samples and 2**width > 16_384):
        return (
            f"bits has shape {bits.shape}, which makes each row one symbol of {width} bits. If it "
            "has a row for each bit, pass bits.T and llrs.T; if for each codeword, pass both as "
            "reshape(-1, K), with the K bits of a symbol"
        )
    patterns = label_integers(bits)
    counts = _pattern_counts(patterns)
    if p is None:
        if width > MAX_PATTERN_BITS:
            return None
        p = np.full(2**width, 0.5**width)
    needed = max(len(p) - 1, 1).bit_length()
    if len(counts) > len(p) or (width >= 2 * needed and samples < 4 * len(p)):
        return (
            f"bits has {width} columns, but the {len(p)} symbols of p need {needed}. If a row "
            f"holds several symbols, as of two polarisations, pass both as reshape(-1, {needed})"
        )
    # The labels are not known here, so the patterns meet p in the order that fits best.
    count, cure = partial(_pattern_counts, size=len(p)), "Pass the p that they were drawn from"
    warning = frequencies_warning(patterns, np.sort(p)[::-1], count, what="bit patterns", cure=cure)
    return _ONE_PATTERN if warning and len(counts) == 1 else warning


def _pattern_counts(patterns: IntArray, size: int = 0) -> IntArray:
    """Of those that occur, the most frequent first; and zeros up to the size."""
    if patterns.max() < 2**MAX_PATTERN_BITS:
        counts = np.bincount(patterns)
    else:
        counts = np.unique(patterns, return_counts=True)[1]
    counts = np.sort(counts[counts > 0])[::-1]
    return np.pad(counts, (0, max(size - len(counts), 0)))


def _stray_columns(signs: FloatArray, llrs: FloatArray, scale: float) -> list[int]:
    """The columns of LLRs that do not follow their bits, whose signs are 1 - 2 b.

    A true LLR makes tanh(LLR / 2) the expected sign, so the sign's regression on that has the
    slope 1. A column strays if its slope is below a third, and below 1 by Hoeffding's bound. Noise
    that is not Gaussian can do that to a faint column. That one must therefore fit another bit,
    whose own column strays too. scale is what makes the other columns true LLRs.
    """
    beliefs = np.tanh(scale * llrs / 2)
    beliefs -= beliefs.mean(axis=0)
    claimed, seen = (beliefs**2).sum(axis=0), beliefs.T @ signs
    own = seen.diagonal()
    strays = (own < claimed / 3) & (claimed - own > SIGMAS * np.sqrt(claimed))
    best = (np.abs(seen - np.diag(own)) * strays).max(axis=1)
    strays &= (claimed > FAINT * len(llrs)) | (np.abs(best - claimed) < claimed / 5)
    if strays.any():
        strays[_following_columns(signs, llrs)] = False
    return np.flatnonzero(strays).tolist() if claimed[strays].sum() >= CLEAR * len(llrs) else []


def _following_columns(signs: FloatArray, llrs: FloatArray) -> IntArray:
    """Those that go with their own bits beyond chance, and with no others better."""
    beliefs, signs = (it - it.mean(axis=0) for it in (np.tanh(llrs / 2), signs))
    norms = np.sqrt(np.outer((beliefs**2).sum(axis=0), (signs**2).mean(axis=0)))
    z = beliefs.T @ signs / np.where(norms > 0, norms, np.inf)
    return np.flatnonzero((z.diagonal() > SIGMAS) & (z.diagonal() >= np.abs(z).max(axis=1)))


# From scores to rates with standard errors


def _rate(source: float, scores: FloatArray) -> tuple[float, float]:
    """H + mean g in bit, and its standard error for independent samples."""
    known = len(scores) > 1 and np.isfinite(scores).all()
    error = scores.std(ddof=1) / np.sqrt(len(scores)) if known else np.inf
    return source + float(scores.mean()) / LN2, float(error) / LN2


def summarize(
    source: float, of_symbols: FloatArray | None, of_bits: FloatArray | None, bits: int
) -> Measurement:
    """source is the entropy in bit, the scores are in nats, and bits is K."""
    mi, mi_error = (None, None) if of_symbols is None else _rate(source, of_symbols)
    if of_bits is None:
        return Measurement(source, mi, mi_error, None, None, None, None)
    bmi, error = _rate(source, of_bits)
    return Measurement(source, mi, mi_error, bmi, error, 1 - (source - bmi) / bits, error / bits)


def bit_scores(margins: FloatArray) -> FloatArray:
    """sum_k ln Q^k, (N,), from the LLRs in favour of the sent bits, (N, K)."""
    scores = np.empty(len(margins))
    for rows in blocks(*margins.shape):
        part = margins[rows]
        scores[rows] = (np.minimum(part, 0) - np.log1p(np.exp(-np.abs(part)))).sum(axis=1)
    return scores
