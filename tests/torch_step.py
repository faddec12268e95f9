"""One step of a PyTorch autoencoder that draws its own noise, with BatchNorm and dropout on."""

import math

import pytest
from steps import inputs

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional


def weights_of(plan, p, sent):
    """One for each sample; their mean with the scores is the mean score."""
    q, live = sent.bincount(minlength=plan.size).to(p.dtype) / len(sent), p
    if plan.bug in ("no cure", "straight through"):
        live = p.detach()
    if plan.bug == "stale weights":
        live = p + (p * (1 + 0.3 * torch.arange(plan.size).cos())).detach() - p.detach()
        live = live / live.sum().detach()
    return {
        "weights": lambda: live[sent] / q[sent],
        "addition": lambda: 1 + (live - p.detach())[sent] / q[sent],
        "score": lambda: live[sent] / p[sent].detach(),
        "uniform": lambda: plan.size * live[sent],
    }[plan.estimator]()


def scaled_points(plan, c, p, sent, w):
    c = c - p @ c if plan.centred else c
    energy = c.square().sum(1)
    power = (w * energy[sent]).mean() if plan.batch_power else p @ energy
    power = {"uniform power": energy.mean(), "batch power": energy[sent].mean()}.get(
        plan.bug, power
    )
    if plan.constraint == "peak":
        power = energy.max(0).values if plan.seed % 4 == 1 else energy.amax()
    if plan.constraint == "none":
        return c + 0
    return c * (plan.power / (power.detach() if plan.bug == "fixed scale" else power)).sqrt()


def channel(plan, x, z, points, p):
    """y and the noise variance."""
    variance = plan.variance
    if plan.channel == "imdd":
        return (x + 0.15 * z).square() + 0.5 * torch.randn_like(z), None
    if plan.channel == "fiber":
        energy = points.square().sum(1)
        excess = p @ energy.square() / (p @ energy).square() - 2
        variance = variance * (1 + 0.4 * excess) ** (1 / 3)
        variance = variance.detach() if plan.bug == "fixed noise" else variance
    if plan.channel in ("phase", "fading"):
        walk = 0.01 * torch.randn_like(z[:, 0]).cumsum(0) + 0.2 * x.square().sum(1)
        size = torch.randn_like(z).norm(dim=1) if plan.channel == "fading" else 1 + 0 * walk
        x = torch.view_as_real(torch.complex(*x.T) * torch.polar(size, walk))
    if plan.channel == "memory":
        x = torch.tanh(x + 0.3 * x.roll(1, 0) - 0.1 * x.roll(2, 0))
    return x + variance**0.5 * z, variance


def demap(plan, y, points, variance, p, bits):
    outputs = plan.size if plan.output == "symbols" else plan.bits
    if plan.demapper == "gaussian":
        logits = -(y[:, None] - points).square().sum(2) / (2 * variance)
    else:
        layers = [nn.Linear(plan.dimensions, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Dropout(0.1)]
        logits = plan.gain * nn.Sequential(*layers, nn.Linear(24, outputs)).to(y.dtype)(y)
    if not plan.prior:
        return logits
    p = p.detach() if plan.bug == "fixed prior" else p
    if plan.output == "symbols":
        return logits + p.log()
    odds = (p @ bits).log() - (p @ (1 - bits)).log()
    return logits + (odds if plan.output == "bits" else -odds)


def scores_of(plan, logits, sent, bits):
    if plan.metric == "mi":
        return -F.cross_entropy(logits, sent, reduction="none")
    if plan.output == "symbols":
        log_q = logits.log_softmax(1)
        sides = [torch.stack([log_q[:, b == v].logsumexp(1) for b in bits.T], 1) for v in (0, 1)]
        each = torch.where(bits[sent] == 1, sides[1], sides[0])
    else:
        logits = logits if plan.output == "bits" else -logits
        each = -F.binary_cross_entropy_with_logits(logits, bits[sent], reduction="none")
    return each.mean(1) if plan.plain_loss or plan.bug == "mean over bits" else each.sum(1)


def rate_of(plan, g, p, sent, w):
    entropy = -(w * p.log()[sent]).mean() if plan.sampled_entropy else -p @ p.log()
    entropy = {
        "no entropy": entropy.detach(),
        "entropy twice": 2 * entropy - entropy.detach(),
        "mixed units": entropy / math.log(2),
    }.get(plan.bug, entropy)
    others = (g.sum() - g) / (len(g) - 1)
    baseline = {"none": 0 * g, "constant": 0 * g - 1.7, "mean": g.mean(), "others": others}
    mean_score = (w * g).mean() - ((w - w.detach()) * baseline[plan.baseline].detach()).mean()
    return mean_score if plan.plain_loss else entropy + mean_score


def step(plan):
    """The tensors for check_step."""
    torch.manual_seed(plan.seed)
    dtype, (logits, c, bits, sent, z) = getattr(torch, plan.dtype), inputs(plan)
    logits, c, bits, z = (torch.tensor(it, dtype=dtype) for it in (logits, c, bits, z))

    def packed(real):
        return torch.complex(real[:, ::2], real[:, 1::2]) if plan.is_complex else real

    def unpacked(it):
        return torch.view_as_real(it).flatten(1) if plan.is_complex else it

    logits, c, sent = nn.Parameter(logits), nn.Parameter(packed(c)), torch.tensor(sent)
    p = logits.softmax(0)
    w = weights_of(plan, p, sent)
    points = packed(scaled_points(plan, unpacked(c), p, sent, w))
    x = points[sent]
    if plan.bug == "straight through":
        hot = F.one_hot(sent, plan.size)
        soft = (p.log() + 3 * hot + torch.rand(hot.shape)).softmax(1)
        x = (hot + soft - soft.detach()).to(points.dtype) @ points
    for tensor in (p, points, x):
        tensor.retain_grad()

    into_channel = unpacked(x)
    if plan.bug == "cut channel":
        into_channel = into_channel.detach() + 0 * into_channel
    y, variance = channel(plan, into_channel, z, unpacked(points), p)
    seen = unpacked(x) if plan.bug == "sees x" else y
    demapped = demap(plan, seen, unpacked(points), variance, p, bits)
    loss = plan.unit * rate_of(plan, scores_of(plan, demapped, sent, bits), p, sent, w)
    loss.backward()

    tensors = {"points": c, "p": p, "labels": bits, "indices": sent, "x": x, "x_gradient": x.grad}
    tensors |= {"demapped": demapped, "loss": loss} | ({"y": packed(y)} if plan.gives_y else {})
    tensors |= {"points_gradient": c.grad} if plan.in_points else {}
    tensors |= {"scaled_points_gradient": points.grad} if plan.demapper == "gaussian" else {}
    in_p = {"logits": {"logits_gradient": logits.grad}, "p": {"p_gradient": p.grad}, "": {}}
    return tensors | in_p[plan.in_p]
