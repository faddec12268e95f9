"""The known mistakes: how to mend each, the ways to make it, and the terms that it would give.

They explain failures, and decide no pass.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2
from pcs_core.constellation import energies
from pcs_core.protocols import log_sigma_gradients
from pcs_core.scaling import peak_shares, scale
from pcs_oracle._settings import Array, Settings
from pcs_oracle._trial import Numbers, Trial

CURES = {
    "nats": "The rate is in nats. Divide it by ln 2.",
    "mixed_units": (
        "Of the entropy and the scores, one is in bit and the other in nats. A library's "
        "cross-entropy is in nats. Take both in nats, and divide their sum by ln 2."
    ),
    "negated": "This is the loss, the negative of the rate. Return the rate and its gradient.",
    "missing_entropy_term": "H(X) is constant in the graph. Compute it from the live p.",
    "doubled_entropy_term": (
        "The entropy's gradient is counted twice. If you add a term by hand, add only each "
        "symbol's mean score: autodiff already has the entropy's part."
    ),
    "missing_sampling_term": (
        "The gradient ignores that p decides how often each symbol is sent. Weight each score by "
        "p / q with p attached, or add each symbol's mean score to its entry of the gradient."
    ),
    "missing_prior_term": (
        "The demapper's prior is constant in the graph. Give it the live p. With a matched "
        "demapper the term's mean is 0, so the code is right on average; see check_sampled."
    ),
    "missing_normalization_term": (
        "The power normalisation is constant in the graph. Compute the scale from the live p, and "
        "use it in both the channel and the demapper."
    ),
    "missing_noise_term": (
        "The fibre's noise is constant in the graph. Compute the excess kurtosis, and from it the "
        "noise variance, from the live p."
    ),
    "mean_over_bits": "The bits' scores are averaged. The BMI takes their sum.",
    "bitwise_entropy": (
        "H(X) is taken as the sum of the bits' entropies, but shaped bits are dependent. "
        "Use -sum p log2 p."
    ),
    "uniform_entropy": "H(X) is taken as log2 M, as for uniform p. Use -sum p log2 p.",
    "noise_variance": (
        "The noise variance is off, most often by a factor of 2. On AWGN the signal has the power "
        "1, and each of the D coordinates the variance 10^(-snr_db / 10) / D. The demapper's "
        "exponent divides by twice that."
    ),
    "snr_per_bit": "The SNR is taken for Eb/N0. snr_db is per symbol: Es/N0 for complex points.",
    "uniform_normalization": "The power is normalised as if p were uniform. Use sum p |c|^2.",
    "batch_power": (
        "The power is normalised over the batch, so p does not set the scale, and nothing keeps p "
        "from the costly points. Use sum p |c|^2, with the live p."
    ),
    "prior_ignored": "The demapper leaves out the prior. Add ln p to the log-likelihoods.",
    "weights_ignored": "The scores are averaged unweighted. Weight each by its p / q.",
    "llr_sign": "The LLRs are read the wrong way round. With ln P(0) / P(1), positive means bit 0.",
    "max_log": "The demapper takes the largest term where it should sum. Use logsumexp.",
    "partly_normalized": (
        "Some use of p is not normalised in the graph, so the gradient has a part along p, which "
        "an optimiser follows. Compute p once, as softmax(logits) or w q / sum(w q), with nothing "
        "detached. Take the entropy, the scale and the weights p / q all from that p."
    ),
    "unnormalized_scores": (
        "The scores are not logarithms of a distribution. Take log_softmax over the symbols, not a "
        "sigmoid; for BMI, sum each bit's logsigmoid."
    ),
    "wrong_sampler": (
        "The symbols come from another distribution than p. A Gumbel sampler takes "
        "argmax(ln p - ln(-ln u)) for uniform u: ln p and not p, and no temperature on ln p alone."
    ),
    "absent_symbols": (
        "Weights p / q need every symbol in the batch. An absent one adds its entropy and no "
        "score, so the rate is too high, and p moves to the symbols that are not sent. Send each "
        "symbol at least once, as with the counts of pcs_ref.quantize(p, N)."
    ),
    "wrong_noise": (
        "The noise is not the channel's. Draw it anew for each sample and each coordinate, with "
        "randn and not rand. If the code is meant to have another channel, leave out channel."
    ),
}

# The parts that add up to each kind of number.
TERMS = {
    "value": ("entropy", "scores"),
    "gradient": ("entropy", "sampling", "prior", "normalization", "noise"),
    "points_gradient": ("scores", "normalization", "noise"),
}

MIXED_UNITS = ((1, LN2), (LN2, 1), (1, 1 / LN2), (1 / LN2, 1))  # on H and the scores, both in bit

Flaw = tuple[str, Any]  # a mistake, and the way in which it is made


@cache
def named_factors() -> tuple[list[tuple[str, ...]], dict[str, Array]]:
    """Most mistakes only multiply terms. Each set of those, and its factors for each kind."""
    units = [("", (1, 1)), ("nats", (LN2, LN2))]  # factors on the entropy and on the scores
    units += [("mixed_units", it) for it in MIXED_UNITS]
    lost = ((0, 0), (0, 1))  # factors in the gradient in p and in the points' gradient
    choices: list[list[tuple[str, Any]]] = [
        units,
        [("", 1), ("negated", -1)],
        [("", 1), ("missing_entropy_term", 0), ("doubled_entropy_term", 2)],
        [("", 1), ("missing_sampling_term", 0)],
        [("", 1), ("missing_prior_term", 0)],
        [("", (1, 1)), *(("missing_normalization_term", it) for it in lost)],
        [("", (1, 1)), *(("missing_noise_term", it) for it in lost)],
    ]
    names, rows = [], []
    for choice in product(*choices):
        (h, g), sign, entropy, sampling, prior, scale, noise = (factor for _, factor in choice)
        in_p, in_points = [sampling, prior, scale[0], noise[0]], [1, scale[1], noise[1]]
        names.append(tuple(name for name, _ in choice if name))
        rows.append([sign * f for f in (h, g, h * entropy, *(g * k for k in in_p + in_points))])
    ends = np.cumsum([len(terms) for terms in TERMS.values()])
    return names, dict(zip(TERMS, np.split(np.array(rows), ends[:-1], axis=1), strict=True))


def scoring_flaws(settings: Settings) -> list[Flaw]:
    """The ways to score the samples wrongly that these settings leave room for."""
    imdd, bitwise = settings.channel == "imdd", settings.metric == "bmi"
    # Real and complex noise get confused in one of the two only; IM/DD has two variances.
    parts = ("all", "sigma1", "sigma2") if imdd else ("all", 1, 2)
    ways: dict[str, Any] = {
        "noise_variance": product((2.0, 0.5), ("throughout", "demapper"), parts),
        "prior_ignored": [True],
        "max_log": ["against the best symbol"],
    }
    if bitwise:
        ways.update(llr_sign=[True], max_log=["normalised", "against the best symbol"])
    if settings.method == "weighted":
        ways["weights_ignored"] = ["plain", "with the sampling term"]
    if not imdd:
        ways["snr_per_bit"] = ["label bits", "entropy", "label bits, N0 / 2"]
    if not imdd and settings.constraint == "average":
        ways["uniform_normalization"] = [True]
        ways["batch_power"] = [] if settings.method == "exact" else [True]
    return [(name, way) for name in ways for way in ways[name]]


# The terms that code with given flaws would add up

# Sizes are in outputs times points.
BLOCK = 2**16  # of the arrays
USUAL = 2**17  # that the grid of an exact rate aims for
LARGEST = 2**23  # of a grid that is worth modelling

Flaws = dict[str, Any]


@dataclass(frozen=True)
class _Outputs:
    """Received values y. share[n, m] is y_n's part in symbol m's mean; noise is None on a grid."""

    y: Array
    share: Array
    noise: Array | None


def _grid(trial: Trial, sender: Any, x: Array) -> tuple[Array, Array, float]:
    """For an exact rate: the first node, the nodes along each axis, and their distance."""
    low, high, width = sender.output_window(x)
    spans = (high.max(axis=0) - low.min(axis=0)) / width
    step = min(max((spans.prod() * len(x) / USUAL) ** (1 / len(spans)), 0.03), 0.5)
    return low.min(axis=0), np.ceil(spans / step) + 1, step * width


def model_size(trial: Trial) -> float:
    """The work of modelling it, in outputs times points; infinite if it cannot be done."""
    c, channel = trial.points, trial.memoryless
    if trial.demapper is not None and channel is not trial.channel:  # it may follow the fibre
        return np.inf
    if trial.batch is not None:
        return len(trial.batch.indices) * len(c)
    work = _grid(trial, channel, trial.scale * c)[1].prod() * len(c)
    return work if work <= LARGEST else np.inf


def _outputs(trial: Trial, sender: Any, x: Array) -> Iterator[_Outputs]:
    if trial.batch is None:
        first, counts, step = _grid(trial, sender, x)
        grid = first + step * np.indices([int(n) for n in counts]).reshape(len(counts), -1).T
        for y in np.array_split(grid, len(grid) * len(x) // BLOCK + 1):
            yield _Outputs(y, np.exp(sender.log_likelihood(y, x)) * step ** len(counts), None)
        return
    indices = trial.batch.indices
    live, counts = np.flatnonzero(trial.p[indices] > 0), np.bincount(indices)
    for rows in np.array_split(live, len(live) * len(x) // BLOCK + 1):
        sent, z = indices[rows], trial.batch.noise[rows]
        share = (sent[:, None] == np.arange(len(x))) / counts[sent, None]
        yield _Outputs(sender.transmit(x[sent], z), share, z)


def _channels(trial: Trial, flaws: Flaws) -> tuple[Any, Any]:
    """The channel that sends and the model that demaps."""
    channel, dimensions = trial.memoryless, trial.points.shape[1]
    if "snr_per_bit" in flaws and type(channel) is pr.AWGN:
        labels, way = trial.constellation.labels, flaws["snr_per_bit"]
        bits = np.log2(len(trial.p)) if labels is None else labels.shape[1]
        bits = pr.entropy(trial.p) if way == "entropy" else bits
        channel = _noisier(channel, dimensions / 2 / bits if "N0" in way else 1 / bits)
    factor, where, part = flaws.get("noise_variance", (1.0, "", None))
    wrong = channel
    if type(channel) is pr.AWGN and part in ("all", dimensions):
        wrong = _noisier(channel, factor)
    elif type(channel) is pr.IMDD:
        names = [name for name in ("sigma1", "sigma2") if part in ("all", name)]
        wrong = replace(channel, **{name: getattr(channel, name) * factor**0.5 for name in names})
    return wrong if where == "throughout" else channel, trial.demapper or wrong


def _noisier(channel: Any, factor: float) -> Any:
    return replace(channel, snr_db=channel.snr_db - 10 * np.log10(factor))


def _pool(a: Array, largest_only: bool) -> tuple[Array, Array]:
    """ln of each row's summed exp(a), as a column, and its derivative in a."""
    peak = a.max(axis=1, keepdims=True, initial=-np.inf)
    terms = a == peak if largest_only else np.exp(a - np.where(peak > -np.inf, peak, 0))
    total = np.maximum(terms.sum(axis=1, keepdims=True), 1)  # 1 for an empty class
    return peak if largest_only else peak + np.log(total), terms / total


def _scores(trial: Trial, a: Array, omega: Array, flaws: Flaws) -> tuple[Array, Array]:
    """g[n, m], the score of y_n if m was sent; and the derivative of sum omega g in a."""
    weight, way = omega.sum(axis=1, keepdims=True), flaws.get("max_log")
    if trial.settings.metric == "mi":
        total, posterior = _pool(a, bool(way))
        return a - total, omega - weight * posterior
    max_log = bool(way) or getattr(trial.demapper, "max_log", False)
    g, sensitivity = np.zeros_like(a), np.zeros_like(a)
    for bit in np.asarray(trial.constellation.labels).T:
        believed = bit ^ 1 if "llr_sign" in flaws else bit
        masses, slopes = zip(*(_pool(a[:, bit == b], max_log) for b in (0, 1)), strict=True)
        total, posterior = _pool(np.hstack(masses), way == "against the best symbol")
        g += (np.hstack(masses) - total)[:, believed]
        for b in (0, 1):
            claimed = omega @ (believed == b) - weight[:, 0] * posterior[:, b]
            sensitivity[:, bit == b] += claimed[:, None] * slopes[b]
    return g, sensitivity


def _d_points(
    out: _Outputs, sender: Any, receiver: Any, x: Array, *, sensitivity: Array, g: Array
) -> Array:
    """G, from the sensitivities and the weighted scores."""
    dl_dx, dl_dy = receiver.log_likelihood_gradients(out.y, x)
    d_points = np.einsum("nm,nmd->md", sensitivity, dl_dx)
    if out.noise is None:  # y stays, and its density moves
        return d_points + np.einsum("nm,nmd->md", g, sender.log_likelihood_gradients(out.y, x)[0])
    sent, via_y = out.share.argmax(axis=1), np.einsum("nm,nmd->nd", sensitivity, dl_dy)[:, None]
    np.add.at(d_points, sent, (via_y @ sender.transmit_jacobian(x[sent], out.noise))[:, 0])
    return d_points


def model_terms(trial: Trial, flaws: Flaws, kinds: set[str]) -> Numbers:
    """The TERMS of each kind of number, stacked, in bit."""
    p, c, constraint = trial.p, trial.points, trial.channel.constraint
    powered = np.full(len(p), 1 / len(p)) if "uniform_normalization" in flaws else p
    powered = trial.q.copy() if "batch_power" in flaws else powered
    energy = energies(trial.constellation)
    s, (sender, receiver) = scale(energy, constraint, powered), _channels(trial, flaws)
    uses_prior = "prior_ignored" not in flaws and getattr(receiver, "uses_prior", True)
    plain_mean = trial.estimator != "weighted" or "weights_ignored" in flaws
    shares = trial.q * (p > 0) if plain_mean and trial.batch is not None else p

    sampling, prior, d_points = np.zeros(len(p)), np.zeros(len(p)), np.zeros_like(c)
    for out in _outputs(trial, sender, s * c):
        a = receiver.log_likelihood(out.y, s * c) + (np.log(p) if uses_prior else 0)
        g, sensitivity = _scores(trial, a, out.share * shares, flaws)
        g = np.where(out.share * p > 0, out.share * g, 0.0)
        sampling += g.sum(axis=0)
        prior += uses_prior * sensitivity.sum(axis=0) / np.where(p > 0, p, 1)
        if "points_gradient" in kinds or ("gradient" in kinds and constraint == "average"):
            d_points += _d_points(
                out, sender, receiver, s * c, sensitivity=sensitivity, g=g * shares
            )

    d_log_scale = s * (c * d_points).sum()
    part = {"average": powered, "peak": peak_shares(energy), "none": 0 * p}[constraint]
    scale_in_p = -(s**2) * energy / 2 * (constraint == "average" and powered is p)
    scale_in_points = -(s**2) * part[:, None] * c
    sigma_in_p, sigma_in_points = log_sigma_gradients(
        trial.channel, trial.constellation, p, trial.sent_shares
    ) or (0 * p, 0 * c)
    entropy, entropy_term = entropy_of(trial, bitwise=False)
    scores = shares @ sampling
    if flaws.get("weights_ignored") == "plain":
        sampling = np.zeros(len(p))
    in_p = [entropy_term * LN2, sampling, prior]
    in_p += [d_log_scale * scale_in_p, -d_log_scale * sigma_in_p]
    in_points = [s * d_points, d_log_scale * scale_in_points, -d_log_scale * sigma_in_points]
    stacks = {"value": [entropy * LN2, scores], "gradient": in_p, "points_gradient": in_points}
    return {kind: np.array(terms) / LN2 for kind, terms in stacks.items()}


def entropy_of(trial: Trial, *, bitwise: bool) -> tuple[float, Array]:
    """H(X), or the sum of the bits' entropies; and its gradient, but for a constant. In bit."""
    bits = np.asarray(trial.constellation.labels)
    events = np.hstack([bits, 1 - bits]) if bitwise else None
    chances = trial.p if events is None else trial.p @ events
    surprise = -np.log2(np.where(chances > 0, chances, 1))
    return float(chances @ surprise), surprise if events is None else events @ surprise
