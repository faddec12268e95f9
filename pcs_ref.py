"""Learn probabilistic constellation shaping, with gradients derived by hand.

    python pcs_ref.py learn --constellation 256qam --snr 18

The method is that of Chimmalgi, Schmalen and Aref (arXiv:2506.16098), "the paper"; its baseline is
the gradient addition of Aref and Chagnon (arXiv:2112.05050). Both estimate the rate as

    V = ( -sum_m p_m ln p_m + sum_n omega_n g_n ) / ln 2

from the scores g_n of a batch, and differ in the weights omega_n. See docs/derivation.md.
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main())

import os
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

__path__ = [os.path.dirname(__file__)]  # in a checkout too, channels.py is pcs_ref.channels

from pcs_ref.demappers import score

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, Seed, log, times_log
from pcs_core.constellation import Constellation
from pcs_core.fast.backend import Backend
from pcs_core.limits import with_limits
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import Estimate, Learned, Optimum, Terms
from pcs_core.sampling import METHODS, Batch, composition, composition_of, sample_count
from pcs_core.sums import Job, Sums, score_statistics


def _sums(job: Job, sent: IntArray, noise: FloatArray) -> Sums:
    """The sums over some samples, in plain NumPy. Every kernel gives the same, only faster."""
    link, p = job.link, job.p
    x = link.scale(p) * link.points  # normalise; (M, D)
    y = link.transmit(x[sent], noise)  # send; (N, D)
    g, slopes = score(link, p, link.likelihood(y, x), sent, job.log_omega[sent])  # (N,), (N, M)

    # Weigh. The slopes are omega_n A_nm / p_m, and A_nm is the derivative of g_n in ln p_m + l_nm.
    prior = slopes.sum(axis=0) if link.uses_prior else np.zeros(link.size)
    stretches, blurs, pull = np.zeros(link.size), np.zeros(link.size), np.zeros_like(x)
    if link.average or job.points_gradient:  # x moves the demapper's model, and y with it
        sensitivity = slopes * p if link.uses_prior else slopes
        dl_dx, dl_dy = link.likelihood_gradients(y, x)  # each (N, M, D)
        via_y = dl_dy @ link.transmit_jacobian(x[sent], noise)
        pull = np.einsum("nm,nmd->md", sensitivity, dl_dx)  # G
        np.add.at(pull, sent, np.einsum("nm,nmd->nd", sensitivity, via_y))
        # sum_j x_j . G_j, with its two large and opposite parts joined before the sum
        dl_dlog_s = np.einsum("nmd,md->nm", dl_dx, x) + np.einsum("nmd,nd->nm", via_y, x[sent])
        stretches = (sensitivity * dl_dlog_s).sum(axis=0)
        if link.needs_blur:
            blurs = np.einsum("nm,nmd,nd->m", sensitivity, dl_dy, y - x[sent])
    count, mean, scatter = score_statistics(g, sent, link.size)
    return Sums(count, mean, scatter, prior, stretches, blurs, pull)


def _log_weights(p: FloatArray, counts: IntArray, method: str) -> FloatArray:
    """ln omega for the samples of each symbol: 1 / N, or w_m / N = p_m / |B_m|."""
    if method == "aref":
        return np.where(p > 0, -np.log(counts.sum()), -np.inf)
    return log(p) - np.log(np.maximum(counts, 1))


def _gradient(job: Job, sums: Sums) -> tuple[FloatArray, Terms]:
    """The paper's (4) and its terms, in nats."""
    terms = Terms(
        entropy=-log(job.p) - 1,
        sampling=sums.mean,  # the one that autodiff loses
        prior=sums.prior,
        normalization=job.link.normalization_term(job.p, sums),
        noise=job.link.noise_term(sums),  # on the fibre; importance weights do not carry it
    )
    gradient = terms.entropy + terms.sampling + terms.prior + terms.normalization + terms.noise
    return with_limits(job, gradient, terms)


def _estimate(
    link: Link, p: ArrayLike | None, batch: Batch, backend: Backend, *, method: str, points: bool
) -> Estimate:
    """V, and its gradients in p, in w = p / q and perhaps in the points, in bit."""
    p = check.distribution(p, link.size)
    counts = composition_of(batch, link, needed=(p > 0) & (method == "weighted"))
    q, log_omega = counts / len(batch.indices), _log_weights(p, counts, method)
    job = Job(link.given(p, q), p, counts, log_omega, points_gradient=points)
    sums = backend.sums(_sums, job, batch.indices, batch.noise)
    omega, (gradient, terms) = np.exp(log_omega), _gradient(job, sums)
    return Estimate(
        value=float(-times_log(p, p).sum() + (omega * counts) @ sums.mean) / LN2,
        standard_error=sums.standard_error(omega) / LN2,
        gradient=gradient / LN2,
        weight_gradient=q * np.where(q > 0, gradient / LN2, 0.0),  # the paper's (3)
        terms=Terms(*(term / LN2 for term in vars(terms).values())),
        points_gradient=job.link.points_gradient(p, sums) / LN2 if points else None,
    )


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
    link, engine = make_link(constellation, channel, metric, demapper), Backend(backend, workers)
    return _estimate(link, p, batch, engine, method="weighted", points=points_gradient)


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
    link, engine = make_link(constellation, channel, metric, demapper), Backend(backend, workers)
    return _estimate(link, p, batch, engine, method="aref", points=points_gradient)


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
    average: bool = False,
) -> Learned:
    """Learn p with the paper's Algorithm 1; the defaults are the paper's settings.

    method: "weighted"; "aref", for gradient addition; or "uniform", which is weighted with q held
        uniform (Ait Aoudia and Hoydis, arXiv:2004.05062).
    p0: the first start. The default is Maxwell-Boltzmann under the average constraint, and else
        uniform; see docs/derivation.md. Further starts are random; the best exact rate wins.
    callback: called as callback(epoch, p) after each epoch, counted from 1 within its start.
    average: return the mean of p over the last half of the epochs, in place of the last p.
    """
    link, engine = make_link(constellation, channel, metric, demapper), Backend(backend, workers)
    check.choice("method", method, METHODS)
    size = sample_count("batch_size", batch_size, link.size)
    epochs, batches = check.count("epochs", epochs, 0), check.count("batches", batches)
    starts, rng = check.count("starts", starts), check.generator(rng)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback is {callback!r}; pass a function of (epoch, p)")
    check.choice("average", average, (False, True))
    if p0 is None and link.average:
        p0 = shaped_start(constellation)
    first = check.distribution(p0, link.size, "p0")

    best = None
    for start in range(starts):
        history = [rng.dirichlet(np.ones(link.size)) if start else first]
        noises = engine.noise_stream(rng, epochs * batches, (size, link.noise_columns))
        for epoch in range(1, epochs + 1):
            these = islice(noises, batches)
            history.append(_epoch(link, history[-1], these, engine, method=method, size=size))
            if callback is not None:
                callback(epoch, history[-1].copy())
        p = np.mean(history[-max((epochs + 1) // 2, 1) :], axis=0) if average else history[-1]
        rate = exact_rate(constellation, channel, p, metric=metric, demapper=demapper)
        if best is None or rate.value > best.rate:
            best = Learned(p, rate.value, np.array(history))
    assert best is not None
    return best


def _epoch(
    link: Link, p: FloatArray, noises: Iterator[FloatArray], backend: Backend,
    *, method: str, size: int,
) -> FloatArray:  # fmt: skip
    """The inner loop of Algorithm 1: p = w q / sum(w q), with q fixed and w stepped by COCOB.

    Gradient addition has no q, and composes each batch anew. In its place stands the epoch's first
    p, but at least 1 / N, or a symbol that is never sent would take steps too small to return.
    """
    counts = composition(p, size, method)
    indices = np.repeat(np.arange(link.size), counts)
    p = np.maximum(p, 1e-30)  # Algorithm 1 needs w > 0, also from a p0 with zeros
    q = np.maximum(p, 1 / size) if method == "aref" else counts / size
    w = p / q
    optimizer = Cocob(w)
    for noise in noises:
        total = w @ q
        p = w * q / total
        if method == "aref":
            counts = composition(p, size, method)
            indices = np.repeat(np.arange(link.size), counts)
        job = Job(link.given(p, counts / size), p, counts, _log_weights(p, counts, method))
        gradient = _gradient(job, backend.sums(_sums, job, indices, noise))[0] / LN2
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
    vary: str = "probabilities",
    p: ArrayLike | None = None,
) -> Optimum:
    """The best p, points or both from exact gradients, without sampling: the ground truth for BMI.

    There are local maxima, so the result is a floor on the optimum, and more starts make it safer.
    It is never worse than the given points with the given p.

    vary: "probabilities"; "points", with p fixed; or "both". The labels stay.
    p: None is uniform. Where p varies, it is one more start.
    """
    link = make_link(constellation, channel, metric, demapper)
    starts, rng = check.count("starts", starts), check.generator(rng)
    check.choice("vary", vary, ("probabilities", "points", "both"))
    given = check.distribution(p, link.size)
    if vary != "probabilities" and link.channel.constraint == "none":
        raise ValueError(
            f"vary is {vary!r}, but with no limit on their power the points would only grow; "
            'pass a channel whose constraint is "average" or "peak"'
        )
    if vary != "points":
        best = best_distribution(link, starts, rng, link_capacity, None if p is None else given)
        if vary == "probabilities":
            return best
        given = best.p
    return best_points(link, given, starts, rng, with_p=vary == "both")


# What `learn` and `optimize` stand on, and the other public names.
from pcs_ref.blahut_arimoto import capacity, discrete_capacity, link_capacity
from pcs_ref.channels import AWGN, IMDD, Fiber
from pcs_ref.demappers import GaussianDemapper, MaxLogDemapper, llrs, log_posteriors, measured_rates

from pcs_core.cocob import Cocob
from pcs_core.constellation import intensity_pam, pam, psk, qam
from pcs_core.distributions import entropy, maxwell_boltzmann, shaped_start
from pcs_core.files.reading import read_constellation, read_labels, read_probabilities
from pcs_core.measurement import llr_rates
from pcs_core.results import Capacity, ExactRate, MaxwellBoltzmann, Measurement
from pcs_core.sampling import draw_batch, quantize
from pcs_core.truth.boltzmann import best_maxwell_boltzmann
from pcs_core.truth.geometry import best_points
from pcs_core.truth.optimization import best_distribution
from pcs_core.truth.quadrature import exact_rate

__all__ = [  # noqa: RUF022 (grouped by topic)
    "Constellation", "qam", "pam", "psk", "intensity_pam",
    "read_constellation", "read_labels", "read_probabilities",
    "Channel", "AWGN", "IMDD", "Fiber",
    "Demapper", "GaussianDemapper", "MaxLogDemapper", "log_posteriors", "llrs",
    "entropy", "maxwell_boltzmann", "quantize", "Batch", "draw_batch",
    "weighted_rate", "aref_rate", "Estimate", "Terms", "learn", "Learned",
    "exact_rate", "ExactRate", "capacity", "discrete_capacity", "Capacity",
    "optimize", "Optimum", "best_maxwell_boltzmann", "MaxwellBoltzmann",
    "measured_rates", "llr_rates", "Measurement",
]  # fmt: skip
