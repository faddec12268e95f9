"""The hand-derived gradients against PyTorch and JAX."""

import numpy as np
import pytest
from naive import torch_answer
from support import (
    ESTIMATORS,
    both_methods,
    both_metrics,
    close,
    crossing,
    scattered,
    shuffled_batch,
    skewed,
)

import pcs_ref as pr
from pcs_oracle import Case


def random_case(seed, metric, c=None, **channel):
    rng = np.random.default_rng(seed)
    c = c or scattered(rng, int(rng.integers(3, 40)), 1 + seed % 4)
    points = c.points.view(float).reshape(len(c), -1)
    p = skewed(rng, len(c))
    batch = shuffled_batch(rng, len(c), 150, 2 if "sigma1" in channel else points.shape[1])
    case = Case("", points, c.labels, p, p, batch.indices, batch.noise, metric, **channel)
    return case, (c, (pr.IMDD if "sigma1" in channel else pr.AWGN)(**channel), p, batch)


def assert_same(answer, inputs, method, **options):
    for backend in ("numba", "numpy"):
        for points in (False, True):
            r = ESTIMATORS[method](*inputs, backend=backend, points_gradient=points, **options)
            for found, right in zip(
                [r.value, r.gradient, r.points_gradient][: 2 + points], answer, strict=False
            ):
                close(found, np.asarray(right), 1e-10, 1e-12)


@crossing
@both_methods
@both_metrics
@pytest.mark.parametrize("constraint", ["average", "peak", "none"])
def test_pytorch_agrees_on_awgn(constraint, metric, method):
    pytest.importorskip("torch")
    for seed, c in enumerate([None] * 4 + [pr.qam(64), pr.qam(32), pr.qam(8), pr.pam(8)]):
        case, inputs = random_case(seed, metric, c, snr_db=4 * seed - 6, constraint=constraint)
        assert_same(torch_answer(case, method=method), inputs, method, metric=metric)


@crossing
@both_methods
@both_metrics
def test_jax_agrees(metric, method):
    jax_loss = pytest.importorskip("jax_loss")
    for seed in range(2):
        case, inputs = random_case(seed, metric, snr_db=9.0, constraint="average")
        rate = getattr(jax_loss, f"{method}_rate")
        answer = jax_loss.answer(case, rate, "probabilities", renormalize=False)
        assert_same(answer, inputs, method, metric=metric)


def gaussian(mean, variance):
    return lambda y, x: -((y[:, None] - mean(x)) ** 2 / variance(x) + variance(x).log()).sum(2) / 2


class Blind(pr.AWGN):
    uses_prior = False


AWGN, IMDD = {"snr_db": 8, "constraint": "average"}, {"sigma1": 0.2, "sigma2": 0.4}
MISMATCHED = {
    "imdd": (IMDD, lambda ch: None, {}),
    "variance": (
        AWGN,
        lambda ch: pr.GaussianDemapper(ch, 0.6),
        {"demapper": gaussian(lambda x: x, lambda x: 0 * x + 0.3)},
    ),
    "no prior": (AWGN, lambda ch: Blind(8), {"mistakes": ["prior_ignored"]}),
    "max-log": (AWGN, pr.MaxLogDemapper, {"mistakes": ["max_log"]}),
    "imdd max-log": (IMDD, pr.MaxLogDemapper, {"mistakes": ["max_log"]}),
    "imdd variance": (
        IMDD,
        lambda ch: pr.GaussianDemapper(ch, 0.5),
        {"demapper": gaussian(lambda x: x**2 + 0.04, lambda x: 0 * x + 0.5)},
    ),
    "imdd moments": (
        IMDD,
        pr.GaussianDemapper,
        {"demapper": gaussian(lambda x: x**2 + 0.04, lambda x: 0.16 * x**2 + 0.1632)},
    ),
}


@crossing
@both_methods
@both_metrics
@pytest.mark.parametrize("name", MISMATCHED)
def test_every_demapper_agrees_with_pytorch(name, metric, method):
    pytest.importorskip("torch")
    channel, demapper, in_torch = MISMATCHED[name]
    in_torch = {} if "max-log" in name and metric == "mi" else in_torch
    case, inputs = random_case(
        1, metric, pr.intensity_pam(8) if channel is IMDD else None, **channel
    )
    answer = torch_answer(case, method=method, **in_torch)
    assert_same(answer, inputs, method, metric=metric, demapper=demapper(inputs[1]))


def test_tensors_are_taken_as_they_come():
    torch = pytest.importorskip("torch")
    p = torch.tensor([0.25, 0.75], requires_grad=True)
    c = pr.Constellation(torch.tensor([-1.0, 1.0]), torch.tensor([0, 1]))
    r = pr.weighted_rate(c, pr.AWGN(60), p, pr.Batch(torch.tensor([0, 1]), torch.zeros(2, 1)))
    close(r.value, 2 - 0.75 * np.log2(3), 1e-15)
