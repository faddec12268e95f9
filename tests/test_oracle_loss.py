"""check_loss on whole training loops in PyTorch, right and wrong."""

import math
from dataclasses import replace
from itertools import combinations, product

import pytest
from loops import MISTAKES, OPTIONS, Loop, consistent, random_loop, step
from support import close, crossing, said, slow

import pcs_oracle
import pcs_ref as pr

PRECISIONS = ["float32", "float64", "autocast"]
SURE = {"demapper": "gaussian", "snr_db": 40}


def judged(loop, **changes):
    loss, optimizer, given = step(loop)
    return pcs_oracle.check_loss(loss, optimizer, **given | changes)


def quick(loop):
    """The exact rate of many points in three dimensions takes seconds."""
    return replace(loop, size=min(loop.size, 8)) if loop.dimensions == 3 else loop


def verdict(report):
    """Its first word, with which its fields must agree."""
    word = report.text.split(":")[0]
    fields = {"PASSED": (True, False), "FAILED": (False, True), "INCONCLUSIVE": (False, False)}
    assert (report.passed, bool(report.mistakes)) == fields[word], report
    assert word == "FAILED" or bool(report.unjudged) == (word == "INCONCLUSIVE"), report
    return word


@crossing
@pytest.mark.parametrize("precision", PRECISIONS[:2])
@pytest.mark.parametrize("part", [it for it in OPTIONS if it != "precision"])
def test_each_right_form_of_each_part_passes(part, precision):
    for form in dict.fromkeys(OPTIONS[part]):
        report = judged(quick(consistent(Loop(precision=precision, **{part: form}))))
        assert verdict(report) == "PASSED", (form, report)


@crossing
@pytest.mark.parametrize("seeds", [range(30), range(30, 230)], ids=str)
def test_no_random_right_loop_fails_and_most_pass(seeds):
    verdicts = [verdict(judged(quick(random_loop(seed)))) for seed in seeds]
    assert "FAILED" not in verdicts and verdicts.count("PASSED") >= 0.85 * len(seeds)


@pytest.mark.parametrize("seed", [5753, 5942, 20044])
def test_posteriors_that_are_1_but_for_rounding_do_not_fail(seed):
    assert verdict(judged(random_loop(seed))) == "INCONCLUSIVE"


def test_weights_that_an_epsilon_moves_do_not_hide_uniform_draws():
    assert judged(random_loop(30015, "wrong_sampler")).mistakes == ["wrong_sampler"]


def test_a_draw_that_may_be_in_the_graph_is_not_called_a_missing_term():
    report = judged(random_loop(7009, "straight_through"))
    assert not report.passed and "missing_sampling_term" not in report.mistakes


CLEAR = {
    "mean_over_bits": {"metric": "bits"},
    "missing_noise_term": {"channel": "fiber"},
    "unnormalized_scores": {"output": "log-probabilities"},
    "absent_symbols": {"estimator": "weights", "size": 64, "samples": 128},
}


@crossing
@pytest.mark.parametrize("precision", PRECISIONS)
def test_each_mistake_is_named_alone(precision):
    for mistake in MISTAKES:
        report = judged(Loop(flaws=(mistake,), precision=precision, **CLEAR.get(mistake, {})))
        assert report.mistakes == [mistake], report


@slow
def test_mistakes_are_named_together():
    apart = ["missing_sampling_term", "mixed_units", "mean_over_bits", "batch_power"]
    for flaws in [*combinations(apart, 2), apart, ["straight_through", *apart[1:3]]]:
        report = judged(Loop(flaws=tuple(flaws), metric="llrs"))
        assert sorted(report.mistakes) == sorted(flaws), report


@crossing
@pytest.mark.parametrize("seeds", [range(1), range(1, 8)], ids=str)
def test_random_wrong_loops_get_no_false_name_and_no_pass(seeds):
    for mistake in MISTAKES:
        for seed in seeds:
            loop = random_loop(seed, mistake)
            report = judged(loop if mistake == "absent_symbols" else quick(loop))
            assert set(report.mistakes) <= {mistake}, (loop, report)
            assert verdict(report) != "PASSED", (loop, report)


@pytest.mark.parametrize("mistake", ["batch_power", "uniform_normalization"])
def test_under_autocast_one_wrong_power_is_not_taken_for_another(mistake):
    for seed in range(6):
        report = judged(Loop(seed, (mistake,), "autocast", mapper="on the batch"), channel=None)
        assert not report.passed and report.mistakes in ([], [mistake]), report


@pytest.mark.parametrize(
    ("traits", "word", "seen"),
    [
        ({"flaws": ("squared error",)}, "value", "no cross-entropy"),
        ({"flaws": ("live reward",)}, "value", ""),
        ({"flaws": ("squared weights",)}, "gradient", "not the entropy term and the sampling"),
        ({"flaws": ("entropy's sign",)}, "gradient", "not the entropy term and the sampling"),
        ({"flaws": ("penalty on p",)}, "gradient", "penalty"),
        ({"flaws": ("cut channel",)}, "transmitter", "look for a detach"),
        ({"flaws": ("free power",)}, "normalization_term", "change the mean power"),
        ({"channel": "memory"}, "sampling_term", "memory"),
        ({"source": "raw w", "estimator": "weights"}, "gradient", "sum(w q)"),
        ({"source": "boltzmann", "baseline": "constant"}, "gradient", "without a baseline"),
        ({"spread": 0.0}, "gradient", "missing_entropy_term"),
        ({"spread": 0.03}, "sampler", "uniform draws"),
        ({"training": 0, "gain": 9.0}, "value", "worse than guessing"),
        (SURE, "value", "symbols are mistaken"),
    ],
    ids=str,
)
def test_what_has_no_name_or_cannot_be_told_is_inconclusive(traits, word, seen):
    for metric in ("mi", "bits"):
        report = judged(Loop(metric=metric, **traits))
        assert verdict(report) == "INCONCLUSIVE" and word in report.unjudged, report
        assert seen in said(report), report


@pytest.mark.parametrize(
    ("traits", "first", "second"),
    [
        ({}, "p, the points and the demapper on the MI", "mean power of x is 1."),
        ({"source": "fixed", "power": 2.0}, "the points and the demapper on the MI", "is 2."),
        ({"mapper": "fixed", "metric": "llrs"}, "p and the demapper on the BMI", "is 1."),
        ({"demapper": "gaussian", "normalizer": "peak"}, "p and the points on the MI", "peak"),
    ],
    ids=str,
)
def test_a_pass_says_what_is_trained_and_then_the_power(traits, first, second):
    lines = judged(Loop(**traits)).text.splitlines()
    assert lines[0] == f"PASSED: the step trains {first}." and second in lines[1]


@pytest.mark.parametrize("name", ["x", "y", "channel"])
def test_what_was_not_passed_gets_a_line_and_a_pass(name):
    report = judged(Loop(), **{name: None})
    assert report.passed and f"Without {name}," in said(report)


def test_a_penalty_gets_a_line_only_where_there_is_one():
    assert "penalty" in said(judged(Loop(penalty=True))) and "penalty" not in said(judged(Loop()))


def test_gradient_addition_by_hand_needs_use_grad_and_is_told_so():
    report = judged(Loop(estimator="by hand"), use_grad=False)
    assert report.mistakes == ["missing_sampling_term"] and "use_grad=True" in said(report)


def test_only_an_optimiser_tells_the_direction():
    loss, optimizer, given = step(Loop(factor=-1.0))
    assert pcs_oracle.check_loss(loss, optimizer, **given).passed
    assert pcs_oracle.check_loss(-loss, optimizer, **given).mistakes == ["negated"]
    tensors = optimizer.param_groups[0]["params"]
    assert verdict(pcs_oracle.check_loss(loss, tensors, **given)) == "INCONCLUSIVE"


@crossing
@pytest.mark.parametrize("snr_db", [28, 30, 40])
def test_right_code_does_not_fail_where_hardly_a_symbol_is_mistaken(snr_db):
    for output, metric in product(OPTIONS["output"], OPTIONS["metric"]):
        loop = Loop(snr_db, size=8, snr_db=snr_db, demapper="gaussian", output=output)
        assert not judged(replace(loop, metric=metric), channel=None).mistakes


def test_a_reading_that_fits_a_few_sure_bits_does_not_make_the_loss_negated():
    assert not judged(random_loop(711)).mistakes


def test_an_unusual_baseline_on_one_parameter_is_not_taken_for_a_mistake():
    assert judged(random_loop(5, "uniform_normalization")).mistakes == ["uniform_normalization"]


def test_a_trained_p_that_is_passed_detached_or_not_at_all_gets_no_verdict():
    for normalizer in ("under p", "none"):
        loss, optimizer, given = step(Loop(normalizer=normalizer))
        for p in (given["p"].detach(), None):
            report = pcs_oracle.check_loss(loss, optimizer, **given | {"p": p})
            assert verdict(report) == "INCONCLUSIVE", report


@pytest.mark.parametrize("channel", ["awgn", "fiber"])
def test_the_rates_in_the_report_are_those_of_the_library(channel):
    loop = Loop(channel=channel, power=2.0, estimator="weights", precision="float64")
    loss, optimizer, given = step(replace(loop, metric="bits"))
    report = pcs_oracle.check_loss(loss, optimizer, **given)
    x, y, p = (given[name].detach()[0] for name in "xyp")
    inputs = pr.Constellation(x[:16], given["labels"]), given["channel"], p
    close(report.rate, pr.exact_rate(*inputs, metric="bmi").value, 1e-9)
    snr_db = given["channel"].given(inputs[0], p).snr_db if channel == "fiber" else 8
    batch = pr.Batch(given["indices"], (y - x) * 10 ** (snr_db / 20))
    lost = pr.weighted_rate(*inputs, batch, metric="bmi").value - (3 - loss.item()) / math.log(2)
    assert f"loses {lost:.4f} bit" in said(report)
