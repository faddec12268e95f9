"""The test over time: does y = gain x + noise hold with one gain and one variance throughout?

Let R_0 be the residual power under one gain for all, and R_b that of block b under its own. A
receiver that followed the blocks would gain about (D / 2) (ln R_0 - mean of ln R_b) nats.

What that would be by chance is measured, by shuffling the samples of each symbol among themselves.
So the noise may have any distribution and depend on the symbol, and the symbols any order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import EPS, LN2, FloatArray, IntArray, blocks
from pcs_core.measured.evidence import FALSE_ALARM
from pcs_core.measured.fit import as_complex, squares

MOST_BLOCKS, LEAST_LENGTH = 128, 24
LEAST_COST = 0.03  # bit; every real capture drifts a little
SHUFFLED = 2**20  # samples in all shuffles together, of which there are 3 to 32
SUDDEN = 20.0  # a step from one block to the next that is this many times the usual one, squared


class Change(NamedTuple):
    warning: str
    cost: float  # in bit


class _Blocks(NamedTuple):
    """The least-squares fit in each block."""

    edges: IntArray
    energies: FloatArray  # the sums of |x|^2
    gains: np.ndarray
    variances: FloatArray  # R_b
    dimensions: int

    @property
    def gain_of_following(self) -> float:
        """In nats a sample."""
        lengths, samples = np.diff(self.edges), self.edges[-1]
        common = self.energies @ self.gains / self.energies.sum()
        r_0 = (lengths @ self.variances + self.energies @ abs(self.gains - common) ** 2) / samples
        return float(self.dimensions / 2 * lengths @ np.log(r_0 / self.variances) / samples)


def _fit_blocks(sent: IntArray, y: FloatArray, expected: FloatArray, count: int) -> _Blocks:
    edges, points = np.arange(count + 1) * len(y) // count, as_complex(expected)
    energies, received, overlaps = np.empty(count), np.empty(count), np.empty(count, points.dtype)
    for some in blocks(count, len(y) // count):  # a few at a time, to save memory
        ends = edges[some.start : some.stop + 1]
        rows, starts = slice(ends[0], ends[-1]), ends[:-1] - ends[0]
        x, values = points[sent[rows]], as_complex(y[rows])
        energies[some] = np.add.reduceat(squares(x), starts)
        received[some] = np.add.reduceat(squares(values), starts)
        overlaps[some] = np.add.reduceat(np.vecdot(x, values), starts)
    gains = overlaps / np.where(energies > 0, energies, 1)
    # Below the rounding of this difference, blocks cannot be told apart.
    residuals = np.maximum(received - energies * abs(gains) ** 2, 1e3 * EPS * received.max())
    return _Blocks(edges, energies, gains, residuals / np.diff(edges), y.shape[1])


def change(
    sent: IntArray, y: FloatArray, expected: FloatArray, entropy: float, rate: Callable[[], float]
) -> Change | None:
    """Return how the capture changes, if it does so beyond chance and at a clear cost.

    expected is the mean of y for each symbol. rate gives the MI under one fit, in bit.
    """
    count = min(len(y) // LEAST_LENGTH, MOST_BLOCKS)
    if count < 2 or not y.any():
        return None
    parts = _fit_blocks(sent, y, expected, count)
    if not parts.energies.any():
        return None

    # With Gaussian noise, 2 N times the gain is chi-squared. That spares clean data the shuffles.
    freedom = (count - 1) * (3 - y.shape[1] % 2)
    limit = scipy.special.chdtri(freedom, FALSE_ALARM)
    gain = parts.gain_of_following
    if gain < max(limit / (2 * len(y)), LEAST_COST * LN2):
        return None
    by_chance = _shuffled_gains(sent, y, expected, count)
    spread = max(by_chance.std(ddof=1) / np.sqrt(2 * freedom), 1 / (2 * len(y)))
    excess = gain - by_chance.mean()
    margin = (limit - freedom) * spread
    if excess < max(margin, LEAST_COST * LN2 + margin / 2):
        return None

    cost = _near_the_entropy(excess / LN2, y.shape[1], entropy, rate())
    warning = (
        f"the capture changes {_place(parts)}, which costs about {cost:.2g} bit beside a receiver "
        "that follows it. The usual causes are a cycle slip, a lost sample, a burst, a step in "
        "gain or noise, or a frequency offset; mend that, or measure the parts apart"
    )
    return Change(warning, cost) if cost >= LEAST_COST else None


def _shuffled_gains(sent: IntArray, y: FloatArray, expected: FloatArray, count: int) -> FloatArray:
    """Return the gain of following the blocks, after each of some shuffles."""
    rng, shuffled, gains = np.random.default_rng(0), np.empty_like(y), []
    symbols = sent.astype(np.int16)  # which NumPy sorts in linear time
    places = np.argsort(symbols, kind="stable")
    for _ in range(min(max(SHUFFLED // len(y), 3), 32)):
        order = rng.permutation(len(y))
        shuffled[places] = y.take(order[np.argsort(symbols[order], kind="stable")], axis=0)
        gains.append(_fit_blocks(sent, shuffled, expected, count).gain_of_following)
    return np.array(gains)


def _near_the_entropy(cost: float, dimensions: int, entropy: float, rate: float) -> float:
    """There a better SNR gains less: ln(1 - rate / H) falls about in proportion to the SNR."""
    shortfall = max(entropy - rate, 0.0)
    if shortfall >= entropy / 2:
        return min(cost, shortfall)
    snr_gain = np.exp2(2 * min(cost, entropy) / dimensions)
    return min(cost, float(shortfall - entropy * (shortfall / entropy) ** snr_gain))


def _place(parts: _Blocks) -> str:
    """Say where neighbours differ in gain or noise, by far more than they usually do."""
    variances, numbers = parts.variances, np.diff(parts.edges)[1:] * parts.dimensions
    with np.errstate(divide="ignore"):
        of_gains = variances / parts.energies
    in_gain = abs(np.diff(parts.gains)) ** 2 / (of_gains[1:] + of_gains[:-1])
    in_noise = numbers * (np.diff(variances) / (variances[1:] + variances[:-1])) ** 2
    steps = in_gain + in_noise  # each squared, and over its variance
    usual = np.median(steps) if len(steps) > 2 else 1.0
    sudden = np.flatnonzero(steps > max(SUDDEN * usual, steps.max() / SUDDEN))
    if not len(sudden):
        return "all along its length"
    first, last = parts.edges[sudden[0]], parts.edges[sudden[-1] + 2] - 1
    return f"between the samples {first:,} and {last:,}"
