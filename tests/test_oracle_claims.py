"""A pass says what it has not shown, a name explains the difference, right code has a way out."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from autoencoders import autoencoder
from research import LN2, code, quadrature, torch
from support import both_metrics, close, crossing, opaque, said, scattered, slow

import pcs_oracle
import pcs_ref as pr

nn = torch.nn
QAM = {"constellation": pr.qam(16)}


def check(function, **settings):
    return pcs_oracle.check(function, parameter="logits", **settings)


def sampled(function, **settings):
    return pcs_oracle.check_sampled(function, parameter="logits", **{"calls": 40} | settings)


def untrained(seed, *, lost="", give=("gradient",), batch_norm=False):
    """The BMI of 64 points through three linear layers, in float32."""
    torch.manual_seed(seed)
    norm = [nn.BatchNorm1d(64)] if batch_norm else []
    layers = nn.Linear(2, 64), *norm, nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 6)
    network = nn.Sequential(*layers)

    def function(case):
        arrays = case.parameters, case.points, case.noise, case.labels
        logits, c, z, bits = (torch.tensor(it, dtype=torch.float32) for it in arrays)
        p, sent = logits.requires_grad_().softmax(0), torch.tensor(case.indices)
        energy = c.requires_grad_().square().sum(1)
        power, variance = p @ energy, 10 ** (-case.snr_db / 10) / 2
        if case.eta_ratio is not None:
            growth = (1 + case.eta_ratio * (p @ energy**2 / power**2 - 2)) ** (1 / 3)
            variance = variance * (growth.detach() if lost == "noise" else growth)
        y = (c / (power.detach() if lost == "normalization" else power).sqrt())[sent]
        a = network(y + variance**0.5 * z)
        g = -nn.functional.binary_cross_entropy_with_logits(a, bits[sent], reduction="none").sum(1)
        value = (-p @ p.log() + (p / sent.bincount())[sent] @ g) / LN2
        gradients = torch.autograd.grad(value, [logits, c])
        parts = dict(zip(("gradient", "points_gradient"), gradients, strict=True))
        return {"value": value, "scores": g} | {key: parts[key] for key in give}

    return function


UNTRAINED = {"constellation": pr.qam(64), "metric": "bmi", "precision": "float32"}


# A pass says what it has not shown


@crossing
@pytest.mark.parametrize("seeds", [range(3), range(3, 7)], ids=str)
@pytest.mark.parametrize(("lost", "channel"), [("normalization", "awgn"), ("noise", "fiber")])
def test_a_lost_term_fails_or_is_unjudged_with_an_untrained_network(lost, channel, seeds):
    for seed in seeds:
        function = untrained(seed, lost=lost, batch_norm=seed % 2)
        report = check(function, channel=channel, **UNTRAINED)
        if report.passed:
            assert f"{lost}_term" in report.unjudged and "float64" in said(report)
            assert report.text.startswith("PASSED (partial)")
        else:
            assert set(report.mistakes) <= {f"missing_{lost}_term"}


@pytest.mark.parametrize("seed", range(4))
def test_the_points_gradient_shows_a_lost_normalisation_exactly(seed):
    options = {"give": ("points_gradient",), "batch_norm": seed % 2}
    right = check(untrained(seed, **options), **UNTRAINED)
    assert right.passed and "normalization_term" not in right.unjudged
    wrong = check(untrained(seed, lost="normalization", **options), **UNTRAINED)
    assert wrong.mistakes == ["missing_normalization_term"]


BOTH = ("gradient", "points_gradient")


@crossing
@pytest.mark.parametrize(
    ("traits", "give", "settings"),
    [
        ((), BOTH, {}),
        ((), (), {}),
        ((), BOTH, {"method": "any", "channel": "fiber"}),
        ((), BOTH, {"constraint": "peak", "metric": "bmi"}),
        ((), BOTH, {"constellation": pr.psk(8)}),
        ((), BOTH, {"dimensions": 4}),
        ((), BOTH, {"p": "uniform"}),
        (("network",), (*BOTH, "scores"), {"dimensions": 1}),
        (("network", "no prior"), (*BOTH, "scores"), {"channel": "fiber", **QAM}),
        (("own draws", "score function", "baseline"), ("gradient", "indices"), {"method": "any"}),
    ],
    ids=str,
)
def test_right_float64_code_is_judged_in_full_and_draws_no_warning(traits, give, settings):
    function = code(*traits, give=give, method="aref" if "own draws" in traits else "weighted")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pcs_oracle.assert_matches(function, parameter="logits", **settings)


@crossing
@pytest.mark.parametrize("settings", [{}, {"dimensions": 4}, {"channel": "fiber"}], ids=str)
def test_right_code_is_judged_in_full_by_averages(settings):
    report = sampled(code(give=BOTH), calls=100, **settings)
    assert report.passed and report.unjudged == []


def test_a_term_that_vanishes_at_this_operating_point_is_unjudged():
    clean = check(code("no cure"), snr_db=40, **QAM)
    assert clean.passed and {"value", "sampling_term", "prior_term"} <= set(clean.unjudged)


def test_a_points_gradient_that_vanishes_is_unjudged():
    """Two antipodal points of uniform p are at the optimum."""
    inputs = pr.pam(2), pr.AWGN(0), None
    report = pcs_oracle.compare(None, None, *inputs, points_gradient=[[0.0], [0.0]])
    assert report.passed and "gradient" in report.unjudged


def test_each_term_that_vanishes_in_the_points_gradient_is_unjudged():
    answer = code(give=("points_gradient",))
    report = check(answer, channel="fiber", snr_db=40, **QAM)
    assert report.passed and {"normalization_term", "noise_term"} <= set(report.unjudged)


def test_a_term_that_a_baseline_would_hide_is_unjudged():
    """For this p, the entropy term is a multiple of q / p along the simplex."""

    def on_other_draws(case):
        indices = np.sort(case.indices)
        indices[len(indices) // 2 :][:2] = 0, 2
        function = code("score function", method="aref")
        return function(replace(case, indices=indices)) | {"indices": indices}

    settings = {"method": "any", "constellation": pr.pam(3), "p": [0.25, 0.5, 0.25]}
    assert "entropy_term" in check(on_other_draws, **settings).unjudged
    assert check(code(method="aref"), **settings).unjudged == []


def test_assert_matches_warns_at_the_caller_s_line_and_leads_to_check_step():
    function = code("network", "own noise", "uniform power", give=("scores",))
    with pytest.warns(UserWarning, match="^PASSED") as caught:
        pcs_oracle.assert_matches(function, parameter="logits", **QAM)
    text = str(caught[0].message)
    assert caught[0].filename == __file__ and "check_step" in text and "seed" not in text


@pytest.mark.parametrize("give", [("gradient",), ("gradient", "scores")], ids=str)
@pytest.mark.parametrize("seeded", [True, False])
def test_own_noise_leads_to_check_step_and_not_to_a_seed(seeded, give):
    rng = np.random.default_rng(1)

    def function(case):
        noise = (np.random.default_rng(1) if seeded else rng).standard_normal(case.noise.shape)
        return code(give=give)(replace(case, noise=noise))

    report = check(function, constellation=pr.pam(4))
    assert "check_step" in said(report) and "seed" not in said(report) and not report.mistakes


@pytest.mark.parametrize("noisy", ["value", "gradient"])
def test_answers_that_are_mostly_noise_do_not_pass(noisy):
    rng = np.random.default_rng(1)

    def function(case):
        noise = rng.normal(0, 20, () if noisy == "value" else len(case.p))
        return code()(case) | {noisy: noise}

    report = sampled(function)
    assert not report.passed and noisy in report.unjudged and "too noisy" in report.text


def test_check_result_says_that_it_took_the_points_and_labels_as_given():
    report = pcs_oracle.check_result(pr.pam(2), pr.AWGN(0), None, metric="bmi")
    assert report.passed and "labels were taken as given" in said(report)


# A name explains the difference


@crossing
@both_metrics
@pytest.mark.parametrize("nodes", [6, 12])
def test_a_coarse_quadrature_is_not_max_log(nodes, metric):
    for own in ({"p": "uniform", "snr_db": 10}, {}):
        report = check(quadrature(nodes=nodes), method="exact", metric=metric, **QAM, **own)
        assert not report.passed and not report.mistakes and "max_log" not in report.text


def test_a_claim_gets_max_log_only_if_max_log_gives_it():
    inputs, options = (pr.qam(16), pr.AWGN(4), None), {"metric": "bmi"}
    rate = pr.exact_rate(*inputs, **options).value
    max_log = pr.exact_rate(*inputs, demapper=pr.MaxLogDemapper(inputs[1]), **options).value
    for claimed in (rate + 0.002, rate - 0.7, max_log):
        report = pcs_oracle.check_result(*inputs, claimed=claimed, **options)
        assert ("max_log" in report.mistakes) == (claimed == max_log)
        assert "demapper that is not matched" not in said(report)


@crossing
@pytest.mark.parametrize("seeded", [False, True])
def test_own_noise_and_own_draws_without_the_sampling_term_get_no_other_name(seeded):
    shared = np.random.default_rng(1)

    def function(case):
        rng = np.random.default_rng(1) if seeded else shared
        own = {"indices": rng.choice(len(case.p), len(case.indices), p=case.p)}
        case = replace(case, noise=rng.standard_normal(case.noise.shape), **own)
        return code("no cure", method="aref")(case) | own

    on_average = sampled(function, method="aref", dimensions=1)
    for report in (on_average, check(function, method="aref", **QAM)):
        assert not report.passed and set(report.mistakes) <= {"missing_sampling_term"}
        assert "straight-through" not in said(report)
    assert seeded or on_average.mistakes == ["missing_sampling_term"]


def test_a_lost_normalisation_under_own_noise_is_not_called_a_lost_prior():
    function = code("network", "no prior", "own noise", "fixed scale", give=("gradient", "scores"))
    assert check(function, **QAM).mistakes == ["missing_normalization_term"]


def test_an_epsilon_in_the_normalisation_is_not_a_noise_variance():
    function = autoencoder(
        sampler="given", change=lambda name, it: it + 1e-3 if name == "power" else it
    )
    report = check(function, method="any", p="uniform", constellation=pr.pam(4))
    assert not report.passed and not report.mistakes and "epsilon" in said(report)


# Right code has a way out


@pytest.mark.parametrize("give", [("gradient",), ("gradient", "scores")], ids=str)
def test_float32_answers_are_told_the_precision_first(give):
    demapper = "network" if "scores" in give else ""
    right = check(code(demapper, give=give, dtype=torch.float32), **QAM)
    assert not right.passed and not right.mistakes and "factors" not in said(right)
    wrong = check(code(demapper, "no cure", give=give, dtype=torch.float32), **QAM)
    assert wrong.mistakes == ["missing_sampling_term"]
    assert all('precision="float32"' in it.text.splitlines()[1] for it in (right, wrong))
    assert "answers are float32" not in check(code(demapper, "no cure", give=give), **QAM).text


def test_compare_says_the_precision_too():
    report = pcs_oracle.compare(np.float32(0.4859441541), None, pr.pam(2), pr.AWGN(0), None)
    assert not report.passed and 'precision="float32"' in report.text.splitlines()[1]


def test_float32_numbers_are_known_in_a_python_float():
    report = pcs_oracle.compare(np.float32(0.4859441541).item(), None, pr.pam(2), pr.AWGN(0), None)
    assert 'precision="float32"' in report.text.splitlines()[1]


def test_the_usual_weights_on_draws_from_p_are_not_called_wrong():
    report = check(code("score function", method="aref"), method="weighted")
    assert not report.mistakes and "p[i] / p[i].detach()" in said(report)
    assert "is wrong" not in said(report)


@pytest.mark.parametrize("give", [("gradient",), ("gradient", "scores")], ids=str)
def test_code_that_centres_its_points_is_told_so(give):
    def centred(case):
        return code(give=give)(replace(case, points=case.points - case.p @ case.points))

    report = check(centred, dimensions=1)
    assert not report.mistakes and "centres its points" in said(report)
    assert "check_step" in said(report)
    for trait in ("no cure", "uniform power", "1.5 dB"):
        assert "centres" not in said(check(code(trait, give=give), dimensions=1))


def test_a_channel_object_is_told_which_checks_take_one():
    with pytest.raises(ValueError, match="check_step, compare and check_result"):
        check(code(), channel=pr.AWGN(3))


def test_the_table_shows_the_right_number_with_the_fitted_baseline():
    function = code(
        "own draws", "score function", "baseline", give=("gradient", "indices"), method="aref"
    )

    def slightly_off(case):
        answer = function(case)
        return answer | {"gradient": answer["gradient"] * (1 + 1e-4 * torch.arange(16))}

    report = check(slightly_off, method="any", **QAM)
    rows = [line.split() for line in report.text.splitlines() if "gradient[" in line]
    assert len(rows) == 3 and "baseline" in report.text
    for _, _, yours, right, _ in rows:  # the baseline's part is some tenths of a bit
        close(float(yours), float(right), 1e-2)


# A wrong answer raises nothing


class Plain:
    """A channel that is no dataclass, and has an snr_db."""

    def __init__(self, snr_db):
        self.snr_db, self.constraint = snr_db, "average"

    def __getattr__(self, name):
        if name.startswith("_") or name in ("uses_prior", "max_log", "noise_columns"):
            raise AttributeError(name)
        return getattr(pr.AWGN(self.snr_db), name)


def test_a_collapsed_p_and_a_plain_class_get_a_verdict():
    assert not pcs_oracle.check_result(pr.pam(4), pr.AWGN(10), [1, 0, 0, 0], claimed=0.3).passed
    assert not pcs_oracle.compare(0.3, None, pr.pam(4), pr.AWGN(10), [1, 0, 0, 0]).passed
    assert not pcs_oracle.compare(0.3, None, pr.pam(4), Plain(10), None).passed


@crossing
@pytest.mark.parametrize("seeds", [range(8), range(8, 14)], ids=str)
def test_odd_distributions_channels_and_answers_get_a_verdict(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)

        def pick(*options, rng=rng):
            return options[rng.integers(len(options))]

        c = pick(
            pr.pam(2), pr.pam(4), pr.qam(4), scattered(rng, 4, 1), pr.Constellation([1.0], [0])
        )
        size, snr_db = len(c), pick(-200, -20, 5, 40, 250)
        own = [pr.Fiber(snr_db)] if c.dimensions == 2 else [pr.IMDD(0.2, 0.5), Plain(5)]
        channel = pick(pr.AWGN(snr_db), pr.AWGN(snr_db, "peak"), opaque(pr.AWGN(3, "none")), *own)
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
            method=pick("weighted", "aref"),
        )
        assert not report.passed and report.text.startswith("FAILED"), seed


@slow
def test_odd_claims_get_a_verdict():
    for claimed in (0, -1e300, 1e300, np.nan, "high", [1, 2]):
        assert not pcs_oracle.check_result(pr.pam(2), pr.AWGN(0), [0.5, 0.5], claimed=claimed)
