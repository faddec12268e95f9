"""The Gaussian rule against the general one, against differences, and in its corners."""

from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp
from support import (
    DIMENSIONS,
    both_metrics,
    close,
    coordinates,
    crossing,
    opaque,
    scattered,
    skewed,
    slow,
)

import pcs_ref as pr
from pcs_core.link import make_link
from pcs_core.truth import gaussian_rule, quadrature
from pcs_core.truth.gaussian_rule import GaussianRule
from pcs_core.truth.general_rule import general_integrals
from pcs_core.truth.nodes import hermite_nodes, trapezoid_nodes
from pcs_core.truth.quadrature import Quadrature
from pcs_core.truth.separable import SeparableGaussians

RNG = np.random.default_rng(0)
CONSTELLATIONS = {
    "grid": pr.qam(16),
    "scattered": scattered(RNG, 7, 2),
    "real": scattered(RNG, 6, 1),
    "repeated": pr.Constellation([1, 1, 1j, -1, -1, 2j], [0, 1, 2, 3, 4, 6]),
}


def random_p(rng, size, depth, zeros):
    p = skewed(rng, size, depth) * (rng.random(size) >= zeros)
    p[p.argmax()] += 1 - p.sum()
    return p


@crossing
@pytest.mark.parametrize("kind", ["mi", "bmi", "max-log"])
@pytest.mark.parametrize("nodes", [None, 1, 8, 21])
@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_on_the_same_nodes_it_gives_the_general_rule_s_sums(name, nodes, kind):
    c, rng = CONSTELLATIONS[name], np.random.default_rng(1)
    snrs_db = [-20, 5, 20, 60, 150] if nodes else [-20, 0, 12]
    for snr_db, (depth, zeros) in product(snrs_db, [(3, 0), (3, 0.3), (60, 0), (600, 0)]):
        p = random_p(rng, len(c), depth, zeros)
        model = pr.AWGN(snr_db + rng.choice([-6, -1, 0, 2, 4][: 2 if snr_db > 12 else 5]))
        demapper = pr.MaxLogDemapper(model) if kind == "max-log" else model
        link = make_link(c, pr.AWGN(snr_db), kind.replace("max-log", "bmi"), demapper)
        rule, x = GaussianRule(link, p, link.scale(p)), link.scale(p) * link.points
        fast = rule.hermite(nodes) if nodes else rule.trapezoid(0.61, 20.0)
        same = hermite_nodes(link, x, nodes) if nodes else trapezoid_nodes(link, x, 0.61, 20.0)
        slow = general_integrals(link, p, same, points_gradient=True)
        rounding = 1e-11 + 1e-15 * 10 ** (snr_db / 20)  # of the general rule's y
        close(fast.mean_score[p > 0], slow.mean_score[p > 0], rounding, 1e-11)
        # An unused point may lie midway between others, whose squared distances are then rounded.
        close(fast.mean_score, slow.mean_score, rounding + 1e-15 * 10 ** (snr_db / 10), 1e-11)
        if nodes or kind != "max-log":  # off its kinks, as nodes that move with a point are
            close(fast.d_prior, slow.d_prior, rounding, 1e-11)
        if nodes:  # on a shared grid the two differ within the rule's error
            close(fast.d_points, slow.d_points, 1e-11 * 10 ** max(snr_db / 20, 0), 1e-11)
            close(fast.d_log_scale, slow.d_log_scale, 10 * rounding, 1e-11)


def random_link(rng, dimensions):
    """A constellation, a channel, a demapper for it, and the same demapper for the general rule."""
    c, snr_db = scattered(rng, 4, dimensions), rng.uniform(-3, 9 if dimensions < 3 else 1)
    p = random_p(rng, 4, rng.choice([2, 2, 50]), rng.choice([0, 0.3]))
    channels = [pr.AWGN(snr_db, it) for it in ("average", "peak")] + [pr.AWGN(snr_db - 6, "none")]
    channels += {1: [pr.IMDD(0.1, 0.8)], 2: [pr.Fiber(snr_db)] * 2}.get(dimensions, [])
    channel = channels[rng.integers(len(channels))]
    if isinstance(channel, pr.IMDD):
        return c, channel, p, [None, pr.GaussianDemapper(channel), opaque(channel)][rng.integers(3)]
    settled = channel.given(c, p) if isinstance(channel, pr.Fiber) else channel
    demappers = [
        None,
        pr.GaussianDemapper(channel),
        pr.AWGN(settled.snr_db, settled.constraint),  # it happens to equal the channel
        pr.GaussianDemapper(channel, 10 ** (-settled.snr_db / 10)),  # and so does this
        pr.AWGN(settled.snr_db - rng.uniform(0, 5)),
        pr.GaussianDemapper(channel, 10 ** (-(settled.snr_db + rng.uniform(0, 1.5)) / 10)),
    ]
    return c, channel, p, demappers[rng.integers(len(demappers))]


@crossing
@both_metrics
@pytest.mark.parametrize(("dimensions", "cases"), [(1, 60), (2, 40), (3, 4), (4, 1)])
def test_gradients_are_derivatives_and_both_rules_agree(dimensions, cases, metric, monkeypatch):
    rng = np.random.default_rng([dimensions, len(metric)])
    for _ in range(cases):
        c, channel, p, demapper = random_link(rng, dimensions)
        options = {"metric": metric, "demapper": demapper}
        accuracy = 1e-9 if dimensions <= 2 else 1e-6
        r = pr.exact_rate(c, channel, p, points_gradient=True, **options)
        assert r.error <= accuracy

        in_p = p * rng.standard_normal(4) * (p > 1e-6)
        in_points, h = rng.standard_normal((4, dimensions)), 1e-6
        ends = [
            pr.exact_rate(
                pr.Constellation(coordinates(c) + t * in_points, c.labels),
                channel,
                p + t * in_p,
                **options,
            ).value
            for t in (h, -h)
        ]
        slope = r.gradient[p > 0] @ in_p[p > 0] + (r.points_gradient * in_points).sum()
        close((ends[0] - ends[1]) / (2 * h), slope, 30 * accuracy)

        with monkeypatch.context() as patch:
            patch.setattr(quadrature, "sigmas", lambda link: None)
            patch.delattr(quadrature, "GaussianRule")
            slow = pr.exact_rate(c, channel, p, points_gradient=True, **options)
        close(r.value, slow.value, r.error + slow.error)
        close(r.gradient, slow.gradient, 10 * accuracy, 10 * accuracy)
        close(r.points_gradient, slow.points_gradient, 10 * accuracy, 10 * accuracy)


@pytest.fixture
def gaussian_alone(monkeypatch):
    monkeypatch.delattr(quadrature, "general_integrals")


def test_a_demapper_that_equals_the_fibre_at_p_keeps_the_noise_term(gaussian_alone):
    c, fiber = pr.qam(16), pr.Fiber(10)
    p, step = pr.maxwell_boltzmann(c, entropy=3.7), 1e-6 * np.eye(16)[0]
    r, above, below = (
        pr.exact_rate(c, fiber, it, demapper=fiber.given(c, p)) for it in (p, p + step, p - step)
    )
    close([r.gradient[0], (above.value - below.value) / 2e-6], 1.758011, 1e-6)


def gradient_on_a_line(x, p, sigma, assumed):
    """Of the MI of real points that are sent as they are, from one long grid."""
    y, step = np.linspace(x.min() - 45 * sigma, x.max() + 45 * sigma, 40_001, retstep=True)
    log_w = -((y[:, None] - x) ** 2) / (2 * sigma**2) + np.log(step / (2 * np.pi) ** 0.5 / sigma)
    log_v = -((y[:, None] - x) ** 2) / (2 * assumed**2)
    log_v -= logsumexp(log_v, 1, b=p, keepdims=True)
    prior = np.exp(logsumexp(log_w, 1, b=p, keepdims=True) + log_v).sum(0)
    return ((np.exp(log_w) * log_v).sum(0) - prior) / np.log(2)


@pytest.mark.parametrize("rule", [lambda it: it, opaque], ids=["gaussian", "general"])
@pytest.mark.parametrize(("rare", "snr_db", "sharper"), [(1e-20, 15, 1), (0, 15, 1), (0, 9, 4.5)])
def test_the_gradient_of_a_rare_symbol_is_not_cut_off(rare, snr_db, sharper, rule):
    c, p = pr.pam(16), np.tile([1, rare], 8) / 8
    r = pr.exact_rate(c, pr.AWGN(snr_db, "none"), p, demapper=rule(pr.AWGN(snr_db + sharper)))
    sigmas = 10 ** (-snr_db / 20), 10 ** (-(snr_db + sharper) / 20)
    close(r.gradient, gradient_on_a_line(c.points, p, *sigmas), 1e-8, 1e-8)
    if rare:
        close(r.gradient[3], -142.002, 1e-3)


@pytest.mark.parametrize("sharper", [4, 6])
def test_a_far_likely_sender_outweighs_a_near_rare_one(sharper, gaussian_alone):
    x, p = np.array([0, 30, -0.5]), np.array([1, 1e-120, 0])
    link = pr.Constellation(x), pr.AWGN(0, "none"), p
    r = pr.exact_rate(*link, demapper=pr.AWGN(sharper))
    close(r.gradient, gradient_on_a_line(x, p, 1, 10 ** (-sharper / 20)), 1e-8, 1e-8)


@pytest.mark.parametrize("rule", [lambda it: it, opaque], ids=["gaussian", "general"])
def test_a_prior_term_between_two_windows_is_found(rule):
    x, p = np.array([0, -5, 40.0]), np.array([1, 1e-45, 1e-60])
    r = pr.exact_rate(pr.Constellation(x), rule(pr.AWGN(0, "none")), p, demapper=pr.AWGN(3))
    close(r.gradient, gradient_on_a_line(x, p, 1, 10**-0.15), 1e-9, 1e-9)


@crossing
@both_metrics
@pytest.mark.parametrize("sharper", [-3, 0, 0.01])
@pytest.mark.parametrize(
    ("points", "p"),
    [
        ([0, 0.1, 3, 3.1, 7], [0.4, 0.6, 0, 1e-200, 0]),
        ([0, 0.1j, 2 + 1j, 2.1], [0.5, 0.5, 1e-300, 0]),
    ],
    ids=["real", "complex"],
)
def test_mixtures_that_underflow_are_summed_in_logarithms(points, p, sharper, metric, monkeypatch):
    c, demapper = pr.Constellation(points, range(len(p))), pr.AWGN(21 + sharper)
    inputs = c, pr.AWGN(21, "none"), p
    slow = pr.exact_rate(*inputs, metric=metric, demapper=opaque(demapper))
    in_logs, calls = gaussian_rule._Moments._add_logs, []
    monkeypatch.setattr(
        gaussian_rule._Moments, "_add_logs", lambda *it: calls.append(1) or in_logs(*it)
    )
    monkeypatch.delattr(quadrature, "general_integrals")
    r = pr.exact_rate(*inputs, metric=metric, demapper=demapper)
    close([r.value, *r.gradient], [slow.value, *slow.gradient], 1e-9, 1e-8)
    assert calls


@both_metrics
def test_a_demapper_that_is_10_db_too_sharp_keeps_the_stated_error(metric, gaussian_alone):
    square, line = (
        pr.exact_rate(c, pr.AWGN(13), metric=metric, demapper=pr.AWGN(23))
        for c in (pr.qam(16), pr.pam(4))
    )
    assert abs(square.value - 2 * line.value) <= square.error <= 1e-9


def test_an_error_beyond_the_aim_draws_a_warning():
    with pytest.warns(UserWarning, match="error is about"):
        options = {"metric": "bmi", "demapper": pr.MaxLogDemapper(pr.AWGN(9)), "tol": 1e-9}
        assert pr.exact_rate(pr.psk(8), pr.AWGN(9), **options).error > 1e-9


@slow
def test_optimize_resolves_a_sharp_demapper():
    """The bound is the best known rate. A grid that ignores the demapper ends 3e-5 below it."""
    r = pr.optimize(pr.qam(64), pr.AWGN(14), demapper=pr.AWGN(17), starts=2, rng=1)
    assert r.rate > 4.3954591 - 1e-7


@both_metrics
def test_far_apart_points_have_no_gradient(metric, gaussian_alone):
    options = {"metric": metric, "demapper": pr.AWGN(298), "points_gradient": True}
    r = pr.exact_rate(pr.qam(16), pr.AWGN(300), **options)
    close(r.value, 4, 1e-13)
    close(r.points_gradient, 0, 1e-13)


@crossing
@both_metrics
@pytest.mark.parametrize("case", DIMENSIONS["cases"], ids=lambda case: case["name"])
def test_reference_rates_in_three_and_four_dimensions(case, metric, gaussian_alone):
    link = pr.Constellation(case["points"], case["labels"]), pr.AWGN(case["snr_db"]), case["p"]
    r = pr.exact_rate(*link, metric=metric)
    assert abs(r.value - case[metric]) <= r.error + 1e-9 and r.error <= 1e-6
    if len(case["points"][0]) == 3 or (len(case["p"]), metric) == (8, "mi"):
        close(pr.exact_rate(*link, metric=metric, tol=1e-9).value, case[metric], 2e-9)


def rotated_pair(c, rng):
    """Two independent copies, turned at random in four dimensions."""
    first, second = np.divmod(np.arange(len(c) ** 2), len(c))
    points = np.hstack([coordinates(c)[first], coordinates(c)[second]])
    turn = np.linalg.qr(rng.standard_normal((points.shape[1],) * 2))[0]
    return pr.Constellation(points @ turn, np.hstack([c.labels[first], c.labels[second]]))


@crossing
@pytest.mark.parametrize(("snr_db", "metric"), [(-5, "bmi"), (10, "bmi"), (10, "mi"), (45, "bmi")])
def test_a_rotated_pair_has_twice_the_rate(snr_db, metric):
    p = pr.maxwell_boltzmann(pr.qam(16), 0.05)
    pair = rotated_pair(pr.qam(16), np.random.default_rng(1))
    r = pr.exact_rate(pair, pr.AWGN(snr_db), np.outer(p, p).ravel(), metric=metric)
    half = pr.exact_rate(pr.qam(16), pr.AWGN(snr_db), p, metric=metric)
    assert abs(r.value - 2 * half.value) <= r.error <= 1e-6


@slow
def test_an_extrapolated_error_saves_steps_and_still_covers_the_true_one(monkeypatch):
    """A third coordinate takes a third of the noise, and carries nothing."""
    monkeypatch.setattr(quadrature, "BUDGET", 0)  # as for many points: the rate alone decides
    rng, saved = np.random.default_rng(1), 0
    for _ in range(20):
        flat, snr_db, p = scattered(rng, 8, 2), rng.uniform(0, 18), skewed(rng, 8)
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        c = pr.Constellation(coordinates(flat) @ turn[:2], flat.labels)
        right = pr.exact_rate(flat, pr.AWGN(snr_db + 10 * np.log10(1.5)), p, metric="bmi")
        for tol in (1e-6, 1e-8):
            r = pr.exact_rate(c, pr.AWGN(snr_db), p, metric="bmi", tol=tol)
            assert abs(r.value - right.value) <= r.error <= tol
        link = make_link(c, pr.AWGN(snr_db), "bmi")
        refine = partial(Quadrature(link).refine, p, link.scale(p))
        saved += refine(extrapolate=True).step > refine().step
    assert saved >= 3


@crossing
@pytest.mark.parametrize("constraint", ["average", "peak"])
def test_the_optima_of_a_plane_are_found_in_four_dimensions(constraint):
    """Two more coordinates take half of the noise, and carry nothing."""
    flat = pr.Constellation([0.3, 1 + 1j, -1j, -1.5], [0, 1, 3, 2])
    turn = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
    c = pr.Constellation(coordinates(flat) @ turn[:2], flat.labels)
    links = (c, pr.AWGN(0, constraint)), (flat, pr.AWGN(10 * np.log10(2), constraint))
    bounds, right = pr.capacity(*links[0], tol=1e-6), pr.capacity(*links[1])
    close([bounds.lower, bounds.upper], right.lower, 2e-6)
    close(*(pr.optimize(*link, starts=1, rng=1).rate for link in links), 2e-6)
    close(*(pr.best_maxwell_boltzmann(*link).rate for link in links), 2e-6)
    close(pr.learn(*links[0], epochs=30, batch_size=2048, rng=1).rate, right.lower, 2e-3)


@pytest.mark.parametrize("row", DIMENSIONS["required_snr"], ids=range(3))
def test_required_snrs(row):
    c = pr.qam(row["qam"])
    p = row["entropy"] and pr.maxwell_boltzmann(c, entropy=row["entropy"])
    close(pr.required_snr(c, row["rate"], p, metric=row["metric"]), row["snr_db"], 2e-6)


@pytest.mark.parametrize("constraint", ["average", "peak", "none"])
@pytest.mark.parametrize("snr_db", [-40, 3, 19])
def test_the_required_snr_inverts_the_rate_near_both_ends(snr_db, constraint):
    c = pr.Constellation(pr.pam(4).points / 4, pr.pam(4).labels)
    rate = pr.exact_rate(c, pr.AWGN(snr_db, constraint)).value
    close(pr.required_snr(c, rate, constraint=constraint), snr_db, 1e-5)


def test_a_table_of_levels_serves_only_points_that_fill_it(monkeypatch):
    choices, by_levels = [], SeparableGaussians.by_levels

    def recorded(self, count):
        choices.append(by_levels(self, count))
        return choices[-1]

    monkeypatch.setattr(SeparableGaussians, "by_levels", recorded)
    quadrant = np.random.default_rng(1).random((256, 2)) @ [1, 1j]
    mirrored = np.concatenate([quadrant, -quadrant, quadrant.conj(), -quadrant.conj()])
    for points, with_table in [(mirrored, False), (pr.qam(1024).points, True)]:
        choices.clear()
        given = pr.exact_rate(pr.Constellation(points), pr.AWGN(15))
        assert set(choices) == {with_table}
        turned = pr.exact_rate(pr.Constellation(points * np.exp(0.3j)), pr.AWGN(15))
        close(given.gradient, turned.gradient, 1e-9)


@pytest.mark.parametrize("c", [pr.psk(8), scattered(np.random.default_rng(1), 8, 4)], ids=repr)
def test_the_required_snr_takes_fewer_nodes_than_two_exact_rates(c, monkeypatch):
    work, trapezoid = [], GaussianRule.trapezoid

    def counted(*arguments):
        integrals = trapezoid(*arguments)
        work.append(integrals.work)
        return integrals

    monkeypatch.setattr(GaussianRule, "trapezoid", counted)
    rate = pr.exact_rate(c, pr.AWGN(3), metric="bmi").value
    of_one_rate = sum(work)
    close(pr.required_snr(c, rate, metric="bmi"), 3, 1e-4)
    assert sum(work) - of_one_rate < 2 * of_one_rate
