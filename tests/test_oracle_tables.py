"""One table of estimators, baselines and mistakes runs through every check."""

import math
from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from support import crossing, said

import pcs_oracle
import pcs_ref as pr

torch = pytest.importorskip("torch")
F = torch.nn.functional

ESTIMATORS = ("weights", "addition", "score", "uniform")
BASELINES = ("others", "none", "constant", "mean")
MISTAKES = (
    "missing_sampling_term",
    "missing_entropy_term",
    "doubled_entropy_term",
    "missing_normalization_term",
    "uniform_normalization",
    "batch_power",
    "mixed_units",
    "mean_over_bits",
    "wrong_sampler",
)
C = pr.pam(8)
LOGITS = np.array([-1.6, -0.3, 0.5, 1.1, 0.8, 0.6, -0.7, -1.0])


@dataclass(frozen=True)
class Code:
    """A loss for the BMI with a small network, written once for all checks."""

    estimator: str
    baseline: str = "none"
    sampled_entropy: bool = False
    mistake: str = ""
    dtype: torch.dtype = torch.float64
    matched: bool = False

    def draw(self, p, samples):
        rng, size = np.random.default_rng(1), len(p)
        if self.estimator == "weights":
            return np.append(np.arange(size), rng.integers(size, size=samples - size))
        is_uniform = (self.estimator == "uniform") != (self.mistake == "wrong_sampler")
        return rng.choice(size, samples, p=None if is_uniform else p / p.sum())

    def forward(self, logits, points, labels, noise, snr_db, sent=None):
        logits, c, bits, z = (
            torch.tensor(it, dtype=self.dtype) for it in (logits, points, labels, noise)
        )
        p, energy = logits.requires_grad_().softmax(0), c.requires_grad_().square().sum(1)
        sent = torch.tensor(
            self.draw(p.detach().double().numpy(), len(z)) if sent is None else sent
        )
        power = {
            "missing_normalization_term": (p @ energy).detach(),
            "uniform_normalization": energy.mean(),
            "batch_power": energy[sent].mean(),
        }.get(self.mistake, p @ energy)
        scaled, variance = c / power.sqrt(), 10 ** (-snr_db / 10) / c.shape[1]
        x = scaled[sent]
        x.retain_grad()
        y = x + variance**0.5 * z
        if self.matched:
            a = p.log() - (y[:, None] - scaled).square().sum(2) / (2 * variance)
            llrs = (a.softmax(1) @ bits).log() - (a.softmax(1) @ (1 - bits)).log()
        else:
            layer = np.random.default_rng(2).standard_normal((c.shape[1], bits.shape[1]))
            llrs = 3 * torch.sin(y @ y.new_tensor(layer) + 0.4)
        g = -F.binary_cross_entropy_with_logits(llrs, bits[sent], reduction="none")
        g = g.mean(1) if self.mistake == "mean_over_bits" else g.sum(1)
        tensors = {"logits": logits, "points": c, "p": p, "sent": sent, "x": x, "llrs": llrs}
        return SimpleNamespace(rate=self.rate(g, p, sent), scores=g, **tensors)

    def rate(self, g, p, sent):
        q, fixed = sent.bincount(minlength=len(p)).to(p.dtype) / len(sent), p.detach()
        live = fixed if self.mistake == "missing_sampling_term" else p
        w = {
            "weights": live[sent] / q[sent],
            "addition": 1 + (live - fixed)[sent] / q[sent],
            "score": (live / fixed)[sent],
            "uniform": len(p) * live[sent],
        }[self.estimator]
        entropy, reward = -p @ p.log(), g
        if self.sampled_entropy:
            entropy, reward = 0 * entropy, g - p.log()[sent]
        entropy = {
            "missing_entropy_term": entropy.detach(),
            "doubled_entropy_term": 2 * entropy - entropy.detach(),
            "mixed_units": entropy * math.log(2),
        }.get(self.mistake, entropy)
        baseline = {
            "none": 0 * reward,
            "constant": 0 * reward - 1.3,
            "mean": reward.mean(),
            "others": (reward.sum() - reward) / (len(sent) - 1),
        }[self.baseline].detach()
        return (entropy + (w * reward - (w - w.detach()) * baseline).mean()) / math.log(2)

    def answer(self, case, *, own_draws=True):
        inputs = case.parameters, case.points, case.labels, case.noise, case.snr_db
        it = self.forward(*inputs, sent=None if own_draws else case.indices)
        in_p, in_points = torch.autograd.grad(it.rate, [it.logits, it.points])
        answer = {"value": it.rate, "gradient": in_p, "points_gradient": in_points}
        answer |= {} if self.matched else {"scores": it.scores}
        return answer | ({"indices": it.sent} if own_draws else {})

    def step(self):
        noise = np.random.default_rng(3).standard_normal((600, 1))
        return self.forward(LOGITS, C.points[:, None], C.labels, noise, 10)


SETTINGS = {"parameter": "logits", "metric": "bmi", "constellation": C}


def by_check(code):
    return pcs_oracle.check(code.answer, method="any", **SETTINGS)


def by_check_sampled(code):
    return pcs_oracle.check_sampled(code.answer, calls=10, **SETTINGS)


def step_keywords(code):
    it = code.step()
    it.rate.backward()
    given = {"points": it.points, "p": it.p, "indices": it.sent, "x": it.x, "labels": C.labels}
    given |= {"demapped": it.llrs, "loss": it.rate, "x_gradient": it.x.grad}
    return given | {"logits_gradient": it.logits.grad, "points_gradient": it.points.grad}


def by_check_step(code):
    return pcs_oracle.check_step(**step_keywords(code))


def by_check_loss(code):
    it = code.step()
    given = {"indices": it.sent, "demapped": it.llrs, "x": it.x, "p": it.p, "labels": C}
    return pcs_oracle.check_loss(it.rate, [it.logits, it.points], **given)


CHECKS = [by_check_loss, by_check_step, by_check, by_check_sampled]


@crossing
@pytest.mark.parametrize("estimator", ESTIMATORS[::-1])
@pytest.mark.parametrize("check", CHECKS)
def test_every_right_combination_passes_in_full(check, estimator):
    for baseline, sampled in product(BASELINES, [False, True]):
        is_the_hardest = baseline == "others" and sampled
        if check is not by_check_sampled or is_the_hardest:  # it is slow
            report = check(Code(estimator, baseline, sampled))
            assert report.passed and not report.unjudged, (baseline, sampled, report)


@crossing
@pytest.mark.parametrize("estimator", ESTIMATORS[::-1])
@pytest.mark.parametrize("check", [by_check, by_check_sampled])
def test_the_matched_demapper_passes_with_every_estimator(check, estimator):
    report = check(Code(estimator, "others", matched=True))
    assert report.passed and not report.unjudged, report


@crossing
@pytest.mark.parametrize("estimator", ESTIMATORS[::-1])
@pytest.mark.parametrize("check", [it for it in CHECKS if it is not by_check_sampled])
def test_every_mistake_is_named_with_every_estimator(check, estimator):
    for mistake in MISTAKES:
        report = check(Code(estimator, mistake=mistake))
        is_right = (estimator, mistake) == ("weights", "wrong_sampler")  # any batch will do
        assert report.passed == is_right, (mistake, report)
        # On its own draws, check holds a wrong gradient against gradient addition's terms.
        may_lack_it = is_right or (check, estimator) == (by_check, "score")
        assert report.mistakes == [mistake] or (may_lack_it and not report.mistakes), report


@pytest.mark.parametrize(("estimator", "method"), [("weights", "weighted"), ("addition", "aref")])
@pytest.mark.parametrize("baseline", BASELINES)
def test_each_method_takes_each_baseline_on_given_samples(baseline, estimator, method):
    code = Code(estimator, baseline, matched=True)
    pcs_oracle.assert_matches(
        lambda it: code.answer(it, own_draws=False), method=method, **SETTINGS
    )


def test_compare_takes_the_others_mean():
    batch = pr.draw_batch(C, pr.AWGN(10), None, 100, rng=1)
    code = Code("weights", "others", matched=True)
    it = code.forward(LOGITS, C.points[:, None], C.labels, batch.noise, 10, batch.indices)
    answer = it.rate, torch.autograd.grad(it.rate, it.logits)[0]
    inputs = C, pr.AWGN(10), it.p, batch
    assert pcs_oracle.compare(*answer, *inputs, parameter="logits", metric="bmi").passed


# The sensitivity: an error in one entry of a gradient, relative to the largest.


def nudged(gradient, error):
    """Two entries move apart, so that a gradient in the logits still sums to 0."""
    change = torch.zeros_like(gradient)
    change[2], change[4] = 1, -1
    return gradient + error * gradient.abs().max() * change


@pytest.mark.parametrize(
    ("dtype", "kind", "error"),
    [
        (torch.float64, "gradient", 1e-8),
        (torch.float64, "points_gradient", 1e-8),
        (torch.float32, "gradient", 1e-3),
        (torch.float32, "points_gradient", 1e-3),
    ],
)
def test_check_fails_a_gradient_that_is_off_by_so_much(dtype, kind, error):
    def function(case, error):
        answer = Code("weights", dtype=dtype, matched=True).answer(case, own_draws=False)
        return answer | {kind: nudged(answer[kind], error)}

    settings = SETTINGS | {"precision": str(dtype).removeprefix("torch.")}
    assert pcs_oracle.check(lambda case: function(case, 0), **settings).passed
    assert not pcs_oracle.check(lambda case: function(case, error), **settings).passed


@pytest.mark.parametrize(
    ("dtype", "name", "error"),
    [
        (torch.float64, "logits_gradient", 1e-5),  # a float32 constant may be in its weights
        (torch.float64, "points_gradient", 1e-9),
        (torch.float32, "logits_gradient", 1e-3),
        (torch.float32, "points_gradient", 1e-4),
    ],
)
def test_check_step_fails_a_gradient_that_is_off_by_so_much(dtype, name, error):
    given = step_keywords(Code("score", dtype=dtype))
    assert pcs_oracle.check_step(**given).passed
    assert not pcs_oracle.check_step(**given | {name: nudged(given[name], error)}).passed


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_check_loss_fails_a_gradient_in_p_that_is_off_by_so_much(dtype):
    it = Code("score", dtype=dtype).step()
    (gradient,) = torch.autograd.grad(it.rate, it.logits, retain_graph=True)
    given = {"indices": it.sent, "demapped": it.llrs, "x": it.x, "p": it.p, "labels": C}
    loss = it.rate + (nudged(gradient, 1e-2) - gradient) @ it.logits
    assert not pcs_oracle.check_loss(loss, [it.logits, it.points], **given).passed


# Samplers


def blind_step(c, p, sent, weights):
    """The demapper's output is arbitrary, so that only the sampler is at stake."""
    logits = np.random.default_rng(4).standard_normal((len(sent), len(c)))
    scores = -F.cross_entropy(torch.tensor(logits), torch.tensor(sent), reduction="none").numpy()
    x = c.points[sent] / np.sqrt(p @ abs(c.points) ** 2)
    rate = pr.entropy(p) + np.mean(weights * scores) / np.log(2)
    return pcs_oracle.check_step(points=c, p=p, indices=sent, x=x, demapped=logits, loss=rate)


@pytest.mark.parametrize("entropy_loss", [0.05, 0.3, 0.8])
@pytest.mark.parametrize("kind", ["from p with M p", "each once", "few and uniform"])
def test_draws_from_the_other_source_fail_or_are_unjudged(kind, entropy_loss):
    c = pr.qam(1024 if kind == "few and uniform" else 256)
    p = pr.maxwell_boltzmann(c, entropy=np.log2(len(c)) - entropy_loss)
    for rng in map(np.random.default_rng, range(3)):
        sent = {
            "from p with M p": rng.choice(len(c), 512, p=p),
            "each once": np.arange(len(c)),
            "few and uniform": rng.integers(len(c), size=32),
        }[kind]
        report = blind_step(c, p, sent, len(c) * p[sent] if "M p" in kind else 1)
        assert report.mistakes == ["wrong_sampler"] or "sampler" in report.unjudged, report
        assert not report.passed or entropy_loss < 0.3 or kind == "few and uniform"


def test_counts_that_are_nearest_to_p_are_judged_in_full():
    c = pr.qam(256)
    for samples, minimum in [(512, 0), (2**13, 1)]:
        p = pr.maxwell_boltzmann(c, entropy=6.5)
        sent = np.repeat(np.arange(256), pr.quantize(p, samples, minimum=minimum))
        report = blind_step(c, p, sent, 1)
        assert report.passed and not report.unjudged, report


def test_a_wrong_sampler_under_weights_m_p_is_told_what_is_due():
    assert "Weights M p are for uniform" in said(by_check(Code("uniform", mistake="wrong_sampler")))
