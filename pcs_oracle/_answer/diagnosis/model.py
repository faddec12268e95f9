"""The terms that code with given flaws in its scoring would add up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, blocks
from pcs_core.constellation import energies
from pcs_core.scaling import peak_shares, scale
from pcs_oracle._answer.trial import Numbers, Trial
from pcs_oracle._common.arrays import Array, surprisal
from pcs_oracle._common.estimators import ADDITION

# Sizes are in outputs times points.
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
        for y in (grid[rows] for rows in blocks(len(grid), len(x))):
            yield _Outputs(y, np.exp(sender.log_likelihood(y, x)) * step ** len(counts), None)
        return
    indices = trial.batch.indices
    live, counts = np.flatnonzero(trial.p[indices] > 0), np.bincount(indices)
    for rows in (live[block] for block in blocks(len(live), len(x))):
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
        if not bits:
            raise ValueError("without information there is no Eb/N0")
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
    shares = p
    if trial.batch is not None:
        estimator = ADDITION if "weights_ignored" in flaws else trial.estimator
        shares = trial.estimators[estimator].omega * (p > 0)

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

    entropy, entropy_term = entropy_of(trial, bitwise=False)
    scores = shares @ sampling
    if flaws.get("weights_ignored") == "plain":
        sampling = np.zeros(len(p))
    in_p, in_points = through_the_scale(trial, s * (c * d_points).sum(), powered)
    stacks = {
        "value": [entropy * LN2, scores],
        "gradient": [entropy_term * LN2, sampling, prior, *in_p],
        "points_gradient": [s * d_points, *in_points],
    }
    return {kind: np.array(terms) / LN2 for kind, terms in stacks.items()}


def through_the_scale(trial: Trial, d_log_scale: float, powered: Array) -> tuple[Array, Array]:
    """The normalisation and the noise term, in p and in the points. powered weighs the power."""
    p, c, constraint = trial.p, trial.points, trial.channel.constraint
    energy = energies(trial.constellation)
    s = scale(energy, constraint, powered)
    part = {"average": powered, "peak": peak_shares(energy), "none": 0 * p}[constraint]
    scale_in_p = -(s**2) * energy / 2 * (constraint == "average" and powered is p)
    scale_in_points = -(s**2) * part[:, None] * c
    sigma_in_p, sigma_in_points = trial.log_sigma or (0 * p, 0 * c)
    in_p, in_points = [scale_in_p, -sigma_in_p], [scale_in_points, -sigma_in_points]
    return d_log_scale * np.array(in_p), d_log_scale * np.array(in_points)


def entropy_of(trial: Trial, *, bitwise: bool) -> tuple[float, Array]:
    """H(X), or the sum of the bits' entropies; and its gradient, but for a constant. In bit."""
    bits = np.asarray(trial.constellation.labels)
    events = np.hstack([bits, 1 - bits]) if bitwise else None
    chances = trial.p if events is None else trial.p @ events
    surprise = surprisal(chances) / LN2
    return float(chances @ surprise), surprise if events is None else events @ surprise
