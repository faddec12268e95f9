"""Each thing that check_step says must be true: a pass, a name, and the blame."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from steps import Plan, keywords, random_plan
from support import crossing, said
from torch_step import F, nn, step, torch

import pcs_oracle
import pcs_ref as pr

GRADIENTS = (
    "logits_gradient",
    "p_gradient",
    "points_gradient",
    "x_gradient",
    "scaled_points_gradient",
)
GAUSSIAN = {"demapper": "gaussian", "prior": True}


def tensors_of(plan):
    return step(plan) | keywords(plan, pr)


def judged(given, **changes):
    return pcs_oracle.check_step(**given | changes)


def scaled(given, factor):
    return given | {name: factor * given[name] for name in GRADIENTS if name in given}


def forward(
    *, seed=0, dtype=torch.float64, demapper="network", change=lambda name, it: it, **options
):
    """The score function on 16-QAM. change(name, tensor) may replace an intermediate."""
    torch.manual_seed(seed)
    c, samples = pr.qam(16), options.get("samples", 1000)
    logits = nn.Parameter(options.get("spread", 0.5) * torch.randn(16, dtype=dtype))
    points = torch.view_as_real(torch.tensor(c.points)).to(dtype)
    points = nn.Parameter(points + options.get("jitter", 0.3) * torch.randn_like(points))
    p, energy = logits.softmax(0), points.square().sum(1)
    sent = torch.multinomial(p, samples, replacement=True)
    rows = p.repeat(options.get("rows", 1), 1)
    sent_points = points / change("power", (rows @ energy).mean()).sqrt()
    x = change("x", change("into x", sent_points)[sent])
    variance, channel = torch.tensor(0.05, dtype=dtype), pr.AWGN(10)
    if options.get("fiber"):
        e, channel = change("into sigma", sent_points).square().sum(1), pr.Fiber(10)
        variance = variance * (1 + 0.4 * (p @ e**2 / (p @ e) ** 2 - 2)) ** (1 / 3)
    y = x + variance.sqrt() * torch.randn_like(x)
    out = 3 * nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16)).to(dtype)(y)
    if demapper == "gaussian":
        out = p.log() - (y[:, None] - sent_points).square().sum(2) / (2 * variance)
    weights = change("weights", SimpleNamespace(p=p, sent=sent))
    weights = (p / p.detach())[sent] if isinstance(weights, SimpleNamespace) else weights
    cost = F.cross_entropy(out, sent, reduction="none")
    loss = change("loss", (weights * cost).mean() + p @ change("p in ln", p).log())
    for tensor in (x, sent_points):
        tensor.retain_grad()
    loss.backward()
    given = {"points": points, "p": p, "indices": sent, "x": x, "demapped": out, "loss": loss}
    given |= {"logits_gradient": logits.grad, "points_gradient": points.grad, "x_gradient": x.grad}
    given |= {"scaled_points_gradient": sent_points.grad} if demapper == "gaussian" else {}
    return given | {"y": y, "channel": channel}


def changing(ways, **options):
    return forward(change=lambda name, it: ways.get(name, lambda it: it)(it), **options)


def assert_full_pass(report):
    assert report.passed and not report.unjudged, report


both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
NO_CURE = {"weights": lambda it: 1}


# False passes


@both_precisions
@pytest.mark.parametrize("fiber", [False, True])
def test_samples_that_are_cut_from_the_points_fail_with_a_gaussian_demapper(fiber, dtype):
    for seed in range(5):
        options = {"seed": seed, "dtype": dtype, "demapper": "gaussian", "fiber": fiber}
        assert_full_pass(judged(forward(**options)))
        report = judged(changing({"x": lambda x: x.detach().requires_grad_()}, **options))
        assert not report.passed and not report.mistakes and "x is cut" in said(report)


def test_on_another_channel_that_cut_is_unjudged():
    report = judged(tensors_of(Plan(channel="memory", **GAUSSIAN)))
    assert report.unjudged == ["gradient"] and "reaches the points" in said(report)


@both_precisions
def test_a_fibre_s_variance_from_detached_points_fails_or_is_unjudged(dtype):
    options = {"dtype": dtype, "demapper": "gaussian", "fiber": True}
    detached = {"into sigma": torch.detach}
    assert judged(changing(detached, **options)).mistakes == ["missing_noise_term"]
    symmetric = judged(changing(detached, jitter=0, spread=0, **options))
    assert symmetric.passed and symmetric.unjudged == ["noise_term"]


def test_the_tolerance_is_in_bit_for_the_power_too():
    """By Shannon, 1% of power is worth at most 0.0144 bit."""
    for excess, passes in [(1.03, False), (1.01, False), (1.005, True)]:
        given = changing({"power": lambda power, excess=excess: power / excess})
        assert judged(given, tolerance=0.01).passed == passes


def test_a_pass_says_how_little_it_covers():
    given = tensors_of(Plan(in_p="", in_points=False))
    assert "only the value was judged" in judged(given).text.splitlines()[0]
    assert "reaches the parameters" in said(judged(tensors_of(Plan(in_p="p"))))
    in_full = said(judged(tensors_of(Plan())))
    assert "only the value" not in in_full and "reaches the parameters" not in in_full


# False names


@crossing
@pytest.mark.parametrize("seeds", [range(15), range(15, 60)], ids=str)
def test_right_code_with_a_constant_in_its_loss_gets_no_name(seeds):
    for seed in seeds:
        plan = replace(random_plan(seed), dtype="float32", gives_y=False)
        plan = replace(plan, size=min(plan.size, 64), channel=plan.channel.replace("fiber", "awgn"))
        given = tensors_of(plan)
        report = judged(given, loss=given["loss"] + np.random.default_rng(seed).uniform(-20, 20))
        assert not report.passed and not report.mistakes and "loses" not in said(report), seed
        assert "loss is not the rate (" in said(report), seed  # and nothing else is blamed


def test_a_loss_that_matches_a_mistake_gets_no_name_if_the_gradient_does_not():
    given = forward()
    entropy = -given["p"] @ given["p"].log()
    for loss in (given["loss"] - entropy, given["loss"] + entropy * (1 - 1 / math.log(2))):
        report = judged(given, loss=loss)
        assert not report.mistakes and "gradients are right" in said(report)


def test_the_bits_less_the_rate_at_uniform_p_is_no_lost_entropy():
    report = judged(changing({"loss": lambda loss: loss + math.log(16)}, spread=0))
    assert not report.passed and not report.mistakes and "gradients are right" in said(report)


@pytest.mark.parametrize("size", [2, 3, 4, 16])
@pytest.mark.parametrize("estimator", ["weights", "score"])
def test_half_a_sampling_term_gets_no_name(estimator, size):
    for seed in range(6):
        plan = Plan(seed, dtype="float32", size=size, estimator=estimator, batch="drawn")
        given, lost = tensors_of(plan), tensors_of(replace(plan, bug="no cure"))
        half = (given["logits_gradient"] + lost["logits_gradient"]) / 2
        for offset in (0, 1):
            report = judged(given, logits_gradient=half, loss=given["loss"] + offset)
            assert not report.mistakes and (not report.passed or "gradient" in report.unjudged)


@pytest.mark.parametrize("seed", [4, 40, 82, 91, 167])
def test_two_points_with_a_constant_baseline_get_no_name(seed):
    plan = random_plan(seed)
    plan = replace(plan, size=2, dimensions=min(plan.dimensions, 2), dtype="float32")
    assert judged(tensors_of(replace(plan, baseline="constant", in_p="logits", plain_loss=False)))


def test_a_power_that_is_a_mean_over_equal_rows_of_p_passes():
    for seed in range(10):
        options = {"samples": 1500, "rows": 1500, "jitter": 0, "dtype": torch.float32}
        assert judged(forward(seed=seed, **options)).passed


def test_a_step_without_the_sampling_term_is_headed_as_the_plain_mean():
    assert "(MI, the plain mean, float64)" in judged(changing(NO_CURE)).text.splitlines()[0]


# A loss that is not the rate


@pytest.mark.parametrize(
    "way",
    [
        {"loss": lambda loss: 4 + loss / math.log(2)},
        {"loss": lambda loss: 0.37 * loss},
        {"p in ln": lambda p: p + 1e-9},
    ],
    ids=["m - rate", "a factor", "an epsilon"],
)
def test_a_loss_that_is_not_the_rate_hides_no_gradient(way):
    right, wrong = judged(changing(way)), judged(changing(way | NO_CURE))
    assert not right.passed and not right.mistakes
    assert "gradients are right. Pass the rate itself as loss" in said(right)
    assert wrong.mistakes == ["missing_sampling_term"] and "are right" not in said(wrong)


@pytest.mark.parametrize("bug", ["no entropy", "entropy twice", "mixed units", "fixed scale"])
def test_the_gradients_alone_show_other_mistakes_too(bug):
    given = tensors_of(Plan(bug=bug, dtype="float32"))
    assert judged(given, loss=given["loss"] + 4).mistakes == judged(given).mistakes != []


def test_float32_constants_in_float64_code_pass():
    def shares(it):
        return (it.sent.bincount() / 1000)[it.sent]

    for way in (
        {"weights": lambda it: it.p[it.sent] / shares(it)},
        {"weights": lambda it: 1 + (it.p - it.p.detach())[it.sent] / shares(it)},
        {"loss": lambda loss: loss / torch.tensor(2.0).log()},
    ):
        report = judged(changing(way))
        assert_full_pass(report)
        assert "float32's rounding" in said(report)
    assert "float32" not in said(judged(forward()))


def test_float32_numbers_are_known_in_lists():
    given = forward(dtype=torch.float32)
    lists = {name: it.tolist() for name, it in given.items() if torch.is_tensor(it)}
    assert judged(given | lists).text == judged(given).text


# One factor on all gradients


@both_precisions
@pytest.mark.parametrize("factor", [0.25, 2, 65536, 0.37])
def test_one_factor_on_all_gradients_passes_with_a_line(factor, dtype):
    report = judged(scaled(forward(dtype=dtype), factor))
    assert_full_pass(report)
    assert f"All gradients are {factor} times" in said(report)


@pytest.mark.parametrize("bug", ["no cure", "no entropy", "entropy twice", "fixed scale"])
def test_a_factor_hides_no_mistake(bug):
    given = tensors_of(Plan(bug=bug, dtype="float32"))
    assert judged(scaled(given, 1 / 8)).mistakes == judged(given).mistakes != []


def test_a_factor_on_one_gradient_alone_fails():
    given = forward()
    for name in ("logits_gradient", "points_gradient"):
        assert not judged(given, **{name: 2 * given[name]}).passed


# Blame


def test_only_the_gradient_that_is_wrong_is_blamed():
    for plan in (Plan(), Plan(estimator="score", batch="drawn", baseline="others", prior=True)):
        given = tensors_of(plan)
        text = said(judged(given, points_gradient=given["points_gradient"].flip(0)))
        assert "gradient in the points is" in text and "gradient in p " not in text
        assert "Gumbel" not in text and "check_loss" in text
        text = said(judged(given, logits_gradient=given["logits_gradient"].flip(0)))
        assert "gradient in p is" in text and "gradient in the points" not in text


def test_a_loss_far_from_every_rate_is_given_no_estimator():
    report = judged(tensors_of(Plan(in_p="", in_points=False)), loss=77.0)
    assert "nearest" not in said(report) and report.text.splitlines()[0].endswith("(float64).")


# What the frameworks do


def in_tf32(tensor):
    mantissa, exponent = torch.frexp(tensor.detach())
    return tensor + (torch.ldexp((2048 * mantissa).round() / 2048, exponent) - tensor.detach())


def test_tf32_is_named_with_its_switch():
    with pytest.raises(ValueError, match=r"TF32.*jax_default_matmul_precision") as caught:
        judged(changing({"into x": in_tf32}, dtype=torch.float32))
    assert "optimizer.step" not in str(caught.value)
    given = forward(dtype=torch.float32)
    assert "enable_tensor_float_32" in said(judged(given, loss=given["loss"] * 1.0005))
    assert "TF32" not in said(judged(given, loss=given["loss"] * 1.5))


class OnAGpu:
    def __init__(self, tensor):
        self.array, self.dtype = tensor.detach().numpy(), tensor.dtype

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def tolist(self):
        raise AssertionError("this is the slow way")


@pytest.mark.parametrize("method", ["cpu", "get"])
def test_an_array_on_a_gpu_is_copied_as_a_whole(method):
    given, kind = forward(), type("Array", (OnAGpu,), {method: lambda self: self.array})
    assert_full_pass(judged(given, demapped=kind(given["demapped"])))


def test_sparse_gradients_are_summed():
    given = forward()
    dense, rows = given["points_gradient"], torch.arange(32) % 16
    sparse = torch.sparse_coo_tensor(rows[None], dense[rows] / 2, check_invariants=True)
    slices = SimpleNamespace(values=dense[rows] / 2, indices=rows, dense_shape=np.array([16, 2]))
    for gradient in (sparse, slices):
        assert_full_pass(judged(given, points_gradient=gradient))


def test_a_traced_value_is_refused_as_such():
    jax, given = pytest.importorskip("jax"), forward()
    with pytest.raises(ValueError, match=r"loss is traced.*outside jax.jit"):
        jax.jit(lambda loss: judged(given, loss=loss))(1.0)


def test_one_hot_rows_are_refused_as_such():
    given = forward()
    with pytest.raises(ValueError, match=r"indices .* one-hot rows.*argmax"):
        judged(given, indices=F.one_hot(given["indices"]))
