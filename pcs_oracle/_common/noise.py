"""Whether y is what the channel makes of x, judged by statistics.

Gaussian noise is judged with exact laws. Its variance has a chi-squared test. The tests of its
shape do not depend on the variance: independent normal numbers put their power into orthogonal
subspaces by Fisher's F distribution.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy

import pcs_ref as pr
from pcs_core import validation as check
from pcs_oracle._common.arrays import Array
from pcs_oracle._common.counts import binomial_chance
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._common.symbols import Symbols

VARIANCE_CHANCE, SHAPE_CHANCE = 3e-7, 2e-7
LEVELS = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5])  # of the counts, in standard deviations
FINEST = 1e3  # roundings of y; weaker noise is itself changed by rounding
SIGMAS = 6.5  # for a test by moments; exp(-SIGMAS^2 / 2) is far below its share of the chance
KURTOSIS = 6.0  # that of Laplace noise; assumed for a channel that cannot be simulated


class Noise(NamedTuple):
    """variance: the one seen, over the channel's. detectable: the factor on it that would show.

    flaws: what is wrong with the noise, apart from its variance.
    """

    variance: float
    variance_is_wrong: bool
    flaws: list[str]
    detectable: float
    in_full: bool


def judge_noise(
    symbols: Symbols, channel: Any, x: Array, y: Array, *, precision: str, doubt: float = 1.0
) -> Noise | None:
    """None if the channel does not tell its moments, or rounding hides the noise.

    doubt: the factor by which the due variance is uncertain.
    """
    if not hasattr(channel, "moments"):
        return None
    mean, variance = _moments(channel, x)
    if (variance <= (FINEST * ROUNDING[precision].operation * mean) ** 2).any():
        return None
    z = (y - mean) / np.sqrt(variance)
    if type(channel) is pr.AWGN:
        return _gaussian(symbols, z, x, doubt)
    return _by_moments(z, mean, _kurtosis(channel, x))


def _moments(channel: Any, x: Array) -> tuple[Array, Array]:
    if type(channel) is pr.AWGN:  # in any number of dimensions
        return x, np.full(x.shape, 10 ** (-channel.snr_db / 10) / x.shape[1])
    mean, variance = (check.reals("the result of channel.moments", it) for it in channel.moments(x))
    if mean.shape != x.shape or variance.shape != x.shape:
        raise ValueError(
            f"channel.moments returned the shapes {mean.shape} and {variance.shape}; it must "
            f"return a mean and a variance for each coordinate, each of shape {x.shape}"
        )
    return mean, variance


# Gaussian noise


def _gaussian(symbols: Symbols, z: Array, x: Array, doubt: float) -> Noise:
    variance, half = float((z**2).mean()), VARIANCE_CHANCE / 2
    highest, lowest = scipy.special.chdtri(z.size, [half, 1 - half]) / z.size * [doubt, 1 / doubt]
    tests = list(_shape_tests(symbols, z, x)) if z.any() and len(z) > 1 else []
    flaws = [flaw for flaw, chance in tests if chance < SHAPE_CHANCE / len(tests)]
    wrong = not lowest <= variance <= highest
    return Noise(variance, wrong, flaws, detectable=max(highest, 1 / lowest), in_full=True)


def _shape_tests(symbols: Symbols, z: Array, x: Array) -> Iterator[tuple[str, float]]:
    """What each would show, and the probability of so extreme a result with right noise."""
    samples, dimensions = z.shape
    yield "its mean is not 0", _stands_out(z, samples * (z.mean(axis=0) ** 2).sum(), dimensions)
    gains, _, rank, _ = np.linalg.lstsq(x, z)
    yield "it holds a part of x", _stands_out(z, ((x @ gains) ** 2).sum(), rank * dimensions)
    present = symbols.counts > 0
    of_symbols = (symbols.sums(z)[present] ** 2 / symbols.counts[present, None]).sum()
    yield "its mean depends on the symbol", _stands_out(z, of_symbols, present.sum() * dimensions)

    energy = (x**2).sum(axis=1)
    weak, strong = np.array_split(z[np.argsort(energy, kind="stable")], 2)
    yield "its variance depends on the symbol", _differ(weak, strong)
    earlier, later = z[: samples - 1 : 2], z[1::2]
    yield "neighbouring samples are correlated", _differ(earlier + later, earlier - later)
    for a, b in combinations(z.T, 2):
        yield "its coordinates have different variances", _differ(a, b)
        yield "its coordinates are correlated", _differ(a + b, a - b)
    if dimensions > 1 and (sent := energy > 0).any():
        along = (np.vecdot(z, x)[sent] ** 2 / energy[sent]).sum()
        chance = _stands_out(z, along, sent.sum())
        yield "it differs along x and across it, as phase noise does", 2 * min(chance, 1 - chance)

    yield "it is not Gaussian", _levels(z)
    yield "it is not white", _levels(scipy.fft.dct(z, axis=0, norm="ortho"))


def _stands_out(z: Array, power: float, freedom: int) -> float:
    """The probability that a subspace of so many dimensions takes at least this power of z."""
    if not 0 < freedom < z.size:
        return 1.0
    share = min(power / (z**2).sum(), 1.0)
    return float(scipy.special.betaincc(freedom / 2, (z.size - freedom) / 2, share))


def _differ(a: Array, b: Array) -> float:
    """The probability of powers as uneven as those of two independent parts of z."""
    both = np.concatenate([a, b])
    if not both.any():
        return 0.0
    return 2 * min(_stands_out(both, (it**2).sum(), it.size) for it in (a, b))


def _levels(z: Array) -> float:
    """The same for the counts of numbers that are positive, or beyond each level."""
    shares = np.minimum(LEVELS**2 / z.size, 1.0)  # of the whole power, in one number
    due = scipy.special.betaincc(1 / 2, (z.size - 1) / 2, shares)
    beyond = (z.reshape(-1, 1) ** 2 > shares * (z**2).sum()).sum(axis=0)
    chances = binomial_chance(np.append(beyond, (z > 0).sum()), z.size, np.append(due, 0.5))
    return float(len(chances) * chances.min())


# Any other noise


def _by_moments(z: Array, mean: Array, kurtosis: float) -> Noise:
    """z has the mean 0 and the variance 1. Its coordinates may depend on each other.

    Each sum is held against the larger of its due spread and the one that the batch shows, so that
    no rare large value decides.
    """

    def is_off(deviations: Array, due: float) -> bool:
        spread = np.sqrt(max((deviations**2).sum(), due * len(deviations)))
        return bool(abs(deviations.sum()) > SIGMAS * spread)

    weak, strong = np.array_split(z[np.argsort((mean**2).sum(axis=1), kind="stable")], 2)
    parts = [part[:, d] for part in (z, weak, strong) for d in range(z.shape[1])]
    signs = np.sign(mean - mean.mean(axis=0))
    flaws = []
    if any(is_off(part, due=1) for part in [*parts, *(z * signs).T]):
        flaws.append("its mean is not the channel's")
    wrong = any(is_off(part**2 - 1, due=kurtosis) for part in parts)
    shortfall = SIGMAS * np.sqrt(kurtosis / len(z))
    detectable = 1 / (1 - shortfall) if shortfall < 1 else np.inf
    return Noise(float((z**2).mean()), wrong, flaws, detectable, in_full=False)


def _kurtosis(channel: Any, x: Array) -> float:
    """The mean of z^4, from a simulation of the channel."""
    if not hasattr(channel, "transmit"):
        return KURTOSIS
    x = np.resize(x, (2**16, x.shape[1]))
    columns = getattr(channel, "noise_columns", x.shape[1])
    y = channel.transmit(x, np.random.default_rng(0).standard_normal((len(x), columns)))
    mean, variance = _moments(channel, x)
    return float(((y - mean) ** 4 / variance**2).mean(axis=0).max())
