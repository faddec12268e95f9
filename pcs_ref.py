"""Learn probabilistic constellation shaping, with gradients derived by hand.

    python pcs_ref.py learn --constellation 256qam --snr 18

The method is that of Chimmalgi, Schmalen and Aref (arXiv:2506.16098), "the paper"; its baseline is
the gradient addition of Aref and Chagnon (arXiv:2112.05050). Both estimate the rate as

    V = ( -sum_m p_m ln p_m + sum_n omega_n g_n ) / ln 2

and differ in the weights omega_n. The score g_n of a sample is the logarithm of the posterior of
the sent symbol (MI), or the sum of that over the sent bits (BMI). It is not the score function of
statistics, which is a derivative. Numbers in brackets are the paper's equations; the symbols are
those of docs/conventions.md.

Data flow from top to bottom, in four kinds of object:

    Link         the constellation, the channel, the demapper and the metric: a rate, but for p
    Job          a link with p, and with a batch's counts and weights: an estimate, but for noise
    Derivatives  the sums over a job's samples: mean scores, and the derivatives of sum omega g
    Backend      what computes those sums, in chunks: `_sums` below, or a kernel that gives the same
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main())

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from itertools import islice
from os.path import dirname

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray, IntArray, Seed, log, times_log
from pcs_core.cocob import Cocob
from pcs_core.constellation import Constellation, intensity_pam, pam, psk, qam
from pcs_core.derivatives import Derivatives, Job, score_statistics, standard_error
from pcs_core.distributions import entropy, maxwell_boltzmann, shaped_start
from pcs_core.fast.backend import Backend
from pcs_core.files.reading import read_constellation, read_labels, read_probabilities
from pcs_core.link import Link, make_link, peak_shares
from pcs_core.measured.llrs import llr_rates
from pcs_core.protocols import Channel, Demapper, log_sigma_gradients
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
    in_order,
    quantize,
    sample_count,
)
from pcs_core.truth.best_distribution import best_distribution
from pcs_core.truth.best_points import best_points
from pcs_core.truth.boltzmann import best_maxwell_boltzmann
from pcs_core.truth.quadrature import exact_rate
from pcs_core.truth.required_snr import snr_for_rate

__version__ = "2.0.0"
__path__ = [dirname(__file__)]  # so that the other three scripts import as parts of this one

from pcs_ref.blahut_arimoto import capacity, discrete_capacity, link_capacity
from pcs_ref.channels import AWGN, IMDD, Fiber
from pcs_ref.demappers import (
    GaussianDemapper,
    MaxLogDemapper,
    llrs,
    log_posteriors,
    measured_rates,
    posterior,
    score,
    sensitivity,
)

# The two estimators


def _weigh(link: Link, p: FloatArray, counts: IntArray, *, method: str, in_points: bool) -> Job:
    """The weights omega, and the scale and the noise that a batch of these counts |B_m| meets."""
    q = counts / counts.sum()
    # Gradient addition has omega = 1 / N, and importance weights omega = w_m / N = p_m / |B_m|.
    weight = q * (p > 0) if method == "aref" else p
    return Job(
        link=link.given(p, q),  # on the fibre, the input settles the SNR
        p=p,
        q=q,
        counts=counts,
        weight=weight,
        scale=link.scale(p),
        log_sigma=log_sigma_gradients(link.channel, link.constellation, p, q),
        in_points=in_points,
    )


def _sums(job: Job, sent: IntArray, noise: FloatArray) -> Derivatives:
    """Send, demap and sum some samples, in NumPy. Every kernel gives the same, only faster."""
    link, p = job.link, job.p
    x = job.scale * link.points  # normalise; (M, D)
    y = link.transmit(x[sent], noise)  # send; (N, D)
    decisions = posterior(link, p, link.log_likelihood(y, x), sent)
    g = score(decisions)  # (N,)
    log_omega = log(job.weight[sent]) - np.log(job.counts[sent])  # (N,)
    over_prior = sensitivity(decisions, log_omega)  # omega_n A_nm / p_m; (N, M)

    samples, mean_score, scatter = score_statistics(g, sent, link.size)
    d_prior = over_prior.sum(axis=0) if link.uses_prior else np.zeros(link.size)
    d_points, d_log_scale, d_log_sigma = np.zeros_like(x), 0.0, 0.0
    if link.average or job.in_points:
        # The points act through l_nm: x_m is the demapper's model, and y_n moves with x[sent].
        omega_a = over_prior * p if link.uses_prior else over_prior
        dl_dx, dl_dy = link.log_likelihood_gradients(y, x)  # each (N, M, D)
        dl_dsent = dl_dy @ link.transmit_jacobian(x[sent], noise)
        d_points = np.einsum("nm,nmd->md", omega_a, dl_dx)
        np.add.at(d_points, sent, np.einsum("nm,nmd->nd", omega_a, dl_dsent))

        # This is sum_m x_m . G_m. Its two parts are large and opposite, so they are joined first.
        dl_dlog_s = np.einsum("nmd,md->nm", dl_dx, x) + np.einsum("nmd,nd->nm", dl_dsent, x[sent])
        d_log_scale = float((omega_a * dl_dlog_s).sum())
        if link.matched:  # the scores depend on s / sigma alone
            d_log_sigma = -d_log_scale
        elif job.log_sigma:  # sigma moves y alone, and dy / d ln sigma is the noise y - x
            d_log_sigma = float(np.einsum("nm,nmd,nd->", omega_a, dl_dy, y - x[sent]))
    return Derivatives(samples, mean_score, scatter, d_prior, d_points, d_log_scale, d_log_sigma)


def _value_and_gradient(job: Job, sums: Derivatives) -> tuple[float, FloatArray, Terms]:
    """The value, (2) or (5), its gradient in p, (4), and the five terms of that; all in nats."""
    link, p, none = job.link, job.p, np.zeros(len(job.p))

    # The average constraint makes s = (sum p |c|^2)^(-1/2).
    log_scale_in_p = -(job.scale**2) / 2 * link.energy if link.average else none
    log_sigma_in_p = job.log_sigma.in_p if job.log_sigma else none

    log_p = log(p)
    value = job.weight.dot(sums.mean_score) - p.dot(np.where(p, log_p, 0.0))  # (2), (5)
    terms = Terms(
        entropy=-1 - log_p,  # (4), first line
        sampling=sums.mean_score,  # (4), second line: the term that autodiff loses
        prior=sums.d_prior,  # (4), third line: p is the demapper's prior, ...
        normalization=sums.d_log_scale * log_scale_in_p,  # ... it sets the scale, ...
        noise=sums.d_log_sigma * log_sigma_in_p,  # ... and on the fibre it sets the noise
    )
    gradient = terms.entropy + terms.sampling + terms.prior + terms.normalization + terms.noise
    if np.count_nonzero(p) < len(p):
        gradient, terms = _limits_at_zero(job, gradient, terms)
    return float(value), gradient, terms


def _points_gradient(job: Job, sums: Derivatives) -> FloatArray:
    """For geometric shaping: a point c_m acts through x_m = s c_m, through s, and through sigma."""
    link, s = job.link, job.scale
    shares = {"average": job.p, "peak": peak_shares(link.energy), "none": np.zeros(link.size)}
    log_scale_in_c = -(s**2) * shares[link.channel.constraint][:, None] * link.points
    log_sigma_in_c = job.log_sigma.in_points if job.log_sigma else 0.0
    return s * sums.d_points + sums.d_log_scale * log_scale_in_c + sums.d_log_sigma * log_sigma_in_c


def _estimate(
    link: Link, p: FloatArray, batch: Batch, backend: Backend, *, method: str, in_points: bool
) -> Estimate:
    """All of it together, in bit."""
    counts = composition_of(batch, link, weighted_by=None if method == "aref" else p)
    job = _weigh(link, p, counts, method=method, in_points=in_points)
    sums = backend.sums(_sums, job, batch.indices, batch.noise)  # a kernel, or `_sums` itself
    value, gradient, terms = _value_and_gradient(job, sums)
    gradient = gradient / LN2
    return Estimate(
        value=value / LN2,
        standard_error=standard_error(sums, job.weight) / LN2,
        gradient=gradient,
        weight_gradient=job.q * np.where(counts, gradient, 0.0),  # (3)
        terms=Terms(*[term / LN2 for term in vars(terms).values()]),
        points_gradient=_points_gradient(job, sums) / LN2 if in_points else None,
    )


# Algorithm 1


def _epoch(
    link: Link,
    p: FloatArray,
    noises: Iterator[FloatArray],
    backend: Backend,
    *,
    method: str,
    size: int,
) -> FloatArray:
    """Its inner loop: p = w q / sum(w q), with q fixed and w stepped by COCOB.

    Gradient addition has no q, and composes each batch anew. In its place stands the epoch's first
    p, but at least 1 / N, or a symbol that is never sent would take steps too small to return.
    """
    counts = composition(p, size, method)
    sent = in_order(counts)
    p = np.maximum(p, 1e-30)  # Algorithm 1 needs w > 0, also from a p0 with zeros
    q = np.maximum(p, 1 / size) if method == "aref" else counts / size
    w = p / q
    optimizer = Cocob(w)
    for noise in noises:
        total = w @ q
        p = w * q / total
        if method == "aref":
            counts = composition(p, size, method)
            sent = in_order(counts)
        job = _weigh(link, p, counts, method=method, in_points=False)
        sums = backend.sums(_sums, job, sent, noise)
        gradient = _value_and_gradient(job, sums)[1] / LN2
        uphill = q * (gradient - p @ gradient) / total  # (3), through the renormalisation
        w = np.maximum(optimizer.step(w, uphill), w / 2)  # a step at most halves w, so w stays > 0
    return w * q / (w @ q)


# The public functions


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
    p = check.distribution(p, link.size)
    return _estimate(link, p, batch, engine, method="weighted", in_points=points_gradient)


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
    p = check.distribution(p, link.size)
    return _estimate(link, p, batch, engine, method="aref", in_points=points_gradient)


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
    link = make_link(constellation, channel, metric, demapper)
    engine = Backend(backend, workers, repeated=True)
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

    There are local maxima, so the result is a lower bound on the optimum; more starts raise it.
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
        best = best_distribution(
            link, starts, rng, link_capacity, given=None if p is None else given
        )
        if vary == "probabilities":
            return replace(best, constellation=constellation)
        given = best.p
    best = best_points(link, given, starts, rng, with_p=vary == "both")
    return replace(best, constellation=copy(best.constellation))  # not the link's own arrays


def required_snr(
    constellation: Constellation,
    rate: float,
    p: ArrayLike | None = None,
    *,
    metric: str = "mi",
    constraint: str = "average",
) -> float:
    """The SNR in dB, good to 1e-4, at which the exact MI or BMI on AWGN reaches `rate` bit.

    For an NGMI of G, pass metric="bmi" and the rate H(p) - (1 - G) K.

    >>> round(required_snr(pam(2), 0.5), 3)
    0.187
    """
    link = make_link(constellation, AWGN(0, constraint), metric)
    return snr_for_rate(link, check.distribution(p, link.size), check.real("rate", rate))


# The limits at p = 0


def _limits_at_zero(job: Job, gradient: FloatArray, terms: Terms) -> tuple[FloatArray, Terms]:
    """Where p_m = 0, the gradient is the limit from above.

    In each decision where m alone holds its side, its score has a part ln p_m, which `posterior`
    left out. Each such part adds ln p_m to the sampling term, and 1 to the prior term. One of them
    cancels the entropy's -ln p_m, so the limit can be finite although two of its terms are not.
    """
    p = job.p
    parts = job.link.lone_decisions(p) * (p == 0) * (job.counts > 0)
    prior = terms.prior + parts
    finite = -1 + terms.sampling + prior + terms.normalization + terms.noise
    limit = times_log(parts - 1, p) + finite
    sampling = terms.sampling + times_log(parts, p)
    return np.where(p > 0, gradient, limit), replace(terms, sampling=sampling, prior=prior)


__all__ = [
    "AWGN",
    "IMDD",
    "Batch",
    "Capacity",
    "Channel",
    "Constellation",
    "Demapper",
    "Estimate",
    "ExactRate",
    "Fiber",
    "GaussianDemapper",
    "Learned",
    "MaxLogDemapper",
    "MaxwellBoltzmann",
    "Measurement",
    "Optimum",
    "Terms",
    "aref_rate",
    "best_maxwell_boltzmann",
    "capacity",
    "discrete_capacity",
    "draw_batch",
    "entropy",
    "exact_rate",
    "intensity_pam",
    "learn",
    "llr_rates",
    "llrs",
    "log_posteriors",
    "maxwell_boltzmann",
    "measured_rates",
    "optimize",
    "pam",
    "psk",
    "qam",
    "quantize",
    "read_constellation",
    "read_labels",
    "read_probabilities",
    "required_snr",
    "weighted_rate",
]
