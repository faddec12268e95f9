"""PyTorch code of the kinds that researchers write, right and wrong. It uses nothing of ours."""

import math

import numpy as np
import pytest
from naive import torch_imdd

torch = pytest.importorskip("torch")
LN2 = math.log(2)
BOTH = ("value", "gradient", "points_gradient")
NOISE_FACTORS = {  # on the variance of the channel, and on that of the demapper
    "twice the noise": (2, 2),
    "half the noise": (0.5, 0.5),
    "twice in the demapper": (1, 2),
    "half in the demapper": (1, 0.5),
    "2% more noise": (1.02, 1.02),
}


def code(*traits, give=("value", "gradient"), parameter="logits", nodes=None):
    """A function for the oracle. With nodes, it is a Gauss-Hermite quadrature."""
    dtype = torch.float32 if "float32" in traits else torch.float64

    def unless(trait, tensor):
        return tensor.detach() if trait in traits else tensor

    def function(case):
        theta = torch.tensor(case.parameters, dtype=dtype, requires_grad=True)
        c = torch.tensor(case.points, dtype=dtype, requires_grad=True)
        sent, z = torch.tensor(case.indices), torch.tensor(case.noise, dtype=dtype)
        counts = sent.bincount(minlength=len(c)).to(dtype)
        q, bits = counts / len(sent), torch.tensor(case.labels, dtype=dtype)
        p = {"probabilities": theta, "weights": theta * q, "logits": theta.softmax(0)}[parameter]
        p = theta.exp() / theta.exp().sum().detach() if "fixed sum" in traits else p
        share = 1 / counts[sent]
        if nodes:
            sent, z, share = _hermite(nodes, *c.shape)
        if "own noise" in traits:
            z = torch.randn_like(z)

        energy = c.square().sum(1)
        power = {"average": p @ energy, "peak": energy.amax()}.get(case.constraint, z.new_ones(()))
        power = energy.mean() if "uniform power" in traits else power
        power = q @ energy if "batch power" in traits else power
        power = p.detach() @ energy if "fixed p in the scale" in traits else power
        x = c / unless("fixed scale", power).sqrt()

        true, assumed = next((NOISE_FACTORS[it] for it in traits if it in NOISE_FACTORS), (1, 1))
        if case.snr_db is None:
            field, thermal = case.sigma1 * z[:, :1], case.sigma2 * z[:, 1:]
            y = (x[sent] + true**0.5 * field) ** 2 + true**0.5 * thermal
            l = torch_imdd(y, x, case.sigma1 * assumed**0.5, case.sigma2 * assumed**0.5)
        else:
            variance = 10 ** (-case.snr_db / 10) / (2 if "always complex" in traits else c.shape[1])
            variance /= bits.shape[1] if "per bit" in traits else 1
            if case.eta_ratio is not None:
                growth = 1 + case.eta_ratio * (p @ energy**2 / (p @ energy) ** 2 - 2)
                variance = variance * unless("fixed noise", growth) ** (1 / 3)
            y = x[sent] + (true * variance) ** 0.5 * z
            l = -(y[:, None] - x).square().sum(2) / (2 * assumed * variance)

        log_p = (p + 1e-9).log() if "epsilon" in traits else p.log()
        a = l if "no prior" in traits else l + unless("fixed prior", log_p)
        pool = torch.amax if "max-log" in traits else torch.logsumexp
        if case.metric == "mi":
            g = a[torch.arange(len(sent)), sent] - pool(a, 1)
        else:
            llrs = torch.stack([pool(a[:, b == 0], 1) - pool(a[:, b == 1], 1) for b in bits.T], 1)
            signs = (1 - 2 * bits[sent]) * (-1 if "flipped" in traits else 1)
            g = torch.nn.functional.logsigmoid(signs * llrs)
            g = g.mean(1) if "mean over bits" in traits else g.sum(1)

        entropy = -p @ log_p
        if "bit entropies" in traits:
            events = torch.cat([p @ bits, p @ (1 - bits)])
            entropy = -events @ events.log()
        entropy = math.log(len(c)) + 0 * entropy if "log M" in traits else entropy
        entropy = 2 * entropy - entropy.detach() if "entropy twice" in traits else entropy
        entropy = unless("fixed entropy", entropy)
        if "sampled entropy" in traits:
            entropy, g = 0 * entropy, g - log_p[sent]
        total = _weighted_sum(traits, p, sent, share, g)
        value = entropy / LN2 + total / (1 if "scores in nats" in traits else LN2)
        value = value * (LN2 if "nats" in traits else 1) * (-1 if "loss" in traits else 1)
        gradients = torch.autograd.grad(value, [theta, c], materialize_grads=True)
        parts = dict(zip(BOTH, (value.detach(), *gradients), strict=True))
        return {key: parts[key] for key in give}

    return function


def _hermite(nodes, size, dimensions):
    z, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(nodes))
    noise = torch.cartesian_prod(*[z] * dimensions).reshape(-1, dimensions)
    volume = torch.cartesian_prod(*[weights] * dimensions).reshape(-1, dimensions).prod(1)
    sent = torch.arange(size).repeat_interleave(len(noise))
    return sent, noise.repeat(size, 1), (volume / volume.sum()).repeat(size)


def _weighted_sum(traits, p, sent, share, g):
    """share is each sample's part in its symbol's mean."""
    fixed, samples = p.detach()[sent], len(sent)
    live = (0 if "no cure" in traits else 0.5 if "half a cure" in traits else 1) * (p[sent] - fixed)
    value, slope = fixed * share, share
    if "addition" in traits:
        value = 1 / samples
    elif "score function" in traits:
        value, slope = 1 / samples, 1 / (samples * fixed)
    elif "M p" in traits:
        value, slope = len(p) * fixed / samples, len(p) / samples
    baselines = {
        "constant baseline": -1.7,
        "mean baseline": g.mean(),
        "baseline of the others": (g.sum() - g) / (samples - 1),
    }
    baseline = next((baselines[it] for it in traits if it in baselines), 0)
    return (value * g + slope * live * (g - baseline).detach()).sum()
