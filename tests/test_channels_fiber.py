"""The fibre, and its fifth term."""

import json

import numpy as np
import pytest
from naive import fine_grid_rate
from support import (
    DATA,
    ESTIMATORS,
    both_backends,
    both_methods,
    both_metrics,
    close,
    crossing,
    scattered,
    shuffled_batch,
    skewed,
)

import pcs_oracle
import pcs_ref as pr

FIBER = json.loads((DATA / "fiber.json").read_text("utf-8"))
worked_cases = pytest.mark.parametrize("case", FIBER["cases"], ids=range(3))


def unpack(case):
    return pr.Constellation(case["points"], case["labels"]), pr.Fiber(**case["channel"]), case["p"]


def snr_db_of(c, p, snr_db, eta_ratio=0.4):
    phi = p @ abs(c.points) ** 4 / (p @ abs(c.points) ** 2) ** 2 - 2
    return snr_db - 10 * np.log10(1 + eta_ratio * phi) / 3


@both_backends
@both_methods
@pytest.mark.parametrize("points", [False, True])
@worked_cases
def test_worked_batches_match(case, points, method, backend):
    options = {"metric": case["metric"], "backend": backend, "points_gradient": points}
    r = ESTIMATORS[method](*unpack(case), pr.Batch(case["indices"], case["noise"]), **options)
    right = case[method]
    close([r.value, *r.gradient], [right["value"], *right["gradient"]], 1e-11)
    close(r.terms.noise, right["noise_term"], 1e-11)
    if points:
        close(r.points_gradient, right["points_gradient"], 1e-11)


@worked_cases
def test_worked_exact_rates_match(case):
    c, channel, p = unpack(case)
    r, p = pr.exact_rate(c, channel, p, metric=case["metric"], points_gradient=True), np.array(p)
    for name, right in case["exact"].items():
        close(getattr(r, name), right, 1e-11 if name == "value" else 1e-10)
    x = np.array(case["points"]) / np.sqrt(p @ abs(c.points) ** 2)
    sigma = (10 ** (-snr_db_of(c, p, channel.snr_db) / 10) / 2) ** 0.5
    close(r.value, fine_grid_rate(x, c.labels, p, sigma, case["metric"], 0.1), 1e-11)


@crossing
@pytest.mark.parametrize("row", FIBER["rates"], ids=range(3))
def test_reference_rates(row):
    link, metric = (pr.qam(row["qam"]), pr.Fiber(row["snr_db"])), {"metric": row["metric"]}
    close(pr.exact_rate(*link, **metric).value, row["uniform"], 1e-8)
    close(pr.best_maxwell_boltzmann(*link, **metric).rate, row["maxwell_boltzmann"], 1e-8)
    close(pr.optimize(*link, starts=2, **metric).rate, row["best_found"], 1e-7)


@crossing
@pytest.mark.parametrize(
    ("follows", "method", "end"),
    [
        ("p", "weighted", "best_found"),
        ("batch", "weighted", "without_noise_term"),
        ("batch", "uniform", "uniform_sampling"),
    ],
)
def test_learning_settles_where_it_should(follows, method, end):
    options = {"method": method, "epochs": 60, "batch_size": 2**13, "rng": 1, "average": True}
    r = pr.learn(pr.qam(64), pr.Fiber(14, follows=follows), **options)
    close(r.rate, FIBER["rates"][0][end], 5e-4)


DEMAPPERS = {
    "matched": lambda channel: None,
    "max-log": pr.MaxLogDemapper,
    "own variance": lambda channel: pr.MaxLogDemapper(pr.GaussianDemapper(channel)),
    "fixed variance": lambda channel: pr.GaussianDemapper(channel, 0.2),
    "another channel": lambda channel: pr.AWGN(7),
}


@crossing
@pytest.mark.parametrize("name", DEMAPPERS)
def test_with_any_demapper_it_is_awgn_at_the_snr_of_p_and_the_gradients_are_derivatives(name):
    rng, make = np.random.default_rng(1), DEMAPPERS[name]
    c, p, batch = scattered(rng, 4, 2), skewed(rng, 4, 2), shuffled_batch(rng, 4, 50, 2)
    fiber, plain = pr.Fiber(8), pr.AWGN(snr_db_of(c, p, 8))
    y, way = batch.noise @ [1, 1j], rng.standard_normal((4, 3))
    close(*(pr.llrs(c, it, p, y, demapper=make(it)) for it in (fiber, plain)), 1e-12)
    close(*(pr.log_posteriors(c, it, p, y, demapper=make(it)) for it in (fiber, plain)), 1e-12)
    rates = [
        lambda c, p, **more: pr.weighted_rate(c, fiber, p, batch, metric="bmi", **more),
        lambda c, p, **more: pr.exact_rate(c, fiber, p, **more),
        lambda c, p, **more: pr.exact_rate(c, fiber, p, rule="gauss-hermite", nodes=9, **more),
    ]
    for rate in rates:
        r, h = rate(c, p, demapper=make(fiber), points_gradient=True), 1e-6
        ends = [
            rate(
                pr.Constellation(c.points + t * way[:, 1:] @ [1, 1j], c.labels),
                p + t * way[:, 0],
                demapper=make(fiber),
            )
            for t in (h, -h)
        ]
        slope = r.gradient @ way[:, 0] + (r.points_gradient * way[:, 1:]).sum()
        close((ends[0].value - ends[1].value) / (2 * h), slope, 2e-8)


@crossing
@both_metrics
def test_without_nonlinearity_it_is_awgn(metric):
    c, p = pr.qam(16), skewed(np.random.default_rng(1), 16, 2)
    batch = pr.draw_batch(c, pr.Fiber(9, 0), p, 200, rng=1)

    def results(channel):
        r = pr.weighted_rate(c, channel, p, batch, metric=metric)
        learned = pr.learn(c, channel, metric=metric, epochs=2, batch_size=64, rng=1)
        best = pr.optimize(c, channel, metric=metric, starts=2)
        return [r.value, *r.gradient, *r.terms.noise, *learned.p, learned.rate, best.rate]

    close(results(pr.Fiber(9, 0, "batch")), results(pr.AWGN(9)), 1e-10)


def test_it_works_at_the_ends_of_the_snr_and_with_zeros_in_p():
    p = [0.5, 0, 0, 0.5]
    close(pr.exact_rate(pr.qam(4), pr.Fiber(300, 0.9), p).value, 1, 1e-12)
    r = pr.weighted_rate(pr.qam(4), pr.Fiber(3), p, pr.Batch(range(4), np.ones((4, 2))))
    assert np.isfinite(r.gradient).all()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("eta_ratio is 1;", lambda: pr.Fiber(9, 1)),
        ("eta_ratio is -0.1", lambda: pr.Fiber(9, -0.1)),
        ("follows is", lambda: pr.Fiber(9, follows="q")),
        ("complex points, not real", lambda: pr.learn(pr.pam(4), pr.Fiber(9))),
        ("use optimize", lambda: pr.capacity(pr.qam(4), pr.Fiber(9))),
        ("depends on p", lambda: pr.exact_rate(pr.qam(4), pr.AWGN(9), demapper=pr.Fiber(9))),
    ],
)
def test_refusals(message, call):
    with pytest.raises(ValueError, match=message):
        call()


@crossing
@both_metrics
def test_the_oracle_names_the_missing_noise_term(metric):
    code = pytest.importorskip("research").code
    settings = {"channel": "fiber", "parameter": "logits", "metric": metric}
    give = ("gradient", "points_gradient")
    assert pcs_oracle.check(code(give=give), **settings).passed
    report = pcs_oracle.check(code("fixed noise", give=give), **settings)
    assert report.mistakes == ["missing_noise_term"]
    report = pcs_oracle.check_sampled(code("fixed noise", "no cure"), calls=50, **settings)
    assert report.mistakes == ["missing_sampling_term", "missing_noise_term"]


def test_it_goes_through_the_commands(run):
    row, link = FIBER["rates"][0], "--constellation 64qam --snr 14 --eta-ratio 0.4 --json"
    close(run(f"rate {link}")[0]["mi"], row["uniform"], 1e-8)
    (learned,) = run(f"learn {link} --follows batch --average --epochs 2 --batch-size 512")
    close(learned["optimum"], row["best_found"], 1e-7)
    n0 = 10 ** (-snr_db_of(pr.qam(64), np.full(64, 1 / 64), 14) / 10)
    close(run(f"channel {link}")[0]["variance"], n0, 1e-15)
    assert np.shape(run(f"demap {link} --demapper max-log")[0]["llrs"]) == (6, 6)
