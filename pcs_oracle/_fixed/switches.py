"""One forward pass of the rate, with a switch for each mistake.

To see what a mistake's name means, find the line here that makes it. The pass is differentiated by
a complex step, f(t + 1e-30 j v).imag / 1e-30, which is exact to rounding. So `.real` is what
autodiff calls detach. `on` maps each mistake that is switched on to the way in which it is made.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, Array
from pcs_core.link import make_link, peak_shares
from pcs_oracle._fixed.estimators import omega_and_kappa
from pcs_oracle._fixed.nodes import GaussianModel, LinearizedModel, Model, outputs
from pcs_oracle._fixed.trial import Trial

LOG_OF_ZERO = -1e30  # it stays finite when a share of 0 multiplies it

On = Mapping[str, Any]


class Switch(NamedTuple):
    mistake: str
    way: Any = True


class Form(NamedTuple):
    """A right form of the rate, to which mistakes are added."""

    estimator: str
    samples_entropy: bool = False


# These act in `rate` alone, so they need no new scores.
AFTER_THE_SCORES = {
    *("nats", "negated", "mixed_units", "mean_over_bits"),
    *("missing_entropy_term", "doubled_entropy_term", "uniform_entropy", "bitwise_entropy"),
    *("missing_sampling_term", "weights_ignored"),
}

# Each of these also loses a term. Where no more of it shows, as at uniform p, that is its name.
LOSES = {
    "uniform_entropy": "missing_entropy_term",
    "weights_ignored": "missing_sampling_term",
    "prior_ignored": "missing_prior_term",
    "uniform_normalization": "missing_normalization_term",
    "batch_power": "missing_normalization_term",
}


def switches(trials: list[Trial], kinds: set[str]) -> Iterator[Switch]:
    """Yield those that these trials, and the kinds of number in their answers, leave room for."""
    trial = trials[0]
    settings, channel = trial.settings, trial.channel
    is_bitwise, is_average = settings.metric == "bmi", channel.constraint == "average"
    ways: dict[str, Any] = {
        "nats": [True],
        "negated": [True],
        "mixed_units": product(("entropy", "scores"), (LN2, 1 / LN2)),
        "uniform_entropy": [True],
        "prior_ignored": [True],
        "max_log": ["against the best symbol"],
    }
    if "gradient" in kinds:
        ways |= {"missing_entropy_term": [True], "doubled_entropy_term": [True]}
        ways["missing_sampling_term"] = [True]
        ways["missing_prior_term"] = [] if trial.is_exact else [True]  # its mean is 0
    detached = ["p"] if "gradient" in kinds and is_average else []
    if "points_gradient" in kinds and channel.constraint != "none":
        detached.append("p and points")
    ways["missing_normalization_term"] = detached
    ways["missing_noise_term"] = detached if isinstance(channel, pr.Fiber) else []
    if is_bitwise:
        ways |= {"mean_over_bits": [True], "bitwise_entropy": [True], "llr_sign": [True]}
        ways["max_log"].append("normalised")
    if (
        trial.has_samples and settings.method == "weighted"
    ):  # or else the plain mean is a right estimator
        ways["weights_ignored"] = ["plain", "with the sampling term"]
    if is_average:
        ways["uniform_normalization"] = [True]
        ways["batch_power"] = [True] if trial.has_samples else []

    # Real and complex noise may be confused in one of the two alone, and IM/DD has two variances.
    parts: list[Any] = ["all", "sigma1", "sigma2"] if type(channel) is pr.IMDD else []
    if type(channel) in (pr.AWGN, pr.Fiber):
        dimensions = {it.points.shape[1] for it in trials}
        parts = ["all", *dimensions] if len(dimensions) > 1 else ["all"]
        ways["snr_per_bit"] = ["label bits", "entropy", "label bits, N0 / 2"]
    ways["noise_variance"] = product((2.0, 0.5), ("throughout", "demapper"), parts)
    return (Switch(mistake, way) for mistake in ways for way in ways[mistake])


def rate(trial: Trial, p: Array, scores: Array, on: On, form: Form) -> complex:
    """Return the rate in bit, from each symbol's mean score in nats."""
    omega, kappa = omega_and_kappa(form.estimator, trial.p, trial.q)
    if "weights_ignored" in on:
        omega = trial.q
    if "missing_sampling_term" in on or on.get("weights_ignored") == "plain":
        kappa = 0 * kappa
    weights = omega + kappa * (p - p.real)
    mean_score = weights @ scores
    if "mean_over_bits" in on:
        mean_score /= _labels(trial).shape[1]

    entropy = -(weights if form.samples_entropy else p) @ _log(p)
    if "bitwise_entropy" in on:
        events = np.concatenate([p @ _labels(trial), p @ (1 - _labels(trial))])
        entropy = -events @ _log(events)
    if "uniform_entropy" in on:
        entropy = np.log(len(p))
    if "missing_entropy_term" in on:
        entropy = entropy.real
    if "doubled_entropy_term" in on:
        entropy = 2 * entropy - entropy.real

    if "mixed_units" in on:
        part, factor = on["mixed_units"]
        entropy *= factor if part == "entropy" else 1
        mean_score *= factor if part == "scores" else 1
    value = entropy + mean_score
    if "nats" not in on:
        value /= LN2
    return complex(-value if "negated" in on else value)


def mean_scores(trial: Trial, batch: pr.Batch | None, p: Array, points: Array, on: On) -> Array:
    """Scale, send and demap. Return each symbol's mean score (M,), in nats."""
    energy = (points**2).sum(axis=1)
    x = points / np.sqrt(_power(trial, p, energy, on))
    sender, receiver = _sender_and_receiver(trial, p, energy, on)

    log_prior = _log(p.real if "missing_prior_term" in on else p)
    if "prior_ignored" in on or not getattr(trial.demapper, "uses_prior", True):
        log_prior = np.zeros(len(p))
    total = np.zeros(len(p))
    for y, shares in outputs(sender, x, batch):
        scores = _scores(trial, receiver.log_likelihood(y, x) + log_prior, on)
        total = total + np.einsum("nm,nm->m", shares, scores)
    return np.where(trial.p > 0, total, 0)


def _power(trial: Trial, p: Array, energy: Array, on: On) -> Any:
    """Return the power by which the points are scaled."""
    if trial.channel.constraint == "none":
        return 1.0
    masses = p if trial.channel.constraint == "average" else peak_shares(energy.real)
    if "uniform_normalization" in on:
        masses = np.full(len(p), 1 / len(p))
    if "batch_power" in on:
        masses = trial.q
    masses, energy = _detached(masses, energy, on.get("missing_normalization_term"))
    return masses @ energy


def _detached(p: Array, energy: Array, way: str | None) -> tuple[Array, Array]:
    """Detach nothing, "p", or "p and points"."""
    return p.real if way else p, energy.real if way == "p and points" else energy


def _sender_and_receiver(trial: Trial, p: Array, energy: Array, on: On) -> tuple[Model, Model]:
    """Return the channel that sends, and the model that demaps."""
    channel = trial.channel
    factor, where, part = on.get("noise_variance", (1, "demapper", "all"))
    right: Model
    wrong: Model
    if type(channel) in (pr.AWGN, pr.Fiber):
        right = wrong = GaussianModel(_variance(trial, p, energy, on))
        if part in ("all", trial.points.shape[1]):
            wrong = GaussianModel(factor * right.variance)
    else:
        right = wrong = _linearized(trial, trial.memoryless)
        if "noise_variance" in on:
            names = ("sigma1", "sigma2") if part == "all" else (part,)
            sigmas = {name: factor**0.5 * getattr(channel, name) for name in names}
            wrong = _linearized(trial, replace(channel, **sigmas))

    sender = wrong if where == "throughout" else right
    if trial.demapper is None:
        return sender, wrong
    link = make_link(trial.constellation, channel, "mi", trial.demapper)
    return sender, wrong if link.matched else LinearizedModel(link)


def _linearized(trial: Trial, channel: Any) -> LinearizedModel:
    return LinearizedModel(make_link(trial.constellation, channel, "mi"))


def _variance(trial: Trial, p: Array, energy: Array, on: On) -> Any:
    """Return the variance of each coordinate of the noise, on AWGN or the fibre."""
    channel, dimensions = trial.channel, trial.points.shape[1]
    variance = 10 ** (-channel.snr_db / 10) / dimensions
    if "snr_per_bit" in on:
        labels = trial.constellation.labels
        bits = np.log2(len(p)) if labels is None else labels.shape[1]
        variance /= -p.real @ _log(p.real) / LN2 if on["snr_per_bit"] == "entropy" else bits
        variance *= dimensions / 2 if on["snr_per_bit"] == "label bits, N0 / 2" else 1
    if isinstance(channel, pr.Fiber):
        sent = trial.q if channel.follows == "batch" and not trial.is_exact else p
        sent, energy = _detached(sent, energy, on.get("missing_noise_term"))
        excess_kurtosis = sent @ energy**2 / (sent @ energy) ** 2 - 2
        variance *= (1 + channel.eta_ratio * excess_kurtosis) ** (1 / 3)
    return variance


def _scores(trial: Trial, logits: Array, on: On) -> Array:
    """Return g[n, m], the score of the output n if the symbol m was sent."""
    against_best = on.get("max_log") == "against the best symbol"
    if trial.settings.metric == "mi":
        return logits - _log_sum(logits, largest_only=against_best)

    max_log = "max_log" in on or getattr(trial.demapper, "max_log", False)
    scores = np.zeros_like(logits)
    for bit in _labels(trial).T:
        sides = np.hstack([_log_sum(logits[:, bit == b], largest_only=max_log) for b in (0, 1)])
        log_q = sides - _log_sum(sides, largest_only=against_best)
        scores += log_q[:, 1 - bit if "llr_sign" in on else bit]
    return scores


def _log_sum(logits: Array, *, largest_only: bool) -> Array:
    """Return ln sum exp of each row as a column, or with max-log its largest term."""
    if not logits.shape[1]:
        return np.full((len(logits), 1), LOG_OF_ZERO)
    largest = np.take_along_axis(logits, logits.real.argmax(axis=1)[:, None], axis=1)
    if largest_only:
        return largest
    return largest + np.log(np.exp(logits - largest).sum(axis=1, keepdims=True))


def _log(p: Array) -> Array:
    return np.where(p.real > 0, np.log(np.where(p.real > 0, p, 1)), LOG_OF_ZERO)


def _labels(trial: Trial) -> Array:
    return np.asarray(trial.constellation.labels)
