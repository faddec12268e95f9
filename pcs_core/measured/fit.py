"""Fit y = gain (x + noise) to a capture."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from pcs_core.arrays import FloatArray, IntArray, blocks, log, log_sum_exp
from pcs_core.link import Link
from pcs_core.validation import MAX_SNR_DB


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


def refitted(link: Link, fit: Fit) -> Link:
    """On AWGN of the fitted variance. Data without noise gets the highest SNR that there is.

    A demapper that is an AWGN gets that variance too, and so is matched.
    """
    if type(link.mismatched) is type(link.channel):
        link = replace(link, mismatched=None)
    snr_db = min(-10 * float(log(np.array(fit.variance))) / np.log(10), MAX_SNR_DB)
    return replace(link, channel=replace(cast(Any, link.channel), snr_db=snr_db))


def as_complex(values: FloatArray) -> np.ndarray:
    """Pairs of coordinates share a complex gain."""
    return values if values.shape[1] % 2 else np.ascontiguousarray(values).view(np.complex128)


def squares(values: np.ndarray) -> FloatArray:
    return np.vecdot(values, values).real


def mean_score(y: np.ndarray, sent: IntArray, x: np.ndarray, p: FloatArray) -> float:
    """Of the Gaussian demapper whose variance fits the data."""
    variance, total = squares(y - x[sent]).mean() / y.view(np.float64).shape[1], 0.0
    for rows in blocks(len(y), len(x)) if variance else ():
        a = log(p) - squares(y[rows, None] - x) / (2 * variance)
        total += (a[np.arange(len(a)), sent[rows]] - log_sum_exp(a)).sum()
    return total / len(y)
