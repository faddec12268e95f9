"""Change the parts of a whole autoencoder, alone and in pairs. Only right code may pass."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from autoencoders import PARTS, autoencoder, torch
from research import code
from support import both_metrics, crossing, said, slow

import pcs_oracle
import pcs_ref as pr
from pcs_oracle._common.counts import not_from

SINGLES = [{part: form} for part, forms in PARTS.items() for form in list(forms)[1:]]
ALIKE = [
    {"noise": 0.5},
    {"sampler": "normal"},
    {"sampler": "p for ln p"},
    {"cure": "score function"},
]
DISTINCT = [it for it in SINGLES if it not in ALIKE]  # in pairs, another form stands for those
PAIRS = [a | b for a, b in combinations(DISTINCT, 2) if a.keys() != b.keys()]
SETUPS = [  # the network, the metric, the constellation and the precision
    ("plain", "bmi", pr.pam(8), "float64"),
    ("plain", "mi", pr.qam(16), "float32"),
    ("batch norm", "mi", pr.pam(4), "float64"),
    ("batch norm", "bmi", pr.qam(16), "float32"),
    ("prior", "mi", pr.qam(32), "float64"),
    ("prior", "bmi", pr.pam(8), "float32"),
    ("deep", "bmi", pr.qam(16), "float64"),
    ("trained", "mi", pr.pam(8), "float32"),
]
GIVE_DRAWS = ("gradient", "indices")
PAM = {"parameter": "logits", "method": "any", "constellation": pr.pam(8)}


def assert_judged_rightly(parts, setup, check=pcs_oracle.check, seeded=True, **options):
    network, metric, c, precision = setup
    faults = {PARTS[part][form] for part, form in parts.items()} - {None}
    faults -= {"mean_over_bits"} if metric == "mi" else set()
    function = autoencoder(network, getattr(torch, precision), seeded, **parts)
    settings = PAM | {"metric": metric, "constellation": c, "precision": precision}
    report = check(function, **settings, **options)
    assert report.passed == (not faults), (parts, report)
    assert set(report.mistakes) - {"missing_sampling_term"} == faults - {""}, (parts, report)
    assert ("missing_sampling_term" in report.mistakes) == (parts.get("cure") == "own score")
    saturated = network == "trained" and parts.get("power") == "in the noise"  # y is not scaled
    assert saturated or "are not judged" not in said(report), (parts, report)


@crossing
@pytest.mark.parametrize("parts", [{}, *SINGLES], ids=str)
def test_each_change_is_judged_rightly(parts):
    assert_judged_rightly(parts, SETUPS[0])


@slow
@pytest.mark.parametrize("k", range(1, len(SETUPS)))
def test_the_other_networks_pass_and_take_turns_with_the_changes(k):
    for parts in [{}, *SINGLES[k - 1 :: len(SETUPS) - 1]]:
        assert_judged_rightly(parts, SETUPS[k])


@slow
@pytest.mark.parametrize("share", range(len(SETUPS)))
def test_pairs_of_changes_are_judged_rightly(share):
    for parts in PAIRS[share :: len(SETUPS)]:
        assert_judged_rightly(parts, SETUPS[share])


@crossing
@pytest.mark.parametrize(
    "parts",
    [
        {"cure": "others' mean"},
        {"sampler": "one logarithm"},
        pytest.param({"power": "batch", "sampler": "given"}, marks=slow),
        pytest.param({"noise": 1.1, "reduction": "mean"}, marks=slow),
        pytest.param({"cure": "sampled entropy"}, marks=slow),
    ],
    ids=str,
)
def test_check_sampled_judges_them_too(parts):
    assert_judged_rightly(parts, SETUPS[0], pcs_oracle.check_sampled, calls=10)


@pytest.mark.parametrize("method", ["weighted", "aref"])
def test_check_sampled_takes_any_right_estimator_on_draws_that_repeat(method):
    function = code("own draws", "score function", "baseline", method="aref", give=GIVE_DRAWS)
    report = pcs_oracle.check_sampled(function, calls=10, **PAM | {"method": method})
    assert report.passed and report.detectable_value_bias is None


def test_noise_that_repeats_is_not_called_a_bias():
    report = pcs_oracle.check_sampled(
        code("own noise"), parameter="logits", calls=150, constellation=pr.pam(4)
    )
    assert not report.passed and "own noise, use check_loss or check_step" in said(report)
    assert "straight-through" not in said(report)


@crossing
@both_metrics
def test_without_a_constellation_and_in_each_dimension_apart(metric):
    def always_complex(name, it):
        return it / 2**0.5 if name == "z" and it.shape[1] == 1 else it

    settings = {"parameter": "logits", "method": "any", "metric": metric}
    assert pcs_oracle.check(autoencoder(sampler="given", cure="others' mean"), **settings).passed
    report = pcs_oracle.check(autoencoder(sampler="given", change=always_complex), **settings)
    assert report.mistakes == ["noise_variance"] and "is 0.5 times" in said(report)


def changing(which, how):
    return autoencoder(sampler="given", change=lambda name, it: how(it) if name == which else it)


@crossing
@pytest.mark.parametrize(
    ("which", "how"),
    [
        ("power", lambda power: 1 + 0 * power),
        ("power", lambda power: power**2),
        ("x", lambda x: -x),
        ("x", lambda x: x + 0.05 * x.abs()),
        ("x", lambda x: x.clamp(-6, 6)),
        ("z", lambda z: z.clamp(-3, 3)),
        ("z", lambda z: z.abs()),
        ("z", lambda z: 0 * z),
    ],
    ids=["unscaled", "no root", "mirrored", "bent", "clipped", "cut noise", "one-sided", "none"],
)
def test_another_transmitter_or_noise_fails_without_a_name(which, how):
    report = pcs_oracle.check(changing(which, how), **PAM)
    assert not report.passed and not report.mistakes
    assert "transmitter, noise or scores are not those of the case" in said(report)


@pytest.mark.parametrize(
    ("which", "how", "reason"),
    [
        ("z", lambda z: torch.arange(len(z)).sin()[:, None], "got different scores"),
        ("y", lambda y: 0 * y, "moved too little"),
    ],
    ids=["own noise", "no input"],
)
def test_what_the_identity_cannot_see_stands_next_to_the_verdict(which, how, reason):
    report = pcs_oracle.check(changing(which, how), **PAM)
    assert report.passed and "are not judged" in report.text.splitlines()[1]
    assert reason in said(report)


def test_the_scores_of_the_bmi_must_be_sums_over_the_case_s_bits():
    function, settings = autoencoder(sampler="given"), PAM | {"metric": "bmi"}
    natural = pr.Constellation(pr.pam(8).points, range(8)).labels
    for fields in ({"metric": "mi"}, {"labels": natural}):
        report = pcs_oracle.check(lambda case, f=fields: function(replace(case, **f)), **settings)
        assert not report.passed and "one term for each bit" in said(report)
    assert pcs_oracle.check(
        lambda c: function(replace(c, labels=1 - c.labels[:, ::-1])), **settings
    )


@pytest.mark.parametrize("method", ["any", "aref"])
def test_the_case_s_own_indices_may_be_returned(method):
    function = code("network", give=("gradient", "scores", "indices"), method="aref")
    assert pcs_oracle.check(function, **PAM | {"method": method}).passed


def test_with_unused_labels_the_sum_may_be_below_one():
    c = pr.Constellation(pr.pam(6).points, [0, 1, 3, 2, 6, 7])
    settings = PAM | {"metric": "bmi", "constellation": c}
    report = pcs_oracle.check(autoencoder(), **settings)
    assert report.passed and "labels were missing" in said(report)
    assert not pcs_oracle.check(autoencoder(reduction="mean"), **settings).passed


@pytest.mark.parametrize(
    "settings",
    [
        {"channel": "fiber"},
        {"constraint": "peak", "dimensions": 4},
        {"snr_db": 45, "precision": "float32", "dimensions": 1},
        {"snr_db": 120, "dimensions": 1},
    ],
    ids=str,
)
def test_the_sharpest_right_demapper_keeps_the_identity(settings):
    dtype = getattr(torch, settings.get("precision", "float64"))
    function = code(give=("scores",), dtype=dtype)
    assert pcs_oracle.check(function, parameter="logits", **settings).passed


def test_on_imdd_both_noises_are_judged():
    def report(factors):
        def function(case):
            z = case.noise * factors
            y = (case.points[case.indices, 0] + case.sigma1 * z[:, 0]) ** 2 + case.sigma2 * z[:, 1]
            a = torch.tensor(-((y[:, None] - case.points.T**2) ** 2)).log_softmax(1)
            g = a[range(len(y)), case.indices]
            return {"value": pr.entropy(case.p) + g.mean() / np.log(2), "scores": g}

        return pcs_oracle.check(function, method="any", channel="imdd")

    assert report([1, 1]).passed and "are not judged" not in said(report([1, 1]))
    assert report([1.2, 1.2]).mistakes == ["noise_variance"]
    assert not report([0, 1]).passed and not report([1, 1.05]).passed


def test_code_for_uniform_p_gets_nothing_else():
    def function(case):
        assert np.ptp(case.p) == 0 == np.ptp(np.bincount(case.indices))
        return code("network", "uniform power", give=("points_gradient", "scores"))(case)

    report = pcs_oracle.check(function, parameter="logits", p="uniform", dimensions=2)
    assert report.passed and "are not judged" not in said(report)


def test_weights_make_any_sampler_right():
    function = code("own draws", "p for logits", give=GIVE_DRAWS)
    for method in ("weighted", "any"):
        settings = PAM | {"method": method, "constellation": pr.pam(4)}
        assert pcs_oracle.check(function, **settings).passed


@slow
def test_with_two_points_no_baseline_is_fitted():
    settings = PAM | {"constellation": pr.pam(2)}
    assert pcs_oracle.check(autoencoder(cure="others' mean"), **settings).passed
    assert not pcs_oracle.check(autoencoder(cure="half"), **settings).passed


def test_the_counts_of_right_draws_pass_and_those_of_slightly_tempered_ones_do_not():
    rng = np.random.default_rng(1)
    for size, draws in product([2, 8, 256], [64, 2**15]):
        p = rng.dirichlet(np.full(size, 0.5))
        assert not any(not_from(counts, p, 2e-8) for counts in rng.multinomial(draws, p, 300))
    p = np.append(0.5, np.full(255, 0.5 / 255))
    assert not_from(rng.multinomial(2**15, p**0.97 / sum(p**0.97)), p, 2e-8)
