"""Learn probabilistic constellation shaping, with gradients derived by hand.

    python pcs_ref.py learn --constellation 256qam --snr 18

The method is that of Chimmalgi, Schmalen and Aref (arXiv:2506.16098), "the paper"; its baseline is
the gradient addition of Aref and Chagnon (arXiv:2112.05050). Both estimate the rate as

    V = ( -sum_m p_m ln p_m + sum_n omega_n g_n ) / ln 2

from the scores g_n of a batch, and differ in the weights omega_n. See docs/derivation.md.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, Seed, log, times_log
from pcs_core.backend import Backend, make_backend
from pcs_core.cocob import Cocob
from pcs_core.constellation import Constellation, intensity_pam, pam, psk, qam
from pcs_core.distributions import entropy, excess_energy, maxwell_boltzmann
from pcs_core.files.reading import read_constellation, read_labels, read_probabilities
from pcs_core.link import (
    Link,
    likelihood,
    likelihood_gradients,
    make_link,
    transmit,
    transmit_jacobian,
)
from pcs_core.measurement import llr_rates
from pcs_core.optimization import best_distribution, best_maxwell_boltzmann
from pcs_core.protocols import Channel, Demapper
from pcs_core.quadrature import exact_rate
from pcs_core.results import (
    Capacity,
    Estimate,
    ExactRate,
    Learned,
    MaxwellBoltzmann,
    Measurement,
    Optimum,
    Terms,
)
from pcs_core.sampling import (
    METHODS,
    Batch,
    composition,
    composition_of,
    draw_batch,
    noise_stream,
    quantize,
    sample_count,
)
from pcs_core.sums import PRIOR, PULL, STRETCH, Sums, score_table

if TYPE_CHECKING or not __package__:
    from blahut_arimoto import _capacity, capacity, discrete_capacity
    from channels import AWGN, IMDD
    from demappers import (
        GaussianDemapper,
        MaxLogDemapper,
        _score,
        _vanishing_decisions,
        llrs,
        log_posteriors,
        measured_rates,
    )
else:  # installed, the three sit inside this package
    from .blahut_arimoto import _capacity, capacity, discrete_capacity
    from .channels import AWGN, IMDD
    from .demappers import (
        GaussianDemapper,
        MaxLogDemapper,
        _score,
        _vanishing_decisions,
        llrs,
        log_posteriors,
        measured_rates,
    )

__all__ = [  # noqa: RUF022 (grouped by topic)
    "Constellation", "qam", "pam", "psk", "intensity_pam",
    "read_constellation", "read_labels", "read_probabilities",
    "Channel", "AWGN", "IMDD",
    "Demapper", "GaussianDemapper", "MaxLogDemapper", "log_posteriors", "llrs",
    "entropy", "maxwell_boltzmann", "quantize", "Batch", "draw_batch",
    "weighted_rate", "aref_rate", "Estimate", "Terms", "learn", "Learned",
    "exact_rate", "ExactRate", "capacity", "discrete_capacity", "Capacity",
    "optimize", "Optimum", "best_maxwell_boltzmann", "MaxwellBoltzmann",
    "measured_rates", "llr_rates", "Measurement",
]  # fmt: skip

_LEAST_P = 1e-30


def weighted_rate(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    batch: Batch,
    *,
    metric: str = "mi",
    demapper: Demapper | None = None,
    points_gradient: bool = False,
    backend: str = "numba",
    workers: int | None = None,
) -> Estimate:
    """The importance-weighted rate, omega_n = w_{i_n} / N: the paper's (2) for MI, (5) for BMI.

    The batch may have any composition q that holds every symbol with p_m > 0. The gradient is the
    true derivative of the value, so autodiff of the same value gives it too.

    >>> r = weighted_rate(pam(2), AWGN(40), [0.25, 0.75], Batch([0, 1], [0.3, -1.2]))
    >>> round(r.value, 6)  # no symbol is mistaken, so the rate is the entropy
    0.811278
    """
    link = make_link(constellation, channel, metric, demapper)
    return _rate(
        link, p, batch, True, points_gradient, make_backend(_numpy_table, backend, workers)
    )


def aref_rate(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    batch: Batch,
    *,
    metric: str = "mi",
    demapper: Demapper | None = None,
    points_gradient: bool = False,
    backend: str = "numba",
    workers: int | None = None,
) -> Estimate:
    """The rate with gradient addition, omega_n = 1 / N, for a batch whose composition is near p.

    The gradient is the derivative of the value plus the sampling term, which autodiff misses.
    Symbols may be absent from the batch. Samples of a symbol with p_m = 0 have no weight.
    """
    link = make_link(constellation, channel, metric, demapper)
    return _rate(
        link, p, batch, False, points_gradient, make_backend(_numpy_table, backend, workers)
    )


def _rate(
    link: Link, p: ArrayLike | None, batch: Batch, weighted: bool, pull: bool, backend: Backend
) -> Estimate:
    p, counts = check.distribution(p, link.size), composition_of(batch, link)
    if weighted and p[counts == 0].any():
        m = np.argmax(p * (counts == 0))
        raise ValueError(
            f"batch lacks symbol {m}, although p[{m}] = {p[m]:.3g}; use draw_batch, or aref_rate"
        )
    log_omega = _log_weights(p, counts, weighted)
    sums = backend.sums(link, p, log_omega, counts, batch.indices, batch.noise, pull)
    omega, q = np.exp(log_omega), counts / len(batch.indices)
    gradient, terms = _gradient(link, p, counts, sums)
    return Estimate(
        value=float(-times_log(p, p).sum() + (omega * counts) @ sums.mean) / LN2,
        standard_error=sums.standard_error(omega) / LN2,
        gradient=gradient,
        weight_gradient=q * np.where(q > 0, gradient, 0.0),
        terms=terms,
        points_gradient=link.points_gradient(p, sums.pull, sums.stretch) / LN2 if pull else None,
    )


def _log_weights(p: FloatArray, counts: IntArray, weighted: bool) -> FloatArray:
    """ln omega for the samples of each symbol: w_m / N = p_m / |B_m|, or 1 / N."""
    if weighted:
        return log(p) - np.log(np.maximum(counts, 1))
    return np.where(p > 0, -np.log(counts.sum()), -np.inf)


def _gradient(link: Link, p: FloatArray, counts: IntArray, sums: Sums) -> tuple[FloatArray, Terms]:
    """The paper's (4) and its terms, in bit."""
    entropy = -log(p) - 1
    sampling = sums.mean
    prior = sums.prior
    normalization = link.normalization_term(p, sums.stretch)
    gradient = entropy + sampling + prior + normalization
    if not p.all():  # a score at p_m = 0 holds ln p_m some times: once cancels the entropy's
        times = _vanishing_decisions(link, p) * (counts > 0)
        prior = prior + times
        limit = times_log(times - 1, p) - 1 + sampling + prior + normalization
        gradient, sampling = np.where(p > 0, gradient, limit), sampling + times_log(times, p)
    return gradient / LN2, Terms(entropy / LN2, sampling / LN2, prior / LN2, normalization / LN2)


def _numpy_table(
    link: Link, p: FloatArray, log_omega: FloatArray, sent: IntArray, noise: FloatArray, pull: bool
) -> FloatArray:
    """The table of `Sums` for some samples, in plain NumPy: the twin of every Numba kernel."""
    x = link.scale(p) * link.points
    y = transmit(link.channel, x[sent], noise)
    scores, slopes = _score(link, p, likelihood(link.demapper, y, x), sent, log_omega[sent])
    table = score_table(scores, sent, *x.shape)
    if link.uses_prior:
        table[PRIOR] = slopes.sum(axis=0)
    if pull or link.average:
        sensitivity = slopes * p if link.uses_prior else slopes  # omega_n A_nm
        dl_dx, dl_dy = likelihood_gradients(link.demapper, y, x)
        via_y = dl_dy @ transmit_jacobian(link.channel, x[sent], noise)
        g = np.einsum("nm,nmd->md", sensitivity, dl_dx)
        np.add.at(g, sent, np.einsum("nm,nmd->nd", sensitivity, via_y))
        table[PULL:] = g.T
        # sum_j x_j . G_j, with its two large and opposite parts joined before the sum
        dl_dlog_s = np.einsum("nmd,md->nm", dl_dx, x) + np.einsum("nmd,nd->nm", via_y, x[sent])
        table[STRETCH] = (sensitivity * dl_dlog_s).sum(axis=0)
    return table


def learn(
    constellation: Constellation,
    channel: Channel,
    *,
    metric: str = "mi",
    method: str = "weighted",
    p0: ArrayLike | None = None,
    epochs: int = 200,
    batches: int = 20,
    batch_size: int = 2**15,
    starts: int = 1,
    rng: Seed = None,
    callback: Callable[[int, FloatArray], object] | None = None,
    demapper: Demapper | None = None,
    backend: str = "numba",
    workers: int | None = None,
) -> Learned:
    """Learn p with the paper's Algorithm 1; the defaults are the paper's settings.

    method: "weighted"; "aref", for gradient addition; or "uniform", which is weighted with q held
        uniform (Ait Aoudia and Hoydis, arXiv:2004.05062).
    p0: the first start. The default is Maxwell-Boltzmann with nu = 5 / mean |c|^2 under the
        average constraint, and else uniform. Further starts are random; the best exact rate wins.
    callback: called as callback(epoch, p) after each epoch, counted from 1 within its start.
    """
    link = make_link(constellation, channel, metric, demapper)
    engine = make_backend(_numpy_table, backend, workers)
    check.choice("method", method, METHODS)
    size = sample_count("batch_size", batch_size, link.size)
    epochs, batches = check.count("epochs", epochs, 0), check.count("batches", batches)
    starts, rng = check.count("starts", starts), check.generator(rng)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback is {callback!r}; pass a function of (epoch, p)")
    if p0 is None and link.average and excess_energy(constellation).any():
        p0 = maxwell_boltzmann(constellation, 5 / link.energy.mean())
    first = check.distribution(p0, link.size, "p0")

    results = []
    for start in range(starts):
        history = [rng.dirichlet(np.ones(link.size)) if start else first]
        noises = noise_stream(rng, epochs * batches, (size, link.noise_columns), engine.workers)
        for epoch in range(1, epochs + 1):
            history.append(_epoch(link, engine, method, history[-1], size, batches, noises))
            if callback is not None:
                callback(epoch, history[-1].copy())
        rate = exact_rate(constellation, channel, history[-1], metric=metric, demapper=demapper)
        results.append(Learned(history[-1], rate.value, np.array(history)))
    return max(results, key=lambda result: result.rate)


def _epoch(
    link: Link, backend: Backend, method: str, p: FloatArray, size: int, batches: int,
    noises: Iterator[FloatArray],
) -> FloatArray:  # fmt: skip
    """The inner loop of Algorithm 1: p = w q / sum(w q), with q fixed and w stepped by COCOB.

    Gradient addition has no q. It steps p / p_start instead, and composes each batch anew.
    """
    weighted = method != "aref"
    counts = composition(p, size, method)
    indices = np.repeat(np.arange(link.size), counts)
    p = np.maximum(p, _LEAST_P)  # Algorithm 1 needs w > 0, also from a p0 with zeros
    q = counts / size if weighted else p
    w = p / q
    optimizer = Cocob(w)
    for noise in islice(noises, batches):
        total = w @ q
        p = w * q / total
        if not weighted:
            counts = composition(p, size, method)
            indices = np.repeat(np.arange(link.size), counts)
        sums = backend.sums(
            link, p, _log_weights(p, counts, weighted), counts, indices, noise, False
        )
        gradient, _ = _gradient(link, p, counts, sums)
        uphill = q * (gradient - p @ gradient) / total  # through the renormalisation
        w = np.maximum(optimizer.step(w, uphill), w / 2)  # a step may halve w, but not end it
    return w * q / (w @ q)


def optimize(
    constellation: Constellation,
    channel: Channel,
    *,
    metric: str = "bmi",
    starts: int = 8,
    rng: Seed = None,
    demapper: Demapper | None = None,
) -> Optimum:
    """The best p from exact gradients, without sampling: the ground truth for BMI.

    It climbs from the best Maxwell-Boltzmann, from uniform and from random starts. The BMI has
    local maxima, so the result is a floor on the optimum, and more starts make it safer. For
    matched MI, which can be too flat to climb, the p of `capacity` competes as well.
    """
    link = make_link(constellation, channel, metric, demapper)
    starts, rng = check.count("starts", starts), check.generator(rng)
    return best_distribution(link, starts, rng, _capacity)


if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main())
