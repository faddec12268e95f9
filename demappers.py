"""Demappers: posteriors, LLRs, and a sample's score with its derivative, in the log domain.

    python demappers.py --constellation 16qam --snr 10 --received 0.3+0.9j

A demapper models l_nm = ln W(y_n | x_m), and believes Q_nm, proportional to p_m exp(l_nm). The
matched demapper is the channel itself; any other gives a lower bound on the rate.
Logarithms are natural, and LLR = ln P(0) / P(1).
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main(command="demap"))

import cmath
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import same_as_in_package
from pcs_core import validation as check
from pcs_core.arrays import LN2, BoolArray, FloatArray, IntArray, blocks, log, log_mass, log_sum_exp
from pcs_core.constellation import Constellation
from pcs_core.distributions import entropy
from pcs_core.fast.backend import Backend
from pcs_core.laws import LAWS, Gaussian, law_of
from pcs_core.link import Link, make_link
from pcs_core.measurement import (
    BEYOND_CHANCE,
    Fit,
    bit_scores,
    fit_gain,
    spot_check,
    summarize,
    warn_of_gain,
)
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import Measurement


def score(
    link: Link, p: FloatArray, l: FloatArray, sent: IntArray, log_omega: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The scores g_n, shape (N,), and their slopes omega_n A_nm / p_m, shape (N, M).

    A score is a sum over decisions between the symbols that agree with the sent one and the
    others. MI makes one decision, for the sent symbol alone. BMI makes one for each bit.
    For a demapper without a prior, read 1 for p_m.
    """
    if link.bits is None:
        decisions = [sent[:, None] == np.arange(link.size)]
    else:
        decisions = [bit[sent, None] == bit for bit in link.bits.T]
    log_prior = _log_prior(link, p)
    l = _relative(l, log_prior)
    scores, slopes = np.zeros(len(l)), np.zeros_like(l)
    for agrees in decisions:
        log_q, slope = _decide(l, log_prior, agrees, sent, log_omega, max_log=link.max_log)
        scores += log_q
        slopes += slope
    return scores, slopes


def _decide(
    l: FloatArray, log_prior: FloatArray, agrees: BoolArray,
    sent: IntArray, log_omega: FloatArray, *, max_log: bool,
) -> tuple[FloatArray, FloatArray]:  # fmt: skip
    """ln Q = ln S / (S + O), where S and O sum p_m exp(l_m) over the agreeing and other symbols.

    Its derivative in p_m is exp(l_m) / (S + O) times O / S for an agreeing m, and times -1 for
    any other. No two terms cancel, and nothing is divided by p_m.

    S is 0 only if the sent symbol has p = 0. Then ln Q is ln p plus a finite rest, and the rest
    is returned; pcs_core/limits.py puts back the missing ln p.
    """
    a = l + log_prior
    same = log_mass(np.where(agrees, a, -np.inf), max_log=max_log)
    other = log_mass(np.where(agrees, -np.inf, a), max_log=max_log)
    total = np.logaddexp(same, other)
    vanishes = same == -np.inf
    same = np.where(vanishes, l[np.arange(len(l)), sent], same)
    log_q = np.where(vanishes, same - other, -np.logaddexp(0, other - same))

    log_odds = np.where(agrees, (other - same)[:, None], 0.0)
    log_slope = l + log_odds + (log_omega - total)[:, None]
    if log_slope.max() > 700:
        m = log_slope.max(axis=0).argmax()
        raise ValueError(f"the gradient in p[{m}] exceeds 1e300; raise that p, or drop its point")
    slope = np.where(agrees, 1, -1) * np.exp(log_slope)
    if max_log:  # only each side's largest term counts, and ties share
        leads = a == np.where(agrees, same[:, None], other[:, None])
        ties = [(leads & side & (a > -np.inf)).sum(axis=1)[:, None] for side in (agrees, ~agrees)]
        slope = np.where(leads, slope / np.maximum(np.where(agrees, *ties), 1), 0.0)
    return log_q, slope


def _log_prior(link: Link, p: FloatArray) -> FloatArray:
    return log(p) if link.uses_prior else np.zeros(link.size)


def _relative(l: FloatArray, log_prior: FloatArray) -> FloatArray:
    """l less that of each row's likeliest symbol, so that adding ln p to it loses no digits."""
    return l - l[np.arange(len(l)), (l + log_prior).argmax(axis=1), None]


def log_posteriors(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    y: ArrayLike,
    *,
    demapper: Demapper | None = None,
) -> FloatArray:
    """ln Q_nm, shape (N, M). The points are scaled as the channel's constraint and p demand."""
    link = make_link(constellation, channel, "mi", demapper)
    p = check.distribution(p, link.size)
    return _log_posteriors(link.given(p), p, check.received_and_sent(y, link.points)[0])


def _log_posteriors(link: Link, p: FloatArray, y: FloatArray) -> FloatArray:
    l, log_prior = link.likelihood(y, link.scale(p) * link.points), _log_prior(link, p)
    a = _relative(l, log_prior) + log_prior
    return a - log_sum_exp(a)[:, None]


def llrs(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    y: ArrayLike,
    *,
    demapper: Demapper | None = None,
    backend: str = "numba",
    workers: int | None = None,
) -> FloatArray:
    """ln P(bit k is 0 | y_n) / P(bit k is 1 | y_n), shape (N, K); infinite if p fixes the bit.

    >>> import pcs_ref as pr
    >>> llrs(pr.pam(2), pr.AWGN(0), None, [0.25]).round(9).tolist()  # bit 0 is at -1, so LLR = -2 y
    [[-0.5]]
    """
    link, engine = make_link(constellation, channel, "bmi", demapper), Backend(backend, workers)
    p, y = check.distribution(p, link.size), check.received_and_sent(y, link.points)[0]
    return engine.demapped(_demap, link.given(p), p, y, np.empty(0, dtype=np.int64))[0]


def _demap(
    link: Link, p: FloatArray, y: FloatArray, sent: IntArray
) -> tuple[FloatArray, FloatArray]:
    """The LLRs, (N, K), of which MI has none; and ln Q of the sent symbols, if any are given."""
    a = _log_posteriors(link, p, y)
    bits = np.empty((0, link.size)) if link.bits is None else link.bits.T
    llrs = np.empty((len(y), len(bits)))
    for k, bit in enumerate(bits):
        zero, one = (log_mass(a[:, bit == b], max_log=link.max_log) for b in (0, 1))
        llrs[:, k] = zero - one
    return llrs, a[np.arange(len(sent)), sent]


def measured_rates(
    constellation: Constellation,
    channel: Channel,
    p: ArrayLike | None,
    indices: ArrayLike,
    y: ArrayLike,
    *,
    demapper: Demapper | None = None,
    fit: bool = False,
    backend: str = "numba",
    workers: int | None = None,
) -> Measurement:
    """MI, and with labels BMI and NGMI, from symbols drawn from p and what was received.

    Each rate is H(p) plus the mean score. The channel is the receiver's model of the real one, so
    the rates are lower bounds; y must be on the scale of the points as that channel sends them.
    fit: on AWGN, first estimate gain, phase and noise variance from the data; the SNR of the
    channel then goes unused. Without it, a warning says where that would gain clearly.
    """
    link, engine = make_link(constellation, channel, "mi", demapper), Backend(backend, workers)
    p, sent = check.distribution(p, link.size), check.symbol_indices(indices)
    check.index_in_range(sent.max(), link.size)
    link = link.given(p)
    y, x = check.received_and_sent(y, link.scale(p) * link.points)
    if len(y) != len(sent):
        raise ValueError(f"y has {len(y)} values for {len(sent)} indices; pass one for each")
    if not p[sent].all():
        raise ValueError(f"indices holds {sent[p[sent].argmin()]}, whose p is 0; pass the p in use")
    check.choice("fit", fit, (False, True))
    law, some = law_of(link.channel, x), slice(None) if fit else spot_check(len(y))
    found = None
    if isinstance(law, Gaussian):
        found = fit_gain(x[sent[some]], y[some], x.shape[1] * law.sigma**2)
    if fit and not found:
        raise ValueError("fit=True takes AWGN, and at least two samples whose y depends on x")
    if fit and found:
        gain, phase = cmath.polar(found.gain)
        fitted = _measure(_refitted(link, found), p, sent, found.undo(y), engine)
        return replace(fitted, gain=gain, phase=phase, noise_variance=found.variance)
    if found and found.evidence > BEYOND_CHANCE:
        _, before = engine.demapped(_demap, link, p, y[some], sent[some])
        undone = found.undo(y[some].copy())
        _, after = engine.demapped(_demap, _refitted(link, found), p, undone, sent[some])
        model = "gain {:.4g}, phase {:.3g} rad".format(*cmath.polar(found.gain))
        model += f" and noise variance {found.variance:.3g}"
        warn_of_gain((after - before).mean() / LN2, f"y fits the points better with {model}")
    return _measure(link, p, sent, y, engine)


def _refitted(link: Link, fit: Fit) -> Link:
    """On AWGN of the fitted variance. Data without noise gets the highest SNR that there is."""
    snr_db = min(-10 * float(log(np.array(fit.variance))) / np.log(10), check.MAX_SNR_DB)
    return link.on(replace(cast(Any, link.channel), snr_db=snr_db))


def _measure(
    link: Link, p: FloatArray, sent: IntArray, y: FloatArray, engine: Backend
) -> Measurement:
    labels = link.constellation.labels
    if labels is None:
        return summarize(entropy(p), engine.demapped(_demap, link, p, y, sent)[1], None, 0)
    link, signs = replace(link, metric="bmi"), 1.0 - 2 * labels
    of_symbols, of_bits = np.empty((2, len(y)))
    for rows in blocks(len(y), 1):
        llrs, of_symbols[rows] = engine.demapped(_demap, link, p, y[rows], sent[rows])
        of_bits[rows] = bit_scores(llrs * signs[sent[rows]])
    return summarize(entropy(p), of_symbols, of_bits, labels.shape[1])


@dataclass(frozen=True)
class GaussianDemapper:
    """Takes y to be Gaussian, with the mean that the channel gives each point.

    variance: the noise variance that it assumes, summed over the coordinates like N0. The
    default is each point's own variance. The channel needs `moments` and `moment_gradients`.
    """

    channel: Any
    variance: float | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.channel, "moments"):
            raise ValueError(f"channel is {self.channel!r}; pass one with moments, such as AWGN")
        if self.variance is not None:
            object.__setattr__(self, "variance", check.positive("variance", self.variance))

    def _law(self, points: FloatArray) -> Gaussian | None:
        law = law_of(self.channel, points)
        if not isinstance(law, Gaussian):
            return None
        if self.variance is None:
            return law
        return Gaussian((self.variance / points.shape[1]) ** 0.5, fixed=True)

    def _deviation(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        y, x = check.received_and_sent(y, x)
        mean, variance = self.channel.moments(x)
        if self.variance is not None:
            variance = np.full_like(mean, self.variance / x.shape[1])
        return y[:, None] - mean, variance

    def log_likelihood(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        """l = -sum over coordinates of (e^2 / v + ln(2 pi v)) / 2, e = y - mean; shape (N, M)."""
        e, v = self._deviation(y, x)
        return -(e**2 / v + np.log(2 * np.pi * v)).sum(axis=-1) / 2

    def log_likelihood_gradients(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """dl/dx = mean' e / v + v' (e^2 / v - 1) / (2 v) and dl/dy = -e / v; each (N, M, D)."""
        e, v = self._deviation(y, x)
        d_mean, d_variance = self.channel.moment_gradients(x)
        dl_dx = d_mean * e / v
        if self.variance is None:
            dl_dx += d_variance * (e**2 / v - 1) / (2 * v)
        return dl_dx, -e / v


@dataclass(frozen=True)
class MaxLogDemapper:
    """The LLRs of `model`, a channel or demapper, with each sum replaced by its largest term.

    The shortcut concerns bits only: symbol posteriors and MI stay those of `model`.
    """

    model: Demapper
    max_log: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not hasattr(self.model, "log_likelihood"):
            raise ValueError(f"model is {self.model!r}; pass a channel or a demapper")

    @property
    def uses_prior(self) -> bool:
        return getattr(self.model, "uses_prior", True)

    def log_likelihood(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return self.model.log_likelihood(y, x)

    def log_likelihood_gradients(
        self, y: FloatArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self.model.log_likelihood_gradients(y, x)


LAWS[GaussianDemapper] = GaussianDemapper._law
LAWS[MaxLogDemapper] = lambda demapper, points: law_of(demapper.model, points)
same_as_in_package(__name__)
