"""Algorithm 1, on small runs. benchmarks/learning.py has the paper's size."""

import numpy as np
import pytest
from support import REFERENCE, close, crossing, slow

import pcs_ref as pr
from pcs_core.cocob import Cocob


@crossing
@pytest.mark.parametrize(
    ("method", "metric"), [("weighted", "mi"), ("aref", "bmi"), ("uniform", "mi")]
)
def test_a_short_run_on_256qam_nears_the_optimum(method, metric):
    """The paper's batch ends about 1e-4 short, and a quarter of it four times that; times 5."""
    r = pr.learn(
        pr.qam(256), pr.AWGN(18), metric=metric, method=method, epochs=40, batch_size=2**13, rng=1
    )
    assert 0 < REFERENCE["qam256_average"][3][metric]["best_found"] - r.rate < 2e-3
    start = np.exp(-40 * np.abs(pr.qam(256).points) ** 2 / 170)
    close(r.history[0], start / start.sum(), 1e-15)
    assert r.history.shape == (41, 256) and np.array_equal(r.history[-1], r.p)


def test_unused_points_fade_under_a_peak_limit():
    """Uniform p is 0.23 bit short here, so 1e-3 is all but half a percent of the gain."""
    r = pr.learn(pr.pam(8), pr.AWGN(0, "peak"), epochs=60, batch_size=4096, rng=1)
    assert 0 < REFERENCE["pam8_peak"][1]["capacity"] - r.rate < 1e-3 and r.history.min() > 0


@slow
def test_several_starts_escape_the_lower_maximum():
    """The two maxima are at 1.0057 and 1.0215 bit."""
    options = {"metric": "bmi", "epochs": 100, "batch_size": 2048, "rng": 1}
    trap = [0.37, 0.14, 0.0025, 0.0025, 0.0025, 0.0025, 0.16, 0.32]
    one, five = (
        pr.learn(pr.intensity_pam(8), pr.IMDD(0.3, 1), p0=trap, starts=k, **options) for k in (1, 5)
    )
    assert one.rate < 1.006 and five.rate > 1.02


def test_the_same_seed_gives_the_same_bits_for_any_workers():
    def history(workers, rng=5):
        options = {"epochs": 3, "batch_size": 20_000, "starts": 2}
        return pr.learn(
            pr.qam(16), pr.AWGN(8), rng=rng, workers=workers, **options
        ).history.tobytes()

    assert history(1) == history(2) == history(5) != history(1, rng=6)


def test_the_callback_sees_each_epoch_and_a_start_with_zeros_recovers():
    """The start carries 1 bit, three symbols at most 1.59, and all four 1.99997."""
    seen = []
    r = pr.learn(
        pr.pam(4),
        pr.AWGN(20),
        p0=[0, 0.5, 0.5, 0],
        epochs=30,
        batch_size=256,
        rng=1,
        callback=lambda *arguments: seen.append(arguments),
    )
    assert [epoch for epoch, _ in seen] == list(range(1, 31)) and r.rate > 1.99
    close([p for _, p in seen], r.history[1:], 0)


def test_cocob_takes_the_steps_worked_by_hand():
    optimizer = Cocob(np.array([1.0]))
    first = optimizer.step(np.array([1.0]), np.array([2.0]))
    close(first, 1 + 2 * 2 / (2 * 200), 1e-15)
    close(optimizer.step(first, np.array([1.0])), 1 + 3 * 2.01 / (2 * 200), 1e-15)


def test_the_start_leads_past_the_lower_maxima_of_the_bmi():
    """The bound is optimize's rate for 64-QAM, which the 256 points hold."""
    options = {"metric": "bmi", "epochs": 40, "batch_size": 2**12, "rng": 1}
    assert pr.learn(pr.qam(256), pr.AWGN(3), **options).rate > 1.57446 - 2e-3


@pytest.mark.parametrize(
    ("points", "nu"),
    [
        (pr.qam(16).points, 40 / 170),
        (pr.pam(8).points, 40 / 170),
        (np.round(pr.qam(64).points * np.exp(0.3j) / 10, 6), 4000 / 170),
        (pr.qam(32).points, 5 / 20),
        (np.array([0, 1, 2j, -3]), 5 / 3.5),
    ],
    ids=["square", "pam", "turned", "cross", "scattered"],
)
def test_the_default_start(points, nu):
    start = np.exp(-nu * abs(points) ** 2)
    close(pr.learn(pr.Constellation(points), pr.AWGN(5), epochs=0).p, start / start.sum(), 1e-6)


def test_the_average_is_that_of_the_last_half_and_nearer_to_the_optimum():
    """The gap is quadratic in the scatter, so 20 independent epochs would cut it 20 times."""
    link, options = (pr.qam(16), pr.AWGN(12)), {"epochs": 40, "batch_size": 512, "rng": 1}
    last, mean = (pr.learn(*link, average=it, **options) for it in (False, True))
    close(mean.p, last.history[21:].mean(axis=0), 1e-16)
    best = pr.capacity(*link).upper
    usual = np.mean([best - pr.exact_rate(*link, p).value for p in last.history[21:]])
    assert np.array_equal(mean.history, last.history) and best - mean.rate < usual / 5


def test_gradient_addition_brings_back_symbols_that_it_never_sends():
    """Without noise the rate is H(p), which is within 1e-3 of 2 only if each p is near 1/4."""
    r = pr.learn(pr.pam(4), pr.AWGN(40), method="aref", p0=[0, 0.5, 0.5, 0], epochs=40, rng=1)
    assert r.rate > 2 - 1e-3
