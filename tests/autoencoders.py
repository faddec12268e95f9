"""Whole autoencoders in PyTorch, right and wrong. They use nothing of the code under test."""

import math
from functools import cache

import pytest

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

# For each part: its forms, and the mistake that each is. None is right, and "" has no name.
PARTS = {
    "power": {
        "p": None,
        "in the noise": None,
        "batch": "batch_power",
        "uniform": "uniform_normalization",
    },
    "noise": {1: None, 2: "noise_variance", 1.1: "noise_variance", 0.5: "noise_variance"},
    "reduction": {"sum": None, "mean": "mean_over_bits"},
    "sampler": {
        "gumbel": None,
        "given": None,
        "multinomial": None,
        "one logarithm": "wrong_sampler",
        "tempered": "wrong_sampler",
        "normal": "wrong_sampler",
        "p for ln p": "wrong_sampler",
    },
    "cure": {
        "addition": None,
        "score function": None,
        "constant baseline": None,
        "mean baseline": None,
        "others' mean": None,
        "sampled entropy": None,
        "own score": "",  # as a baseline, it takes the whole term away
        "half": "",
    },
}


@cache
def demapper(kind, dimensions, outputs, dtype):
    with torch.random.fork_rng():
        torch.manual_seed(outputs)
        middle = [nn.BatchNorm1d(32), nn.ReLU()] if kind == "batch norm" else [nn.Tanh()]
        if kind == "deep":
            middle = [nn.ReLU(), nn.Linear(32, 32), nn.ReLU()]
        network = nn.Sequential(nn.Linear(dimensions, 32), *middle, nn.Linear(32, outputs))
        if kind == "trained":  # for the MI of 8-PAM at 20 dB, so it is sharp
            optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
            for _ in range(300):
                sent = torch.randint(8, (256,))
                y = (2 * sent[:, None] - 7) / 21**0.5 + 0.1 * torch.randn(256, 1)
                optimizer.zero_grad()
                F.cross_entropy(network(y), sent).backward()
                optimizer.step()
    return network.to(dtype)


def draw(sampler, log_p, case, generator):
    shape = len(case.indices), len(log_p)
    if sampler == "given":
        return torch.tensor(case.indices)
    if sampler == "multinomial":
        return torch.multinomial(log_p.exp(), shape[0], replacement=True, generator=generator)
    if sampler == "normal":
        return (log_p + torch.randn(shape, generator=generator)).argmax(1)
    log_u = torch.rand(shape, generator=generator, dtype=torch.float64).log()
    logits = {"tempered": log_p / 1.2, "p for ln p": log_p.exp()}.get(sampler, log_p)
    return (logits - (log_u if sampler == "one logarithm" else (-log_u).log())).argmax(1)


def sampling_term(cure, g, sent, log_p):
    """0, but not its gradient."""
    g, live = g.detach(), (log_p - log_p.detach())[sent]
    if cure in ("addition", "half"):
        share = log_p.detach().exp()[sent] / sent.bincount()[sent]
        return (share * live) @ g * (0.5 if cure == "half" else 1)
    baseline = {
        "constant baseline": -1.7,
        "mean baseline": g.mean(),
        "others' mean": (g.sum() - g) / (len(g) - 1),
        "own score": g,
    }.get(cure, 0)
    return ((g - baseline) * live).mean()


def autoencoder(
    network="plain", dtype=torch.float64, seeded=True, change=lambda name, it: it, **parts
):
    """A function for the oracle, in logits. change(name, tensor) may replace an intermediate."""
    parts = {part: next(iter(forms)) for part, forms in PARTS.items()} | parts
    generator = torch.Generator().manual_seed(1)

    def function(case):
        logits = torch.tensor(case.parameters, dtype=dtype, requires_grad=True)
        c, z, bits = (torch.tensor(a, dtype=dtype) for a in (case.points, case.noise, case.labels))
        log_p, energy = logits.log_softmax(0), c.square().sum(1)
        seed = generator.manual_seed(1) if seeded else generator
        sent = change("sent", draw(parts["sampler"], log_p.detach(), case, seed))
        powers = {"batch": energy[sent].mean(), "uniform": energy.mean()}
        rms = change("power", powers.get(parts["power"], log_p.exp() @ energy)).sqrt()
        sigma = (parts["noise"] * 10 ** (-case.snr_db / 10) / c.shape[1]) ** 0.5
        x, z = change("x", c[sent]), change("z", z)
        y = x + rms * sigma * z if parts["power"] == "in the noise" else x / rms + sigma * z

        outputs = len(c) if case.metric == "mi" else bits.shape[1]
        a = change("a", demapper(network, c.shape[1], outputs, dtype)(change("y", y)))
        if case.metric == "mi":
            g = -F.cross_entropy(a + log_p * (network == "prior"), sent, reduction="none")
        else:
            a = a + torch.logit(log_p.exp() @ bits) * (network == "prior")
            g = -F.binary_cross_entropy_with_logits(a, bits[sent], reduction="none")
            g = g.mean(1) if parts["reduction"] == "mean" else g.sum(1)
        g = change("g", g)

        entropy, reward = -log_p.exp() @ log_p, g
        if parts["cure"] == "sampled entropy":
            entropy, reward = 0, g - log_p[sent]
        value = entropy + reward.mean() + sampling_term(parts["cure"], reward, sent, log_p)
        value = value / math.log(2)
        answer = {"value": value, "gradient": torch.autograd.grad(value, logits)[0], "scores": g}
        return answer if parts["sampler"] == "given" else answer | {"indices": sent}

    return function
