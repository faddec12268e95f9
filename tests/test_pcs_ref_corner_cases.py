"""Ten faults that users of other tools have met, in every function that each could reach."""

import numpy as np
import pytest
from support import DATA, ESTIMATORS, both_metrics, close

import pcs_ref as pr


def assert_rate(c, channel, p, metric, right):
    """By both rules of quadrature, and by both estimators within their standard error."""
    close(pr.exact_rate(c, channel, p, metric=metric).value, right, 1e-9)
    r = pr.exact_rate(c, channel, p, metric=metric, rule="gauss-hermite", nodes=120)
    close(r.value, right, 1e-7)
    for method, estimator in ESTIMATORS.items():
        batch = pr.draw_batch(c, channel, p, 200_000, rng=1, method=method)
        r = estimator(c, channel, p, batch, metric=metric)
        close(r.value, right, 4 * r.standard_error + 1e-12)
        assert not np.isnan(r.gradient).any()


@both_metrics
@pytest.mark.parametrize("snr_db", [60, 300])
def test_no_overflow_at_high_snr(snr_db, metric):
    c, channel = pr.qam(16), pr.AWGN(snr_db)
    assert_rate(c, channel, None, metric, 4)
    for demapper in (None, pr.MaxLogDemapper(channel), pr.GaussianDemapper(channel)):
        r = pr.exact_rate(c, channel, metric=metric, demapper=demapper, points_gradient=True)
        close([r.value, *r.gradient], [4] + [4 - 1 / np.log(2)] * 16, 1e-12)
        close(r.points_gradient, 0, 1e-12)
        assert (
            r.error < 1e-9
            and np.isfinite(pr.llrs(c, channel, None, [0.3 + 2j], demapper=demapper)).all()
        )
    close(pr.capacity(c, channel).lower, 4, 1e-9)
    close(pr.optimize(c, channel, metric=metric).rate, 4, 1e-12)
    close(pr.best_maxwell_boltzmann(c, channel, metric=metric).rate, 4, 1e-12)
    close(pr.learn(c, channel, metric=metric, epochs=30, batch_size=64, rng=1).rate, 4, 1e-3)


@pytest.mark.parametrize(("metric", "right"), [("mi", 0.0143552919), ("bmi", 0.0115180521)])
def test_no_mass_is_lost_at_low_snr(metric, right):
    assert_rate(pr.qam(16), pr.AWGN(-20), None, metric, right)


@both_metrics
def test_zero_log_zero(metric):
    assert_rate(pr.pam(4), pr.AWGN(0), [0, 0.5, 0.5, 0], metric, 0.4859441541)
    assert pr.entropy([0, 0.5, 0.5, 0]) == 1


@pytest.mark.parametrize(
    ("points", "right"), [([-1, 1], 0.4859441541), ([-1 + 0j, 1 + 0j], 0.7214515908)]
)
def test_real_and_complex_noise_differ_by_3_db(points, right):
    assert_rate(pr.Constellation(points), pr.AWGN(0), None, "mi", right)
    close(pr.capacity(pr.Constellation(points), pr.AWGN(0)).lower, right, 1e-9)


def test_power_is_normalised_under_p():
    c, p = pr.read_constellation(DATA / "files" / "shaped_clean.csv")
    assert_rate(c, pr.AWGN(10), p, "mi", 3.1443666738)


def test_labels_that_are_not_gray_count():
    assert_rate(
        pr.Constellation(pr.qam(16).points, range(16)), pr.AWGN(10), None, "bmi", 2.9040595503
    )


def test_the_demapper_keeps_the_prior_and_the_square():
    llr = pr.llrs(pr.Constellation([1, -1], [0, 1]), pr.AWGN(10 * np.log10(2)), [0.8, 0.2], [0.3])
    close(llr, 2.5862943611, 1e-10)


def test_an_unused_input_gets_no_probability():
    r = pr.discrete_capacity([[1, 0], [0.5, 0.5], [0, 1]])
    close([r.lower, r.upper, *r.p], [1, 1, 0.5, 0, 0.5], 1e-9)


def test_a_transposed_matrix_is_refused():
    with pytest.raises(ValueError, match="transposed"):
        pr.discrete_capacity([[0.9, 0.3], [0.1, 0.7]])


def test_many_gauss_hermite_nodes_give_the_right_value():
    close(
        pr.exact_rate(pr.pam(2), pr.AWGN(0), rule="gauss-hermite", nodes=400).value,
        0.4859441541,
        1e-10,
    )
