"""Exact rates and batches in four dimensions, and the corners of the Gaussian rule."""

import time
from functools import partial

import numpy as np

import pcs_ref as pr
from benchmarks import peers
from benchmarks.paths import warped
from benchmarks.timing import (
    fastest,
    once,
    paired_ratio,
    peak_megabytes,
    print_hardware,
    scattered,
    shaped_in_4d,
    turned_pair,
)


def hermite_bmi(c, snr_db, nodes=10):
    """The value alone, as the field computes it: Gauss-Hermite around each point, in NumPy."""
    x = c.points / np.sqrt((c.points**2).sum(1).mean() * 10 ** (-snr_db / 10) / 4)
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * 4).reshape(4, -1).T
    z, weights = z[picks], (weights / weights.sum())[picks].prod(1)
    total = 0.0
    for point, bits in zip(x, c.labels, strict=True):
        d = point - x
        ratios = np.exp(-z @ d.T - (d**2).sum(1) / 2)
        agreeing = ratios @ (1.0 * (c.labels == bits))
        total += weights @ np.log2(agreeing / ratios.sum(1, keepdims=True)).sum(1)
    return np.log2(len(x)) + total / len(x)


def exact_rates():
    for name, c in {
        "a turned pair of 16-QAMs": turned_pair(16),
        "scattered": scattered(256, 4),
        "geometrically shaped": shaped_in_4d(),
    }.items():
        ours = partial(pr.exact_rate, c, pr.AWGN(10), metric="bmi")
        theirs = partial(hermite_bmi, c, 10)
        times = {function: min(once(function) for _ in range(2)) for function in (ours, theirs)}
        print(
            f"256 points, {name}, 10 dB: exact BMI and gradient {times[ours]:.1f} s; Gauss-Hermite "
            f"{times[theirs] / times[ours]:.1f} x that, "
            f"and {abs(theirs() - ours().value):.0e} bit off",
            flush=True,
        )
    for points, snr_db in [("scattered(64, 4)", 40), ("turned_pair(64)", 15)]:
        for metric in ("mi", "bmi"):
            code = "from benchmarks.timing import scattered, turned_pair\n"
            code += f"pr.exact_rate({points}, pr.AWGN({snr_db}), metric='{metric}')"
            start, peak = time.perf_counter(), peak_megabytes(code)
            seconds = time.perf_counter() - start
            print(f"{points}, {snr_db} dB, {metric}: {seconds:.0f} s, {peak:.0f} MB", flush=True)


def required_snrs():
    formats = {
        "warped 256-QAM": (warped(), 18),
        "32 points in 4-D": (scattered(32, 4), 7),
        "PM-QPSK": (pr.Constellation(1 - 2 * pr.qam(16).labels, range(16)), 7),
    }
    for name, (c, snr_db) in formats.items():
        exact = partial(pr.exact_rate, c, pr.AWGN(snr_db), metric="bmi")
        required = partial(pr.required_snr, c, exact().value, metric="bmi")
        ratio = paired_ratio(required, exact, seconds=3)
        print(f"required_snr, {name}: {ratio:.1f} exact rates", flush=True)


def max_log():
    exact = partial(pr.exact_rate, scattered(32, 4), pr.AWGN(7), metric="bmi")
    ratio = once(partial(exact, demapper=pr.MaxLogDemapper(pr.AWGN(7)))) / once(exact)
    print(f"the exact max-log BMI of 32 points in 4-D: {ratio:.0f} x the matched one", flush=True)


def batches():
    c, channel = scattered(256, 4), pr.AWGN(10)
    p = np.random.default_rng(1).dirichlet(np.full(256, 2.0))
    inputs = c, channel, p, pr.draw_batch(c, channel, p, 2**15, rng=1)
    for metric in ("mi", "bmi"):
        ours, jax = (
            partial(pr.weighted_rate, *inputs, metric=metric),
            peers.jax_dense(*inputs, metric),
        )
        np.testing.assert_allclose(jax()[1], ours().gradient, 0, 1e-10)
        times = fastest({"ours": ours, "JAX": jax})
        ratio = times["JAX"] / times["ours"]
        print(f"a 4-D batch, {metric}: {times['ours'] * 1e3:.1f} ms; JAX {ratio:.1f} x that")


def corners():
    c, fiber = pr.qam(256), pr.Fiber(18)
    p = pr.maxwell_boltzmann(c, entropy=7.3)
    zeros = p * (np.random.default_rng(1).random(256) > 0.2)
    rate, fixed, sharp = partial(pr.exact_rate, c, metric="bmi"), pr.AWGN(17), pr.AWGN(21)
    imdd = pr.intensity_pam(8), pr.IMDD(0.1, 0.2), None
    batch = partial(pr.weighted_rate, *imdd, pr.draw_batch(*imdd, 2**15, rng=1), metric="bmi")
    pairs = {
        "a fixed demapper on the fibre, over AWGN": (
            partial(rate, fiber, p, demapper=fixed),
            partial(rate, fiber.given(c, p), p, demapper=fixed),
        ),
        "zeros in p under a sharp demapper, over none": (
            partial(rate, pr.AWGN(18), zeros / zeros.sum(), demapper=sharp),
            partial(rate, pr.AWGN(18), p, demapper=sharp),
        ),
        "a max-log batch on IM/DD, over a Gaussian demapper": (
            partial(batch, demapper=pr.MaxLogDemapper(imdd[1])),
            partial(batch, demapper=pr.GaussianDemapper(imdd[1])),
        ),
    }
    for name, pair in pairs.items():
        first, second = (min(once(function) for _ in range(3)) for function in pair)
        print(f"{name}: {first / second:.2f} x", flush=True)


if __name__ == "__main__":
    print_hardware()
    corners()
    batches()
    required_snrs()
    max_log()
    exact_rates()
