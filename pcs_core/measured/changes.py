"""Notice a capture that changes along the way, by fitting y = gain x + noise in each block."""

from typing import NamedTuple

import numpy as np
import scipy

from pcs_core.arrays import LN2, FloatArray, IntArray
from pcs_core.measured.evidence import FALSE_ALARM
from pcs_core.measured.fit import as_complex, mean_score, squares

MOST_BLOCKS, LEAST_LENGTH = 128, 24
LEAST_COST = 0.03  # bit; every real capture drifts a little
SOUND = 2.0  # a block is sound if it has at least the SNR of the best over this
SUDDEN = 20.0  # a step from one block to the next that is this many times the usual one, squared
SCORED = 2**20  # samples times points, from which the cost is estimated


class Change(NamedTuple):
    warning: str
    cost: float  # in bit
    best_snr: float  # of any block, under its own gain


class _Blocks(NamedTuple):
    """The least-squares fit in each."""

    starts: IntArray
    lengths: IntArray
    energies: FloatArray  # of x
    gains: np.ndarray
    powers: FloatArray  # |x|^2 of each sample
    residuals: FloatArray  # |y - gain x|^2 of each sample

    @classmethod
    def fitted(cls, x: np.ndarray, y: np.ndarray, count: int) -> "_Blocks":
        starts = np.arange(count) * len(y) // count
        lengths, powers = np.diff(starts, append=len(y)), squares(x)
        energies = np.add.reduceat(powers, starts)
        gains = np.add.reduceat(np.vecdot(x, y), starts) / np.where(energies > 0, energies, 1)
        residuals = squares(y - np.repeat(gains, lengths)[:, None] * x)
        return cls(starts, lengths, energies, gains, powers, residuals)

    @property
    def variances(self) -> FloatArray:
        return np.add.reduceat(self.residuals, self.starts) / self.lengths

    @property
    @np.errstate(divide="ignore", invalid="ignore")
    def snrs(self) -> FloatArray:
        """Infinite for a block without noise, and 0 for one without anything."""
        signals = abs(self.gains) ** 2 * self.energies / self.lengths
        return np.where(signals > 0, signals / self.variances, 0.0)


def change(
    sent: IntArray, y: FloatArray, p: FloatArray, expected: FloatArray, *, stride: int
) -> Change | None:
    """Of every stride-th sample. expected is the mean of y for each symbol, (M, D).

    Symbols that are sorted, as in a batch, are not in the order of time.
    """
    count = min(len(y) // LEAST_LENGTH, MOST_BLOCKS)
    if count < 2 or (sent[1:] >= sent[:-1]).all():
        return None
    points, values = as_complex(expected), as_complex(y)
    blocks = _Blocks.fitted(points[sent], values, count)
    if not blocks.energies.all() or not (
        _gains_differ(blocks, y.shape[1]) or _noises_differ(blocks)
    ):
        return None
    if not blocks.gains.any() or (cost := _cost(blocks, sent, values, p, points)) < LEAST_COST:
        return None
    warning = (
        f"the capture changes {_place(blocks, y.shape[1], stride)}, which costs about {cost:.2g} "
        "bit. The usual causes are a cycle slip, a lost sample, a burst, a step in gain, or a "
        "frequency offset; mend that, or measure the parts apart"
    )
    return Change(warning, cost, float(blocks.snrs.max()))


def _gains_differ(blocks: _Blocks, dimensions: int) -> bool:
    """An F-test of the residual power under one gain for all, against that under their own.

    Noise that grows with the signal, as on IM/DD, moves a gain more than its mean power would.
    """
    common = np.average(blocks.gains, weights=blocks.energies)
    explained = blocks.energies @ abs(blocks.gains - common) ** 2
    left = max(blocks.residuals.sum(), blocks.residuals @ blocks.powers / blocks.powers.mean())
    each, count = 2 - dimensions % 2, len(blocks.gains)  # a complex gain is two numbers
    freedom = each * (count - 1), dimensions * len(blocks.residuals) - each * count
    f = (explained / freedom[0]) / (left / freedom[1]) if left else np.inf
    return bool(explained > 0 and scipy.special.fdtrc(*freedom, f) < FALSE_ALARM)


def _noises_differ(blocks: _Blocks) -> bool:
    """Whether large residuals crowd into a block. Their count is binomial for any kind of noise."""
    large = blocks.residuals > 2 * blocks.residuals.mean()
    counts = np.add.reduceat(large, blocks.starts, dtype=np.int64)
    most = counts.argmax()
    chance = scipy.special.bdtrc(counts[most] - 1, blocks.lengths[most], large.mean())
    return bool(len(counts) * chance < FALSE_ALARM)


def _cost(
    blocks: _Blocks, sent: IntArray, y: np.ndarray, p: FloatArray, points: np.ndarray
) -> float:
    """The MI of the sound blocks under their own gains, less that of all under one gain; in bit."""
    common = np.average(blocks.gains, weights=blocks.energies)
    sound = np.repeat(blocks.snrs >= blocks.snrs.max() / SOUND, blocks.lengths)
    gains = np.repeat(blocks.gains, blocks.lengths)

    rows = _thinned(np.flatnonzero(sound), len(p))
    apart = mean_score(y[rows] / gains[rows, None], sent[rows], points, p)
    rows = _thinned(np.arange(len(y)), len(p))
    together = mean_score(y[rows], sent[rows], common * points, p)
    by_chance = len(blocks.gains) / len(y)  # nats; what fitting so many gains wins on any data
    return (apart - together - by_chance) / LN2


def _thinned(rows: IntArray, points: int) -> IntArray:
    return rows[:: len(rows) * points // SCORED | 1]


def _place(blocks: _Blocks, dimensions: int, stride: int) -> str:
    """From the steps in gain and in noise between neighbours, each over its standard deviation."""
    variances, gains = blocks.variances, blocks.gains
    doubts = variances / blocks.energies
    with np.errstate(divide="ignore", invalid="ignore"):
        in_gain = abs(np.diff(gains)) ** 2 / (doubts[1:] + doubts[:-1])
        in_noise = (np.diff(variances) / (variances[1:] + variances[:-1])) ** 2
    steps = np.nan_to_num(in_gain + in_noise * blocks.lengths[1:] * dimensions)
    usual = np.median(steps) if len(steps) > 2 else 1.0
    sudden = np.flatnonzero(steps > max(SUDDEN * usual, steps.max() / SUDDEN))
    if not len(sudden):
        return "all along its length"
    edges = stride * np.append(blocks.starts, len(blocks.residuals))
    return f"between the samples {edges[sudden[0]]:,} and {edges[sudden[-1] + 2] - stride:,}"
