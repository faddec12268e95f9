"""The two estimators against worked cases, identities and limits."""

import pickle

import numpy as np
import pytest
from support import (
    BATCHES,
    ESTIMATORS,
    TERMS,
    both_backends,
    both_methods,
    both_metrics,
    close,
    crossing,
    scattered,
    shuffled_batch,
    skewed,
    unpack,
)

import pcs_ref as pr


@both_backends
@both_methods
@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize("case", BATCHES, ids=range(len(BATCHES)))
def test_worked_batches_match(case, points, method, backend):
    batch, right = pr.Batch(case["indices"], case["noise"]), case[method]
    options = {"metric": case["metric"], "backend": backend, "points_gradient": points}
    r = ESTIMATORS[method](*unpack(case), batch, **options)
    close(r.value, right["value"], 1e-11)
    close(r.gradient, right["gradient"], 1e-11)
    close(
        r.weight_gradient,
        np.bincount(batch.indices) / len(batch.indices) * right["gradient"],
        1e-11,
    )
    for term in TERMS:
        close(getattr(r.terms, term), right["terms"][term], 1e-11)
    if points:
        close(r.points_gradient, right["points_gradient"], 1e-11)


@both_metrics
@both_backends
def test_methods_agree_where_p_is_q(metric, backend):
    c, channel = pr.qam(16), pr.AWGN(8)
    batch = shuffled_batch(np.random.default_rng(0), 16, 200, 2)
    p = np.bincount(batch.indices) / 200
    a, b = (f(c, channel, p, batch, metric=metric, backend=backend) for f in ESTIMATORS.values())
    close([a.value, a.standard_error, *a.gradient], [b.value, b.standard_error, *b.gradient], 1e-14)


@crossing
@both_metrics
@both_methods
@pytest.mark.parametrize(
    "link", [(pr.qam(16), pr.AWGN(7)), (pr.intensity_pam(4), pr.IMDD(0.2, 0.4))]
)
def test_mean_over_batches_is_exact_and_standard_error_is_their_spread(link, method, metric):
    rng = np.random.default_rng(1)
    p = pr.quantize(skewed(rng, len(link[0]), 2), 128) / 128
    batches = (
        pr.draw_batch(*link, p, 512, rng=rng, method="uniform" if method == "weighted" else method)
        for _ in range(600)
    )
    runs = [ESTIMATORS[method](*link, p, batch, metric=metric) for batch in batches]
    samples = np.array([[r.value, *r.gradient] for r in runs])
    exact = pr.exact_rate(*link, p, metric=metric)
    z = (samples.mean(0) - [exact.value, *exact.gradient]) / samples.std(0) * 600**0.5
    assert np.abs(z).max() < 4
    stated = np.sqrt(np.mean([r.standard_error**2 for r in runs]))
    assert stated == pytest.approx(samples[:, 0].std(), rel=0.1)  # 3.5 sigma of 600 batches


@both_backends
def test_standard_error_counts_only_variance_within_a_symbol(backend):
    z = np.array([0.5, -1.0, 2.0, 0.3, -0.7])
    sent, p = np.array([0, 0, 0, 1, 1]), np.array([0.9, 0.1])
    sign = 2 * sent - 1
    g = -np.log2(1 + np.exp(-2 * sign * (sign + z)) * p[1 - sent] / p[sent])
    right = np.sqrt(0.81 * g[:3].var(ddof=1) / 3 + 0.01 * g[3:].var(ddof=1) / 2)
    r = pr.weighted_rate(pr.pam(2), pr.AWGN(0), p, pr.Batch(sent, z), backend=backend)
    close(r.standard_error, right, 1e-15)


@both_backends
@both_methods
@both_metrics
@pytest.mark.parametrize("snr_db", [60, 300])
def test_high_snr_gives_the_entropy_and_its_gradient(snr_db, metric, method, backend):
    c, channel, p = pr.qam(16), pr.AWGN(snr_db), skewed(np.random.default_rng(2), 16)
    batch = pr.draw_batch(c, channel, p, 300, rng=1)
    r = ESTIMATORS[method](
        c, channel, p, batch, metric=metric, backend=backend, points_gradient=True
    )
    close(r.value, -p @ np.log2(p), 1e-14)
    close(r.gradient, -np.log2(p * np.e), 1e-12)
    close(r.points_gradient, 0, 1e-14)


@crossing
@both_backends
@both_metrics
@pytest.mark.parametrize(
    "p", [[0, 0.5, 0.5, 0], [0.3, 0.3, 0.4, 0], [1, 0, 0, 0], [0.6, 0.4, 0, 0]]
)
@pytest.mark.parametrize("max_log", [False, True])
def test_zero_probability_gives_the_limit_from_above(max_log, p, metric, backend):
    c, channel, p = pr.pam(4), pr.AWGN(3), np.array(p, dtype=float)
    batch = pr.draw_batch(c, channel, None, 40, rng=3)
    options = {"metric": metric, "demapper": pr.MaxLogDemapper(channel) if max_log else None}
    for rate in (
        lambda p: pr.weighted_rate(c, channel, p, batch, backend=backend, **options),
        lambda p: pr.exact_rate(c, channel, p, metric=metric, rule="gauss-hermite"),
        lambda p: pr.exact_rate(c, channel, p, metric=metric),
    ):
        r = rate(p)
        for m in np.flatnonzero(p == 0):
            near, nearer = (rate(p + tiny * np.eye(4)[m]) for tiny in (1e-100, 1e-200))
            close(r.value, nearer.value, 1e-12)
            close(r.gradient[p > 0], nearer.gradient[p > 0], 1e-10)
            growth = nearer.gradient[m] - near.gradient[m]
            close(r.gradient[m], nearer.gradient[m] if abs(growth) < 1 else growth * np.inf, 1e-10)


@both_backends
@both_metrics
def test_gradient_addition_takes_absent_and_impossible_symbols(metric, backend):
    c, channel, p = pr.pam(4), pr.AWGN(3), [0, 0.5, 0.499, 0.001]
    r = pr.aref_rate(
        c, channel, p, pr.Batch([1, 2, 0, 2], [0.1, -0.3, 1, 2]), metric=metric, backend=backend
    )
    assert np.isfinite(r.value) and not np.isnan([r.gradient, r.weight_gradient]).any()
    assert r.terms.sampling[3] == r.weight_gradient[3] == 0


@both_backends
def test_coincident_points_have_no_normalization_term_at_any_snr(backend):
    c, channel = pr.Constellation([1, 1, -3]), pr.AWGN(300)
    batch = pr.draw_batch(c, channel, None, 30, rng=1)
    r = pr.weighted_rate(c, channel, [0.25, 0.25, 0.5], batch, backend=backend)
    close([r.value, *r.terms.normalization], [1, 0, 0, 0], 1e-14)


def test_inputs_are_array_like_and_never_changed():
    rng = np.random.default_rng(4)
    c, p = scattered(rng, 4, 2), np.array([0.125, 0.125, 0.25, 0.5], dtype=np.float32)
    indices, noise = np.arange(8) % 4, rng.standard_normal((2, 8)).astype(np.float32).T
    copies = p.copy(), indices.copy(), noise.copy()
    batch = pr.Batch(indices, noise)
    r = pr.weighted_rate(c, pr.AWGN(3), p, batch)
    assert (
        r.value
        == pr.weighted_rate(
            c, pr.AWGN(3), p.tolist(), pr.Batch(indices.tolist(), noise.tolist())
        ).value
    )
    for array, copy in zip((p, indices, noise), copies, strict=True):
        assert array.flags.writeable and np.array_equal(array, copy)
    indices[:] = 99
    assert r.value == pr.weighted_rate(c, pr.AWGN(3), p, batch).value


def test_pickled_objects_give_the_same_numbers_and_stay_read_only():
    inputs = pr.qam(16), pr.AWGN(5), None, pr.draw_batch(pr.qam(16), pr.AWGN(5), None, 64, rng=1)
    copies = pickle.loads(pickle.dumps(inputs))
    result = pickle.loads(pickle.dumps(pr.weighted_rate(*copies)))
    assert np.array_equal(result.gradient, pr.weighted_rate(*inputs).gradient)
    assert not copies[0].points.flags.writeable and not copies[3].indices.flags.writeable


def test_conjugated_and_bfloat16_tensors_are_arrays():
    torch, jnp = pytest.importorskip("torch"), pytest.importorskip("jax.numpy")
    assert pr.Constellation(torch.tensor([1j, 2 + 3j]).conj()).points.tolist() == [-1j, 2 - 3j]
    assert pr.Constellation(torch.tensor([1j, 3j]).conj().imag).points.tolist() == [-1, -3]
    p = [0.5, 0.25, 0.25]
    assert pr.entropy(torch.tensor(p).bfloat16()) == pr.entropy(jnp.array(p, jnp.bfloat16)) == 1.5


def test_a_result_shows_its_numbers_first_and_its_arrays_in_brief():
    link = pr.qam(256), pr.AWGN(18)
    learned = pr.learn(*link, epochs=1, batches=1, batch_size=256, rng=1)
    estimate = pr.weighted_rate(*link, None, pr.draw_batch(*link, None, 256), points_gradient=True)
    assert repr(learned).startswith(f"Learned(rate={learned.rate:.10g}, p=[")
    assert repr(pr.exact_rate(*link)).startswith("ExactRate(value=5.640064314, error=")
    for result in (learned, estimate, estimate.terms, pr.best_maxwell_boltzmann(*link)):
        assert "\n" not in repr(result) and len(repr(result)) < 400
