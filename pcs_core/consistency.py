"""Notice measured data that do not belong together. Each check returns a warning, or None.

A warning needs two things: chance cannot explain what is seen, and it moves the rate clearly.
"""

from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, IntArray, blocks, log, log_sum_exp, times_log
from pcs_core.constellation import MAX_BITS, label_integers
from pcs_core.distributions import contradicts, entropy

CLEAR = 0.01  # bit
FALSE_ALARM = 1e-8  # of each test
SIGMAS = 6.0  # the same, in standard deviations
SLIGHT = 0.03  # of the signal's power; compression up to this is a transmitter's, and no mistake
NEGLIGIBLE = 3e-4  # of the signal's power; clusters are never exactly in place
FAINT = 0.1  # the variance of tanh(LLR / 2) in a column that carries less than 0.1 bit
MAX_PATTERN_BITS = 20  # up to which the patterns of bits are counted


def symbol_frequencies(counts: IntArray, p: FloatArray, what: str, cure: str) -> str | None:
    """The rate under p lies between H(p) - H(q) and that less KL(q || p) from the one under q."""
    q = counts / counts.sum()
    surplus = entropy(p) - entropy(q)
    divergence = (times_log(q, q) - times_log(q, p)).sum() / LN2
    if max(abs(surplus), abs(surplus - divergence)) < CLEAR or not contradicts(
        counts, p, FALSE_ALARM
    ):
        return None
    return (
        f"the frequencies of the {what} contradict p, so the rates are wrong: their entropy is "
        f"{entropy(q):.3f} bit, and that of p is {entropy(p):.3f}. {cure}"
    )


def _as_complex(values: FloatArray) -> np.ndarray:
    """Pairs of coordinates share a complex gain."""
    return values if values.shape[1] % 2 else np.ascontiguousarray(values).view(np.complex128)


def _squares(values: np.ndarray) -> FloatArray:
    return np.vecdot(values, values).real


class _Clusters(NamedTuple):
    """Of y, one for each symbol that was sent more than once."""

    symbols: IntArray
    sizes: IntArray
    means: FloatArray
    variances: FloatArray  # summed over the coordinates

    @classmethod
    def of(cls, sent: IntArray, y: FloatArray) -> "_Clusters":
        sizes = np.bincount(sent)
        means = (
            np.column_stack([np.bincount(sent, it) for it in y.T]) / np.maximum(sizes, 1)[:, None]
        )
        scatter, symbols = np.bincount(sent, _squares(y - means[sent])), np.flatnonzero(sizes > 1)
        return cls(symbols, sizes[symbols], means[symbols], scatter[symbols] / (sizes[symbols] - 1))

    @property
    def variance(self) -> float:
        return float(np.average(self.variances, weights=self.sizes - 1))

    def power(self, values: np.ndarray) -> float:
        return float(np.average(_squares(values), weights=self.sizes))

    def beyond_chance(self, offsets: np.ndarray) -> bool:
        """Whether the means lie so far from some model: an F-test.

        A cluster counts with its own variance where that is larger, so no outlier can decide.
        """
        dimensions, variances = self.means.shape[1], np.maximum(self.variances, self.variance)
        if not self.variance:
            return bool(offsets.any())
        f = (self.sizes * _squares(offsets) / variances).mean()
        freedom = dimensions * len(self.sizes), dimensions * (self.sizes - 1).sum()
        return bool(scipy.special.fdtrc(*freedom, f) < FALSE_ALARM)

    def fitted(self, basis: list[np.ndarray]) -> np.ndarray:
        """The least-squares fit of the means with these functions of the points."""
        root = np.sqrt(self.sizes)[:, None]
        matrix = np.column_stack([(root * it).ravel() for it in basis])
        gains = np.linalg.lstsq(matrix, (root * _as_complex(self.means)).ravel())[0]
        return np.tensordot(gains, basis, 1)


def received_values(
    sent: IntArray, y: FloatArray, p: FloatArray, expected: FloatArray, variance: float
) -> str | None:
    """expected is the mean of y for each symbol, (M, D); variance is about it, summed like N0."""
    clusters = _Clusters.of(sent, y)
    distinct = len(clusters.symbols) > 1
    centred = clusters.means - y.mean(axis=0)
    if not (distinct and clusters.beyond_chance(centred)) and _lacks_signal(
        expected[sent], y, variance
    ):
        return (
            "y does not depend on what was sent, so the rates are meaningless. The usual "
            "causes are a delay between the two, the other polarisation, more than one sample per "
            "symbol, or a frequency offset; align y with the sent symbols, one value for each"
        )
    if distinct and (loss := _loss_by_misplacement(clusters, sent, y, p, expected)) >= CLEAR:
        return (
            f"the clusters of y are not where the fitted points are, which costs about {loss:.2g} "
            "bit. The usual causes are an offset, as of unsigned samples (subtract the mean of y); "
            "y conjugated, or I and Q or the polarisations swapped; or labels or another order of "
            "the points in place of indices (pass the sent symbols themselves)"
        )
    return None


def _lacks_signal(x: FloatArray, y: FloatArray, variance: float) -> bool:
    """Whether y shows no trace of x, although half the channel's SNR, or of 0 dB, surely would."""
    a, b = (_as_complex(it - it.mean(axis=0)) for it in (x, y))
    signal, received = _squares(a).sum(), _squares(b).sum()
    snr = min(signal / len(x) / variance, 1.0) / 2
    if snr < CLEAR:
        return False
    correlation = abs(np.vdot(a, b)) / np.sqrt(signal * received) if received else 0.0
    seen, due = np.sqrt(x.size) * correlation, np.sqrt(x.size * snr / (1 + snr))
    return bool(seen < SIGMAS and seen + SIGMAS < due)


def _loss_by_misplacement(
    clusters: _Clusters, sent: IntArray, y: FloatArray, p: FloatArray, expected: FloatArray
) -> float:
    """The MI of a Gaussian demapper at the clusters' means less that of one at the fitted points.

    It is 0 if chance, or a slight compression of the amplitude or of each axis, explains them.
    """
    x, means = expected[clusters.symbols], _as_complex(clusters.means)
    x = x / (np.abs(x).max() or 1.0)
    line = clusters.fitted([_as_complex(x)])
    curve = clusters.fitted([_as_complex(it) for it in (x, x * _squares(x)[:, None], x**3)])
    allowed = curve if clusters.power(curve - line) <= SLIGHT * clusters.power(line) else line
    offsets = means - allowed
    if clusters.power(offsets) <= NEGLIGIBLE * clusters.power(line) or not clusters.beyond_chance(
        offsets
    ):
        return 0.0
    rows = np.flatnonzero(np.isin(sent, clusters.symbols))
    own, values = np.searchsorted(clusters.symbols, sent[rows]), _as_complex(y[rows])
    at_means, at_line = (_mean_score(values, own, it, p[clusters.symbols]) for it in (means, line))
    return (at_means - at_line) / LN2


def _mean_score(y: np.ndarray, sent: IntArray, x: np.ndarray, p: FloatArray) -> float:
    """Of the Gaussian demapper whose variance fits the data."""
    variance, total = _squares(y - x[sent]).mean() / y.view(np.float64).shape[1], 0.0
    for rows in blocks(len(y), len(x)) if variance else ():
        a = log(p) - _squares(y[rows, None] - x) / (2 * variance)
        total += (a[np.arange(len(a)), sent[rows]] - log_sum_exp(a)).sum()
    return total / len(y)


def bit_matrix(bits: IntArray, p: FloatArray | None) -> str | None:
    """Whether each row of the bits, (N, K), can be one symbol of p; None is uniform."""
    samples, width = bits.shape
    if width > MAX_BITS or (width > samples and 2**width > 16_384):
        return (
            f"bits has shape {bits.shape}, which makes each row one symbol of {width} bits. If it "
            "has a row for each bit, pass bits.T and llrs.T; if for each codeword, pass both as "
            "reshape(-1, K), with the K bits of a symbol"
        )
    patterns = label_integers(bits)
    if width <= MAX_PATTERN_BITS:
        counts = np.bincount(patterns)
    else:
        counts = np.unique(patterns, return_counts=True)[1]
    counts = np.sort(counts[counts > 0])[::-1]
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
    counts, cure = np.pad(counts, (0, len(p) - len(counts))), "Pass the p that they were drawn from"
    return symbol_frequencies(counts, np.sort(p)[::-1], "bit patterns", cure)


def stray_columns(signs: FloatArray, llrs: FloatArray, scale: float) -> list[int]:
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
        strays[following_columns(signs, llrs)] = False
    return np.flatnonzero(strays).tolist() if claimed[strays].sum() >= CLEAR * len(llrs) else []


def following_columns(signs: FloatArray, llrs: FloatArray) -> IntArray:
    """Those that go with their own bits beyond chance, and with no others better."""
    beliefs, signs = (it - it.mean(axis=0) for it in (np.tanh(llrs / 2), signs))
    norms = np.sqrt(np.outer((beliefs**2).sum(axis=0), (signs**2).mean(axis=0)))
    z = beliefs.T @ signs / np.where(norms > 0, norms, np.inf)
    return np.flatnonzero((z.diagonal() > SIGMAS) & (z.diagonal() >= np.abs(z).max(axis=1)))
