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
SMALL_POINTS = {"source": "fixed", "mapper": "network", "size": 256}
SURE = {"demapper": "gaussian", "snr_db": 40}


def judged(loop, **changes):
    loss, optimizer, given = step(loop)
    return pcs_oracle.check_loss(loss, optimizer, **given | changes)


def quick(loop):
    """The exact rate of many points in three dimensions takes seconds."""
    return replace(loop, size=min(loop.size, 8)) if loop.dimensions == 3 else loop


@crossing
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("part", [it for it in reversed(OPTIONS) if it != "precision"])
def test_each_right_form_of_each_part_passes_in_full_in_six_lines(part, precision):
    for form in dict.fromkeys(OPTIONS[part]):
        if form == getattr(Loop, part) and part != "source":  # the plain loop needs one run
            continue
        report = judged(consistent(Loop(precision=precision, **{part: form})))
        assert report.passed and not report.unjudged, (form, report)
        assert len(report.text.splitlines()) <= 6, (form, report)


@crossing
@pytest.mark.parametrize("seeds", [range(40), range(40, 140)], ids=str)
def test_random_right_loops_pass(seeds):
    for seed in seeds:
        report = judged(quick(random_loop(seed)))
        assert report.passed and not report.mistakes, (seed, report)
        assert report.unjudged or len(report.text.splitlines()) <= 6, (seed, report)


CLEAR = {
    "mean_over_bits": {"metric": "bits"},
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
    apart = ["missing_sampling_term", "mixed_units", "mean_over_bits", "batch_power", "wrong_noise"]
    for flaws in [*combinations(apart, 2), apart, ["straight_through", *apart[1:]]]:
        report = judged(Loop(flaws=tuple(flaws), metric="llrs"))
        assert sorted(report.mistakes) == sorted(flaws), report


@crossing
@pytest.mark.parametrize("seeds", [range(2), range(2, 6)], ids=str)
def test_random_wrong_loops_get_no_false_name_and_no_full_pass(seeds):
    for mistake, word in MISTAKES.items():
        for seed in seeds:
            loop = random_loop(seed, mistake)
            report = judged(loop if mistake == "absent_symbols" else quick(loop))
            assert set(report.mistakes) <= {mistake}, (loop, report)
            assert not report.passed or word in report.unjudged, (loop, report)


@pytest.mark.parametrize("mistake", ["batch_power", "uniform_normalization"])
def test_under_autocast_one_wrong_power_is_not_taken_for_another(mistake):
    loops = (Loop(seed, (mistake,), "autocast", mapper="on the batch") for seed in range(12))
    names = [judged(loop, channel=None).mistakes for loop in loops]
    assert all(it in ([], [mistake]) for it in names) and names.count([mistake]) >= 9, names


def test_the_noise_is_unjudged_where_the_power_is_free():
    assert judged(Loop(flaws=("free power",))).unjudged == ["transmitter"]


@pytest.mark.parametrize(
    ("flaw", "test", "seen"),
    [
        ("squared error", 1, "no cross-entropy"),
        ("live reward", 1, "is not detached"),
        ("squared weights", 2, "1.000 times the entropy term and 2.000 times the sampling term"),
        ("entropy's sign", 2, "-1.000 times the entropy term"),
        ("penalty on p", 2, "failed. If the loss has a penalty"),
        ("cut channel", 3, "cut from the graph"),
        ("free power", 3, "free to change"),
    ],
)
def test_any_other_failure_says_which_test_failed_and_guesses_nothing(flaw, test, seen):
    for metric in ("mi", "bits"):
        report = judged(Loop(flaws=(flaw,), metric=metric))
        assert not report.passed and not report.mistakes and seen in said(report), report
        assert [k for k in (1, 2, 3) if f"Test {k}," in said(report)] == [test]
        assert "Gumbel" not in said(report)


def test_wrong_weights_are_measured():
    report = judged(Loop(flaws=("squared weights",), estimator="uniform"))
    assert (
        not report.mistakes and "wrong weights" in said(report) and "detached" not in said(report)
    )


@pytest.mark.parametrize(
    ("traits", "heading"),
    [
        ({"estimator": "weights"}, "(MI, importance weights, float32)"),
        ({"estimator": "hook", "metric": "llrs"}, "(BMI, gradient addition, float32)"),
        ({"estimator": "reinforce", "precision": "float64"}, "(MI, the score function, float64)"),
        ({"estimator": "uniform", "precision": "autocast"}, "weights M p, half precision)"),
        ({"flaws": ("missing_sampling_term",)}, "(MI, the plain mean, float32)"),
    ],
    ids=str,
)
def test_an_estimator_is_named_where_it_was_seen(traits, heading):
    assert heading in said(judged(Loop(**traits)))


def test_gradient_addition_by_hand_needs_use_grad_and_is_told_so():
    report = judged(Loop(estimator="by hand"), use_grad=False)
    assert report.mistakes == ["missing_sampling_term"] and "use_grad=True" in said(report)


@pytest.mark.parametrize(
    ("traits", "line"),
    [({"penalty": True}, "penalty"), ({"source": "raw w"}, "has a part along p")],
    ids=str,
)
def test_a_pass_has_a_line_only_where_it_is_due(traits, line):
    assert line in said(judged(consistent(Loop(**traits))))
    assert line not in said(judged(consistent(Loop(source="w"))))


@pytest.mark.parametrize(
    ("traits", "changes", "word"),
    [
        ({}, {"x": None}, "transmitter"),
        ({"size": 64, "samples": 128}, {}, "normalization_term"),
        (SURE, {}, "gradient"),
        (SURE | {"metric": "bits", "output": "log-probabilities"}, {}, "gradient"),
        ({"source": "boltzmann", "baseline": "constant"}, {}, "sampling_term"),
        ({"source": "fixed", "mapper": "fixed"}, {}, "gradient"),
        ({"source": "fixed", "penalty": True}, {}, "gradient"),
        (SMALL_POINTS | {"normalizer": "batch norm"}, {}, "normalization_term"),
        ({"spread": 0.01}, {}, "sampler"),
    ],
    ids=str,
)
def test_what_cannot_be_told_is_unjudged(traits, changes, word):
    report = judged(Loop(**traits), **changes)
    assert report.text.startswith("PASSED (partial)") and word in report.unjudged, report


@crossing
@pytest.mark.parametrize("snr_db", [28, 30, 40])
def test_right_code_passes_where_hardly_a_symbol_is_mistaken(snr_db):
    for output, metric in product(OPTIONS["output"], OPTIONS["metric"]):
        loop = Loop(snr_db, size=8, snr_db=snr_db, demapper="gaussian", output=output)
        report = judged(replace(loop, metric=metric), channel=None)
        heading = report.text.splitlines()[0]
        assert report.passed and ("(BMI," if metric == "mi" else "(MI,") not in heading, report


@pytest.mark.parametrize(("seed", "size"), [(10, 32), (26, 64), (55, 32)])
def test_a_rare_symbol_that_is_absent_is_no_lost_term_of_one_parameter(seed, size):
    loop = Loop(seed, size=size, source="boltzmann", spread=1.0, mapper="table")
    for mapper in ("table", "fixed"):
        assert judged(replace(loop, mapper=mapper)).passed


def test_one_parameter_under_autocast_gets_no_full_pass_by_chance():
    loop = replace(random_loop(3150, "mixed_units"), size=256, dimensions=2, channel="memory")
    assert (loop.source, loop.precision, loop.baseline) == ("boltzmann", "autocast", "constant")
    assert "gradient" in judged(consistent(loop)).unjudged


@pytest.mark.parametrize("seed", [20220, 20281])
def test_a_norm_for_each_word_passes_under_autocast_where_p_is_not_normalised(seed):
    traits = {"precision": "autocast", "source": "raw w", "normalizer": "word", "dimensions": 2}
    assert judged(consistent(replace(random_loop(seed), **traits))).passed


def test_the_entropy_term_is_not_unjudged_at_uniform_p():
    report = judged(Loop(spread=0.0))
    assert report.passed and not report.unjudged


@pytest.mark.parametrize("precision", ["float32", "autocast"])
def test_right_code_passes_at_the_first_step_where_p_is_uniform(precision):
    after = {"demapper": "gaussian", "output": "probabilities", "prior": "after"}
    for seed, traits in product(range(4), [after, {"metric": "bits", "size": 64}]):
        report = judged(Loop(seed, precision=precision, spread=0.0, **traits), channel=None)
        assert report.passed, report


def test_a_detached_p_is_unjudged_and_draws_no_name():
    loss, optimizer, given = step(Loop())
    report = pcs_oracle.check_loss(loss, optimizer, **given | {"p": given["p"].detach()})
    assert report.passed and "gradient" in report.unjudged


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
