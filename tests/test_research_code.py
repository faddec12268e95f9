"""The oracle on code that was not written for it."""

import re

import numpy as np
import pytest
from research import code, quadrature, torch
from support import REFERENCE, both_methods, both_metrics, close

import pcs_oracle
import pcs_ref as pr

SHAPED = np.outer([1, 4, 4, 1], [1, 4, 4, 1]).ravel() / 100
OWN = {"constellation": pr.qam(16), "p": SHAPED, "snr_db": 10}


def check(function, **settings):
    return pcs_oracle.check(function, parameter="logits", **settings)


def sampled(function, **settings):
    return pcs_oracle.check_sampled(function, parameter="logits", **{"calls": 40} | settings)


def said(report):
    return " ".join(report.text.split())


@pytest.mark.parametrize(
    "give", [(), ("gradient",), ("points_gradient",), ("gradient", "points_gradient")], ids=str
)
def test_partial_answers_pass_and_are_diagnosed_from_what_is_there(give):
    report = check(code(give=give))
    assert report.passed and ("not judged" in report.text) == (len(give) < 2)
    assert check(code("nats", give=give)).mistakes == ["nats"]
    assert check(code("uniform power", give=give)).mistakes == ["uniform_normalization"]
    assert (
        check(code("fixed scale", give=give)).mistakes
        == ["missing_normalization_term"][: len(give)]
    )


def test_a_bare_value_is_an_answer_and_zeros_hide_nothing():
    assert check(lambda case: code()(case)["value"]).passed
    report = check(lambda case: (code("nats")(case)["value"], 0 * case.p))
    assert report.mistakes == ["nats"] and "return None" in said(report)


@pytest.mark.parametrize(
    ("traits", "mistakes"),
    [
        (["scores in nats"], ["mixed_units"]),
        (["mean over bits"], ["mean_over_bits"]),
        (["twice"], ["doubled_entropy_term"]),
        (["per bit"], ["snr_per_bit"]),
        (["no cure", "epsilon"], ["missing_sampling_term"]),
        (["no cure", "float32 buffer"], ["missing_sampling_term"]),
        (["no cure", "clip"], ["missing_sampling_term"]),
        (
            ["scores in nats", "loss", "twice", "no cure", "mean over bits", "uniform power"],
            [
                "mixed_units",
                "negated",
                "doubled_entropy_term",
                "missing_sampling_term",
                "mean_over_bits",
                "uniform_normalization",
            ],
        ),
    ],
    ids=str,
)
def test_faults_are_named_together_and_under_small_errors(traits, mistakes):
    assert sorted(check(code(*traits), metric="bmi").mistakes) == sorted(mistakes)


def test_a_small_error_alone_still_fails():
    report = check(code("epsilon"))
    assert not report.passed and not report.mistakes and "epsilon" in report.text
    assert "right on average" not in said(report)
    assert check(code("epsilon"), tolerance=1e-3).passed


def test_where_no_name_fits_the_report_says_what_does():
    report = check(code("half a cure"))
    assert not report.passed and not report.mistakes and "straight-through" in said(report)
    assert "entropy 1, sampling 0.5, prior 1, normalization 1" in said(report)
    report = check(code("1.5 dB"))
    assert not report.mistakes and "off by -1.5 dB" in report.text
    assert "right on average" not in said(report)


@both_methods
@pytest.mark.parametrize("prior", ["", "no prior"])
@pytest.mark.parametrize(("metric", "precision"), [("mi", "float32"), ("bmi", "float64")])
def test_an_untrained_network_is_taken_as_given(metric, precision, prior, method):
    def report(*traits):
        options = {"method": method, "dtype": getattr(torch, precision)}
        function = code("network", prior, *traits, give=("gradient", "scores"), **options)
        return check(function, method=method, metric=metric, precision=precision, dimensions=1)

    assert report().passed and "taken as given" in report().text
    assert report("no cure").mistakes == ["missing_sampling_term"]
    assert not report("half a cure").passed


def test_all_that_flows_through_a_network_is_judged():
    def report(*traits, **settings):
        give = ("gradient", "points_gradient", "scores")
        return check(code("network", *traits, give=give), **settings)

    assert report().passed and report(constraint="peak").passed
    assert report("fixed scale").mistakes == ["missing_normalization_term"]
    assert report("fixed prior").mistakes == ["missing_prior_term"]
    assert report("twice", "scores in nats").mistakes == ["mixed_units", "doubled_entropy_term"]
    assert report("no cure", "float32 buffer").mistakes == ["missing_sampling_term"]


def test_scores_that_cannot_be_used_are_refused_with_the_cause():
    rng, function = np.random.default_rng(1), code("network", give=("gradient", "scores"))

    def altered(change):
        return said(check(lambda c: function(c) | {"scores": change(function(c)["scores"])}))

    assert "negative of a cross-entropy" in altered(lambda g: -g)
    assert "dropout" in altered(lambda g: g.detach().numpy() * rng.uniform(0.9, 1, len(g)))


def test_a_network_goes_through_check_sampled():
    settings = {"constellation": pr.pam(4), "p": [0.1, 0.2, 0.3, 0.4], "snr_db": 8, "calls": 10}
    give = ("gradient", "scores")
    assert sampled(code("network", give=give), **settings).passed
    assert sampled(code("network", "no cure", give=give), **settings).mistakes == [
        "missing_sampling_term"
    ]


def test_another_estimator_is_sent_to_check_sampled_and_passes_there():
    function = code("information density", method="aref")
    report = check(function, method="aref")
    assert not report.passed and re.search("right on average.*check_sampled", said(report))
    assert (
        sampled(function, method="aref").passed and sampled(function, method="aref", **OWN).passed
    )


def test_sampled_answers_name_several_mistakes():
    report = sampled(code("scores in nats", "twice", "no cure"))
    assert report.mistakes == ["mixed_units", "doubled_entropy_term", "missing_sampling_term"]
    assert sampled(code(give=("points_gradient",))).passed


def test_gumbel_straight_through_fails_with_a_hint():
    function = code("gumbel", method="aref", rng=np.random.default_rng(1))
    report = sampled(function, method="aref", calls=100)
    assert not report.passed and not report.mistakes and "straight-through" in said(report)
    assert "check_sampled" in check(function, method="aref", dimensions=1).text


@pytest.mark.parametrize(
    "own",
    [
        {"p": "uniform"},
        {"snr_db": 7},
        {"constellation": pr.Constellation([0, 1, 1j, -2, 3 + 1j])},
        {"constellation": pr.qam(32), "p": "uniform"},
        OWN,
    ],
    ids=lambda own: "+".join(own),
)
def test_every_case_has_the_caller_s_own_point(own):
    cases = []
    assert check(lambda case: cases.append(case) or code()(case), **own).passed
    for case in cases:
        assert case.snr_db == own.get("snr_db", case.snr_db)
        if "constellation" in own:
            close(case.points @ [1, 1j], own["constellation"].points, 0)
        if "p" in own:
            close(case.p, SHAPED if own is OWN else 1 / len(case.p), 1e-16)
    assert check(code("no cure"), **own).mistakes == ["missing_sampling_term"]


def test_a_point_where_nothing_could_show_says_so():
    assert "would not show" in said(check(code("no cure"), **OWN | {"snr_db": 40}))
    assert sampled(code(), **OWN | {"snr_db": 22}).passed


@pytest.mark.parametrize(
    ("trait", "mistake"),
    [
        ("uniform power", "uniform_normalization"),
        ("3 dB", "noise_variance"),
        ("per bit", "snr_per_bit"),
        ("no prior", "prior_ignored"),
        ("max-log", "max_log"),
        ("flipped", "llr_sign"),
        ("bit entropies", "bitwise_entropy"),
    ],
)
def test_a_quadrature_s_mistakes_are_named_from_its_values(trait, mistake):
    settings = {"method": "exact", "metric": "bmi", "constellation": pr.qam(16), "tolerance": 1e-3}
    assert check(quadrature(trait, nodes=24), **settings).mistakes == [mistake]


@both_metrics
def test_a_coarse_quadrature_passes_within_its_tolerance(metric):
    coarse, settings = quadrature(nodes=10), OWN | {"metric": metric}
    assert 'method="exact"' in said(check(coarse, **settings))
    assert not check(coarse, method="exact", **settings).passed
    settings |= {"method": "exact", "tolerance": 1e-3}
    assert check(coarse, **settings).passed and check(quadrature(give=True), **settings).passed
    assert check(quadrature("uniform power"), **settings).mistakes == ["uniform_normalization"]
    assert check(quadrature("no cure", give=True), **settings).mistakes == ["missing_sampling_term"]


def test_the_report_says_what_the_agreeing_cases_share():
    report = check(code("uniform power", give=()), constellation=pr.qam(16))
    assert "What agrees: the case with uniform p." in report.text


def test_a_case_that_raises_leaves_the_diagnosis_of_the_others():
    report = check(lambda case: code("no cure")(case) if len(case.p) < 256 else 1 / 0)
    assert report.mistakes == ["missing_sampling_term"] and "ZeroDivisionError" in report.text


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: check(code(), snr=3), "snr is no keyword.*snr_db"),
        (lambda: sampled(code(), call=3), "call is no keyword.*calls"),
        (lambda: pcs_oracle.compare(1, None, pr.pam(2), pr.AWGN(0), None, tol=1), "tolerance"),
        (lambda: pcs_oracle.check_result(pr.pam(2), pr.AWGN(0), None, rate=1), "claimed"),
        (lambda: check(code(), p=SHAPED), "together with its constellation"),
        (lambda: check(code(), p=SHAPED, constellation=pr.pam(4)), r"shape \(4,\)"),
        (lambda: check(code(), constellation=[1, 2]), "Constellation"),
        (lambda: check(code(), tolerance=-1), "tolerance is -1"),
    ],
)
def test_wrong_arguments_are_told_the_right_ones(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def test_check_result_gives_the_gap_and_judges_the_claim():
    row, link = REFERENCE["qam256_average"][3], (pr.qam(256), pr.AWGN(18))
    report = pcs_oracle.check_result(*link, None)
    close([report.rate, report.gap], [row["mi"]["uniform"], 5.9722086877 - 5.6400643142], 1e-8)
    assert not report.passed
    link = pr.pam(2), pr.AWGN(0), torch.zeros(2, requires_grad=True).softmax(0)
    assert pcs_oracle.check_result(*link, claimed=0.486).passed
    assert "too high" in pcs_oracle.check_result(*link, claimed=0.5).text
    report = pcs_oracle.check_result(*link, claimed=0.4859441541 * np.log(2))
    assert not report.passed and "nats" in report.text


def test_the_autoencoder_is_checked_trained_and_judged():
    before, after = pytest.importorskip("autoencoder").main()
    assert before.passed and after.passed and after.gap < 1e-3
