"""The oracle on code that was not written for it."""

import numpy as np
import pytest
from research import code, quadrature, torch
from support import REFERENCE, both_methods, both_metrics, close, crossing, said, slow

import pcs_oracle
import pcs_ref as pr

SHAPED = np.outer([1, 4, 4, 1], [1, 4, 4, 1]).ravel() / 100
OWN = {"constellation": pr.qam(16), "p": SHAPED, "snr_db": 10}


def check(function, **settings):
    return pcs_oracle.check(function, parameter="logits", **settings)


def sampled(function, **settings):
    return pcs_oracle.check_sampled(function, parameter="logits", **{"calls": 40} | settings)


@crossing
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


@crossing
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


@crossing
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


@slow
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


def test_another_estimator_passes_check_sampled():
    function = code("information density", method="aref")
    assert (
        sampled(function, method="aref").passed and sampled(function, method="aref", **OWN).passed
    )


def test_sampled_answers_name_several_mistakes():
    report = sampled(code("scores in nats", "twice", "no cure"))
    assert report.mistakes == ["mixed_units", "doubled_entropy_term", "missing_sampling_term"]
    assert sampled(code(give=("points_gradient",))).passed


@slow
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


@crossing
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


@crossing
@both_metrics
def test_a_coarse_quadrature_passes_within_its_tolerance(metric):
    coarse, settings = quadrature(nodes=10), OWN | {"metric": metric}
    assert 'method="exact"' in said(check(coarse, **settings))
    assert not check(coarse, method="exact", **settings).passed
    settings |= {"method": "exact", "tolerance": 1e-3}
    assert check(coarse, **settings).passed and check(quadrature(give=True), **settings).passed
    assert check(quadrature("uniform power"), **settings).mistakes == ["uniform_normalization"]
    assert check(quadrature("no cure", give=True), **settings).mistakes == ["missing_sampling_term"]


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


@slow
def test_check_result_gives_the_gap_and_judges_the_claim():
    row, link = REFERENCE["qam256_average"][3], (pr.qam(256), pr.AWGN(18))
    report = pcs_oracle.check_result(*link, None)
    close([report.rate, report.gap], [row["mi"]["uniform"], 5.9722086877 - 5.6400643142], 1e-8)
    assert not report.passed
    link = pr.pam(2), pr.AWGN(0), torch.zeros(2, requires_grad=True).softmax(0)
    assert pcs_oracle.check_result(*link, claimed=0.486).passed
    assert "too high" in pcs_oracle.check_result(*link, claimed=0.5).text
    report = pcs_oracle.check_result(*link, claimed=0.4859441541 * np.log(2))
    assert not report.passed and report.mistakes == ["nats"] and "rescale" in report.text


@crossing
@both_metrics
@pytest.mark.parametrize(
    "traits", [(), ("score function",), ("score function", "baseline"), ("information density",)]
)
def test_every_right_estimator_passes_with_any_and_is_told_so_first(traits, metric):
    function = code(*traits, method="aref")
    assert check(function, method="any", metric=metric).passed
    report = check(function, metric=metric)
    assert f'method="{"any" if traits else "aref"}"' in report.text.splitlines()[1]
    assert not report.passed and "average" not in report.text.replace("averaged", "")
    assert "straight-through" not in said(report)
    report = check(code(*traits[1:], "no cure", method="aref"), method="any", metric=metric)
    assert report.mistakes == ["missing_sampling_term"]


@pytest.mark.parametrize(
    "own",
    [
        {},
        {"channel": "imdd"},
        {"extremes": True},
        {"p": "uniform"},
        OWN,
        OWN | {"p": SHAPED**1.1 / sum(SHAPED**1.1)},
    ],
    ids=range(6),
)
def test_under_any_each_batch_has_the_composition_p_and_a_name_of_its_own(own):
    cases = pcs_oracle.vectors(method="any", **own)["cases"]
    assert len({case["name"] for case in cases}) == len(cases)
    for case in cases:
        close(
            np.bincount(case["indices"], minlength=len(case["p"])) / len(case["indices"]),
            case["p"],
            0,
        )
        if "constellation" in own:
            close(case["p"], own["p"], 1e-16 if own is OWN else 1 / 4096)


def test_scores_that_are_no_distribution_are_named():
    def confident(case):  # as a sigmoid ends up when it is trained on the sent symbol alone
        return {
            "value": pr.entropy(case.p) - 0.01,
            "scores": np.full(len(case.indices), -0.01 * np.log(2)),
        }

    own = {"constellation": pr.pam(8), "snr_db": 0, "p": "uniform"}
    assert check(confident, **own).mistakes == ["unnormalized_scores"]
    sigmoid = code("network", "sigmoid", "no prior", give=("gradient", "scores"))
    assert check(sigmoid, **own).mistakes == ["unnormalized_scores"]
    assert sampled(sigmoid, calls=10, **own).mistakes == ["unnormalized_scores"]


@crossing
@both_metrics
@pytest.mark.parametrize("noise", ["", "own noise"])
def test_the_best_demapper_of_all_passes_with_its_scores(noise, metric):
    for method, snr_db in [("weighted", -3), ("aref", 2), ("any", 7)]:
        function = code(noise, give=("scores",), method=method)
        assert check(function, method=method, metric=metric, snr_db=snr_db).passed


@crossing
@pytest.mark.parametrize(
    ("demapper", "precision", "method"),
    [
        ("network", "float64", "any"),
        ("network", "float32", "aref"),
        ("", "float64", "aref"),
        ("", "float64", "any"),
    ],
)
def test_code_that_draws_its_symbols_is_judged_on_them(demapper, precision, method):
    def report(*traits):
        give = ("gradient", "indices", "scores")[: 3 if demapper else 2]
        function = code(
            demapper, *traits, give=give, method="aref", dtype=getattr(torch, precision)
        )
        return check(function, method=method, precision=precision, constellation=pr.pam(4))

    assert report("own draws").passed
    assert report("own draws", "no cure").mistakes == ["missing_sampling_term"]
    assert "not drawn from p" in said(report("own draws", "p for logits"))
    gumbel = report("gumbel")
    assert not gumbel.passed and "straight-through" in said(gumbel)
    assert report("own draws", "score function").passed == (method == "any")
    assert "straight-through" not in said(report("own draws", "score function", "baseline"))


def test_a_draw_may_flip_under_a_step():
    function = code("network", give=("gradient", "scores"), method="aref")

    def on_an_edge(case):  # the first draw changes with any step that raises p[0]
        case.indices[0] = case.p[0] > 0.1 + 1e-12
        return function(case) | {"indices": case.indices}

    own = {"constellation": pr.pam(4), "p": [0.1, 0.2, 0.3, 0.4], "method": "aref"}
    assert check(on_an_edge, **own).passed
    hidden = code("network", "own draws", give=("gradient", "scores"), method="aref")
    assert '"indices"' in said(check(hidden, method="aref"))


def test_a_gradient_needs_no_value():
    def alone(*traits):
        return check(lambda case: (None, code(*traits)(case)["gradient"]))

    assert alone().passed and "not judged: the value" in said(alone())
    assert alone("no cure").mistakes == ["missing_sampling_term"]


@slow
def test_a_multiple_of_the_right_gradient_is_told_its_factor():
    def times(factor, *traits):
        def function(case):
            answer = code(*traits)(case)
            return answer["value"], factor(case) * answer["gradient"]

        return check(function)

    report = times(lambda case: 0.25)
    assert "0.25 times the right" in said(report) and "straight-through" not in said(report)
    assert "64 to 512 times" in said(times(lambda case: len(case.indices)))
    assert times(lambda case: 3, "nats").mistakes == ["nats"]
    assert check(code("half a cure", "uniform power")).mistakes == ["uniform_normalization"]


@slow
def test_the_tolerance_on_the_points_gradient_follows_its_size():
    def report(factor, **settings):
        def function(case):
            return {
                "points_gradient": factor * code(give=("points_gradient",))(case)["points_gradient"]
            }

        return check(function, tolerance=5e-3, **settings)

    for own in ({"constellation": pr.qam(64), "p": "uniform", "snr_db": 12}, OWN):
        assert report(1.01, **own).passed and not report(1.25, **own).passed


def test_case_names_differ_under_uniform_p():
    for own in ({}, {"constellation": pr.qam(16)}):
        names = []
        check(lambda case, names=names: names.append(case.name) or code()(case), p="uniform", **own)
        assert len(set(names)) == len(names) > 3


def test_a_report_shows_as_its_text():
    report = check(code(), dimensions=1)
    assert repr(report) == str(report) == report.text and "\n" in report.text


@crossing
@pytest.mark.parametrize(("factor", "method"), [(0.8, "weighted"), (1.5, "any"), (1.2649, "exact")])
def test_a_plain_factor_gets_no_name(factor, method):
    def function(case):
        inputs = pr.Constellation(case.points, case.labels), pr.AWGN(case.snr_db), case.p
        options = {"metric": "bmi", "points_gradient": True}
        r = pr.exact_rate(*inputs, **options)
        if method != "exact":
            r = pr.weighted_rate(*inputs, pr.Batch(case.indices, case.noise), **options)
        return {"points_gradient": factor * r.points_gradient}

    own = {"constellation": pr.qam(16), "p": "uniform", "snr_db": 10}
    report = check(function, method=method, metric="bmi", tolerance=1e-3, **own)
    assert not report.mistakes and f"is {factor:.4g} times the right one" in said(report)


@pytest.mark.parametrize("demapper", ["", "network"])
def test_log2_m_for_the_entropy_is_named_and_a_detached_entropy_is_not_taken_for_it(demapper):
    scores = ("scores",) if demapper else ()
    for give in [scores, ("gradient", *scores)]:
        report = check(code(demapper, "log M", give=give), constellation=pr.qam(16))
        assert report.mistakes == ["uniform_entropy"]
    function = code(demapper, "log M", give=("gradient", *scores))
    report = check(lambda case: function(case) | {"value": None}, constellation=pr.qam(16))
    assert report.mistakes == ["missing_entropy_term"]


def test_the_power_of_the_batch_is_named_with_the_matched_demapper_too():
    assert check(code("batch power"), dimensions=1).mistakes == ["batch_power"]


@crossing
@pytest.mark.parametrize("demapper", ["", "network"])
def test_a_conjugate_gradient_gets_a_clue(demapper):
    def report(factors):
        def function(case):
            answer = code(demapper, give=("points_gradient", "scores")[: 1 + bool(demapper)])(case)
            return answer | {"points_gradient": answer["points_gradient"] * torch.tensor(factors)}

        return check(function, constellation=pr.qam(16))

    assert "conjugate" in said(report([1, -1])) and not report([1, -1]).mistakes
    assert "conjugate" not in said(report([1, 0])) + said(report([-1, -1]))


def test_another_method_is_no_acquittal():
    def squared_weights(case):
        answer = code(give=("scores",))(case)
        q, g = np.bincount(case.indices) / len(case.indices), answer["scores"].detach().numpy()
        return pr.entropy(case.p) + np.mean((case.p / q)[case.indices] ** 2 * g) / np.log(2)

    report = check(squared_weights, dimensions=1)
    assert report.text.splitlines()[1].startswith(
        'If it is meant as method="weighted", the code is wrong'
    )
    assert "does not look at the weights" in said(report)


def test_check_result_says_first_that_p_is_optimal_for_the_other_metric():
    link = pr.pam(4), pr.AWGN(0)
    report = pcs_oracle.check_result(*link, pr.optimize(*link, rng=1).p)
    assert not report.passed and "optimal for the BMI" in report.text.splitlines()[0]
    assert "optimal" not in pcs_oracle.check_result(*link, None).text
