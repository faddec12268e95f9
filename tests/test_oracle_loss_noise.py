"""check_loss on the noise of a step, which is drawn here with NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import said

import pcs_oracle
import pcs_ref as pr

torch = pytest.importorskip("torch")
N = 4096


def judged(constellation, channel, receive, seed=0, samples=N):
    """receive(x, rng) makes y; the demapper is a small, untrained layer."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    points = constellation.points.view(float).reshape(len(constellation), -1)
    if not isinstance(channel, pr.IMDD):
        points = points / np.sqrt((points**2).sum(1).mean())
    sent = rng.integers(len(points), size=samples)
    x = points[sent]
    y = receive(x, rng)
    demapper = torch.nn.Linear(x.shape[1], len(points)).double()
    out = demapper(torch.tensor(y)) / 20 - 1
    loss = torch.nn.functional.cross_entropy(out, torch.tensor(sent))
    given = {"indices": sent, "demapped": out, "x": x, "y": y, "channel": channel}
    return pcs_oracle.check_loss(loss, demapper, **given)


def normal(x, rng):
    return 0.05**0.5 * rng.standard_normal(x.shape)


def square_law(sigma1, sigma2):
    return lambda x, rng: (x + rng.normal(0, sigma1, x.shape)) ** 2 + rng.normal(0, sigma2, x.shape)


@pytest.mark.parametrize(
    ("noise", "mistakes"),
    [
        (normal, []),
        (lambda x, rng: 10**0.05 * normal(x, rng), ["noise_variance"]),
        (lambda x, rng: normal(x, rng) * [2**0.5, 0], ["noise_variance"]),
        (lambda x, rng: normal(x, rng) * np.abs(x) * 2**0.5, ["noise_variance"]),
        (lambda x, rng: normal(x, rng) + 0.05, ["wrong_noise"]),
        (lambda x, rng: normal(x, rng) - 0.1 * x, ["wrong_noise"]),
        (lambda x, rng: 0.6**0.5 * (rng.random(x.shape) - 0.5), ["wrong_noise"]),
        (lambda x, rng: normal(x, rng)[:, :1], ["wrong_noise"]),
        (lambda x, rng: np.tile(normal(x, rng)[: N // 2], (2, 1)), ["wrong_noise"]),
    ],
    ids=["right", "1 dB", "real", "by symbol", "offset", "gain", "uniform", "I is Q", "repeated"],
)
def test_each_property_of_gaussian_noise_is_tested(noise, mistakes):
    report = judged(pr.qam(16), pr.AWGN(10), lambda x, rng: x + noise(x, rng))
    assert report.mistakes == mistakes and report.passed != bool(mistakes), report


@pytest.mark.parametrize("samples", [16, 200, N])
def test_right_noise_never_fails(samples):
    for seed in range(8):
        on_awgn = judged(pr.qam(4), pr.AWGN(10), lambda x, rng: x + normal(x, rng), seed, samples)
        on_imdd = judged(pr.intensity_pam(2), pr.IMDD(1, 0.1), square_law(1, 0.1), seed, samples)
        assert not on_awgn.mistakes and not on_imdd.mistakes
        assert on_awgn.passed == (samples > 16), on_awgn
        assert on_imdd.passed or samples < N, said(on_imdd)


def test_swapped_sigmas_draw_the_formula_of_imdd():
    report = judged(pr.intensity_pam(8), pr.IMDD(0.1, 0.2), square_law(0.2, 0.1))
    assert report.mistakes == ["noise_variance"]
    assert "sigma1" in said(report) and "dB" not in said(report)


def test_any_other_channel_is_judged_by_its_moments():
    channel = SimpleNamespace(moments=lambda x: (x, np.full(x.shape, 0.08)))
    for scale, mistakes in [(0.2, []), (0.3, ["noise_variance"])]:
        report = judged(pr.qam(4), channel, lambda x, rng, b=scale: rng.laplace(x, b))
        assert report.mistakes == mistakes and report.passed != bool(mistakes)
