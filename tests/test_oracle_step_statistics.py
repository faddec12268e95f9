"""The statistical tests of check_step: what they find, and that right batches pass them."""

import re
from itertools import product

import numpy as np
import pytest
import scipy
from support import crossing, said

import pcs_oracle
import pcs_ref as pr
from pcs_oracle._common.counts import detectable_shift, not_from, too_regular

QAM = pr.qam(16).points / 10**0.5


def judged(receive, channel, seed=0, samples=2048, points=QAM):
    """A step whose demapper knows nothing, so that only the noise is at stake."""
    rng = np.random.default_rng(seed)
    sent = rng.integers(len(points), size=samples)
    return pcs_oracle.check_step(
        points=points,
        indices=sent,
        x=points[sent],
        y=receive(points[sent], rng),
        channel=channel,
        demapped=np.zeros((samples, len(points))),
        loss=np.log(len(points)),
        constraint="none",
    )


def normal(x, rng):
    """Of the power 0.1."""
    return (rng.standard_normal((len(x), 2)) @ [1, 1j]) * 0.05**0.5


NOISES = {
    "offset": lambda x, rng: x + normal(x, rng) + 0.05,
    "turned": lambda x, rng: x * np.exp(0.08j) + normal(x, rng),
    "bent": lambda x, rng: x + normal(x, rng) + 0.1 * (x**3).conj() / abs(x) ** 3,
    "real alone": lambda x, rng: x + normal(x, rng).real * 2**0.5,
    "I is Q": lambda x, rng: x + normal(x, rng).real * (1 + 1j),
    "one for all": lambda x, rng: x + normal(x, rng)[0],
    "one for each sequence": lambda x, rng: x + np.tile(normal(x, rng)[:128], 16),
    "filtered": lambda x, rng: x + np.convolve(normal(x, rng), [0.96, 0.28], "same"),
    "Laplace": lambda x, rng: x + rng.laplace(0, 0.025**0.5, (len(x), 2)) @ [1, 1j],
    "phase": lambda x, rng: x * np.exp(0.2j * rng.standard_normal(len(x))) + normal(x, rng),
    "grows with x": lambda x, rng: x + abs(x) * normal(x, rng),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_of_another_shape_mean_or_correlation_is_wrong_noise(kind):
    assert judged(NOISES[kind], pr.AWGN(10)).mistakes == ["wrong_noise"]


@pytest.mark.parametrize("factor", [0, 0.25, 0.5, 0.8, 2, 100])
def test_a_wrong_variance_alone_is_named_with_its_factor(factor):
    report = judged(lambda x, rng: x + factor**0.5 * normal(x, rng), pr.AWGN(10))
    seen = float(re.search(r"variance is (\S+) times", said(report))[1])
    assert report.mistakes == ["noise_variance"]
    assert abs(seen - factor) <= 4 * factor / 2048**0.5  # four standard deviations


def test_the_stated_error_of_the_variance_shows_about_half_of_the_time():
    report = judged(lambda x, rng: x + normal(x, rng), pr.AWGN(10), samples=1024)
    decibels = float(re.search(r"variance (\S+) dB off", said(report))[1])
    weaker = pr.AWGN(10 - decibels)
    failures = sum(
        not judged(lambda x, rng: x + normal(x, rng), weaker, seed, 1024) for seed in range(60)
    )
    assert 15 <= failures <= 45  # 30, and four standard deviations


class Impulsive:
    """A channel with moments alone, and heavy tails."""

    def moments(self, x):
        return 2 * x, np.full(x.shape, 0.1)

    def __call__(self, x, rng):
        return 2 * x + rng.laplace(0, 0.05**0.5, len(x))


def square_law(sigma1, sigma2):
    return lambda x, rng: rng.normal(rng.normal(x, sigma1) ** 2, sigma2)


LEVELS = {"points": pr.intensity_pam(4).points}


def test_other_channels_are_judged_by_their_moments():
    imdd = pr.IMDD(0.1, 0.5)
    assert "two moments" in said(judged(square_law(0.1, 0.5), imdd, **LEVELS))
    assert judged(square_law(0.1, 0.25), imdd, **LEVELS).mistakes == ["noise_variance"]
    assert judged(square_law(0.1, 0.8), imdd, **LEVELS).mistakes == ["noise_variance"]
    assert judged(Impulsive(), imdd, **LEVELS).mistakes == ["wrong_noise"]


@crossing
@pytest.mark.parametrize("seeds", [range(10), range(10, 50)], ids=str)
def test_right_noise_passes_in_batches_of_any_size(seeds):
    for seed, samples in product(seeds, [1, 2, 7, 100, 1500]):
        assert judged(lambda x, rng: x + normal(x, rng), pr.AWGN(10), seed, samples).passed
        assert judged(Impulsive(), Impulsive(), seed, samples, **LEVELS).passed
    for seed in seeds[:10]:
        assert judged(square_law(0.5, 0.1), pr.IMDD(0.5, 0.1), seed, 200, **LEVELS).passed


@pytest.mark.parametrize("test", [not_from, too_regular])
def test_a_test_of_the_counts_keeps_its_false_alarm_rate(test):
    """By summing over every batch of 30 draws from three symbols."""
    p = np.array([0.02, 0.38, 0.6])
    batches = [np.array([a, b, 30 - a - b]) for a in range(31) for b in range(31 - a)]
    chances = scipy.stats.multinomial(30, p).pmf(batches)
    for chance in (0.5, 1e-3):
        alarms = chances @ [test(counts, p, chance) for counts in batches]
        assert alarms <= chance and (alarms > 0 or chance < 0.5)


def test_the_stated_error_of_a_sampler_is_the_least_that_shows():
    shift, p = round(1000 * detectable_shift(1000, 2, 1e-7)), np.full(2, 0.5)
    assert not_from(np.array([500 - shift, 500 + shift]), p, 1e-7)
    assert not not_from(np.array([501 - shift, 499 + shift]), p, 1e-7)
