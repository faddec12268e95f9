"""PyTorch code of the kinds that researchers write. It uses nothing of the code under test."""

import math

import numpy as np
import pytest

torch = pytest.importorskip("torch")
LN2 = math.log(2)


def network(inputs, outputs):
    """Untrained, with kinks, and the same in every call."""
    rng = np.random.default_rng(outputs)
    a, b, w = (rng.standard_normal(shape) for shape in ((inputs, 16), 16, (16, outputs)))
    return lambda y: (y @ y.new_tensor(a) + y.new_tensor(b)).relu() @ y.new_tensor(w / 4)


def code(*traits, give=("gradient",), method="weighted", rng=None, dtype=torch.float64):
    """A function for the oracle, in logits, with these traits and faults."""

    def function(case):
        theta = torch.tensor(case.parameters, dtype=dtype, requires_grad=True)
        c = torch.tensor(case.points, dtype=dtype, requires_grad=True)
        sent, z = torch.tensor(case.indices), torch.tensor(case.noise, dtype=dtype)
        p, bits = theta.softmax(0), torch.tensor(case.labels)
        if "gumbel" in traits or "own draws" in traits:
            gumbel = (rng or np.random.default_rng(0)).gumbel(size=(len(z), len(c)))
            soft = ((p if "p for logits" in traits else theta) + z.new_tensor(gumbel)).softmax(1)
            sent = soft.argmax(1)
        hot = torch.eye(len(c), dtype=dtype)[sent]
        if "gumbel" in traits:
            hot = hot + soft - soft.detach()
        if "own noise" in traits:
            z = z.new_tensor(np.random.default_rng(1).standard_normal(z.shape))
        energy = c.square().sum(1)
        power = energy.mean() if "uniform power" in traits else p @ energy
        power = energy[sent].mean() if "batch power" in traits else power
        power = energy.amax() if case.constraint == "peak" else power
        x = c / (power.detach() if "fixed scale" in traits else power).sqrt()
        variance = 10 ** (-case.snr_db / 10) / c.shape[1]
        variance /= bits.shape[1] if "per bit" in traits else 1
        variance *= 10**0.15 if "1.5 dB" in traits else 1
        if case.eta_ratio is not None:
            interference = (1 + case.eta_ratio * (p @ energy**2 / power**2 - 2)) ** (1 / 3)
            variance = variance * (
                interference.detach() if "fixed noise" in traits else interference
            )
        y = hot @ x + variance**0.5 * z

        log_p = (p + 1e-9).log() if "epsilon" in traits else p.log()
        log_p = log_p.float().to(dtype) if "float32 buffer" in traits else log_p
        if "network" in traits:
            a = network(c.shape[1], len(c))(y)
        else:
            a = -(y[:, None] - x).square().sum(2) / (2 * variance)
        if "no prior" not in traits:
            a = a + (log_p.detach() if "fixed prior" in traits else log_p)
        if case.metric == "mi":
            log_q = torch.nn.functional.logsigmoid(a) if "sigmoid" in traits else a.log_softmax(1)
            g = (hot * log_q).sum(1)
        else:
            q = torch.where(bits[sent, None] == bits, a.softmax(1)[..., None], 0).sum(1)
            g = (q.clamp(1e-7, 1 - 1e-7) if "clip" in traits else q).log()
            g = g.mean(1) if "mean over bits" in traits else g.sum(1)

        counts = torch.bincount(sent, minlength=len(c)).clamp(min=1)
        share = 0 if {"no cure", "gumbel"} & {*traits} else 0.5 if "half a cure" in traits else 1
        live = share * (p - p.detach())
        sums = torch.zeros_like(p).index_add(0, sent, g.detach())
        if method == "weighted":
            total = ((p.detach() + live) / counts)[sent] @ g
        elif "score function" in traits:
            baseline = g.mean() if "baseline" in traits else 0
            total = g.mean() + ((g - baseline).detach() * (log_p - log_p.detach())[sent]).mean()
        else:
            total = g.mean() + live @ (sums / counts)
        entropy = math.log(len(c)) + 0 * p.sum() if "log M" in traits else -p @ log_p
        if "information density" in traits:  # the mean of ln W(y | x) / p(y)
            entropy = entropy + (-log_p[sent].mean() - entropy).detach()
        if "twice" in traits:
            entropy = 2 * entropy - entropy.detach()
        value = entropy / LN2 + total / (1 if "scores in nats" in traits else LN2)
        value = value * (LN2 if "nats" in traits else 1) * (-1 if "loss" in traits else 1)
        gradients = torch.autograd.grad(value, [theta, c])
        parts = {"gradient": gradients[0], "points_gradient": gradients[1], "scores": g}
        parts["indices"] = sent
        return {"value": value} | {key: parts[key] for key in give}

    return function


def quadrature(*traits, nodes=48, give=()):
    """Gauss-Hermite, as most papers evaluate their results."""
    z, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(nodes))

    def function(case):
        theta = torch.tensor(case.parameters, requires_grad=True)
        c, bits, p = torch.tensor(case.points), torch.tensor(case.labels), theta.softmax(0)
        size, dimensions = c.shape
        noise = torch.cartesian_prod(*[z] * dimensions).reshape(-1, dimensions)
        volume = torch.cartesian_prod(*[weights] * dimensions).reshape(-1, dimensions).prod(1)
        energy = c.square().sum(1)
        x = c / (energy.mean() if "uniform power" in traits else p @ energy).sqrt()
        variance = 10 ** (-case.snr_db / 10) / dimensions * (2 if "3 dB" in traits else 1)
        variance /= bits.shape[1] if "per bit" in traits else 1
        y = x[:, None] + variance**0.5 * noise
        a = -(y[:, :, None] - x).square().sum(3) / (2 * variance)
        a = a if "no prior" in traits else a + p.log()
        pool = torch.amax if "max-log" in traits else torch.logsumexp
        if case.metric == "mi":
            g = a[range(size), :, range(size)] - pool(a, 2)
        else:
            llr = torch.stack([pool(a[..., b == 0], 2) - pool(a[..., b == 1], 2) for b in bits.T])
            sign = (1 - 2 * bits.T)[..., None] * (-1 if "flipped" in traits else 1)
            g = torch.nn.functional.logsigmoid(sign * llr).sum(0)
        source = torch.cat([p @ (1.0 * bits).double(), 1 - p @ (1.0 * bits).double()])
        source = source if "bit entropies" in traits else p
        weigh = p.detach() if "no cure" in traits else p
        value = (-source @ source.log() + weigh @ g @ volume / volume.sum()) / LN2
        return value, torch.autograd.grad(value, theta)[0] if give else None

    return function
