"""Notice a capture that changes along the way, by fitting y = gain x + noise in each block.

Let R_0 be the residual power under one gain for all, and R_b that of block b under its own. A
receiver that followed the blocks would gain about (D / 2) (log2 R_0 - mean of log2 R_b) bit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, IntArray, blocks, log
from pcs_core.distributions import contradicts
from pcs_core.measured.evidence import FALSE_ALARM
from pcs_core.measured.fit import as_complex, squares

MOST_BLOCKS, LEAST_LENGTH = 128, 24
LEAST_COST = 0.03  # bit; every real capture drifts a little
LARGE = (1, 3, 10, 30)  # times the mean residual; the shorter a burst, the stronger it must be
ORDER_CHANCE = 1e-3  # of taking a random order of the symbols for another; that costs little
OFTEN = 8  # samples of one symbol that show its own noise
SUDDEN = 20.0  # a step from one block to the next that is this many times the usual one, squared


class Change(NamedTuple):
    warning: str
    cost: float  # in bit
    best_snr: float  # of any block, under its own gain


class _Blocks(NamedTuple):
    """The least-squares fit in each."""

    edges: IntArray
    energies: FloatArray  # of x
    gains: np.ndarray
    residuals: FloatArray  # |y - gain x|^2 of each sample
    weighted: float  # their sum, each weighted by its |x|^2 over the mean of that
    dimensions: int

    @classmethod
    def fitted(cls, sent: IntArray, y: FloatArray, expected: FloatArray, count: int) -> "_Blocks":
        edges, points = np.arange(count + 1) * len(y) // count, as_complex(expected)
        energies, gains = np.empty(count), np.empty(count, points.dtype)
        residuals, weighted = np.empty(len(y)), 0.0
        for some in blocks(count, len(y) // count):  # a few at a time, to save memory
            ends = edges[some.start : some.stop + 1]
            rows, starts = slice(ends[0], ends[-1]), ends[:-1] - ends[0]
            x, values, powers = points[sent[rows]], as_complex(y[rows]), squares(points)[sent[rows]]
            energies[some] = np.add.reduceat(powers, starts)
            overlaps = np.add.reduceat(np.vecdot(x, values), starts)
            gains[some] = overlaps / np.where(energies[some] > 0, energies[some], 1)
            residuals[rows] = squares(values - np.repeat(gains[some], np.diff(ends))[:, None] * x)
            weighted += float(residuals[rows] @ powers)
        mean_power = energies.sum() / len(y) or 1.0
        return cls(edges, energies, gains, residuals, weighted / mean_power, y.shape[1])

    @property
    def lengths(self) -> IntArray:
        return np.diff(self.edges)

    @property
    def variances(self) -> FloatArray:
        return np.add.reduceat(self.residuals, self.edges[:-1]) / self.lengths

    @property
    def explained(self) -> float:
        """What one gain for all would add to the sum of the residuals."""
        common = np.average(self.gains, weights=self.energies)
        return float(self.energies @ abs(self.gains - common) ** 2)

    @property
    def fitted_numbers(self) -> int:
        """In each block. A complex gain is two."""
        return 2 - self.dimensions % 2

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def snrs(self) -> FloatArray:
        """Infinite for a block without noise, and 0 for one without anything."""
        signals = abs(self.gains) ** 2 * self.energies / self.lengths
        return np.where(signals > 0, signals / self.variances, 0.0)


def change(
    sent: IntArray,
    y: FloatArray,
    moments: tuple[FloatArray, FloatArray],
    entropy: float,
    rate: Callable[[], float],
) -> Change | None:
    """moments are the channel's, for each symbol. rate gives the MI under one fit, in bit.

    Symbols that are sorted, as in a batch, are not in the order of time.
    """
    count = min(len(y) // LEAST_LENGTH, MOST_BLOCKS)
    if count < 2 or (sent[1:] >= sent[:-1]).all():
        return None
    parts = _Blocks.fitted(sent, y, moments[0], count)
    if not (parts.energies.all() and parts.gains.any()) or (cost := _cost(parts)) < LEAST_COST:
        return None
    snr = float(parts.snrs.max())
    if _is_ordered(sent, moments[0], parts):
        parts = _with_symbols_alike(sent, y, moments, count) or parts
        cost = _cost(parts)
    if (cost := _near_the_entropy(cost, parts.dimensions, entropy, rate())) < LEAST_COST:
        return None
    warning = (
        f"the capture changes {_place(parts)}, which costs about {cost:.2g} bit beside a receiver "
        "that follows it. The usual causes are a cycle slip, a lost sample, a burst, a step in "
        "gain or noise, or a frequency offset; mend that, or measure the parts apart"
    )
    return Change(warning, cost, snr)


def _is_ordered(sent: IntArray, expected: FloatArray, parts: _Blocks) -> bool:
    """Whether the blocks differ beyond chance in their symbols' energies or numbers."""
    for values in squares(expected)[sent], sent:
        sums = np.add.reduceat(values - values.mean(), parts.edges[:-1])
        usual = values.var() * scipy.special.chdtri(len(sums) - 1, ORDER_CHANCE)
        if (sums**2 / parts.lengths).sum() > usual:
            return True
    return False


def _with_symbols_alike(
    sent: IntArray, y: FloatArray, moments: tuple[FloatArray, FloatArray], count: int
) -> _Blocks | None:
    """The blocks, once each symbol has the same noise and lies where one gain for all puts it.

    A symbol's own offset and variance say little if it is rare, so the channel's then count more.
    """
    x, values, counts = (
        as_complex(moments[0]),
        as_complex(y),
        np.bincount(sent, minlength=len(moments[0])),
    )
    gain = np.vdot(x[sent], values) / (counts @ squares(x))
    errors = np.ascontiguousarray(values - gain * x[sent]).view(np.float64)
    sums = np.column_stack([np.bincount(sent, it, len(x)) for it in errors.T])
    errors -= (sums * ((counts >= OFTEN) / np.maximum(counts, 1))[:, None])[sent]
    scatter, assumed = np.bincount(sent, squares(errors), len(x)), moments[1].sum(axis=1)
    if not (scatter.any() and assumed.all()):
        return None
    assumed = assumed * (scatter / assumed).sum() / len(sent)
    sigmas = np.sqrt((scatter + OFTEN / 2 * assumed) / (counts + OFTEN / 2))[:, None]
    scaled = np.ascontiguousarray(gain * x).view(np.float64) / sigmas
    return _Blocks.fitted(sent, scaled[sent] + errors / sigmas[sent], scaled, count)


def _cost(parts: _Blocks) -> float:
    """In bit: the part of the changing gain and that of the noise, each if it is beyond chance.

    Each is less what it would be by chance with stationary Gaussian noise.
    """
    left, numbers = parts.residuals.sum(), parts.dimensions * parts.lengths
    gain = 0.0
    if _gains_differ(parts):
        by_chance = parts.fitted_numbers * (len(numbers) - 1) / numbers.sum()
        gain += np.log1p(parts.explained / left) - by_chance if left else np.inf
    if _noises_differ(parts):
        by_chance = (len(numbers) - 1) / numbers.sum()
        mean_log = np.average(log(parts.variances), weights=parts.lengths)
        gain += np.log(parts.residuals.mean()) - mean_log - by_chance
    return float(parts.dimensions / 2 * gain / LN2)


def _near_the_entropy(cost: float, dimensions: int, entropy: float, rate: float) -> float:
    """There a better SNR gains less: ln(1 - rate / H) falls about in proportion to the SNR."""
    shortfall = max(entropy - rate, 0.0)
    if shortfall >= entropy / 2:
        return min(cost, shortfall)
    snr_gain = np.exp2(2 * min(cost, entropy) / dimensions)
    return min(cost, float(shortfall - entropy * (shortfall / entropy) ** snr_gain))


def _gains_differ(parts: _Blocks) -> bool:
    """An F-test of the residual power under one gain for all, against that under their own.

    Noise that grows with the signal, as on IM/DD, moves a gain more than its mean power would.
    """
    left = max(parts.residuals.sum(), parts.weighted)
    each, count = parts.fitted_numbers, len(parts.gains)
    freedom = each * (count - 1), parts.dimensions * len(parts.residuals) - each * count
    f = (parts.explained / freedom[0]) / (left / freedom[1]) if left else np.inf
    return bool(parts.explained > 0 and scipy.special.fdtrc(*freedom, f) < FALSE_ALARM)


def _noises_differ(parts: _Blocks) -> bool:
    """Whether large residuals crowd into one block, or lie unevenly over all.

    For stationary noise of any kind, their count in a block is binomial.
    """
    shares, mean = parts.lengths / len(parts.residuals), parts.residuals.mean()
    for factor in LARGE:
        counts = np.add.reduceat(parts.residuals > factor * mean, parts.edges[:-1], dtype=np.int64)
        if not counts.any():
            break
        chances = scipy.special.bdtrc(counts - 1, counts.sum(), shares)
        if len(counts) * chances.min() < FALSE_ALARM or contradicts(counts, shares, FALSE_ALARM):
            return True
    return False


def _place(parts: _Blocks) -> str:
    """From the steps in gain and in noise between neighbours, each over its standard deviation."""
    variances, gains = parts.variances, parts.gains
    doubts = variances / parts.energies
    with np.errstate(divide="ignore", invalid="ignore"):
        in_gain = abs(np.diff(gains)) ** 2 / (doubts[1:] + doubts[:-1])
        in_noise = (np.diff(variances) / (variances[1:] + variances[:-1])) ** 2
    steps = np.nan_to_num(in_gain + in_noise * parts.lengths[1:] * parts.dimensions)
    usual = np.median(steps) if len(steps) > 2 else 1.0
    sudden = np.flatnonzero(steps > max(SUDDEN * usual, steps.max() / SUDDEN))
    if not len(sudden):
        return "all along its length"
    first, last = parts.edges[sudden[0]], parts.edges[sudden[-1] + 2] - 1
    return f"between the samples {first:,} and {last:,}"
