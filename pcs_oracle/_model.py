"""What code with given flaws would answer. It only explains failures, and never decides a pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit, roots_hermitenorm, xlogy

import pcs_ref as pr
from pcs_oracle._cases import Array, coordinates
from pcs_oracle._trial import Answer, Trial, scale_of

LN2 = np.log(2)


@dataclass(frozen=True)
class Parts:
    """The scores' weighted sum and its derivatives, in nats."""

    total: float
    sampling: Array
    prior: Array
    normalization: Array
    points: Array  # at a fixed scale
    points_via_scale: Array


def _samples(trial: Trial) -> tuple[Array, Array, Array]:
    """Indices, noise, and each sample's share of its symbol. Without a batch, Gauss-Hermite."""
    if trial.batch is not None:
        sent = trial.batch.indices
        return sent, trial.batch.noise, 1 / np.bincount(sent)[sent]
    columns: Any = getattr(
        trial.channel, "noise_columns", coordinates(trial.constellation).shape[1]
    )
    z, share = roots_hermitenorm(24)
    picks = np.indices((len(trial.p),) + (24,) * columns).reshape(columns + 1, -1)
    return picks[0], z[picks[1:].T], (share / share.sum())[picks[1:]].prod(axis=0)


def _channels(trial: Trial, way: Any, dimensions: int) -> tuple[Any, Any]:
    """The channel that sends and the model that demaps."""
    channel = wrong = trial.channel
    factor, where, part = way or (1.0, "", None)
    if type(channel) is pr.AWGN and part in ("all", dimensions):
        wrong = replace(channel, snr_db=channel.snr_db - 10 * np.log10(factor))
    elif type(channel) is pr.IMDD:
        names = [name for name in ("sigma1", "sigma2") if part in ("all", name)]
        wrong = replace(channel, **{name: getattr(channel, name) * factor**0.5 for name in names})
    return wrong if where == "throughout" else channel, trial.demapper or wrong


def _pool(a: Array, members: Any, largest_only: bool) -> tuple[Array, Array]:
    """ln of the members' summed exp(a), and its derivative in a."""
    a = np.where(members, a, -np.inf)
    peak = a.max(axis=1, keepdims=True)
    terms = a == peak if largest_only else np.exp(a - np.where(peak > -np.inf, peak, 0))
    total = np.maximum(terms.sum(axis=1, keepdims=True), 1)  # 1 for an empty class
    return (peak + (0 if largest_only else np.log(total)))[:, 0], terms / total


def _scores(trial: Trial, a: Array, sent: Array, flaws: dict[str, Any]) -> tuple[Array, Array]:
    """g_n and A_nm."""
    symbolwise = trial.settings.metric == "mi"
    max_log = flaws.get("max_log") or (not symbolwise and getattr(trial.demapper, "max_log", False))
    features = [np.arange(len(trial.p))] if symbolwise else np.asarray(trial.constellation.labels).T
    g, sensitivity = np.zeros(len(a)), np.zeros_like(a)
    for feature in features:
        agrees = (feature[sent, None] == feature) != ("llr_sign" in flaws)
        same, d_same = _pool(a, agrees, bool(max_log))
        if max_log == "against the best symbol":
            best, d_best = _pool(a, True, True)
            g, sensitivity = g + same - best, sensitivity + d_same - d_best
        else:
            other, d_other = _pool(a, ~agrees, bool(max_log))
            g -= np.logaddexp(0, other - same)
            sensitivity += expit(other - same)[:, None] * (d_same - d_other)
    return g, sensitivity


def score_samples(trial: Trial, flaws: dict[str, Any]) -> Parts:
    p, c, constraint = trial.p, coordinates(trial.constellation), trial.channel.constraint
    size, energy = len(p), (c**2).sum(axis=1)
    powered = np.full(size, 1 / size) if "uniform_normalization" in flaws else p
    s = scale_of(c, constraint, powered)
    sender, receiver = _channels(trial, flaws.get("noise_variance"), c.shape[1])
    uses_prior = "prior_ignored" not in flaws and getattr(receiver, "uses_prior", True)
    indices, noise, share = _samples(trial)
    plain_mean = trial.batch is not None and (
        trial.settings.method == "aref" or "weights_ignored" in flaws
    )
    omega = np.full(len(indices), 1 / len(indices)) if plain_mean else p[indices] * share

    total, sampling, prior, pull = 0.0, np.zeros(size), np.zeros(size), np.zeros_like(c)
    live = np.flatnonzero(p[indices] > 0)
    for rows in np.array_split(live, len(live) * size // 2**17 + 1):
        sent, z, x = indices[rows], noise[rows], s * c
        y = sender.transmit(x[sent], z)
        a = receiver.log_likelihood(y, x) + (np.log(p) if uses_prior else 0)
        g, sensitivity = _scores(trial, a, sent, flaws)
        sensitivity *= omega[rows, None]
        total += omega[rows] @ g
        sampling += np.bincount(sent, share[rows] * g, size)
        prior += uses_prior * sensitivity.sum(axis=0) / np.where(p > 0, p, 1)
        if constraint == "average" or trial.right.points_gradient is not None:
            dl_dx, dl_dy = receiver.log_likelihood_gradients(y, x)
            via_y = np.einsum("nm,nmd->nd", sensitivity, dl_dy)[:, None]
            pull += np.einsum("nm,nmd->md", sensitivity, dl_dx)
            np.add.at(pull, sent, (via_y @ sender.transmit_jacobian(x[sent], z))[:, 0])

    tied = np.isclose(energy, energy.max(), rtol=1e-15, atol=0)
    part = {"average": powered, "peak": tied / tied.sum(), "none": 0 * p}[constraint]
    stretch = -(s**3) * (c * pull).sum()
    return Parts(
        total,
        sampling * (flaws.get("weights_ignored") != "plain"),
        prior,
        stretch * energy / 2 * (constraint == "average" and powered is p),
        s * pull,
        stretch * part[:, None] * c,
    )


def assemble(trial: Trial, parts: Parts, flaws: dict[str, Any]) -> Answer:
    p = trial.p
    if "bitwise_entropy" in flaws:
        bits = np.asarray(trial.constellation.labels)
        events = np.hstack([bits, 1 - bits])
        chances = p @ events
        entropy, d_entropy = -xlogy(chances, chances).sum(), -xlogy(events, chances).sum(axis=1)
    else:
        entropy, d_entropy = -xlogy(p, p).sum(), -np.log(p) - 1
    terms = {
        "entropy": d_entropy,
        "sampling": parts.sampling,
        "prior": parts.prior,
        "normalization": parts.normalization,
    }
    gradient = sum(term for name, term in terms.items() if f"missing_{name}_term" not in flaws)
    points = parts.points + parts.points_via_scale * ("missing_normalization_term" not in flaws)
    return rescale(Answer((entropy + parts.total) / LN2, gradient / LN2, points / LN2), flaws)


def rescale(answer: Answer, flaws: dict[str, Any]) -> Answer:
    """With the mistakes that only multiply the answer."""
    k = (LN2 if "nats" in flaws else 1) * (-1 if "negated" in flaws else 1)
    points = answer.points_gradient
    return Answer(k * answer.value, k * answer.gradient, None if points is None else k * points)
