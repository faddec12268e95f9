"""The page agrees with the library, and stands alone."""

import shutil

import numpy as np
import one_page
import pytest
from support import (
    ESTIMATORS,
    ROOT,
    both_methods,
    both_metrics,
    close,
    coordinates,
    python,
    scattered,
    shuffled_batch,
    skewed,
    slow,
)

import pcs_oracle
import pcs_ref as pr


@both_methods
@both_metrics
def test_the_page_matches_both_estimators_and_passes_the_oracle(metric, method):
    rng = np.random.default_rng(1)
    for c, snr_db in [(pr.qam(64), 15), (scattered(rng, 11, 1), 4), (scattered(rng, 8, 2), 25)]:
        p, batch = skewed(rng, len(c)), shuffled_batch(rng, len(c), 300, coordinates(c).shape[1])
        r = ESTIMATORS[method](c, pr.AWGN(snr_db), p, batch, metric=metric)
        inputs = coordinates(c), c.labels, p, batch.indices, batch.noise, snr_db
        close(np.append(*one_page.rate(*inputs, metric, method)), [r.value, *r.gradient], 1e-11)

    def answer(c):
        return one_page.rate(c.points, c.labels, c.p, c.indices, c.noise, c.snr_db, metric, method)

    pcs_oracle.assert_matches(answer, metric=metric, method=method)


@both_metrics
@pytest.mark.parametrize("c", [pr.pam(8), pr.qam(16)], ids=repr)
def test_its_quadrature_is_the_paper_s_rule(c, metric):
    p = skewed(np.random.default_rng(1), len(c), 3)
    ours = pr.exact_rate(c, pr.AWGN(10), p, metric=metric, rule="gauss-hermite")
    close(one_page.exact_rate(coordinates(c), c.labels, p, 10, metric), ours.value, 1e-12)
    assert ours.error < 1e-6


def test_its_capacity_quantiser_and_learning_agree_with_ours():
    c, best = pr.pam(8), pr.capacity(pr.pam(8), pr.AWGN(12))
    bound, p = one_page.capacity(coordinates(c), 12)
    close(bound, best.lower, 1e-7)
    close(p, best.p, 1e-3)
    learned = one_page.learn(coordinates(c), c.labels, 12, epochs=30, N=2048)
    assert best.lower - pr.exact_rate(c, pr.AWGN(12), learned).value < 1e-3  # 1% of the gain
    for p in (skewed(np.random.default_rng(seed), 20) for seed in range(20)):
        counts = one_page.quantize(p, 50)
        assert counts.sum() == 50 and counts.min() > 0
        close(abs(counts - 50 * p).sum(), abs(pr.quantize(p, 50) - 50 * p).sum(), 1e-12)


@slow
def test_it_runs_away_from_the_project(tmp_path):
    done = python(shutil.copy(ROOT / "examples/one_page.py", tmp_path), cwd=tmp_path, PYTHONPATH="")
    assert f"{pr.capacity(pr.pam(8), pr.AWGN(12)).lower:.5f}" in done.stdout, done.stderr
