"""The test over the symbols: an analysis of variance of y, with one cluster for each symbol.

If a constant explains the clusters' means, y does not depend on what was sent. If the points
times one gain do not explain them, the clusters are misplaced.
"""

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, IntArray
from pcs_core.measured.evidence import CLEAR, FALSE_ALARM, SIGMAS, one_period, spot_check
from pcs_core.measured.fit import as_complex, mean_score, squares

SLIGHT = 0.03  # of the signal's power; compression up to this is a transmitter's, and no mistake
IN_PLACE = 3e-4  # of the signal's power; clusters are never more exactly in place
TRACE = 0.05  # an SNR this low is that of an echo or of crosstalk, if the channel's is far higher
FITTED_TRACE, FITTED_SNR = 0.007, 0.4  # that trace, and the least SNR, where none is stated


class _Clusters:
    """Of y, one for each symbol that was sent more than once."""

    def __init__(self, sent: IntArray, y: FloatArray) -> None:
        sizes = np.bincount(sent)
        sums = np.column_stack([np.bincount(sent, it) for it in y.T])
        means = sums / np.maximum(sizes, 1)[:, None]
        scatter = np.bincount(sent, squares(y - means.take(sent, axis=0)))
        self.symbols = np.flatnonzero(sizes > 1)
        self.sizes, self.means = sizes[self.symbols], means[self.symbols]
        self.variances = scatter[self.symbols] / (self.sizes - 1)  # summed over the coordinates
        self.variance = scatter.sum() / max((self.sizes - 1).sum(), 1)

    def power(self, values: np.ndarray) -> float:
        return float(self.sizes @ squares(values) / self.sizes.sum())

    def unexplained(self, model: np.ndarray) -> float:
        """Return the power of the means' offsets from a model, or 0 if an F-test allows them.

        A cluster counts with its own variance where that is larger, so no outlier can decide.
        """
        if len(self.symbols) < 2:
            return 0.0
        offsets, dimensions = as_complex(self.means) - model, self.means.shape[1]
        if self.variance:
            f = (self.sizes * squares(offsets) / np.maximum(self.variances, self.variance)).mean()
            freedom = dimensions * len(self.sizes), dimensions * (self.sizes - 1).sum()
            if scipy.special.fdtrc(*freedom, f) >= FALSE_ALARM:
                return 0.0
        return self.power(offsets) - self.variance / self.sizes.mean()

    def fitted(self, *basis: FloatArray) -> np.ndarray:
        """Return the least-squares fit of the means with these functions of the points."""
        root, functions = np.sqrt(self.sizes)[:, None], [as_complex(it) for it in basis]
        matrix = np.column_stack([(root * it).ravel() for it in functions])
        gains = np.linalg.lstsq(matrix, (root * as_complex(self.means)).ravel())[0]
        return np.tensordot(gains, functions, 1)


def lacks_signal(sent: IntArray, y: FloatArray, expected: FloatArray, snr: float | None) -> bool:
    """Tell whether y holds at most a trace of what was sent, although far more would have shown.

    expected is the mean of y for each symbol, (M, D). snr is the channel's, if it is stated.
    """
    trace, snr = (FITTED_TRACE, FITTED_SNR) if snr is None else (min(TRACE, snr / 10), snr)
    least, some = min(snr, 1.0) / 2, spot_check(len(y))
    x, received = expected.take(sent[some], axis=0), y.take(some, axis=0)
    a, b = (as_complex(it - it.mean(axis=0)) for it in (x, received))
    if least < CLEAR or not a.any():
        return False
    correlation = abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0)
    chance = SIGMAS / np.sqrt(x.size)
    is_faint = correlation < max(0.75 * chance, np.sqrt(trace))
    if not is_faint or correlation + chance >= np.sqrt(least / (1 + least)):
        return False

    # y may follow the symbols in another way. A loop repeats each pair of neighbours.
    some = spot_check(len(one_period(sent)))
    clusters = _Clusters(sent[some], y[some])
    return clusters.unexplained(as_complex(y[some]).mean(axis=0)) <= TRACE * clusters.variance


def loss_by_misplacement(
    sent: IntArray, y: FloatArray, p: FloatArray, expected: FloatArray
) -> float:
    """Return the MI of a Gaussian demapper at the clusters' means less that at the fitted points.

    It is 0 if chance, or a slight compression of the amplitude or of each axis, explains them.
    """
    clusters = _Clusters(sent, y)
    if len(clusters.symbols) < 2:
        return 0.0
    x = expected[clusters.symbols]
    x = x / (np.abs(x).max() or 1.0)
    line, curve = clusters.fitted(x), clusters.fitted(x, x * squares(x)[:, None], x**3)
    allowed = curve if clusters.power(curve - line) <= SLIGHT * clusters.power(line) else line
    if clusters.unexplained(allowed) <= IN_PLACE * clusters.power(line):
        return 0.0
    rows = np.flatnonzero(np.isin(sent, clusters.symbols))
    own, values = np.searchsorted(clusters.symbols, sent[rows]), as_complex(y[rows])
    at_means = mean_score(values, own, as_complex(clusters.means), p[clusters.symbols])
    return (at_means - mean_score(values, own, line, p[clusters.symbols])) / LN2
