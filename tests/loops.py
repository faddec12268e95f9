"""PyTorch training loops, right and wrong, up to the call of check_loss.

They use nothing of the oracle. A loop's parts are chosen independently, as people combine them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import pcs_ref as pr

torch = pytest.importorskip("torch")
nn, F = torch.nn, torch.nn.functional

MISTAKES = [
    "missing_sampling_term",
    "missing_entropy_term",
    "doubled_entropy_term",
    "missing_normalization_term",
    "missing_noise_term",
    "mixed_units",
    "mean_over_bits",
    "uniform_normalization",
    "batch_power",
    "wrong_sampler",
    "absent_symbols",
    "straight_through",
    "probabilities_as_logits",
    "unnormalized_scores",
    "negated",
    "noise_variance",
    "wrong_noise",
]


@dataclass(frozen=True)
class Loop:
    """The defaults are a plain autoencoder on 16 points. Not every flaw has a name."""

    seed: int = 0
    flaws: tuple[str, ...] = ()
    precision: str = "float32"
    size: int = 16
    dimensions: int = 2
    training: int = 8
    samples: int = 4096
    snr_db: float = 8.0
    source: str = "logits"
    rows: int = 1
    spread: float = 0.6
    mapper: str = "table"
    normalizer: str = "under p"
    power: float = 1.0
    channel: str = "awgn"
    demapper: str = "network"
    gain: float = 2.0
    output: str = "logits"
    metric: str = "mi"
    prior: str = "none"
    estimator: str = "score"
    baseline: str = "none"
    sampled_entropy: bool = False
    epsilon: float = 0.0
    factor: float = 1.0
    penalty: bool = False
    indices: str = "integers"
    is_complex: bool = False


OPTIONS = {
    "precision": ["float32", "float32", "float64", "autocast"],
    "size": [4, 8, 16, 16, 32, 64],
    "dimensions": [1, 2, 2, 2, 3, 6],
    "samples": [4096, 5000, 6400],
    "snr_db": [0.0, 5.0, 10.0, 14.0],
    "source": ["logits", "logits", "network", "repeated", "boltzmann", "w", "fixed"],
    "rows": [1, 1, 1, 4],
    "spread": [0.3, 0.7],
    "mapper": ["table", "sparse table", "fixed", "network", "on the batch"],
    "normalizer": ["under p"] * 4 + ["centred", "weighted", "word", "peak", "none", "batch norm"],
    "power": [1.0, 1.0, 2.0],
    "channel": ["awgn", "awgn", "fiber", "square law"],
    "demapper": ["network", "network", "gaussian"],
    "gain": [1.0, 2.0],
    "output": ["logits", "log-probabilities", "probabilities"],
    "metric": ["mi", "bmi from symbols", "bits", "llrs", "pairs"],
    "prior": ["none", "inside", "after"],
    "estimator": ["weights", "surrogate", "hook", "by hand", "score", "reinforce", "uniform"],
    "baseline": ["none", "constant", "mean", "others"],
    "sampled_entropy": [False, False, True],
    "epsilon": [0.0, 0.0, 1e-12, 1e-8],
    "factor": [1.0, -1.0, 1 / math.log(2), 1000.0, 0.037],
    "penalty": [False, False, True],
    "indices": ["integers", "sequences", "one-hot", "bits"],
    "is_complex": [False, True],
}


def random_loop(seed, *flaws):
    rng = np.random.default_rng([seed, *map(len, flaws)])
    chosen = {name: options[rng.integers(len(options))] for name, options in OPTIONS.items()}
    loop = Loop(seed, flaws, **chosen)
    for flaw in flaws:
        loop = replace(loop, **_room_for(flaw, loop))
    return consistent(loop)


def _room_for(flaw, loop):
    """What a loop must have to hold this flaw."""
    trained = {"source": "logits"} if loop.source == "fixed" else {}
    exact = trained | {"sampled_entropy": False}
    average = trained | {"normalizer": "under p", "size": max(loop.size, 8)}
    drawn = {"source": "logits", "estimator": "score"}
    return {
        # A power that is weighted as the scores are would lose its term with theirs.
        "missing_sampling_term": exact
        | {"normalizer": loop.normalizer.replace("weighted", "word")},
        "missing_normalization_term": average,
        "uniform_normalization": average,
        "batch_power": average,
        "mean_over_bits": exact | {"metric": "bits" if loop.metric == "mi" else loop.metric},
        "wrong_sampler": drawn,
        "absent_symbols": drawn | {"estimator": "weights", "size": 64, "samples": 128, "rows": 1},
        "straight_through": exact | drawn | {"normalizer": "under p"},
        "probabilities_as_logits": {
            "output": "logits",
            "prior": "none",
            "metric": "bits" if loop.metric == "pairs" else loop.metric,
        },
        "unnormalized_scores": {
            "output": "log-probabilities",
            "prior": "none",
            "metric": "pairs" if loop.metric in ("bits", "llrs") else loop.metric,
            "estimator": "score" if loop.estimator == "hook" else loop.estimator,
        },
        "missing_noise_term": average | {"channel": "fiber", "rows": 1},
        "negated": {},
        "noise_variance": {"channel": "awgn"},
        "wrong_noise": {"channel": "awgn"},
    }.get(flaw, exact)


def consistent(loop):
    def changed(condition, **changes):
        return replace(loop, **changes) if condition else loop

    loop = changed("w" in loop.source.split(), estimator="weights", rows=1)
    loop = changed(loop.source == "repeated", rows=1)
    loop = changed(loop.source == "raw w", baseline="none")
    loop = changed(loop.source == "fixed", penalty=False)
    loop = changed(loop.source == "fixed" and "table" not in loop.mapper, mapper="network")
    loop = changed(loop.source == "fixed" and loop.estimator != "weights", estimator="score")
    loop = changed(loop.normalizer == "batch norm" and loop.source != "fixed", normalizer="word")
    loop = changed(loop.normalizer == "word" and loop.dimensions == 1, dimensions=2)
    loop = changed(loop.normalizer == "batch norm", estimator="score", rows=1, demapper="network")
    loop = changed(loop.normalizer == "weighted" and loop.estimator != "weights", estimator="score")
    loop = changed(loop.channel == "fiber" and loop.normalizer in ("peak", "none"), channel="awgn")
    loop = changed(loop.channel == "fiber", dimensions=2)
    of_symbols = loop.metric in ("mi", "bmi from symbols")
    loop = changed(
        loop.output != "logits" and loop.prior == "after" and not of_symbols, prior="inside"
    )
    loop = changed(loop.metric == "pairs" and loop.prior == "after", prior="inside")
    loop = changed(loop.estimator in ("hook", "by hand"), sampled_entropy=False)
    # In bfloat16, a sigmoid saturates so soon that its plain logarithm overflows.
    loop = changed(loop.precision == "autocast" and loop.output != "logits", epsilon=1e-8)
    return changed(loop.dimensions % 2, is_complex=False)


def _network(*sizes, middle=()):
    return nn.Sequential(nn.Linear(*sizes[:2]), *middle, nn.ReLU(), nn.Linear(*sizes[1:]))


class Model(nn.Module):
    def __init__(self, loop):
        super().__init__()
        self.loop, size, dimensions = loop, loop.size, loop.dimensions
        self.bits = size.bit_length() - 1
        order = torch.arange(size) if loop.indices == "bits" else torch.randperm(size)
        self.register_buffer(
            "labels", (order[:, None] >> torch.arange(self.bits).flip(0)) % 2 * 1.0
        )
        self.register_buffer("grid", torch.randn(size, dimensions))
        self.logits = nn.Parameter(loop.spread * torch.randn(loop.rows, size))
        self.nu = nn.Parameter(torch.tensor(loop.spread / dimensions**0.5))
        self.source = _network(1, 24, size)
        self.table = nn.Embedding(size, dimensions, sparse=loop.mapper == "sparse table")
        self.mapper = _network(size, 24, dimensions)
        columns = {"bits": self.bits, "llrs": self.bits, "pairs": 2 * self.bits}
        middle = nn.BatchNorm1d(24), nn.Dropout(0.1)
        self.demapper = _network(dimensions, 24, columns.get(loop.metric, size), middle=middle)
        counts = pr.quantize(self.logits[0].detach().double().softmax(0), loop.samples)
        self.register_buffer("q", torch.tensor(counts / loop.samples))
        self.w = nn.Parameter(1 + 0.1 * torch.randn(size))

    def trained(self):
        """The parameters that this loop is meant to train."""
        loop = self.loop
        of_p = {"logits": [self.logits], "boltzmann": [self.nu], "fixed": []}
        of_p |= {"w": [self.w], "raw w": [self.w]}
        mapper = self.table if "table" in loop.mapper else self.mapper
        return [
            *of_p.get(loop.source, self.source.parameters()),
            *([] if loop.mapper == "fixed" else mapper.parameters()),
            *(self.demapper.parameters() if loop.demapper == "network" else []),
            *([self.demapper[0].weight] if loop.penalty and loop.demapper != "network" else []),
        ]

    def probabilities(self):
        """The tensor that the loop has for p, and one row for each part of the batch."""
        loop, snrs = self.loop, 1 + torch.arange(self.loop.rows).to(self.nu.dtype)[:, None]
        if loop.source == "repeated":
            p = self.source(2 * snrs.expand(loop.samples, 1)).softmax(1)
            return p, p.mean(0, keepdim=True)
        p = {
            "logits": lambda: self.logits.softmax(1),
            "fixed": lambda: self.logits.detach().softmax(1),
            "network": lambda: self.source(2 * snrs.sqrt()).softmax(1),
            "boltzmann": lambda: (-self.nu / snrs * self.grid.square().sum(1)).softmax(1),
            "w": lambda: (self.w * self.q / (self.w * self.q).sum())[None],
            "raw w": lambda: (self.w * self.q)[None],
        }[loop.source]()
        return p, p

    def draw(self, p):
        """(rows, samples of each)."""
        loop, count = self.loop, self.loop.samples // len(p)
        if "w" in loop.source.split():
            return torch.repeat_interleave((self.q * count).round().long())[None]
        if loop.estimator == "uniform" or "wrong_sampler" in loop.flaws:
            return torch.randint(loop.size, (len(p), count))
        sent = torch.multinomial(p.detach().double(), count, replacement=True)
        if loop.estimator == "weights" and "absent_symbols" not in loop.flaws:
            sent[:, : loop.size] = torch.arange(loop.size)
        return sent

    def send(self, p, sent, hot, w):
        """The points of each row, and x as (rows, samples of each, D)."""
        loop, flaws = self.loop, self.loop.flaws
        eye = torch.eye(loop.size, dtype=self.nu.dtype)
        if loop.mapper in ("network", "on the batch"):
            c = self.mapper(eye)
        else:
            c = self.grid if loop.mapper == "fixed" else self.table(torch.arange(loop.size))
        on_the_batch = loop.mapper == "on the batch"
        x = self.mapper(hot) if on_the_batch else hot @ c if hot.requires_grad else c[sent]
        c = c.expand(len(p), *c.shape)
        if loop.normalizer == "centred":
            centre = (p[..., None] * c).sum(1, keepdim=True) / p.sum(1)[:, None, None]
            c, x = c - centre, x - centre
        energy, of_samples = c.square().sum(2), x.square().sum(2)
        if loop.normalizer == "batch norm":
            c = F.batch_norm(c[0], x[0].detach().mean(0), x[0].detach().var(0))[None]
            return c, F.batch_norm(x[0], None, None, training=True)[None]
        if loop.normalizer == "word":
            return F.normalize(c, dim=2), F.normalize(x, dim=2)
        power = {
            "weighted": (w * of_samples).mean(1),
            "peak": energy.amax(1),
            "none": 1 + 0 * energy[:, 0].detach(),
        }.get(loop.normalizer, (p * energy).sum(1))
        if "missing_normalization_term" in flaws:
            power = power.detach() if loop.seed % 2 else (p.detach() * energy).sum(1)
        power = energy.mean(1) if "uniform_normalization" in flaws else power
        power = of_samples.mean(1) if "batch_power" in flaws else power
        scale = (loop.power / power).sqrt()[:, None, None]
        return (c, x) if "free power" in flaws else (scale * c, scale * x)

    def receive(self, p, points, x):
        loop, flaws = self.loop, self.loop.flaws
        power = {"word": 1, "batch norm": loop.dimensions}.get(loop.normalizer, loop.power)
        variance = torch.tensor(power * 10 ** (-loop.snr_db / 10) / loop.dimensions)
        if loop.normalizer == "none":
            variance = variance / power
        if loop.channel == "fiber":
            energy, shares = points.square().sum(2), p / p.sum(1, keepdim=True)
            excess = (shares * energy**2).sum(1) / (shares * energy).sum(1) ** 2 - 2
            excess = excess.detach() if "missing_noise_term" in flaws else excess
            variance = variance * (1 + 0.4 * excess[:, None, None]) ** (1 / 3)
        z = torch.randn(x.shape, dtype=self.nu.dtype)
        z = z * 2**0.5 if "noise_variance" in flaws else z
        z = 12**0.5 * (torch.rand_like(z) - 0.5) if "wrong_noise" in flaws else z
        x = x.detach() if "cut channel" in flaws else x
        x = torch.tanh(x + 0.3 * x.roll(1, 1)) if loop.channel == "memory" else x
        x = (x + 1) ** 2 / 2 if loop.channel == "square law" else x
        return x + variance.sqrt() * z, variance

    def log_prior(self, p):
        loop, ones = self.loop, p @ self.labels
        odds = (ones.log() - (p @ (1 - self.labels)).log())[:, None]
        pairs = torch.stack([0 * odds, odds], -1).flatten(2)
        return {"bits": odds, "llrs": -odds, "pairs": pairs}.get(loop.metric, p.log()[:, None])

    def demap(self, p, points, y, variance):
        loop = self.loop
        if loop.demapper == "network":
            a = loop.gain * self.demapper(y.flatten(0, 1)).unflatten(0, y.shape[:2])
            a = a + self.log_prior(p) if loop.prior == "inside" else a
        else:
            points = (points + 1) ** 2 / 2 if loop.channel == "square law" else points
            a = -(y[:, :, None] - points[:, None]).square().sum(3) / (2 * variance)
            a = a + p.log()[:, None] if loop.prior == "inside" else a
            if loop.metric in ("bits", "llrs", "pairs"):
                zeros, ones = self.sides(a)
                pairs = torch.stack([zeros, ones], -1).flatten(2)
                a = {"bits": ones - zeros, "llrs": zeros - ones, "pairs": pairs}[loop.metric]
        a = a.unflatten(2, (-1, 2)) if loop.metric == "pairs" else a
        is_bitwise = loop.metric in ("bits", "llrs")
        if loop.output == "probabilities" or "probabilities_as_logits" in loop.flaws:
            return a.sigmoid() if is_bitwise else a.softmax(-1)
        if "unnormalized_scores" in loop.flaws:
            return a - a.logsumexp(-1, keepdim=True).detach()
        if loop.output == "log-probabilities":
            return F.logsigmoid(a) if is_bitwise else a.log_softmax(-1)
        return a

    def sides(self, a):
        return [
            torch.stack([a[..., b == v].logsumexp(-1) for b in self.labels.T], -1) for v in (0, 1)
        ]

    def scores(self, p, out, sent):
        loop, targets = self.loop, self.labels[sent]
        out = out.to(self.nu.dtype)
        if loop.prior == "after" and loop.output == "probabilities":
            out = out * p[:, None] / (out * p[:, None]).sum(2, keepdim=True)
        elif loop.prior == "after":
            out = out + self.log_prior(p)
            out = out if loop.output == "logits" else out.log_softmax(2)
        if loop.metric in ("bits", "llrs"):
            targets = 1 - targets if loop.metric == "llrs" else targets
            if loop.output == "logits":
                g = -F.binary_cross_entropy_with_logits(out, targets, reduction="none")
            else:
                other = 1 - out if loop.output == "probabilities" else -out.expm1()
                out = out if loop.output == "probabilities" else out.exp()
                g = (torch.where(targets == 1, out, other) + max(loop.epsilon, 1e-30)).log()
        else:
            log_q = out.log_softmax(-1) if loop.output == "logits" else out
            if loop.output == "probabilities":
                log_q = (out + max(loop.epsilon, 1e-30)).log()
            if loop.metric == "mi":
                g = log_q.gather(2, sent[..., None])
            elif loop.metric == "pairs":
                g = log_q.gather(3, targets.long()[..., None])[..., 0]
            else:
                g = torch.where(targets == 0, *self.sides(log_q))
        if "squared error" in loop.flaws:
            g = -((1 - g.exp()) ** 2)
        return g.mean(2) if "mean_over_bits" in loop.flaws else g.sum(2)


def step(loop):
    """The loss, the optimiser and the keywords for check_loss."""
    torch.manual_seed(loop.seed)
    model = Model(loop).to(torch.float64 if loop.precision == "float64" else torch.float32)
    _train_the_demapper(loop, model)
    with torch.autocast("cpu", enabled=loop.precision == "autocast"):
        loss, given, by_hand = _forward(loop, model)
    if by_hand is not None:
        loss.backward(retain_graph=True)
        by_hand.backward(retain_graph=True)
        given["use_grad"] = True
    is_maximized = (loop.factor < 0) != ("negated" in loop.flaws)
    return loss, torch.optim.SGD(model.trained(), maximize=is_maximized), given


def _train_the_demapper(loop, model):
    if loop.demapper != "network":
        return
    optimizer = torch.optim.Adam(model.demapper.parameters(), lr=0.02)
    source = "logits" if "w" in loop.source.split() else loop.source
    small = replace(loop, samples=512, factor=1.0, flaws=(), source=source, estimator="score")
    model.loop = small
    for _ in range(loop.training):
        _forward(small, model)[0].backward()
        optimizer.step()
        model.zero_grad()
    model.loop = loop


def _forward(loop, model):
    flaws, size = loop.flaws, loop.size
    given_p, p = model.probabilities()
    sent, p = model.draw(p), p.to(model.nu.dtype)
    hot = F.one_hot(sent, size).to(model.nu.dtype)
    q, fixed = hot.mean(1), p.detach()
    if "straight_through" in flaws:
        hot = F.gumbel_softmax(p.log()[:, None].expand(hot.shape), tau=1 + loop.seed % 9, hard=True)
        sent = hot.argmax(2)
    is_lost = bool({"missing_sampling_term", "straight_through"} & {*flaws})
    live = fixed if is_lost or loop.estimator in ("hook", "by hand") else p
    added = (live - fixed) / q.clamp(min=1e-9)
    w = {
        "weights": live / q.clamp(min=1e-9),
        "score": live / fixed,
        "reinforce": 1 + (live + loop.epsilon).log() - (fixed + loop.epsilon).log(),
        "uniform": size * live,
    }.get(loop.estimator, 1 + added).gather(1, sent)
    w = w**2 if "squared weights" in flaws else w

    points, x = model.send(p, sent, hot, w)
    if loop.is_complex:
        x = torch.view_as_complex(x.to(model.nu.dtype).unflatten(2, (-1, 2)).contiguous())
    y, variance = model.receive(
        p, points, torch.view_as_real(x).flatten(2) if loop.is_complex else x
    )
    out = model.demap(p, points, y, variance)
    out = out if out.requires_grad else out.requires_grad_()
    reward = model.scores(p, out, sent)

    log_p = (p + loop.epsilon).log()
    entropy = -(p * log_p).sum(1).mean()
    if loop.sampled_entropy:
        entropy, reward = 0 * entropy, reward - log_p.gather(1, sent)
    entropy = entropy.detach() + 0 * entropy if "missing_entropy_term" in flaws else entropy
    entropy = 2 * entropy if "doubled_entropy_term" in flaws else entropy
    entropy = entropy / math.log(2) if "mixed_units" in flaws else entropy
    entropy = -entropy if "entropy's sign" in flaws else entropy
    baseline = {
        "none": 0 * reward,
        "constant": 0 * reward - 1.7,
        "mean": 0 * reward + reward.mean(1, keepdim=True),
        "others": (reward.sum() - reward) / (reward.numel() - 1),
    }[loop.baseline].detach()
    rate = entropy + (w * reward - (w - w.detach()) * baseline).mean()
    if "live reward" in flaws:
        rate = entropy + (reward + reward * log_p.gather(1, sent)).mean()
    if "penalty on p" in flaws:
        rate = rate - 0.3 * points.square().sum(2).max()
    loss = 3 - loop.factor * rate
    if loop.penalty:
        loss = loss + 1e-3 * model.demapper[0].weight.square().sum()

    by_hand, advantage = None, (reward - baseline).detach()
    sampling = (
        -loop.factor
        * (hot.detach() * advantage[..., None]).sum(1)
        / (hot.detach().sum(1).clamp(min=1) * len(p))
    )
    if loop.estimator == "hook" and not is_lost:
        p.register_hook(lambda gradient: gradient + sampling)
    if loop.estimator == "by hand":
        by_hand = (p * sampling).sum() * (not is_lost)

    indices = {"integers": sent.flatten(), "sequences": sent.reshape(8, -1), "one-hot": hot}
    given = {"indices": indices.get(loop.indices, model.labels[sent]), "demapped": out, "x": x}
    given |= {"p": given_p} | ({} if loop.indices == "bits" else {"labels": model.labels})
    constraint = loop.normalizer if loop.normalizer in ("peak", "none") else "average"
    channels = {"awgn": pr.AWGN(loop.snr_db, constraint), "fiber": pr.Fiber(loop.snr_db)}
    if loop.channel == "awgn" or (loop.channel == "fiber" and len(p) == 1):
        given |= {"y": y, "channel": channels[loop.channel]}
    return loss, given | {"constraint": constraint}, by_hand
