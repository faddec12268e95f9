"""Slow, obvious versions of the formulas. They use nothing of the code under test."""

import math

import numpy as np
from scipy.special import logsumexp


def fine_grid_rate(points, labels, p, sigma, metric, step=0.02, max_log=False):
    """A rate on AWGN from one plain grid over the whole output plane; points are sent as given."""
    x = np.asarray(points)[p > 0] / sigma
    labels, p = np.asarray(labels)[p > 0], p[p > 0]
    axes = [np.arange(c.min() - 9.1234, c.max() + 9, step) for c in x.T]
    y = np.stack(np.meshgrid(*axes), -1).reshape(-1, x.shape[1])
    volume = np.prod([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes])
    a = np.log(p) - ((y[:, None] - x) ** 2).sum(-1) / 2 - x.shape[1] / 2 * np.log(2 * np.pi)
    pool = np.max if max_log else logsumexp
    g = a - logsumexp(a, axis=1, keepdims=True) if metric == "mi" else np.zeros_like(a)
    for bit in labels.T if metric == "bmi" else ():
        if bit.min() < bit.max():
            masses = np.column_stack([pool(a[:, bit == b], axis=1) for b in (0, 1)])
            g += (masses - logsumexp(masses, axis=1, keepdims=True))[:, bit]
    return (-p @ np.log(p) + volume * (np.exp(a) * g).sum()) / np.log(2)


def hermite_rate(points, labels, p, sigma, metric, nodes):
    """The same by Gauss-Hermite, with so many nodes in each coordinate."""
    x, (z, weights) = np.asarray(points) / sigma, np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * x.shape[1]).reshape(x.shape[1], -1).T
    z, weights = z[picks], (weights / weights.sum())[picks].prod(1)
    features, total = np.arange(len(p))[:, None] if metric == "mi" else np.asarray(labels), 0.0
    for m in range(len(p)):
        a = np.log(p) - ((x[m] - x + z[:, None]) ** 2).sum(2) / 2
        g = sum(logsumexp(a[:, it == it[m]], 1) - logsumexp(a, 1) for it in features.T)
        total += p[m] * (weights @ g - np.log(p[m]))
    return total / np.log(2)


def torch_imdd(y, x, sigma1, sigma2):
    """ln W(y | x), (N, M), by a plain sum over the first noise."""
    import torch

    z = torch.linspace(-24, 24, 1921, dtype=y.dtype)
    e = (y[:, :, None] - (x + sigma1 * z) ** 2) / sigma2
    return torch.logsumexp(-(e**2 + z**2) / 2, 2) + math.log(0.025 / (2 * math.pi * sigma2))


def torch_answer(
    case, parameter="probabilities", method="weighted", mistakes=(), dtype=None, demapper=None
):
    """Value, gradient and points' gradient by PyTorch, with mistakes made as a user makes them."""
    import torch

    def tensor(array, grad=False):
        return torch.tensor(np.array(array), dtype=dtype or torch.float64, requires_grad=grad)

    def unless(mistake, live):
        return live.detach() if mistake in mistakes else live

    theta, c, z = tensor(case.parameters, True), tensor(case.points, True), tensor(case.noise)
    sent, bits = torch.tensor(np.array(case.indices)), tensor(case.labels)
    counts = tensor(np.bincount(case.indices, minlength=len(c)))
    q = counts / len(sent)
    p = {"probabilities": theta, "weights": theta * q, "logits": theta.softmax(0)}[parameter]

    energy = c.square().sum(1)
    power = {
        "average": energy.mean() if "uniform_normalization" in mistakes else p @ energy,
        "peak": energy.amax(),
    }.get(case.constraint, tensor(1.0))
    x = c / unless("missing_normalization_term", power).sqrt()
    factors = {
        "noise_variance": (2, 2),
        "noise_halved": (0.5, 0.5),
        "demapper_doubled": (1, 2),
        "demapper_halved": (1, 0.5),
        "two_percent": (1.02, 1.02),
    }
    true, assumed = next((factors[m] for m in mistakes if m in factors), (1, 1))
    if case.snr_db is None:
        y = (x[sent] + case.sigma1 * true**0.5 * z[:, :1]) ** 2 + case.sigma2 * true**0.5 * z[:, 1:]
        l = torch_imdd(y, x, case.sigma1 * assumed**0.5, case.sigma2 * assumed**0.5)
    else:
        variance = 10 ** (-case.snr_db / 10) / (2 if "always_complex" in mistakes else c.shape[1])
        y = x[sent] + (true * variance) ** 0.5 * z
        l = -(y[:, None] - x).square().sum(2) / (2 * assumed * variance)
    l = l if demapper is None else demapper(y, x)
    a = l if "prior_ignored" in mistakes else l + unless("missing_prior_term", p).log()

    pool = torch.amax if "max_log" in mistakes else torch.logsumexp
    if case.metric == "mi":
        g = a[torch.arange(len(sent)), sent] - pool(a, 1)
    else:
        llr = torch.stack([pool(a[:, b == 0], 1) - pool(a[:, b == 1], 1) for b in bits.T], 1)
        sign = (1 - 2 * bits[sent]) * (-1 if "llr_sign" in mistakes else 1)
        g = torch.nn.functional.logsigmoid(sign * llr).sum(1)

    source = unless("missing_entropy_term", p)
    if "bitwise_entropy" in mistakes:
        source = torch.cat([source @ bits, 1 - source @ bits])
    value = -source @ source.log()
    sampled = unless("missing_sampling_term", p)
    if method == "aref":
        mean = torch.zeros_like(p).index_add(0, sent, g.detach()) / counts.clamp(min=1)
        value = value + g.mean() + (sampled - p.detach()) @ mean
    else:
        value = value + (g if "weights_ignored" in mistakes else sampled[sent] / q[sent] * g).mean()
    value = (
        value / (1 if "nats" in mistakes else math.log(2)) * (-1 if "negated" in mistakes else 1)
    )
    return value.detach(), *torch.autograd.grad(value, [theta, c], materialize_grads=True)
