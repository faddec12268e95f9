"""A demapper's output as logits or as probabilities, and the one taken for the other."""

import numpy as np
import pytest
import scipy
from support import close, said

import pcs_oracle
import pcs_ref as pr
from pcs_oracle._common import posteriors

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional


def loop(output, *, size=16, seed=0, steps=0, gain=1.0):
    """The tensors of the last step, before backward()."""
    torch.manual_seed(seed)
    c = pr.qam(size) if size > 2 else pr.pam(2)
    points = torch.view_as_real(torch.tensor(c.points + 0j)).float()
    bits, bitwise = torch.tensor(c.labels).float(), "sigmoid" in output or output == "bits"
    columns = bits.shape[1] if bitwise else size
    network = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, columns))
    logits, optimizer = (
        nn.Parameter(torch.randn(size) / 2),
        torch.optim.Adam(network.parameters(), 0.03),
    )
    for step in range(steps + 1):
        p = logits.softmax(0)
        sent = torch.multinomial(p, 1000, replacement=True)
        x = (points / (p @ points.square().sum(1)).sqrt())[sent]
        a = gain * network(x + 0.1 * torch.randn_like(x))
        out = a.sigmoid() if "sigmoid" in output else a.softmax(1) if "softmax" in output else a
        if output == "sigmoid":
            cost = F.binary_cross_entropy(out, bits[sent], reduction="none").sum(1)
        elif bitwise:
            cost = F.binary_cross_entropy_with_logits(out, bits[sent], reduction="none").sum(1)
        elif output == "softmax":
            cost = F.nll_loss(out.log(), sent, reduction="none")
        else:
            cost = F.cross_entropy(out, sent, reduction="none")
        loss = ((p / p.detach())[sent] * cost).mean() + p @ p.log()
        if step < steps:
            optimizer.zero_grad()
            loss.backward(inputs=list(network.parameters()))
            optimizer.step()
    given = {"indices": sent, "demapped": out, "x": x, "p": p, "labels": c.labels}
    return loss, [logits, *network.parameters()], points, given


def by_check_step(loss, parameters, points, given):
    given["x"].retain_grad()
    loss.backward()
    gradients = {"logits_gradient": parameters[0].grad, "x_gradient": given["x"].grad}
    return pcs_oracle.check_step(points=points, loss=loss, **given, **gradients)


def by_check_loss(loss, parameters, points, given):
    return pcs_oracle.check_loss(loss, parameters, **given)


every_check = pytest.mark.parametrize("check", [by_check_loss, by_check_step])


@every_check
@pytest.mark.parametrize("steps", [0, 40])
@pytest.mark.parametrize("output", ["softmax", "sigmoid"])
def test_probabilities_pass(output, steps, check):
    report = check(*loop(output, steps=steps))
    assert report.passed and not report.unjudged, report
    assert ("probabilities" if output == "softmax" else "P(1) for each bit") in said(report)


@every_check
def test_a_sigmoid_may_have_saturated(check):
    *others, given = loop("sigmoid", steps=150, gain=10)
    assert (given["demapped"] == 1).float().mean() > 0.05
    report = check(*others, given)
    assert report.passed and not report.unjudged, report


@every_check
@pytest.mark.parametrize("steps", [0, 5, 40])
@pytest.mark.parametrize("output", ["softmax twice", "sigmoid twice"])
def test_probabilities_that_are_taken_for_logits_are_named(output, steps, check):
    for seed in range(3):
        assert check(*loop(output, seed=seed, steps=steps)).mistakes == ["probabilities_as_logits"]


def test_small_logits_between_0_and_1_get_no_name():
    reports = [by_check_step(*loop("bits", size=2, seed=seed)) for seed in range(30)]
    assert all(reports) and any("between 0 and 1" in said(it) for it in reports)
    assert "value" in by_check_step(*loop("sigmoid twice", size=2)).unjudged


def test_the_graph_tells_small_logits_from_a_sigmoid():
    for seed in range(30):
        report = by_check_loss(*loop("bits", size=2, seed=seed))
        assert report.passed and "value" not in report.unjudged
    assert by_check_loss(*loop("sigmoid twice", size=2)).mistakes == ["probabilities_as_logits"]


@pytest.mark.parametrize("spread", [1, 2000])
def test_the_bits_posteriors_are_right_where_they_underflow_too(spread):
    rng, bits = np.random.default_rng(1), np.array(pr.pam(8).labels)
    logits, sent = spread * rng.standard_normal((50, 8)), rng.integers(8, size=50)
    agreeing = np.where(bits[sent, None] == bits, logits[..., None], -np.inf)
    right = scipy.special.logsumexp(agreeing, 1) - scipy.special.logsumexp(logits, 1)[:, None]
    assert (right < np.log(posteriors.TINY)).any() == (spread > 1)
    close(posteriors.log_decisions(logits, sent, bits)[0], right, 1e-13, 1e-14)
    within = scipy.special.softmax(agreeing, 1).sum(2)
    close(posteriors.sensitivities(logits, sent, bits)[0], within, 1e-13)
