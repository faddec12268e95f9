"""The oracle on real PyTorch and JAX code, right and wrong."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from naive import torch_answer
from support import (
    ESTIMATORS,
    both_methods,
    both_metrics,
    crossing,
    scattered,
    shuffled_batch,
    skewed,
    slow,
)

import pcs_oracle
import pcs_ref as pr
from pcs_oracle._cases import fixed_cases
from pcs_oracle._settings import settings_from

PARAMETERS = ["probabilities", "weights", "logits"]
EVERYWHERE = [
    "nats",
    "negated",
    "noise_variance",
    "missing_entropy_term",
    "missing_sampling_term",
    "missing_prior_term",
    "missing_normalization_term",
    "uniform_normalization",
    "prior_ignored",
    "weights_ignored",
    "max_log",
]
MISTAKES = [*EVERYWHERE, "llr_sign", "bitwise_entropy"]
# In each of these pairs, the second mistake leaves nothing for the first to change.
ABSORBED = [
    ("missing_prior_term", "prior_ignored"),
    ("missing_sampling_term", "weights_ignored"),
    ("missing_normalization_term", "uniform_normalization"),
]


def planted(*mistakes, **settings):
    torch = pytest.importorskip("torch")
    options = {key: settings[key] for key in settings.keys() & {"parameter", "method"}}
    dtype = getattr(torch, settings.get("precision", "float64"))
    return pcs_oracle.check(
        lambda case: torch_answer(case, mistakes=mistakes, dtype=dtype, **options)[:2], **settings
    )


def reference(case, method="weighted"):
    channel = (
        pr.IMDD(case.sigma1, case.sigma2)
        if case.snr_db is None
        else pr.AWGN(case.snr_db, case.constraint)
    )
    inputs = (
        pr.Constellation(case.points, case.labels),
        channel,
        case.p,
        pr.Batch(case.indices, case.noise),
    )
    r = ESTIMATORS[method](*inputs, metric=case.metric)
    return r.value, r.gradient


@crossing
@both_methods
@both_metrics
@pytest.mark.parametrize("parameter", PARAMETERS)
@pytest.mark.parametrize(
    ("library", "renormalize", "precision"),
    [
        ("torch", True, "float64"),
        ("torch", True, "float32"),
        ("torch", False, "float64"),
        ("jax", True, "float32"),
        ("jax", False, "float64"),
    ],
)
def test_the_examples_pass_unless_logits_lack_their_softmax(
    library, renormalize, parameter, precision, metric, method
):
    example = pytest.importorskip(f"{library}_loss")
    mistakes = ["partly_normalized"] if parameter == "logits" and not renormalize else []
    dtype = getattr(example.torch if library == "torch" else np, precision)
    answer = partial(
        example.answer,
        rate=getattr(example, f"{method}_rate"),
        parameter=parameter,
        dtype=dtype,
        renormalize=renormalize,
    )
    settings = {"parameter": parameter, "precision": precision, "metric": metric, "method": method}
    if library == "torch":
        report = pcs_oracle.check(answer, **settings)
        assert (report.passed, report.mistakes) == (not mistakes, mistakes), report
        return
    # JAX compiles anew for each shape, so one case of `check` stands for all, through `compare`.
    case = fixed_cases(settings_from(settings))[7]
    inputs = (
        pr.Constellation(case.points, case.labels),
        pr.AWGN(case.snr_db),
        case.p,
        pr.Batch(case.indices, case.noise),
    )
    report = pcs_oracle.compare(*answer(case), *inputs, **settings)
    assert (report.passed, report.mistakes) == (not mistakes, mistakes), report


@crossing
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    ("metric", "mistake"), [("mi", m) for m in EVERYWHERE] + [("bmi", m) for m in MISTAKES]
)
def test_each_mistake_is_named_exactly(mistake, metric, precision):
    parameter = PARAMETERS[len(mistake) % 3]
    report = planted(mistake, metric=metric, precision=precision, parameter=parameter)
    assert not report and report.mistakes == [mistake] and mistake in str(report)


@crossing
@pytest.mark.parametrize("pair", [pair for pair in combinations(MISTAKES, 2)], ids="+".join)
def test_each_pair_is_named_exactly(pair):
    report = planted(*pair, metric="bmi", parameter="logits", dimensions=1)
    assert sorted(report.mistakes) == sorted(pair[1:] if pair in ABSORBED else pair)


@pytest.mark.parametrize(
    "way", ["noise_halved", "demapper_doubled", "demapper_halved", "always_complex"]
)
def test_each_factor_of_two_in_the_noise_is_named(way):
    assert planted(way).mistakes == ["noise_variance"]


@crossing
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "aref"},
        {"method": "aref", "parameter": "weights", "metric": "bmi"},
        {"constraint": "peak"},
        {"constraint": "none", "dimensions": 2},
        {"channel": "imdd", "metric": "bmi"},
        {"dimensions": 3, "metric": "bmi", "constraint": "peak"},
        {"dimensions": 4, "parameter": "logits"},
    ],
    ids=str,
)
def test_other_settings_pass_right_code_and_name_mistakes(settings):
    assert planted(**settings).passed
    for mistake in ("missing_sampling_term", "noise_variance"):
        assert planted(mistake, **settings).mistakes == [mistake]


@crossing
@both_metrics
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_two_percent_of_noise_variance_fails_unnamed(precision, metric):
    report = planted("two_percent", precision=precision, metric=metric)
    assert not report.passed and report.mistakes == [] and "None of the known" in report.text


@crossing
@both_methods
@both_metrics
@pytest.mark.parametrize("channel", ["awgn", "imdd"])
def test_extremes_pass_careful_code_only(channel, metric, method):
    settings = {"extremes": True, "channel": channel, "metric": metric, "method": method}
    pcs_oracle.assert_matches(partial(reference, method=method), **settings)
    negated = pcs_oracle.check(lambda case: [-part for part in reference(case, method)], **settings)
    assert negated.mistakes == ["negated"]
    assert "NaN" in planted(**settings).text


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("NaN", lambda case: (np.nan, reference(case)[1])),
        ("NaN", lambda case: (reference(case)[0], case.p * np.nan)),
        ("infinite", lambda case: (np.inf, case.p)),
        ("shape", lambda case: (1.0, case.p[1:])),
        (r"not a value, \(value, gradient\) or a dict", lambda case: (1.0, case.p, case.p)),
        ("not real numbers", lambda case: (1.0, "none")),
        ("unknown key 'grad'.*points_gradient", lambda case: {"value": 1.0, "grad": case.p}),
        ("no value", lambda case: {"gradient": None}),
        (r"scores has shape \(3,\), not \(64,\)", lambda case: {"value": 1, "scores": [0, 0, 0]}),
        ("ZeroDivisionError", lambda case: reference(case) if len(case.p) < 256 else 1 / 0),
    ],
)
def test_a_broken_answer_is_a_clear_failure(text, function):
    with pytest.raises(AssertionError, match=text):
        pcs_oracle.assert_matches(function)


def test_code_that_changes_its_case_does_no_harm():
    def vandal(case):
        answer = reference(case)
        case.p[:], case.noise[:] = 0, 0
        return answer

    assert pcs_oracle.check(vandal).passed and pcs_oracle.check(vandal).passed


@pytest.mark.parametrize(
    "settings", [{"parameter": "w"}, {"dimensions": 5}, {"channel": "imdd", "dimensions": 2}]
)
def test_unknown_settings_are_refused(settings):
    with pytest.raises(ValueError, match=list(settings)[-1]):
        pcs_oracle.check(reference, **settings)


def sampler(rng, lost=()):
    """Draws independent symbols from p and uses PyTorch, as most users' code does."""

    def function(case):
        drawn = {
            "indices": rng.choice(len(case.p), 1024, p=case.p),
            "noise": rng.standard_normal(case.noise.shape),
        }
        return torch_answer(pcs_oracle.Case(**vars(case) | drawn), "logits", "aref", lost)[:2]

    return function


def test_check_sampled_catches_a_missing_sampling_term():
    pytest.importorskip("torch")
    rng, settings = np.random.default_rng(1), {"parameter": "logits", "method": "aref", "calls": 60}
    right = pcs_oracle.check_sampled(sampler(rng), **settings)
    assert right.passed and 0 < right.detectable_value_bias < right.detectable_gradient_bias < 0.5
    wrong = pcs_oracle.check_sampled(sampler(rng, ["missing_sampling_term"]), **settings)
    assert wrong.mistakes == ["missing_sampling_term"] and "smallest bias" in wrong.text


@slow
def test_check_sampled_keeps_its_false_alarm_rate_and_sees_the_bias_that_it_states():
    rng = np.random.default_rng(2)

    def function(case, bias=0.0):
        value, gradient = reference(
            pcs_oracle.Case(**vars(case) | {"noise": rng.standard_normal(case.noise.shape)})
        )
        return value + bias, gradient

    settings = {"calls": 15, "false_alarm": 0.25, "dimensions": 1}
    reports = [pcs_oracle.check_sampled(function, **settings) for _ in range(60)]
    assert 5 <= sum(not report.passed for report in reports) <= 25  # 15 and three deviations
    assert not pcs_oracle.check_sampled(
        partial(function, bias=2 * reports[0].detectable_value_bias), **settings
    )


@slow
def test_compare_judges_a_user_s_own_point_with_the_points_gradient():
    pytest.importorskip("torch")
    rng = np.random.default_rng(3)
    c, p, batch = scattered(rng, 12, 2), skewed(rng, 12), shuffled_batch(rng, 12, 100, 2)
    case = pcs_oracle.Case(
        "",
        c.points.view(float).reshape(-1, 2),
        c.labels,
        p,
        p,
        batch.indices,
        batch.noise,
        "bmi",
        7.5,
        "average",
    )

    def judged(*mistakes, factor=1):
        value, gradient, points = torch_answer(case, mistakes=mistakes)
        return pcs_oracle.compare(
            value,
            gradient,
            c,
            pr.AWGN(7.5),
            p,
            batch,
            points_gradient=factor * points,
            metric="bmi",
        )

    assert judged().passed
    assert judged("missing_normalization_term").mistakes == ["missing_normalization_term"]
    assert "points_gradient[" in judged(factor=1.001).text and not judged(factor=1.001).mistakes


def test_compare_without_a_batch_uses_the_exact_rate():
    inputs = [0, 0], pr.pam(2), pr.AWGN(0), [0.5, 0.5]
    assert pcs_oracle.compare(0.4859441541, *inputs).passed
    assert pcs_oracle.compare(0.4859441541 * np.log(2), *inputs).mistakes == ["nats"]
