"""Detach each intermediate tensor of a step in turn, and hold the verdict against the truth.

The truth is the expected gradient, by Gauss-Hermite quadrature over the noise and a sum over the
symbols. A step is right if that is the gradient of the exact rate.
"""

from itertools import product

import numpy as np
import pytest
from support import crossing

import pcs_oracle
import pcs_ref as pr

torch = pytest.importorskip("torch")
SIZE, SAMPLES, SNR_DB = 8, 4096, 7
BITS = torch.tensor(pr.pam(SIZE).labels)


class Model:
    """The estimator is "score", "uniform" or "tempered"; the demapper "network" or "gaussian"."""

    def __init__(self, seed, estimator, demapper, metric):
        torch.manual_seed(seed)
        self.estimator, self.demapper, self.metric = estimator, demapper, metric
        self.parameters = [
            torch.nn.Parameter(scale * torch.randn(shape, dtype=torch.float64))
            for scale, shape in [(0.6, SIZE), (1, (SIZE, 2)), (0.3, (2, SIZE))]
        ]
        p = self.parameters[0].detach().softmax(0)
        source = p ** {"score": 1, "uniform": 0, "tempered": 0.5}[estimator]
        self.source = source / source.sum()

    def step(self, sent, noise, masses, detached):
        """Return the loss and the named tensors. masses weight the samples, and sum to 1."""
        seen = {}

        def named(name, tensor):
            seen[name] = tensor.detach() if name == detached else tensor
            return seen[name]

        logits, points, layer = self.parameters
        p = named("p", named("exp", logits.exp()) / named("sum", logits.exp().sum()))
        energy = named("energy", points.square().sum(1))
        power = named("power", named("p in the power", p) @ energy)
        scaled = named("scaled", named("points", points) / power.sqrt())
        x = named("x", scaled[sent])
        variance = 10 ** (-SNR_DB / 10) / 2
        y = named("y", named("x in the channel", x) + variance**0.5 * noise)
        if self.demapper == "network":
            out = named("y in the demapper", y) @ named("layer", layer)
        else:
            distances = named("y in the demapper", y)[:, None] - named("model", scaled)
            out = -distances.square().sum(2) / (2 * variance)
        out = out + p.log()
        out = named("demapped", named("logits", out) - named("total", out.logsumexp(1, True)))
        if self.metric == "mi":
            scores = out[torch.arange(len(sent)), sent]
        else:
            agrees = BITS[sent, None] == BITS
            scores = out[..., None].masked_fill(~agrees, -torch.inf).logsumexp(1).sum(1)
        weights = named("weights", (p / self.source)[sent])
        entropy = named("entropy", -named("p in the entropy", p) @ named("ln p", p.log()))
        return -entropy - masses @ (weights * scores), seen

    def expected_gradient(self, detached):
        nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(24))
        noise = torch.cartesian_prod(nodes, nodes)
        masses = torch.outer(self.source, torch.outer(weights, weights).flatten()).flatten()
        sent = torch.arange(SIZE).repeat_interleave(len(noise))
        loss, _ = self.step(sent, noise.repeat(SIZE, 1), masses / masses.sum(), detached)
        return torch.autograd.grad(loss, self.parameters, materialize_grads=True)


@crossing
@pytest.mark.parametrize(
    "traits",
    list(product(["score", "uniform", "tempered"], ["network", "gaussian"], ["mi", "bmi"])),
)
def test_no_wrong_step_passes_and_no_right_one_fails(traits):
    model = Model(len(str(traits)), *traits)
    sent = torch.multinomial(model.source, SAMPLES, replacement=True)
    batch = sent, torch.randn(SAMPLES, 2).double(), torch.full((SAMPLES,), 1 / SAMPLES).double()
    truth = model.expected_gradient(None)
    trained = model.parameters[: 3 if model.demapper == "network" else 2]

    passed, failed = set(), set()
    for detached in [None, *model.step(*batch, None)[1]]:
        loss, seen = model.step(*batch, detached)
        if detached == "demapped":
            continue  # that is refused, as a policy gradient is
        given = {name: seen[name] for name in ("demapped", "x", "p")}
        report = pcs_oracle.check_loss(loss, trained, indices=sent, labels=BITS, **given)
        found = model.expected_gradient(detached)
        is_right = all((a - b).norm() <= 1e-3 * b.norm() for a, b in zip(found, truth, strict=True))
        assert not (is_right and report.mistakes), (detached, report)
        if report.passed:
            passed.add(detached)
            # What is detached in the demapper looks like a demapper that is fixed.
            assert is_right or detached in ("layer", "model"), (detached, report)
        if report.mistakes:
            failed.add(detached)
    assert None in passed and {"weights", "entropy", "power"} <= failed
