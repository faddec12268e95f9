"""Whether y is what the channel makes of x: one test each of mean, variance, shape and correlation.

All work on z = (y - mean) / sqrt(variance), (N, D), with the channel's own moments given x.
Together they reject right noise with a probability below 1e-6.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_oracle._loss.findings import Finding
from pcs_oracle._mistakes import noise_of

SIGMAS = 7.5  # a sum that is divided by its own spread exceeds this with a probability of 1e-12
VARIANCE_CHANCE = 3e-7
HEAVY_TAILS = 6.0  # the kurtosis of Laplace noise; the least that is assumed if it is not Gaussian
GROSS = 2.0  # a batch that would not show this factor on the variance has not judged the noise


def judge_noise(channel: Any, x: Array, y: Array, *, doubt: float, rounding: float) -> Finding:
    """x and y are on the channel's scale, whose power is uncertain by the factor `doubt`."""
    mean, variance = _moments(channel, x)
    if (variance <= (100 * rounding * mean) ** 2).any():
        text = "The noise is too weak to show beside the rounding of y. Check it at a lower SNR."
        return Finding(text, unjudged="transmitter")
    z = (y - mean) / np.sqrt(variance)
    is_gaussian = type(channel) is pr.AWGN

    if _has_a_mean(z, mean):
        text = f"The mean of y is not the channel's. {noise_of(channel)}"
        return Finding(text, mistake="wrong_noise")

    parts = list(_parts(z, mean))
    for where, part in parts:
        # The whole takes half of the chance, and the other parts share the rest.
        chance = VARIANCE_CHANCE / 2 / (len(parts) if where else 1)
        lowest, highest = _range_of_variance(part, chance, is_gaussian=is_gaussian)
        found = np.mean(part**2)
        if not lowest / doubt <= found <= highest * doubt:
            text = f"The noise variance{where} is {found:.3g} times the channel's."
            return Finding(f"{text} {noise_of(channel)}", mistake="noise_variance")

    if is_gaussian and not _is_gaussian(z):
        return Finding("The noise is not Gaussian.", mistake="wrong_noise")
    if is_gaussian and _is_correlated(z):
        text = "The noise is correlated among its samples or its coordinates."
        return Finding(text, mistake="wrong_noise")

    lowest, highest = _range_of_variance(z, VARIANCE_CHANCE / 2, is_gaussian=is_gaussian)
    detectable = doubt * max(highest, 1 / lowest)
    if detectable > GROSS:
        text = "This batch would not show twice the noise variance. Check a larger one."
        return Finding(text, unjudged="transmitter")
    fits = "fits the channel" if is_gaussian else "has the channel's mean and variance"
    return Finding(f"The noise {fits}; {10 * np.log10(detectable):.2g} dB more or less would show.")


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


def _has_a_mean(z: Array, mean: Array) -> bool:
    """Tell whether z has a constant part, or a part along a coordinate of what was due.

    Each sum is held against the larger of its due spread and the one that the batch shows, so that
    no rare large value decides.
    """
    features = np.column_stack([np.ones(len(z)), mean - mean.mean(axis=0)])
    squares = np.maximum((features**2).T @ z**2, (features**2).sum(axis=0)[:, None])
    return bool((np.abs(features.T @ z) > SIGMAS * np.sqrt(squares)).any())


def _parts(z: Array, mean: Array) -> Iterator[tuple[str, Array]]:
    """Yield all of z, and then the parts that must each have the variance 1 too."""
    yield "", z
    weak, strong = np.array_split(z[np.argsort((mean**2).sum(axis=1), kind="stable")], 2)
    yield " of the weaker symbols", weak
    yield " of the stronger symbols", strong
    for axis in range(z.shape[1]):
        yield f" of coordinate {axis}", z[:, axis : axis + 1]


def _range_of_variance(z: Array, chance: float, *, is_gaussian: bool) -> tuple[float, float]:
    """Return the bounds that the mean of z^2 leaves with this probability, by the chi-squared law.

    That law is exact for Gaussian noise. Other noise gets the one that has the same spread.
    """
    freedom = float(z.size)
    if not is_gaussian:
        powers = np.mean(z**2, axis=1)
        spread = powers.var() / powers.mean() ** 2 if powers.any() else 0.0
        freedom = len(z) / max(spread, HEAVY_TAILS - 1)  # half of the estimate, as that is rough
    highest, lowest = scipy.special.chdtri(freedom, [chance / 2, 1 - chance / 2]) / freedom
    return float(lowest), float(highest)


def _is_gaussian(z: Array) -> bool:
    """Apply Geary's test: the mean of |z| is sqrt(2 / pi) times the root of the mean of z^2."""
    deviation = np.abs(z).mean() - np.sqrt(2 / np.pi * np.mean(z**2))
    return bool(abs(deviation) <= SIGMAS * np.sqrt((1 - 3 / np.pi) * np.mean(z**2) / z.size))


def _is_correlated(z: Array) -> bool:
    """Tell whether the signs of all numbers in a row correlate at any lag.

    Signs are bounded, so that Hoeffding's inequality gives the tail for a batch of any size.
    """
    spectrum = np.fft.rfft(np.sign(z).ravel(), 2 * z.size)
    sums = np.fft.irfft(np.abs(spectrum) ** 2)[1 : z.size]
    return bool(np.abs(sums).max(initial=0) > SIGMAS * np.sqrt(z.size))
