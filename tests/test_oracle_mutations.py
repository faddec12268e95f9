"""Detach each intermediate of a right loss, and some pairs. A pass must mean a right gradient."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from research import LN2, torch
from support import both_metrics, crossing

import pcs_oracle
import pcs_ref as pr
from pcs_oracle._fixed.answers import answer_to
from pcs_oracle._fixed.cases import fixed_cases
from pcs_oracle._fixed.comparison import held_against
from pcs_oracle._fixed.trial import trial_of
from pcs_oracle._settings import settings_from

USES = ("entropy", "weights", "prior", "power")
HERMITE = np.polynomial.hermite_e.hermegauss(200)


def loss(case, parameter, method, *, detached=(), raw=(), seen=None):
    """raw names the uses of p that are not normalised, and seen collects the intermediates."""

    def node(name, tensor):
        if seen is not None:
            seen[name] = None
        return tensor.detach() if name in detached else tensor

    theta = torch.tensor(case.parameters, requires_grad=True)
    c, sent, z = map(torch.tensor, (case.points, case.indices, case.noise))
    q = sent.bincount(minlength=len(c)).double() / len(sent)
    mass = {"probabilities": theta, "weights": theta * q, "logits": theta.exp()}[parameter]

    def p_for(use):
        if use in raw:
            return node(f"p in {use}", mass)
        return node(f"p in {use}", mass / node("sum", node(f"sum in {use}", mass.sum())))

    share = 1 / sent.bincount()[sent].double()
    if method == "exact":
        nodes, weights = map(torch.tensor, HERMITE)
        sent, z = torch.arange(len(c)).repeat_interleave(len(nodes)), nodes.repeat(len(c))[:, None]
        share = (weights / weights.sum()).repeat(len(c))
    variance = 10 ** (-case.snr_db / 10) / c.shape[1]
    x = c / node("power", p_for("power") @ c.square().sum(1)).sqrt()
    y = node("y", x[sent] + variance**0.5 * z)
    l = -(y[:, None] - node("x in demapper", x)).square().sum(2) / (2 * variance)
    a = node("l", l) + p_for("prior").log()
    agrees = (sent[:, None] == torch.arange(len(c)))[..., None]
    if case.metric == "bmi":
        agrees = torch.tensor(case.labels)[sent, None] == torch.tensor(case.labels)
    same = node("numerator", torch.where(agrees, a[..., None], -np.inf).logsumexp(1))
    g = node("g", (same - node("denominator", a.logsumexp(1, keepdim=True))).sum(1))

    source, p = p_for("entropy"), p_for("weights")
    value = -node("factor", source) @ node("logarithm", source.log())
    if method in ("weighted", "exact"):
        value = value + (p[sent] * share) @ g
    else:  # "any" gets the score function, which is right only there
        added = share if method == "aref" else 1 / (len(sent) * p.detach()[sent])
        value = value + g.mean() + ((p - p.detach())[sent] * added) @ g.detach()
    gradient = torch.autograd.grad(value / LN2 + 0 * theta.sum(), theta)[0]
    return {"value": value / LN2, "gradient": gradient.numpy()}


@crossing
@pytest.mark.parametrize("method", ["weighted", "aref", "any", "exact"])
@both_metrics
@pytest.mark.parametrize("parameter", ["probabilities", "weights", "logits"])
def test_a_mutant_passes_exactly_if_its_gradient_is_a_right_one(parameter, metric, method):
    keywords = {"parameter": parameter, "metric": metric, "method": method}
    settings = settings_from(keywords | {"tolerance": 1e-7 * (method == "exact")})
    cases = [it for it in fixed_cases(settings) if len(it.p) == 4][: 1 if method == "exact" else 2]

    @cache
    def gradient(case, detached=(), raw=()):
        found = loss(case, parameter, method, detached=detached, raw=raw)["gradient"]
        return found - found.mean() if parameter == "probabilities" else found

    def is_right(detached):
        forms = [(), USES] if parameter == "weights" else [()]
        return any(
            all(np.allclose(gradient(it, detached), gradient(it, raw=raw), 0, 1e-7) for it in cases)
            for raw in forms
        )

    names, verdicts = {}, []
    loss(cases[0], parameter, method, seen=names)
    # Each setting takes pairs of its own.
    rng = np.random.default_rng(list(f"{parameter}{metric}{method}".encode()))
    pairs = list(combinations(names, 2))
    pairs = [pairs[k] for k in rng.choice(len(pairs), 32, replace=False)]
    for detached in [(), *combinations(names, 1), *pairs]:
        answers = [
            answer_to(trial_of(it, settings), loss(it, parameter, method, detached=detached))
            for it in cases
        ]
        verdicts.append(not any(held_against(it, it.trial.estimators[0]).wrong for it in answers))
        assert verdicts[-1] == is_right(detached), detached
    assert 1 < sum(verdicts) < len(verdicts) - 5


@crossing
@pytest.mark.parametrize("parameter", ["weights", "logits"])
def test_every_partial_normalisation_is_named(parameter):
    """The prior is the one use whose normalisation cancels."""
    settings = {"parameter": parameter, "constellation": pr.pam(4)}
    for raw in (it for count in range(5) for it in combinations(USES, count)):
        report = pcs_oracle.check(
            lambda c, raw=raw: loss(c, parameter, "weighted", raw=raw), **settings
        )
        is_3 = parameter == "weights" and len({*raw} - {"prior"}) == 3
        right = is_3 or not {*raw} - {"prior"}
        assert (report.passed, report.mistakes) == (right, [] if right else ["partly_normalized"])
        assert ("or step along" in " ".join(report.text.split())) == is_3
