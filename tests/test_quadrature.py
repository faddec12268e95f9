"""Quadrature against reference data, mpmath and a plain fine grid."""

import mpmath
import numpy as np
import pytest
import scipy
from naive import fine_grid_rate, hermite_rate
from support import (
    BATCHES,
    REFERENCE,
    both_metrics,
    close,
    crossing,
    opaque,
    scattered,
    shared,
    skewed,
    unpack,
)

import pcs_oracle
import pcs_ref as pr
from pcs_core.link import make_link
from pcs_core.truth import quadrature


@both_metrics
def test_reference_rates(metric):
    for row in REFERENCE["qam256_average"]:
        r = pr.exact_rate(pr.qam(256), pr.AWGN(row["snr_db"]), metric=metric)
        close(r.value, row[metric]["uniform"], 1e-9)
    for row in REFERENCE["intensity_pam8"]:
        r = pr.exact_rate(pr.intensity_pam(8), pr.IMDD(row["sigma1"], row["sigma2"]), metric=metric)
        close(r.value, row[f"uniform_{metric}"], 1e-9)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("case", BATCHES, ids=range(len(BATCHES)))
def test_worked_gradients(case, general, monkeypatch):
    c, channel, p = unpack(case)
    takes_general = general or isinstance(channel, pr.IMDD)
    monkeypatch.delattr(quadrature, "GaussianRule" if takes_general else "general_integrals")
    demapper = opaque(channel) if general else None  # nothing says that it is matched
    r = pr.exact_rate(c, channel, p, metric=case["metric"], points_gradient=True, demapper=demapper)
    for name, right in case["exact"].items():
        close(getattr(r, name), right, 1e-9)


def test_published_rates():
    table = np.loadtxt(shared("data/published_pam8_peak.csv"), delimiter=",", skiprows=1)
    for snr_db, _, mi, bmi, *p in table:
        rates = [
            pr.exact_rate(pr.pam(8), pr.AWGN(snr_db, "peak"), p, metric=m).value
            for m in ("mi", "bmi")
        ]
        close(rates, [mi, bmi], 3e-5)


@pytest.mark.parametrize("snr_db", [-40, -10, 0, 8, 13, 17, 22])
def test_binary_input_agrees_with_mpmath(snr_db):
    snr = mpmath.mpf(10) ** (mpmath.mpf(snr_db) / 10)
    edge = -mpmath.sqrt(snr)
    loss = mpmath.quad(
        lambda z: mpmath.npdf(z) * mpmath.log1p(mpmath.exp(2 * edge * (z - edge))),
        [-40, edge - 1, edge, 0, 5, 40],
    )
    for c, copies in ((pr.pam(2), 1), (pr.qam(4), 2)):
        r = pr.exact_rate(c, pr.AWGN(snr_db))
        assert abs(r.value - copies * (1 - loss / mpmath.log(2))) <= min(r.error, 1e-10)


@crossing
@both_metrics
@pytest.mark.parametrize(
    ("dimensions", "cases", "top", "step"), [(1, 120, 38, 0.02), (2, 10, 16, 0.07)]
)
def test_the_true_error_is_below_the_stated_one(dimensions, cases, top, step, metric):
    rng = np.random.default_rng(dimensions)
    for _ in range(cases):
        size, snr_db = int(rng.integers(2, 9)), rng.uniform(-40 if rng.random() < 0.2 else 0, top)
        c, p = scattered(rng, size, dimensions), skewed(rng, size, rng.choice([1, 8, 60]))
        sigma = (10 ** (-snr_db / 10) / dimensions) ** 0.5
        truth = fine_grid_rate(
            c.points.view(float).reshape(size, -1), c.labels, p, sigma, metric, step
        )
        r = pr.exact_rate(c, pr.AWGN(snr_db, "none"), p, metric=metric)
        assert abs(r.value - truth) <= min(r.error, 1e-10) and r.error <= 1e-9
        r = pr.exact_rate(
            c, pr.AWGN(snr_db, "none"), p, metric=metric, rule="gauss-hermite", nodes=12
        )
        x = c.points.view(float).reshape(size, -1)
        close(r.value, hermite_rate(x, c.labels, p, sigma, metric, 12), 1e-11)
        close(r.error, abs(r.value - truth), 1e-9)


@crossing
@pytest.mark.parametrize("snr_db", [0, 9, 16])
def test_max_log_states_the_error_that_it_reached(snr_db):
    c, channel, p = pr.pam(8), pr.AWGN(snr_db, "peak"), skewed(np.random.default_rng(1), 8, 2)
    r = pr.exact_rate(c, channel, p, metric="bmi", demapper=pr.MaxLogDemapper(channel))
    truth = fine_grid_rate(
        c.points[:, None] / 7, c.labels, p, 10 ** (-snr_db / 20), "bmi", 2e-5, True
    )
    assert abs(r.value - truth) <= r.error < 1e-6


@both_metrics
@pytest.mark.parametrize("rule", ["trapezoid", "gauss-hermite"])
@pytest.mark.parametrize("name", ["awgn", "imdd", "variance", "moments", "sharp"])
def test_the_gradients_are_the_derivatives_of_the_value(name, rule, metric):
    channel = (
        pr.IMDD(0.2, 0.5) if name in ("imdd", "moments") else pr.AWGN(200 if name == "sharp" else 6)
    )
    demapper = (
        None
        if name in ("awgn", "imdd")
        else pr.GaussianDemapper(channel, None if name == "moments" else 0.6)
    )
    options = {
        "metric": metric,
        "demapper": demapper,
        "rule": rule,
        "nodes": 9 if "-" in rule else None,
    }
    points, p = np.array([0.3, 1.1, 1.6, -1.9]), np.array([0.1, 0.2, 0.3, 0.4])

    def rate(points, p, **more):
        return pr.exact_rate(pr.Constellation(points, [0, 1, 3, 2]), channel, p, **options, **more)

    r, h, way = rate(points, p, points_gradient=True), 2e-6, np.array([1, -2, 0.5, 2])
    close(
        (rate(points, p + h * way).value - rate(points, p - h * way).value) / (2 * h),
        r.gradient @ way,
        2e-8,
    )
    close(
        (rate(points + h * way, p).value - rate(points - h * way, p).value) / (2 * h),
        way @ r.points_gradient,
        2e-8,
    )


@pytest.mark.parametrize(
    "link", [(pr.qam(16), pr.AWGN(9)), (pr.intensity_pam(8), pr.IMDD(0.3, 0.3))]
)
def test_no_mismatched_mi_exceeds_the_matched_one(link):
    p = skewed(np.random.default_rng(1), len(link[0]), 3)
    matched = pr.exact_rate(*link, p)
    for variance in (None, 0.05, 0.2, 2):
        r = pr.exact_rate(*link, p, demapper=pr.GaussianDemapper(link[1], variance))
        assert r.value <= matched.value + matched.error + r.error


@both_metrics
@pytest.mark.parametrize("snr_db", [-300, 0, 100, 300])
def test_a_single_point_carries_nothing(snr_db, metric):
    r = pr.exact_rate(
        pr.Constellation([2j], [0]), pr.AWGN(snr_db), metric=metric, points_gradient=True
    )
    close([r.value, *r.gradient, *r.points_gradient[0]], [0, -1 / np.log(2), 0, 0], 1e-14)


@pytest.mark.parametrize(("snr_db", "mi"), [(0, 0.4859441541), (150, 1), (300, 1)])
def test_coincident_points_act_as_one(snr_db, mi):
    r = pr.exact_rate(
        pr.Constellation([1, 1, -1]), pr.AWGN(snr_db), [0.2, 0.3, 0.5], points_gradient=True
    )
    close(r.value, mi, 1e-10)
    close(r.gradient[0], r.gradient[1], 1e-12)
    assert np.abs(r.points_gradient).max() < 1  # rounding over sigma would be far beyond that


def test_a_far_unused_point_has_its_divergence_as_gradient():
    r = pr.exact_rate(pr.Constellation([0, 1 + 1j]), pr.AWGN(40, "none"), [1, 0])
    close(r.gradient[1] * np.log(2), 2e4 - 1, 1e-8)


def test_far_points_that_share_an_i_are_summed_together():
    c = pr.Constellation([0, 1j, 1j, 3 + 1j])  # the last one sees only the pair, 3 away
    r = pr.exact_rate(c, pr.AWGN(30, "none"), [0.5, 0.25, 0.25, 0])
    close(r.gradient[3] * np.log(2), 9e3 + np.log(2) - 1, 1e-8)


def test_a_close_pair_keeps_its_digits_at_high_snr():
    c = pr.Constellation([1, 1 + 2.0**-39, -5])
    r = pr.exact_rate(c, pr.AWGN(800 * np.log10(2), "none"), [0.25, 0.25, 0.5])
    close(r.value, 1 + 0.4859441541 / 2, 1e-10)


@pytest.mark.filterwarnings("ignore:the quadrature's error")
@pytest.mark.parametrize("snr_db", [-1, 1])
def test_the_error_of_max_log_holds_on_a_coarse_grid_too(snr_db):
    """Here it is over a tenth of the stated one."""
    c, channel = pr.pam(4), pr.AWGN(snr_db)
    r = pr.exact_rate(c, channel, metric="bmi", demapper=pr.MaxLogDemapper(channel), tol=1e-2)
    x, p = c.points[:, None] / 5**0.5, np.full(4, 0.25)
    truth = fine_grid_rate(x, c.labels, p, 10 ** (-snr_db / 20), "bmi", 1e-3, True)
    assert abs(r.value - truth) <= r.error


def test_two_steps_that_agree_by_accident_do_not_end_the_refinement():
    """With one symbol sent, and a demapper that ignores p, that happens at one SNR."""
    c, p = pr.pam(2), np.array([1.0, 0.0])

    class WithoutPrior(pr.AWGN):
        uses_prior = False

    def change(snr_db):
        rule = quadrature.Quadrature(make_link(c, pr.AWGN(snr_db), "mi", WithoutPrior(snr_db)))
        first, second = (rule.integrals(p, 1, step) for step in quadrature.STEPS[:2])
        return first.mean_score[0] - second.mean_score[0]

    snr_db = scipy.optimize.brentq(change, 4.5, 5.5, xtol=1e-12)
    x, sigma = c.points[:, None], 10 ** (-snr_db / 20)
    mean_score = fine_grid_rate(x, c.labels, np.full(2, 0.5), sigma, "mi", 0.02) - 1
    r = pr.exact_rate(c, pr.AWGN(snr_db), p, demapper=WithoutPrior(snr_db))
    assert abs(r.value - mean_score) <= r.error <= 1e-9


def test_an_infinite_entry_of_the_gradient_is_not_refined(monkeypatch):
    steps, integrals = [], quadrature.Quadrature.integrals
    monkeypatch.setattr(
        quadrature.Quadrature, "integrals", lambda *a, **k: steps.append(a) or integrals(*a, **k)
    )
    c = pr.Constellation(np.vstack([np.eye(3), -np.eye(3)]), range(6))
    r = pr.exact_rate(c, pr.AWGN(19.4), [0.2] * 5 + [0], metric="bmi")
    assert r.gradient[5] == np.inf and len(steps) == 2
    close(r.value, np.log2(5), r.error)  # neighbours are 23 standard deviations apart


@pytest.mark.parametrize("rate", [1e-3, 1e-5, 1e-8, 1e-300, 5e-324])
def test_the_required_snr_is_right_where_a_shaped_bmi_crosses_0(rate):
    c = pr.pam(8)
    p = pr.maxwell_boltzmann(c, entropy=2.2)
    x = c.points[:, None] / (p @ c.points**2) ** 0.5

    def excess(snr_db):
        return fine_grid_rate(x, c.labels, p, 10 ** (-snr_db / 20), "bmi", 0.02) - rate

    close(pr.required_snr(c, rate, p, metric="bmi"), scipy.optimize.brentq(excess, -30, 5), 1e-4)


def test_the_least_float_is_refused_as_a_rate_that_never_crosses_0():
    with pytest.raises(ValueError, match="too flat"):
        pr.required_snr(pr.pam(4), 5e-324)


class WithoutDerivatives:
    constraint = "average"

    def __init__(self):
        awgn = pr.AWGN(0)
        self.transmit, self.output_window = awgn.transmit, awgn.output_window
        self.log_likelihood = awgn.log_likelihood


@pytest.mark.parametrize("rule", ["trapezoid", "gauss-hermite"])
def test_a_channel_without_derivatives_gets_its_value(rule):
    r = pr.exact_rate(pr.pam(4), WithoutDerivatives(), [0, 0.5, 0.5, 0], rule=rule)
    assert r.gradient is None and abs(r.value - 0.4859441541) <= r.error + 1e-10 < 1e-8
    assert pcs_oracle.compare(0.4859441541, None, pr.pam(2), WithoutDerivatives(), None).passed


@pytest.mark.parametrize(
    "call",
    [
        lambda *link: pr.exact_rate(*link, points_gradient=True),
        lambda *link: pr.optimize(*link),
        lambda *link: pr.capacity(*link),
        lambda *link: pr.learn(*link, epochs=1, batch_size=64),
        lambda *link: pcs_oracle.compare(None, [0] * 4, *link, None),
    ],
    ids=range(5),
)
def test_what_needs_the_gradient_names_the_missing_method(call):
    with pytest.raises(
        ValueError, match=r"WithoutDerivatives\.log_likelihood_gradients is missing"
    ):
        call(pr.pam(4), WithoutDerivatives())


@pytest.mark.parametrize(("levels", "snr_db", "nu"), [(8, 6, 0.05), (16, 10, 2 / 256)])
def test_max_log_on_a_shaped_square_qam_is_that_of_its_two_axes(levels, snr_db, nu):
    """The expected value sums the scores of one PAM on a fine grid."""
    c, axis, channel = pr.qam(levels**2), pr.pam(levels), pr.AWGN(snr_db)
    p, half = (pr.maxwell_boltzmann(it, nu) for it in (c, axis))
    x, y = axis.points / (half @ axis.points**2) ** 0.5, np.linspace(-7, 7, 200_001)
    a = np.log(half) - (y[:, None] - x) ** 2 / (2 * 10 ** (-snr_db / 10))
    joint, right = np.exp(a) / np.exp(a).sum(), -half @ np.log(half)
    for bit in axis.labels.T:
        llr = a[:, bit == 0].max(1) - a[:, bit == 1].max(1)
        right -= (joint * np.logaddexp(0, llr[:, None] * (2 * bit - 1))).sum()
    found = pr.exact_rate(c, channel, p, metric="bmi", demapper=pr.MaxLogDemapper(channel))
    close(found.value, 2 * right / np.log(2), 1e-6)
    assert found.error < 1e-5
