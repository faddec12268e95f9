"""`check` and its kin on PyTorch code: one table of code, settings, verdict and names."""

from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytest
from research import BOTH, code, torch
from support import REFERENCE, close, crossing, opaque, said, scattered, skewed, slow

import pcs_oracle
import pcs_ref as pr

SHAPED = np.outer([1, 4, 4, 1], [1, 4, 4, 1]).ravel() / 100
QAM = {"constellation": pr.qam(16)}
OWN = QAM | {"p": SHAPED, "snr_db": 10}
BMI, LINE, WEIGHTED = {"metric": "bmi"}, {"dimensions": 1}, {"method": "weighted"}
EXACT = BMI | LINE | {"method": "exact", "tolerance": 1e-3, "nodes": 80}
NAMES = {
    "nats": "nats",
    "loss": "negated",
    "scores in nats": "mixed_units",
    "fixed entropy": "missing_entropy_term",
    "entropy twice": "doubled_entropy_term",
    "log M": "uniform_entropy",
    "bit entropies": "bitwise_entropy",
    "no cure": "missing_sampling_term",
    "fixed prior": "missing_prior_term",
    "no prior": "prior_ignored",
    "fixed scale": "missing_normalization_term",
    "uniform power": "uniform_normalization",
    "batch power": "batch_power",
    "twice the noise": "noise_variance",
    "per bit": "snr_per_bit",
    "mean over bits": "mean_over_bits",
    "flipped": "llr_sign",
    "max-log": "max_log",
}
# Within each of these groups, one mistake leaves nothing for another to change.
GROUPS = [
    {"fixed entropy", "entropy twice", "log M"},
    {"log M", "bit entropies"},
    {"fixed prior", "no prior"},
    {"fixed scale", "uniform power", "batch power"},
    {"nats", "scores in nats"},
]
ESTIMATORS = {
    "weights": "weights p / q",
    "addition": "gradient addition",
    "score function": "the score function",
    "M p": "weights M p",
}


class Row(NamedTuple):
    """names is None for a pass. settings may hold give and nodes, for the code, and calls."""

    traits: tuple
    settings: dict
    names: list | None = None
    unjudged: tuple = ()

    def __str__(self):
        return (
            "+".join(self.traits)
            + " "
            + ",".join(f"{k}={v!s:.12}" for k, v in self.settings.items())
        )


def judged(*traits, **settings):
    settings = {"parameter": "logits"} | settings
    own = {key: settings.pop(key) for key in ("give", "nodes") if key in settings}
    torch.manual_seed(0)
    function = code(*traits, parameter=settings["parameter"], **own)
    check = pcs_oracle.check_sampled if "calls" in settings else pcs_oracle.check
    return check(function, **settings)


TABLE = [
    # Right code passes with no settings, and in full.
    *(Row((it,), {"give": BOTH}) for it in ESTIMATORS),
    *(Row((it, "float32"), BMI) for it in ESTIMATORS),
    Row(("score function", "mean baseline", "sampled entropy"), LINE),
    Row(("M p", "constant baseline"), LINE | {"parameter": "probabilities"}),
    Row(("score function", "baseline of the others"), LINE | {"parameter": "weights"}),
    Row((), {"give": ("value",)}),
    Row((), {"give": ("gradient",)}),
    Row((), {"give": ("points_gradient",), "dimensions": 4}),
    Row((), {"give": BOTH, "p": "uniform"}),
    Row((), {"give": BOTH, "constellation": pr.psk(8)}),
    Row((), {"give": BOTH, "channel": "fiber", "method": "any"}),
    Row((), {"give": BOTH, "constraint": "peak"} | BMI),
    Row((), {"sigma1": 0.25, "sigma2": 0.45, "constellation": pr.intensity_pam(4)}),
    Row((), EXACT),
    Row(("epsilon",), {"tolerance": 1e-3}),
    # A stated value is held to.
    Row(("float32",), {"precision": "float64"}, []),
    Row(("addition",), WEIGHTED, ["weights_ignored"]),
    Row(("addition", "no cure"), WEIGHTED, ["weights_ignored"]),
    Row(("score function",), {"method": "aref"}, []),
    Row(("score function", "mean baseline"), {"method": "any"}),
    Row(("addition",), {"method": "aref"}),
    # Each mistake alone, and in each kind of number.
    *(Row((trait,), BMI | LINE, [name]) for trait, name in NAMES.items()),
    *(Row((it, "no cure"), LINE, ["missing_sampling_term"]) for it in ESTIMATORS),
    *(
        Row((it, "mean baseline", "uniform power"), {}, ["uniform_normalization"])
        for it in ESTIMATORS
    ),
    *(
        Row((trait,), {}, ["noise_variance"])
        for trait in (
            "half the noise",
            "twice in the demapper",
            "half in the demapper",
            "always complex",
        )
    ),
    Row(("fixed sum",), LINE, ["partly_normalized"]),
    Row(("max-log",), LINE, ["max_log"]),
    Row(("fixed prior", "float32"), {}, ["missing_prior_term"]),
    Row(("fixed noise",), {"channel": "fiber", "give": BOTH}, ["missing_noise_term"]),
    Row(("fixed p in the scale",), {"give": BOTH}, ["missing_normalization_term"]),
    Row(
        ("fixed scale",),
        {"give": ("points_gradient",), "constraint": "peak"},
        ["missing_normalization_term"],
    ),
    Row(("uniform power",), {"give": ("value",)}, ["uniform_normalization"]),
    Row(("twice the noise",), {"channel": "imdd", "give": BOTH}, ["noise_variance"]),
    Row(("no cure", "epsilon"), {}, ["missing_sampling_term"]),
    # Where only the lost term of a mistake shows, that is its name.
    Row(("log M",), {"give": ("gradient",)}, ["missing_entropy_term"]),
    Row(("batch power",), {"method": "any"}, ["missing_normalization_term"]),
    Row(("no prior",), QAM | {"p": "uniform"}, ["missing_prior_term"]),
    # A tie, an unlisted mistake and a coarse quadrature get no name.
    Row(("per bit",), {"constellation": pr.qam(4)}, []),
    Row(("2% more noise",), {}, []),
    Row(("half a cure",), {}, []),
    Row(("epsilon",), {}, []),
    Row(("own noise",), LINE, []),
    Row((), BMI | QAM | {"method": "exact", "nodes": 6}, []),
    # A quadrature.
    *(
        Row((trait,), EXACT, [NAMES[trait]])
        for trait in ("no cure", "uniform power", "per bit", "no prior", "flipped", "max-log")
    ),
    # What would not show is unjudged.
    Row(("no cure",), QAM | {"snr_db": 40}, None, ("value", "sampling_term", "prior_term")),
    Row(("fixed noise",), QAM | {"snr_db": 40, "channel": "fiber"}, None, ("noise_term",)),
    Row(
        (),
        QAM | {"snr_db": 40, "give": ("points_gradient",)},
        None,
        ("normalization_term", "gradient"),
    ),
    # Averages.
    Row(("own noise",), {"calls": 60, "give": BOTH}),
    Row(("own noise", "score function", "float32"), {"calls": 60} | LINE),
    Row(("fixed prior",), {"calls": 60, "method": "weighted"} | LINE),
    Row(("own noise", "no cure"), {"calls": 40} | LINE, ["missing_sampling_term"]),
    Row(("batch power",), {"calls": 40} | WEIGHTED, ["batch_power"]),
    Row(("fixed sum",), {"calls": 20} | LINE, ["partly_normalized"]),
    Row(("nats", "entropy twice"), {"calls": 40}, ["nats", "doubled_entropy_term"]),
]
PAIRS = [
    Row(pair, BMI | LINE, [NAMES[it] for it in pair])
    for pair in combinations(NAMES, 2)
    if not any(set(pair) <= group for group in GROUPS)
]


@pytest.mark.parametrize("row", TABLE + [pytest.param(it, marks=slow) for it in PAIRS], ids=str)
def test_the_verdict_and_the_names(row):
    report = judged(*row.traits, **row.settings)
    assert report.passed == (row.names is None), report
    assert sorted(report.mistakes) == sorted(row.names or []), report
    assert set(row.unjudged) <= set(report.unjudged) and bool(row.unjudged) == bool(
        report.unjudged
    ), report


@pytest.mark.parametrize(
    ("traits", "settings", "text"),
    [
        *(((it,), LINE, f"The estimator is {name}.") for it, name in ESTIMATORS.items()),
        (("score function", "mean baseline"), LINE, "the score function, with a baseline"),
        (("addition",), LINE | {"give": ("value",)}, "gradient addition or the score function"),
        (("M p",), LINE, "right only on uniform draws"),
        (("float32",), LINE, "float32)"),
        (("score function",), LINE | WEIGHTED, "but of the score function"),
        (("per bit",), {"constellation": pr.qam(4)}, "equally well: noise_variance; snr_per_bit"),
        ((), LINE | {"parameter": "weights"}, "the paper's (3)"),
        (("twice the noise",), {"channel": "imdd"}, "sigma1 z_0"),
        (("own noise",), LINE, "check_loss"),
    ],
    ids=str,
)
def test_what_the_report_says(traits, settings, text):
    assert text in said(judged(*traits, **settings))


def changed(change, give=BOTH, **settings):
    function = code(give=give)
    return pcs_oracle.check(lambda case: change(function(case)), parameter="logits", **settings)


def test_a_constant_ratio_and_a_conjugate_are_shown_and_get_no_name():
    report = changed(lambda it: it | {"gradient": 0.8 * it["gradient"]})
    assert not report.mistakes and "gradient is 0.8 times the right one" in said(report)
    signs = torch.tensor([1, -1])
    report = changed(lambda it: it | {"points_gradient": it["points_gradient"] * signs}, **QAM)
    assert not report.mistakes and "conjugate" in said(report)


@pytest.mark.parametrize("kind", BOTH)
@pytest.mark.parametrize(
    ("cast", "error"), [(torch.Tensor.double, 1e-7), (torch.Tensor.float, 1e-2)]
)
def test_the_type_of_the_answers_sets_the_tolerance(cast, error, kind):
    def cast_all(parts):
        return {key: cast(it) for key, it in parts.items()}

    assert changed(cast_all, **LINE).passed
    assert not changed(lambda it: cast_all(it | {kind: it[kind] * (1 + error)}), **LINE).passed


def test_a_python_float_has_the_precision_of_its_digits():
    assert changed(lambda it: it["value"].float().item(), **LINE).passed
    assert not changed(lambda it: it["value"].item() + 1e-7, **LINE).passed
    assert not changed(lambda it: it["value"].float().double(), **LINE).passed


@pytest.mark.parametrize(
    "own",
    [OWN, {"snr_db": 7}, {"sigma1": 0.2, "sigma2": 0.35}, QAM | {"p": "uniform"}],
    ids="+".join,
)
def test_every_case_has_the_caller_s_own_point_and_a_name_of_its_own(own):
    cases = []
    assert pcs_oracle.check(
        lambda case: cases.append(case) or code()(case), parameter="logits", **own
    )
    assert len({case.name for case in cases}) == len(cases) > 0
    for case, key in product(cases, own.keys() & {"snr_db", "sigma1", "sigma2"}):
        assert getattr(case, key) == own[key]
    for case in cases if "p" in own else []:
        close(case.points @ [1, 1j], pr.qam(16).points, 0)
        close(case.p, SHAPED if own is OWN else 1 / 16, 1e-16)


def reference(case, rate=pr.weighted_rate):
    is_imdd = case.snr_db is None
    channel = pr.IMDD(case.sigma1, case.sigma2) if is_imdd else pr.AWGN(case.snr_db)
    inputs = pr.Constellation(case.points, case.labels), channel, case.p
    result = rate(*inputs, pr.Batch(case.indices, case.noise), metric=case.metric)
    return result.value, result.gradient


@crossing
@pytest.mark.parametrize(("channel", "metric"), list(product(["awgn", "imdd"], ["bmi", "mi"])))
@pytest.mark.parametrize("rate", [pr.aref_rate, pr.weighted_rate])
def test_extremes_pass_careful_code_only(channel, metric, rate):
    settings = {"extremes": True, "channel": channel, "metric": metric}
    pcs_oracle.assert_matches(partial(reference, rate=rate), **settings)
    negated = pcs_oracle.check(lambda case: [-it for it in reference(case, rate)], **settings)
    assert negated.mistakes == ["negated"] and "NaN" in judged(**settings).text


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("NaN", lambda case: (np.nan, reference(case)[1])),
        ("infinite", lambda case: (np.inf, case.p)),
        ("shape", lambda case: (1.0, case.p[1:])),
        (r"not a value, \(value, gradient\) or a dict", lambda case: (1.0, case.p, case.p)),
        ("not real numbers", lambda case: (1.0, "none")),
        ("unknown key 'grad'.*points_gradient", lambda case: {"value": 1.0, "grad": case.p}),
        ("no value", lambda case: {"gradient": None}),
        ("ZeroDivisionError", lambda case: reference(case) if len(case.p) < 256 else 1 / 0),
    ],
)
def test_a_broken_answer_is_a_clear_failure(text, function):
    with pytest.raises(AssertionError, match=text):
        pcs_oracle.assert_matches(function)


def test_a_case_that_raises_or_is_changed_leaves_the_others():
    def vandal(case):
        answer = code("no cure")(case) if len(case.p) < 256 else 1 / 0
        case.p[:], case.noise[:] = 0, 0
        return answer

    assert pcs_oracle.check(vandal, parameter="logits").mistakes == ["missing_sampling_term"]


def test_assert_matches_warns_of_a_partial_pass_at_the_caller_s_line():
    with pytest.warns(UserWarning, match=r"^PASSED \(partial\)") as caught:
        pcs_oracle.assert_matches(code(), parameter="logits", snr_db=40, **QAM)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: pcs_oracle.check(lambda case: {"value": 1, "scores": [0]}), "scores.*check_loss"),
        (lambda: pcs_oracle.check_sampled(lambda case: {"indices": [0]}), "indices.*check_loss"),
        (lambda: judged(snr=3), "snr is no keyword.*snr_db"),
        (lambda: judged(calls=3), "calls is 3"),
        (lambda: judged(sigma1=0.1), "sigma1 and sigma2 go together"),
        (lambda: judged(sigma1=0.1, sigma2=0.2, channel="awgn"), "go together"),
        (lambda: judged(sigma1=-1, sigma2=0.2), "sigma1 is -1"),
        (lambda: judged(channel="imdd", dimensions=2), "leave out dimensions"),
        (lambda: judged(channel=pr.AWGN(3)), "take a channel object"),
        (lambda: judged(p=SHAPED), "together with its constellation"),
        (lambda: judged(constellation=[1, 2]), "Constellation"),
        (lambda: judged(tolerance=-1), "tolerance is -1"),
        (lambda: pcs_oracle.compare(1, None, pr.pam(2), pr.AWGN(0), None, tol=1), "tolerance"),
        (lambda: pcs_oracle.check_result(pr.pam(2), pr.AWGN(0), None, rate=1), "claimed"),
    ],
    ids=range(14),
)
def test_wrong_arguments_are_told_the_right_ones(call, text):
    with pytest.raises(ValueError, match=text):
        call()


@crossing
@pytest.mark.parametrize("rate", ["weighted_rate", "aref_rate"])
@pytest.mark.parametrize("parameter", ["logits", "weights", "probabilities"])
def test_the_example_in_pytorch_passes(parameter, rate):
    example = pytest.importorskip("torch_loss")
    for dtype, metric in [(torch.float32, "mi"), (torch.float64, "bmi")]:
        options = {"rate": getattr(example, rate), "parameter": parameter, "dtype": dtype}
        pcs_oracle.assert_matches(
            partial(example.answer, **options), parameter=parameter, metric=metric
        )


@slow
@pytest.mark.parametrize("rate", ["weighted_rate", "aref_rate"])
def test_the_example_in_jax_passes(rate):
    example = pytest.importorskip("jax_loss")
    for dtype, metric in [(np.float32, "mi"), (np.float64, "bmi")]:
        answer = partial(example.answer, rate=getattr(example, rate), dtype=dtype)
        pcs_oracle.assert_matches(answer, parameter="logits", metric=metric, **OWN)


# check_sampled


@pytest.mark.parametrize("noisy", ["value", "gradient"])
def test_answers_that_are_mostly_noise_do_not_pass(noisy):
    rng = np.random.default_rng(1)
    report = pcs_oracle.check_sampled(
        lambda case: {noisy: rng.normal(0, 20, () if noisy == "value" else len(case.p))}, calls=40
    )
    assert not report.passed and report.unjudged == [noisy]


@slow
def test_check_sampled_keeps_its_false_alarm_rate_and_sees_the_bias_that_it_states():
    rng = np.random.default_rng(2)

    def function(case, bias=0.0):
        noise = rng.standard_normal(case.noise.shape)
        value, gradient = reference(pcs_oracle.Case(**vars(case) | {"noise": noise}))
        return value + bias, gradient

    settings = {"calls": 15, "false_alarm": 0.25} | LINE | WEIGHTED
    reports = [pcs_oracle.check_sampled(function, **settings) for _ in range(60)]
    assert 5 <= sum(not report.passed for report in reports) <= 25  # 15 and three deviations
    biased = partial(function, bias=2 * reports[0].detectable_value_bias)
    assert not pcs_oracle.check_sampled(biased, **settings)


# compare and check_result


@pytest.mark.parametrize("channel", [pr.AWGN(7.5), opaque(pr.AWGN(7.5))], ids=["ours", "own"])
def test_compare_judges_a_user_s_own_batch(channel):
    rng = np.random.default_rng(3)
    c, p = scattered(rng, 12, 2), skewed(rng, 12)
    batch = pr.draw_batch(c, channel, p, 100, rng=rng)
    arrays = c.points.view(float).reshape(-1, 2), c.labels, p, np.log(p), batch.indices, batch.noise
    case = pcs_oracle.Case("", *arrays, "bmi", 7.5, "average")
    for traits in [(), ("addition",), ("fixed scale",), ("fixed prior", "nats")]:
        value, gradient, in_points = code(*traits, give=BOTH)(case).values()
        options = {"points_gradient": in_points, "parameter": "logits"} | BMI
        report = pcs_oracle.compare(value, gradient, c, channel, p, batch, **options)
        names = sorted(NAMES[it] for it in traits if it in NAMES)
        assert (report.passed, sorted(report.mistakes)) == (not names, names), report


def test_one_number_gets_a_name_only_if_it_fits_closely():
    inputs, rate = (None, pr.pam(2), pr.AWGN(0), None), 0.4859441541
    assert pcs_oracle.compare(rate, *inputs).passed
    assert pcs_oracle.compare(rate * np.log(2), *inputs).mistakes == ["nats"]
    assert pcs_oracle.compare(rate * np.log(2) + 1e-3, *inputs).mistakes == []


@slow
def test_check_result_gives_the_gap():
    row = REFERENCE["qam256_average"][3]
    report = pcs_oracle.check_result(pr.qam(256), pr.AWGN(18), None)
    close([report.rate, report.gap], [row["mi"]["uniform"], 5.9722086877 - 5.6400643142], 1e-8)
    assert not report.passed


@pytest.mark.parametrize(
    ("claimed", "names"),
    [(0.486, None), (0.5, []), (0.3368, ["nats"]), *((it, []) for it in (1e300, np.nan, "high"))],
)
def test_check_result_judges_the_claim(claimed, names):
    report = pcs_oracle.check_result(pr.pam(2), pr.AWGN(0), [0.5, 0.5], claimed=claimed)
    assert (report.passed, report.mistakes) == (names is None, names or [])


def test_check_result_says_first_that_p_is_optimal_for_the_other_metric():
    link = pr.pam(4), pr.AWGN(0)
    report = pcs_oracle.check_result(*link, pr.optimize(*link, rng=1).p)
    assert not report.passed and "optimal for the BMI" in report.text.splitlines()[0]


@crossing
@pytest.mark.parametrize("seeds", [range(8), range(8, 40)], ids=str)
def test_odd_distributions_channels_and_answers_get_a_verdict(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)

        def pick(*options, rng=rng):
            return options[rng.integers(len(options))]

        c = pick(
            pr.pam(2), pr.pam(4), pr.qam(4), scattered(rng, 4, 1), pr.Constellation([1.0], [0])
        )
        size, snr_db = len(c), pick(-200, -20, 5, 40, 250)
        other = pr.Fiber(snr_db) if c.dimensions == 2 else pr.IMDD(0.2, 0.5)
        channel = pick(pr.AWGN(snr_db), pr.AWGN(snr_db, "peak"), opaque(pr.AWGN(3, "none")), other)
        p = pick(np.eye(size)[0], np.eye(size)[-1] + 1e-200, rng.dirichlet(np.full(size, 0.05)))
        batch = pick(None, pr.draw_batch(c, channel, p, 16, rng=rng))
        magnitude = pick(0, 1e-300, 1, 1, 1e6, 1e300, np.inf, np.nan)
        value, gradient, in_points = (
            magnitude * rng.standard_normal(shape) for shape in ((), size, (size, c.dimensions))
        )
        report = pcs_oracle.compare(
            value + 0.3,
            pick(None, gradient),
            *(c, channel, p, batch),
            points_gradient=pick(None, in_points),
            metric=pick("mi", "bmi"),
            parameter=pick("probabilities", "logits"),
            method=pick("weighted", "aref", None),
        )
        assert not report.passed and report.text.startswith("FAILED"), seed
