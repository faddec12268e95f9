"""Whether the received values y belong to the sent symbols, judged by the cluster of each."""

from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, IntArray
from pcs_core.measured.evidence import CLEAR, FALSE_ALARM, SIGMAS, one_period, spot_check
from pcs_core.measured.fit import as_complex, mean_score, squares

SLIGHT = 0.03  # of the signal's power; compression up to this is a transmitter's, and no mistake
IN_PLACE = 3e-4  # of the signal's power; clusters are never more exactly in place
TRACE = 0.05  # an SNR this low is that of an echo or of crosstalk ...
TRACE_SHARE = 0.1  # ... if it is also below this share of the channel's
# Where the channel's SNR is not known: the least that is expected, and what counts as none.
LEAST_SNR, NO_SNR, NO_SIGMAS = 0.2, 0.007, 4.5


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
        scatter, symbols = (
            np.bincount(sent, squares(y - means.take(sent, axis=0))),
            np.flatnonzero(sizes > 1),
        )
        return cls(symbols, sizes[symbols], means[symbols], scatter[symbols] / (sizes[symbols] - 1))

    @property
    def variance(self) -> float:
        return float(np.average(self.variances, weights=self.sizes - 1))

    def power(self, values: np.ndarray) -> float:
        return float(np.average(squares(values), weights=self.sizes))

    def beyond_chance(self, offsets: np.ndarray) -> bool:
        """Whether the means lie so far from some model: an F-test.

        A cluster counts with its own variance where that is larger, so no outlier can decide.
        """
        dimensions, variances = self.means.shape[1], np.maximum(self.variances, self.variance)
        if not self.variance:
            return bool(offsets.any())
        f = (self.sizes * squares(offsets) / variances).mean()
        freedom = dimensions * len(self.sizes), dimensions * (self.sizes - 1).sum()
        return bool(scipy.special.fdtrc(*freedom, f) < FALSE_ALARM)

    def fitted(self, basis: list[np.ndarray]) -> np.ndarray:
        """The least-squares fit of the means with these functions of the points."""
        root = np.sqrt(self.sizes)[:, None]
        matrix = np.column_stack([(root * it).ravel() for it in basis])
        gains = np.linalg.lstsq(matrix, (root * as_complex(self.means)).ravel())[0]
        return np.tensordot(gains, basis, 1)


def lacks_signal(sent: IntArray, y: FloatArray, expected: FloatArray, snr: float | None) -> bool:
    """Whether y holds at most a trace of what was sent, although the channel would leave far more.

    expected is the mean of y for each symbol, (M, D). snr is the channel's, if it is known.
    """
    some = spot_check(len(y))
    if not _uncorrelated(expected.take(sent[some], axis=0), y.take(some, axis=0), snr):
        return False
    period = len(one_period(sent))  # a loop repeats each pair of neighbours
    some = spot_check(period)
    sent, y = sent[:period][some], y[:period][some]
    clusters = _Clusters.of(sent, y)
    centred = clusters.means - y.mean(axis=0)
    if len(clusters.symbols) < 2 or not clusters.beyond_chance(centred):
        return True
    by_chance = clusters.variance / clusters.sizes.mean()
    return clusters.power(centred) - by_chance < TRACE * clusters.variance


def _uncorrelated(x: FloatArray, y: FloatArray, snr: float | None) -> bool:
    """Whether x shows in y faintly at most, and surely less than at half the SNR, or half 0 dB."""
    a, b = (it - it.mean(axis=0) for it in map(as_complex, (x, y)))
    signal, received = squares(a).sum(), squares(b).sum()
    least, trace, sigmas = LEAST_SNR, NO_SNR, NO_SIGMAS
    if snr is not None:
        least, trace, sigmas = min(snr, 1.0) / 2, min(TRACE, TRACE_SHARE * snr), SIGMAS
    if least < CLEAR or not signal:
        return False
    correlation = abs(np.vdot(a, b)) / np.sqrt(signal * received) if received else 0.0
    seen, due = np.sqrt(x.size) * correlation, np.sqrt(x.size * least / (1 + least))
    return bool((seen < sigmas or correlation**2 < trace) and seen + SIGMAS < due)


def loss_by_misplacement(
    sent: IntArray, y: FloatArray, p: FloatArray, expected: FloatArray
) -> float:
    """The MI of a Gaussian demapper at the clusters' means less that of one at the fitted points.

    It is 0 if chance, or a slight compression of the amplitude or of each axis, explains them.
    """
    clusters = _Clusters.of(sent, y)
    if len(clusters.symbols) < 2:
        return 0.0
    x, means = expected[clusters.symbols], as_complex(clusters.means)
    x = x / (np.abs(x).max() or 1.0)
    line = clusters.fitted([as_complex(x)])
    curve = clusters.fitted([as_complex(it) for it in (x, x * squares(x)[:, None], x**3)])
    allowed = curve if clusters.power(curve - line) <= SLIGHT * clusters.power(line) else line
    offsets = means - allowed
    if clusters.power(offsets) <= IN_PLACE * clusters.power(line) or not clusters.beyond_chance(
        offsets
    ):
        return 0.0
    rows = np.flatnonzero(np.isin(sent, clusters.symbols))
    own, values = np.searchsorted(clusters.symbols, sent[rows]), as_complex(y[rows])
    at_means, at_line = (mean_score(values, own, it, p[clusters.symbols]) for it in (means, line))
    return (at_means - at_line) / LN2
