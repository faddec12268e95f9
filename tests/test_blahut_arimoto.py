"""Blahut-Arimoto and the exact optimisers against closed forms and reference data."""

import numpy as np
import pytest
from naive import fine_grid_rate
from scipy.special import rel_entr
from scipy.stats import entropy
from support import REFERENCE, both_metrics, close, coordinates, crossing, scattered, slow

import pcs_ref as pr
from pcs_core.link import make_link
from pcs_core.truth import best_distribution
from pcs_core.truth.quadrature import Quadrature


def h(x):
    return entropy([x, 1 - x], base=2)


def assert_brackets(r, right, slack=1e-14):
    assert r.lower - slack <= right <= r.upper + slack and r.upper - r.lower <= 1e-9


@pytest.mark.parametrize("e", [1e-9, 0.11, 0.4999, 0.9])
def test_closed_forms(e):
    assert_brackets(pr.discrete_capacity([[1 - e, e], [e, 1 - e]]), 1 - h(e))
    assert_brackets(pr.discrete_capacity([[1 - e, e, 0], [0, e, 1 - e]]), 1 - e)
    assert_brackets(
        pr.discrete_capacity([[1, 0], [e, 1 - e]]), np.log2(1 + (1 - e) * e ** (e / (1 - e)))
    )


@pytest.mark.parametrize("budget", [0, 1e-9, 0.2, 0.5, 0.8, 5])
def test_a_binary_symmetric_channel_with_a_cost_limit(budget):
    r = pr.discrete_capacity([[0.9, 0.1], [0.1, 0.9]], cost=[0, 1], budget=budget)
    assert_brackets(r, h(0.1 + 0.8 * min(budget, 0.5)) - h(0.1))
    close(r.p[1], min(budget, 0.5), 1e-12)


def test_random_matrices_are_certified_and_their_p_reaches_the_lower_bound():
    rng = np.random.default_rng(0)
    for k in range(80):
        size = int(rng.integers(1, 30))
        w = rng.dirichlet(np.full(rng.integers(1, 30), 10 ** rng.uniform(-2, 2)), size)
        cost = rng.random(size)
        budget = cost.min() + 10 ** rng.uniform(-6, 0)
        r = pr.discrete_capacity(w, cost=cost, budget=budget) if k % 2 else pr.discrete_capacity(w)
        joint = r.p[:, None] * w
        assert_brackets(r, entropy(joint.sum(0), base=2) - r.p @ entropy(w, base=2, axis=1), 1e-13)
        if k % 2:
            assert r.p @ cost <= budget + 1e-14
        elif joint.sum(0).all():
            close(r.upper, rel_entr(w, joint.sum(0)).sum(1).max() / np.log(2), 1e-13)


def test_bounds_that_do_not_meet_are_returned_with_a_warning():
    with pytest.warns(RuntimeWarning, match="apart"):
        r = pr.capacity(pr.pam(8), pr.AWGN(10, "peak"), tol=1e-16)
    assert_brackets(r, 1.3161244252, 1e-10)


def test_reference_capacities():
    for row in REFERENCE["pam8_peak"]:
        assert_brackets(
            pr.capacity(pr.pam(8), pr.AWGN(row["snr_db"], "peak")), row["capacity"], 1e-10
        )
    for row in REFERENCE["intensity_pam8"]:
        r = pr.capacity(pr.intensity_pam(8), pr.IMDD(row["sigma1"], row["sigma2"]))
        assert_brackets(r, row["capacity"], 2e-10)


@slow
def test_the_bounds_meet_across_the_snr_range():
    links = [(pr.pam(8), pr.AWGN(snr_db, "peak")) for snr_db in range(-5, 31)]
    for c, channel in links + [(pr.qam(256), pr.AWGN(snr_db)) for snr_db in (0, 25, 30)]:
        r = pr.capacity(c, channel)
        assert_brackets(r, pr.exact_rate(c, channel, r.p).value, 1e-12)


@crossing
@pytest.mark.parametrize("row", REFERENCE["qam256_average"], ids=lambda row: row["snr_db"])
def test_reference_optima_of_256qam(row):
    c, channel = pr.qam(256), pr.AWGN(row["snr_db"])
    r = pr.capacity(c, channel)
    assert row["mi"]["best_found"] - 1e-9 <= r.lower <= r.upper <= r.lower + 1e-9
    close(r.scale**2 * r.p @ np.abs(c.points) ** 2, 1, 1e-13)
    for metric in ("mi", "bmi"):
        mb = pr.best_maxwell_boltzmann(c, channel, metric=metric)
        close(mb.rate, row[metric]["maxwell_boltzmann"], 1e-9)
        close(
            mb.p,
            np.exp(-mb.nu * np.abs(c.points) ** 2) / np.exp(-mb.nu * np.abs(c.points) ** 2).sum(),
            1e-14,
        )
    best = pr.optimize(c, channel, metric="bmi", starts=3, rng=1)
    assert best.rate >= row["bmi"]["best_found"] - 1e-9 and best.residual < 1e-6
    close(pr.exact_rate(c, channel, best.p, metric="bmi").value, best.rate, 1e-10)


@crossing
@pytest.mark.parametrize("row", REFERENCE["intensity_pam8"], ids=range(5))
def test_reference_bmi_optima_on_imdd(row):
    r = pr.optimize(pr.intensity_pam(8), pr.IMDD(row["sigma1"], row["sigma2"]), rng=1)
    assert r.rate >= row["best_found_bmi"] - 1e-9 and r.residual < 1e-6


@crossing
@pytest.mark.parametrize(
    "link",
    [
        (pr.qam(64), pr.AWGN(14)),
        (pr.qam(16), pr.AWGN(-6, "none")),
        (pr.qam(16), pr.AWGN(10, "peak")),
        (scattered(np.random.default_rng(1), 6, 2), pr.AWGN(6)),
        (pr.psk(8), pr.AWGN(5)),
        (pr.Constellation([0, 1, 2]), pr.AWGN(-5)),
        (pr.intensity_pam(8), pr.IMDD(0.15, 0.5)),
    ],
    ids=repr,
)
def test_climbing_alone_reaches_the_capacity(link):
    """`optimize` may borrow the capacity's p, so this also climbs without it."""
    r, inner = pr.capacity(*link), make_link(*link, "mi")
    starts = best_distribution._starts(inner, 3, np.random.default_rng(1))
    close(best_distribution._challenge(Quadrature(inner), starts, None).rate, r.lower, 1e-8)
    close(pr.optimize(*link, metric="mi", starts=2, rng=1).rate, r.lower, 1e-8)


@crossing
@both_metrics
@pytest.mark.parametrize("link", [(pr.pam(16), pr.AWGN(1)), (pr.pam(8), pr.AWGN(8, "peak"))])
def test_no_nu_beats_the_best_maxwell_boltzmann(link, metric):
    nus = np.geomspace(1e-3, 3, 60)
    scan = [
        pr.exact_rate(*link, pr.maxwell_boltzmann(link[0], nu), metric=metric).value
        for nu in [*nus, *-nus]
    ]
    assert pr.best_maxwell_boltzmann(*link, metric=metric).rate >= max(scan) - 1e-12


@slow
def test_optimize_serves_a_mismatched_demapper():
    c, channel = pr.intensity_pam(4), pr.IMDD(0.3, 0.2)
    for demapper in (pr.GaussianDemapper(channel, 0.3), pr.MaxLogDemapper(channel)):
        r = pr.optimize(c, channel, demapper=demapper, starts=1)
        for p in np.random.default_rng(1).dirichlet(300 * r.p, 2):
            assert pr.exact_rate(c, channel, p, metric="bmi", demapper=demapper).value < r.rate


@pytest.mark.parametrize("points", [[3.0], [1.0, 1.0], [1j, 1j, 1j]])
def test_points_that_cannot_be_told_apart_have_no_capacity(points):
    c = pr.Constellation(points, range(len(points)))
    assert_brackets(pr.capacity(c, pr.AWGN(10)), 0)
    close(
        [
            pr.optimize(c, pr.AWGN(10), metric="mi").rate,
            pr.best_maxwell_boltzmann(c, pr.AWGN(10)).rate,
        ],
        0,
        1e-13,
    )


@slow
def test_at_low_snr_one_start_finds_the_points_that_agree_in_some_bits():
    """Of a Gray APSK with 8 rings of 32: four pairs on the second ring, and few on the seventh."""
    gray = np.arange(32) ^ (np.arange(32) >> 1)
    radii = np.sqrt(-np.log(1 - (np.arange(8) + 0.5) / 8))
    points = np.outer(radii, np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)).ravel()
    c, p = pr.Constellation(points, (32 * gray[:8, None] + gray).ravel()), np.zeros((8, 32))
    p[np.ix_([1, 6], [3, 4, 11, 12, 19, 20, 27, 28])] = [[0.123], [0.002]]
    x = coordinates(c) / (p.ravel() @ abs(points) ** 2) ** 0.5
    known = fine_grid_rate(x, c.labels, p.ravel(), 0.5**0.5, "bmi", step=0.2)
    assert pr.optimize(c, pr.AWGN(0), starts=1).rate > known - 0.002 > 0.973
