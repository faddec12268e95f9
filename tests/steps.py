"""Random training steps, right and wrong, as plain data. They use nothing of the oracle.

torch_step.py and jax_step.py each turn one into the keywords of check_step.
"""

from dataclasses import dataclass, replace

import numpy as np

# Each bug: its name (None if it has none), and its word in `unjudged` should it pass.
BUGS = {
    "no entropy": ("missing_entropy_term", "entropy_term"),
    "no cure": ("missing_sampling_term", "sampling_term"),
    "fixed prior": ("missing_prior_term", "prior_term"),
    "fixed scale": ("missing_normalization_term", "normalization_term"),
    "fixed noise": ("missing_noise_term", "noise_term"),
    "entropy twice": ("doubled_entropy_term", "entropy_term"),
    "mixed units": ("mixed_units", "value"),
    "mean over bits": ("mean_over_bits", "value"),
    "uniform power": ("uniform_normalization", "normalization_term"),
    "batch power": ("batch_power", "normalization_term"),
    "loud noise": ("noise_variance", "transmitter"),
    "flat noise": ("wrong_noise", "transmitter"),
    "uniform sampler": ("wrong_sampler", "sampler"),
    "absent symbols": ("absent_symbols", "value"),
    "straight through": (None, "sampling_term"),
    "stale weights": (None, "value"),
    "not drawn": (None, "sampler"),
    "cut channel": (None, "gradient"),
    "sees x": (None, "transmitter"),
}


@dataclass(frozen=True)
class Plan:
    """The defaults are a plain autoencoder on 16 complex points."""

    seed: int = 0
    bug: str = ""
    dtype: str = "float64"
    size: int = 16
    dimensions: int = 2
    samples: int = 2048
    is_complex: bool = False
    spread: float = 0.7  # of the logits
    snr_db: float = 8.0
    metric: str = "mi"
    output: str = "symbols"  # or "bits", which favour 1, or "llrs", which favour 0
    demapper: str = "network"  # or "gaussian"
    gain: float = 3.0  # on the network's logits
    prior: bool = False
    estimator: str = "weights"  # "addition", "score" or "uniform"
    batch: str = "nearest"  # or "drawn"
    baseline: str = "none"  # "constant", "mean" or "others"
    sampled_entropy: bool = False
    constraint: str = "average"
    power: float = 1.0
    batch_power: bool = False  # as the weighted mean of the batch
    centred: bool = False
    channel: str = "awgn"  # "fiber", "imdd", "phase", "fading" or "memory"
    gives_y: bool = True
    unit: float = -1.0
    in_p: str = "logits"  # "p", or "" for geometric shaping alone
    in_points: bool = True
    plain_loss: bool = False  # the cross-entropy alone, as a mean over the bits

    @property
    def bits(self):
        return max(self.size - 1, 1).bit_length()

    @property
    def variance(self):
        return self.power * 10 ** (-self.snr_db / 10) / self.dimensions


def random_plan(seed, bug=""):
    rng = np.random.default_rng([seed, len(bug)])

    def pick(*options):
        return options[rng.integers(len(options))]

    size = pick(2, 4, 6, 8, 16, 16, 32, 64, 64, 256, 1024)
    channel = pick("awgn", "awgn", "awgn", "fiber", "imdd", "phase", "fading", "memory")
    metric, estimator = pick("mi", "bmi"), pick("weights", "addition", "score", "uniform")
    plan = Plan(
        seed=seed,
        bug=bug,
        dtype=pick("float32", "float64"),
        size=size,
        dimensions=pick(1, 2, 2, 3, 4),
        samples=max(pick(500, 1024, 3000, 8192), 2 * size) if size < 1024 else 2500,
        is_complex=pick(False, True),
        spread=pick(0.3, 0.7, 1.5),
        snr_db=float(rng.uniform(0, 16)),
        metric=metric,
        output=pick("symbols", "bits", "llrs") if metric == "bmi" else "symbols",
        demapper=pick("network", "network", "gaussian"),
        gain=pick(1.0, 4.0),
        prior=pick(False, True),
        estimator=estimator,
        batch=pick("nearest", "drawn"),
        baseline=pick("none", "constant", "mean", "others"),
        sampled_entropy=pick(False, False, True),
        constraint=pick("average", "average", "average", "peak", "none"),
        power=pick(1.0, 1.0, 2.0, 0.3),
        batch_power=pick(False, False, True),
        centred=pick(False, False, True),
        channel=channel,
        gives_y=pick(True, True, False),
        unit=pick(-1.0, 1.0) * pick(1.0, 1 / np.log(2)),
        in_p=pick("logits", "logits", "p", ""),
        in_points=pick(True, True, False),
        plain_loss=pick(False, True),
    )
    return _consistent(replace(plan, **_room_for(bug, plan)))


def _room_for(bug, plan):
    """What a step must have to hold this bug."""
    trained = {"in_p": plan.in_p or "logits"}
    several = {"size": max(plan.size, 4)}
    average = {"constraint": "average", "batch_power": False, "size": max(plan.size, 6)}
    average |= {"channel": "awgn"} if plan.channel == "imdd" else {}
    awgn = {"channel": "awgn", "gives_y": True}
    plain = {"estimator": "score" if plan.seed % 2 else "addition", "batch_power": False}
    return {
        "": {},
        "no cure": trained | {"batch_power": False, "sampled_entropy": False},
        "fixed prior": trained | awgn | several | {"demapper": "gaussian", "prior": True},
        "fixed scale": average | {"in_points": True} if not plan.in_p else average,
        "fixed noise": trained | {"channel": "fiber", "size": max(plan.size, 8)},
        "mixed units": {"plain_loss": False},
        "mean over bits": trained | several | {"metric": "bmi"},
        "uniform power": trained | average,
        "batch power": trained | average,
        "loud noise": {"channel": "fiber" if plan.seed % 2 else "awgn", "gives_y": True},
        "flat noise": awgn,
        "uniform sampler": plain | {"batch": "drawn", "spread": 1.5} | several,
        "absent symbols": awgn
        | {"estimator": "weights", "size": 256, "samples": 300, "spread": 0.7},
        "straight through": trained | plain | {"batch": "drawn", "sampled_entropy": False},
        "stale weights": trained | {"estimator": "weights", "batch_power": False},
        "not drawn": trained | {"estimator": "score", "batch": "nearest"},
        "cut channel": {"in_points": True},
        "sees x": awgn
        | {
            "demapper": "gaussian",
            "prior": True,
            "snr_db": 0.0,
            "size": 4,
            "spread": 0.3,
            "constraint": "average",
        },
    }.get(bug, trained)


def _consistent(plan):
    changes = {}
    if plan.channel in ("fiber", "phase", "fading"):
        changes |= {"dimensions": 2}
    if plan.channel == "fiber":
        changes |= {"constraint": "average", "gives_y": True}
    if plan.channel == "imdd":
        changes |= {"dimensions": 1, "constraint": "none", "demapper": "network"}
        changes |= {"size": min(plan.size, 8), "centred": False}
    plan = replace(plan, **changes)
    return replace(
        plan,
        is_complex=plan.is_complex and plan.dimensions % 2 == 0,
        output="symbols" if plan.demapper == "gaussian" else plan.output,
        power=1.0 if plan.constraint == "none" else plan.power,
        batch="drawn" if plan.estimator == "score" and plan.bug != "not drawn" else plan.batch,
        plain_loss=plan.plain_loss and not plan.in_p,
    )


def inputs(plan):
    """The logits, points, labels, symbols and standard noise, in NumPy."""
    rng, size = np.random.default_rng(plan.seed), plan.size
    logits = plan.spread * rng.standard_normal(size)
    points = rng.standard_normal((size, plan.dimensions))
    if plan.seed % 2 and plan.dimensions <= 2:  # a grid, whose corners tie for the peak
        side = int(np.ceil(size ** (1 / plan.dimensions)))
        grid = np.indices([side] * plan.dimensions).reshape(plan.dimensions, -1).T[:size]
        points = (2.0 * grid - side + 1) / (side if plan.constraint == "none" else 1)
    if plan.channel == "imdd":
        points = np.sqrt(0.1 + np.arange(size))[:, None]
    labels = (rng.permutation(size)[:, None] >> np.arange(plan.bits)) & 1
    noise = rng.standard_normal((plan.samples, plan.dimensions))
    if plan.bug == "flat noise":
        noise = rng.uniform(-(3**0.5), 3**0.5, noise.shape)
    if plan.bug == "loud noise":
        noise *= 2**0.5 if plan.seed % 4 < 2 else 2**-0.5
    return logits, points, labels, rng.permutation(_symbols(plan, logits, rng)), noise


def _symbols(plan, logits, rng):
    p, size = np.exp(logits) / np.exp(logits).sum(), plan.size
    if plan.estimator == "uniform" or plan.bug == "uniform sampler":
        return rng.integers(size, size=plan.samples)
    everyone = np.arange(
        size if plan.estimator == "weights" and plan.bug != "absent symbols" else 0
    )
    rest = plan.samples - len(everyone)
    if plan.batch == "drawn":
        return np.append(everyone, rng.choice(size, rest, p=p))
    counts = np.floor(rest * p).astype(int)
    counts[np.argsort(counts - rest * p)[: rest - counts.sum()]] += 1
    return np.append(everyone, np.repeat(np.arange(size), counts))


def keywords(plan, pr):
    """Those of check_step that are no tensors."""
    given = {"constraint": plan.constraint, "power": plan.power}
    channels = {
        "awgn": pr.AWGN(plan.snr_db, plan.constraint),
        "fiber": pr.Fiber(plan.snr_db),
        "imdd": pr.IMDD(0.15, 0.5),
    }
    if plan.gives_y and plan.channel in channels:
        given["channel"] = channels[plan.channel]
    return given
