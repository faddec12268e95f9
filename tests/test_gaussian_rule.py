"""The quadrature for Gaussian demappers against the general rule, on seeded random cases."""

from functools import partial

import numpy as np
import pytest
from support import both_metrics, close, scattered, skewed

import pcs_ref as pr
from pcs_core.link import make_link
from pcs_core.truth import quadrature
from pcs_core.truth.bells import hermite_grids, trapezoid_grids
from pcs_core.truth.general_rule import general_integrals
from pcs_core.truth.nodes import hermite_nodes, trapezoid_nodes
from pcs_core.truth.product_rule import product_integrals

RNG = np.random.default_rng(0)
CONSTELLATIONS = {
    "grid": pr.qam(16),
    "scattered": scattered(RNG, 7, 2),
    "real": scattered(RNG, 6, 1),
}
each_constellation = pytest.mark.parametrize("name", CONSTELLATIONS)


def cases(c, snrs_db):
    rng = np.random.default_rng(1)
    for snr_db in snrs_db:
        for depth, zeros in [(3, 0), (3, 0.3), (60, 0), (600, 0)]:
            p = skewed(rng, len(c), depth) * (rng.random(len(c)) >= zeros)
            p[p.argmax()] += 1 - p.sum()
            yield pr.AWGN(snr_db), pr.AWGN(snr_db + rng.choice([-6, -1, 0, 2, 4])), p


@pytest.mark.parametrize("kind", ["mi", "bmi", "max-log"])
@pytest.mark.parametrize("rule", [0.6, 1, 8, 41])
@each_constellation
def test_on_the_same_nodes_it_gives_the_general_rule_s_sums(name, rule, kind):
    c, served = CONSTELLATIONS[name], 0
    grids, nodes = (hermite_grids, hermite_nodes)
    if rule == 0.6:
        grids, nodes = trapezoid_grids, trapezoid_nodes
    for channel, model, p in cases(c, [-20, 0, 12] if rule == 0.6 else [-20, 5, 20, 60, 150]):
        demapper = pr.MaxLogDemapper(model) if kind == "max-log" else model
        link = make_link(c, channel, kind.replace("max-log", "bmi"), demapper)
        if fast := product_integrals(link, p, link.scale(p), partial(grids, rule)):
            x, served = link.scale(p) * link.points, served + 1
            slow = general_integrals(link, p, nodes(link, x, rule), pull=True)
            rounding = 1e-11 + 1e-15 * 10 ** (channel.snr_db / 20)  # of the general rule's y
            close(fast.score, slow.score, rounding, 1e-11)
            close(fast.prior, slow.prior, rounding, 1e-11)
            close(fast.pull, slow.pull, 1e-11 * 10 ** max(channel.snr_db / 20, 0), 1e-11)
    assert served >= 9


@both_metrics
@each_constellation
def test_exact_rates_equal_those_of_the_general_rule(name, metric, monkeypatch):
    c = CONSTELLATIONS[name]
    for channel, model, p in list(cases(c, [-20, 3, 35, 150]))[::3]:
        rate = partial(pr.exact_rate, c, channel, p, metric=metric, demapper=model)
        fast = rate()
        with monkeypatch.context() as patch:
            patch.setattr(quadrature, "product_integrals", lambda *_: None)
            slow = rate()
        close(fast.value, slow.value, 1e-11)
        assert fast.error < 1e-9
        close(fast.gradient[p > 1e-3], slow.gradient[p > 1e-3], 1e-9)


@both_metrics
def test_far_apart_points_have_no_gradient(metric):
    options = {"metric": metric, "demapper": pr.AWGN(298), "points_gradient": True}
    r = pr.exact_rate(pr.qam(16), pr.AWGN(300), **options)
    close(r.value, 4, 1e-13)
    close(r.points_gradient, 0, 1e-13)
