"""check_step on whole training steps in PyTorch and JAX, right and wrong."""

import copy
import importlib
from dataclasses import replace

import numpy as np
import pytest
from steps import BUGS, Plan, keywords, random_plan
from support import close, crossing, python, said, slow

import pcs_oracle
import pcs_ref as pr


def tensors_of(plan, framework="torch"):
    return importlib.import_module(f"{framework}_step").step(plan) | keywords(plan, pr)


def judged(plan, framework="torch", **changes):
    return pcs_oracle.check_step(**tensors_of(plan, framework) | changes)


def quick(plan):
    """The exact rate of many points in three or four dimensions takes seconds."""
    return replace(plan, size=min(plan.size, 256 if plan.dimensions < 3 else 16))


def assert_judged_rightly(plan, framework):
    report = judged(plan, framework)
    if not plan.bug:
        assert report.passed and not report.mistakes, (plan, report)
        return
    name, word = BUGS[plan.bug]
    if report.passed:
        assert word in report.unjudged and "partial" in report.text.splitlines()[0], (plan, report)
    else:
        assert report.mistakes == ([name] if name else []), (plan, report)


@crossing
@pytest.mark.parametrize("seeds", [range(40), range(40, 90)], ids=str)
def test_random_right_steps_pass(seeds):
    for seed in seeds:
        assert_judged_rightly(quick(random_plan(seed)), "torch")


@crossing
@pytest.mark.parametrize("seeds", [range(2), range(2, 4)], ids=str)
def test_random_wrong_steps_fail_or_name_what_was_not_judged(seeds):
    for bug in BUGS:
        for seed in seeds:
            plan = random_plan(seed, bug)
            assert_judged_rightly(plan if bug == "absent symbols" else quick(plan), "torch")


@crossing
@pytest.mark.parametrize("bug", ["", "no cure", "cut channel"])
def test_steps_in_jax(bug):
    assert_judged_rightly(quick(random_plan(7, bug)), "jax")


def test_jax_s_conjugate_gradients_pass_with_a_word():
    report = judged(Plan(is_complex=True, dtype="float32"), "jax")
    assert report.passed and "conjugate before a step" in said(report)
    assert "conjugate" not in said(judged(Plan(is_complex=True)))


DRAWN = {"estimator": "score", "batch": "drawn"}
GAUSSIAN = {"demapper": "gaussian", "prior": True}
CLEAR = {
    "fixed prior": GAUSSIAN,
    "fixed noise": {"channel": "fiber"},
    "mean over bits": {"metric": "bmi", "output": "bits"},
    "uniform sampler": DRAWN,
    "absent symbols": {"size": 256, "samples": 300},
    "straight through": DRAWN,
    "not drawn": {"estimator": "score"},
    "sees x": GAUSSIAN | {"snr_db": 3},
}
SEEN = {
    "loud noise": "times the channel's",
    "flat noise": "not Gaussian",
    "straight through": "straight-through",
    "stale weights": "stale weights",
    "not drawn": "was not drawn",
    "cut channel": "cut from the graph",
    "sees x": "It sees x",
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("bug", BUGS)
def test_each_bug_fails_with_its_name_alone_or_with_a_sentence(bug, dtype):
    plan = Plan(dtype=dtype, **CLEAR.get(bug, {}))
    report, name = judged(replace(plan, bug=bug)), BUGS[bug][0]
    assert not report.passed and report.mistakes == ([name] if name else [])
    assert SEEN.get(bug, name) in said(report)


@pytest.mark.parametrize(
    ("traits", "reading"),
    [
        ({}, "MI, importance weights, float64"),
        ({"estimator": "addition", "metric": "bmi"}, "BMI, gradient addition"),
        (DRAWN | {"baseline": "others", "metric": "bmi", "output": "llrs"}, "ln P(0) / P(1)"),
        ({"estimator": "uniform", "unit": 1 / np.log(2)}, "the loss is the rate, in bit"),
        (GAUSSIAN | {"channel": "fiber"}, "with p as its prior"),
        (
            {"demapper": "gaussian", "centred": True},
            "without p in its graph. The points are centred",
        ),
        ({"seed": 1, "constraint": "peak"}, "negative of the rate, in nats"),
        ({"spread": 0.0}, "MI"),  # uniform p has no entropy term
        ({"size": 4, "seed": 1}, "MI"),  # a PSK has no normalisation term in p
        ({"size": 2, "estimator": "addition", "batch": "drawn", "spread": 3}, "gradient addition"),
        ({"in_p": "", "plain_loss": True, "metric": "bmi", "output": "bits"}, "mean over the bits"),
    ],
    ids=str,
)
def test_right_float64_steps_are_judged_in_full_and_read_rightly(traits, reading):
    report = judged(Plan(**traits))
    assert report.passed and report.unjudged == [] and "partial" not in report.text
    assert reading in said(report)


def test_the_rates_in_the_report_are_those_of_the_library():
    plan = Plan(power=2.0, metric="bmi", demapper="gaussian")  # it lacks the prior
    given = tensors_of(plan)
    report = pcs_oracle.check_step(**given)
    c = pr.Constellation(given["points"], given["labels"])
    noise = (given["y"] - given["x"]).detach() / plan.variance**0.5
    inputs = c, pr.AWGN(8), given["p"]
    matched = pr.weighted_rate(*inputs, pr.Batch(given["indices"], noise), metric="bmi").value
    own = -given["loss"].item() / np.log(2)
    close(report.rate, pr.exact_rate(*inputs, metric="bmi").value, 1e-9)
    assert f"is {own:.6f} bit" in said(report) and f"loses {matched - own:.4f} bit" in said(report)


def test_the_exact_rate_is_that_of_the_fibre():
    given = tensors_of(Plan(channel="fiber"))
    right = pr.exact_rate(pr.Constellation(given["points"]), pr.Fiber(8), given["p"])
    close(pcs_oracle.check_step(**given).rate, right.value, 1e-9)


def test_the_scaled_points_may_feed_the_demapper_alone():
    given = tensors_of(Plan(**GAUSSIAN))
    through_x = 0 * given["points_gradient"]
    through_x.index_add_(0, given["indices"], given["x_gradient"])
    given["scaled_points_gradient"] -= through_x
    report = pcs_oracle.check_step(**given)
    assert report.passed and report.unjudged == []


def test_float32_numbers_are_known_in_float64_arrays():
    given = tensors_of(Plan(dtype="float32"))
    given = {k: it.detach().double() if hasattr(it, "detach") else it for k, it in given.items()}
    report = pcs_oracle.check_step(**given)
    assert report.passed and "float32)" in report.text.splitlines()[0]


@pytest.mark.parametrize(
    ("traits", "word"),
    [
        ({"dtype": "float32", "gain": 1e-4, "in_points": False}, "normalization_term"),
        ({"dtype": "float32", "gain": 1e-4, "in_points": False, "channel": "fiber"}, "noise_term"),
        ({"spread": 1e-5, "dtype": "float32"}, "entropy_term"),
        (GAUSSIAN | {"snr_db": 50}, "sampling_term"),
        (GAUSSIAN | {"snr_db": 40, "bug": "cut channel", "in_points": False}, "gradient"),
        ({"samples": 20}, "transmitter"),
        (DRAWN | {"spread": 0.01}, "sampler"),
        (DRAWN | {"size": 2, "baseline": "constant"}, "gradient"),
    ],
    ids=str,
)
def test_what_a_step_cannot_show_is_unjudged(traits, word):
    report = judged(Plan(**traits))
    assert report.passed and word in report.unjudged and "Not judged" in report.text
    assert report.text.startswith("PASSED (partial)")


def test_a_demapper_that_beats_the_matched_one_narrowly_is_unjudged():
    assert judged(random_plan(10240, "sees x")).unjudged == ["transmitter"]


def test_a_demapper_that_uses_p_but_gives_bit_logits_gets_the_cure_and_no_name():
    torch = pytest.importorskip("torch")
    for bug in ("", "fixed prior"):
        given = tensors_of(Plan(metric="bmi", bug=bug, **GAUSSIAN))
        sides = [[given["demapped"][:, b == v] for v in (0, 1)] for b in given["labels"].T]
        llrs = torch.stack([zero.logsumexp(1) - one.logsumexp(1) for zero, one in sides], 1)
        report = pcs_oracle.check_step(**given | {"demapped": llrs})
        assert not report.mistakes and "logits of the symbols" in said(report)
        assert report.unjudged == ["prior_term"] if bug else not report.passed


def test_gradient_addition_with_many_symbols_absent_passes_with_a_line():
    report = judged(Plan(estimator="addition", size=256, samples=512, spread=1.5))
    assert report.passed and "bias" in said(report) and "mean score" in said(report)
    cured = judged(Plan(estimator="addition", size=256, samples=512, spread=1.5, baseline="mean"))
    assert cured.passed and "bias" not in said(cured) + said(judged(Plan(estimator="addition")))


def test_two_mistakes_are_named_together():
    given = tensors_of(Plan(bug="no cure"))
    report = pcs_oracle.check_step(**given | {"channel": pr.AWGN(11)})
    assert report.mistakes == ["missing_sampling_term", "noise_variance"]
    assert "variance is 2 times" in said(report).replace("2.01", "2").replace("1.99", "2")


def test_a_gradient_in_the_logits_must_sum_to_0():
    given = tensors_of(Plan())
    shifted = given["logits_gradient"] + 0.01 * given["p"]
    assert judged(Plan(), logits_gradient=shifted).mistakes == ["partly_normalized"]


def test_another_power_fails_until_it_is_declared():
    report = judged(Plan(power=2.0), power=1.0)
    assert not report.passed and not report.mistakes and "average power 2 " in said(report)


def test_a_small_error_fails_until_it_is_accepted():
    loss = tensors_of(Plan())["loss"] + 1e-7
    assert not judged(Plan(), loss=loss) and judged(Plan(), loss=loss, tolerance=1e-6)


def test_spare_axes_sequences_lists_and_a_constellation_will_do_and_stay_unchanged():
    given = {
        k: it.detach().numpy() if hasattr(it, "detach") else it
        for k, it in tensors_of(Plan()).items()
    }
    expected = pcs_oracle.check_step(**given).text
    for name in ("indices", "x", "y", "demapped", "x_gradient"):
        given[name] = given[name].reshape(8, 1, 256, -1)
    given |= {"p": given["p"][None], "logits_gradient": given["logits_gradient"].tolist()}
    given |= {"points": pr.Constellation(given["points"], given.pop("labels"))}
    before = copy.deepcopy({k: it for k, it in given.items() if isinstance(it, np.ndarray)})
    assert pcs_oracle.check_step(**given).text == expected
    assert all(np.array_equal(given[name], it) for name, it in before.items())


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda it: it.pop("x_gradient"), "x_gradient is missing.*retain_grad"),
        (lambda it: it.update(x_gradient=None), "x_gradient is None.*retain_grad"),
        (lambda it: it.update(logits_gradient=None), "logits_gradient is None"),
        (lambda it: it.update(p_gradient=it["p"]), "one of the two"),
        (lambda it: it.pop("p"), "p is missing"),
        (lambda it: it.update(x=it["x"][1:]), "x has shape .* 2048 in all"),
        (lambda it: it.update(y=it["y"][:, 0]), "y has 1 real"),
        (lambda it: it.update(p=it["p"][1:]), r"p has shape \(15,\)"),
        (lambda it: it.update(demapped=it["demapped"][:, :5]), "demapped has 5 columns"),
        (lambda it: it.update(demapped=it["demapped"][:, :4], labels=None), "pass labels"),
        (lambda it: it.update(demapped=it["demapped"] * np.nan), "demapped holds nan"),
        (lambda it: it.update(demapped=it["demapped"].bfloat16()), "demapped is .*float16"),
        (lambda it: it.update(loss=np.nan), "loss holds nan"),
        (lambda it: it.update(loss=it["p"]), "loss has shape"),
        (lambda it: it.update(indices=it["indices"] + 1), "indices holds 16"),
        (lambda it: it.update(points=it["points"] - it["points_gradient"] / 99), "optimizer.step"),
        (lambda it: it.update(channel="awgn"), "channel is 'awgn'"),
        (lambda it: it.update(channel=pr.Fiber(8), y=None), "y is missing"),
        (lambda it: it.update(constraint="none", power=2), "power is 2"),
    ],
    ids=range(19),
)
def test_missing_or_mismatched_input_names_the_keyword_and_the_cure(change, text):
    given = tensors_of(Plan())
    change(given)
    with pytest.raises(ValueError, match=text):
        pcs_oracle.check_step(**given)


def test_it_needs_no_numba():
    code = """
import sys, numpy as np, pcs_oracle, pcs_ref as pr
rng = np.random.default_rng(1)
sent = rng.integers(2, size=9000)
x = 2.0 * sent - 1
y = x + rng.standard_normal(9000)
loss = np.logaddexp(0, -2 * x * y).mean()
given = dict(points=pr.pam(2), indices=sent, x=x, y=y, demapped=2 * y, channel=pr.AWGN(0))
print(pcs_oracle.check_step(loss=loss, **given).passed, "numba" in sys.modules)"""
    assert python("-c", code).stdout.split() == ["True", "False"]


@slow
def test_the_autoencoder_is_checked_trained_and_judged():
    *steps, result = pytest.importorskip("autoencoder").main()
    assert all(it.passed and not it.unjudged for it in steps)
    assert result.passed and result.gap < 1e-3
