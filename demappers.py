"""Demappers: the posterior, a sample's score and its sensitivity; LLRs; measured rates.

    python demappers.py --constellation 16qam --snr 10 --received 0.3+0.9j

A demapper models l_nm = ln W(y_n | x_m), and believes Q_nm, proportional to p_m exp(l_nm). The
matched demapper is the channel itself; any other gives a lower bound on the rate.
Logarithms are natural, and LLR = ln P(0) / P(1).
"""

if __name__ == "__main__":
    from pcs_cli import main

    raise SystemExit(main(command="demap"))

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pcs_core import same_as_in_package
from pcs_core import validation as check
from pcs_core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    log,
    log_mass,
    log_sum_exp,
)
from pcs_core.constellation import Constellation
from pcs_core.fast.backend import Backend
from pcs_core.link import Link, make_link
from pcs_core.measured.capture import Capture, sent_indices
from pcs_core.measured.evidence import warn
from pcs_core.noise_models import NOISE_OF, SIMPLEST_OF, Gaussian, noise_model, unwrapped
from pcs_core.protocols import Channel, Demapper, InputDependent
from pcs_core.results import Measurement

# The posterior, the score and its sensitivity


class Decision(NamedTuple):
    """The posterior's verdict on one sent bit, or on the sent symbol, of each sample."""

    agrees: BoolArray  # (N, M), whether symbol m has what was sent
    log_q: FloatArray  # (N,), ln Q^k, the posterior of the symbols that agree
    log_odds: FloatArray  # (N,), ln((1 - Q^k) / Q^k)
    log_q_over_p: FloatArray  # (N, M), ln(Q_nm / p_m); without a prior, read 1 for p_m
    share: FloatArray | float  # of each symbol in its side's sum; 1 except under max-log


def posterior(link: Link, p: FloatArray, l: FloatArray, sent: IntArray) -> list[Decision]:
    """Q_nm = p_m exp(l_nm) / sum_j p_j exp(l_nj), in the form of the metric's decisions."""
    if link.bits is None:
        agreements = [sent[:, None] == np.arange(link.size)]
    else:
        agreements = [bit[sent, None] == bit for bit in link.bits.T]
    log_prior = _log_prior(link, p)
    l = _relative(l, log_prior)
    return [_decide(link, l, log_prior, agrees, sent) for agrees in agreements]


def score(decisions: list[Decision]) -> FloatArray:
    """g_n, shape (N,): ln Q_{n, i_n} for MI, and sum_k ln Q_n^k for BMI."""
    return np.sum([decision.log_q for decision in decisions], axis=0)


def sensitivity(decisions: list[Decision], log_omega: FloatArray) -> FloatArray:
    """omega_n A_nm / p_m, shape (N, M), where A_nm is the derivative of g_n in ln p_m + l_nm:

        MI:   A_nm = [m = i_n] - Q_nm
        BMI:  A_nm = Q_nm sum_k ( [b_mk = b_{i_n, k}] / Q_n^k - 1 )

    The BMI makes one decision on each bit. The MI makes one on the symbol, where only m = i_n
    agrees and Q_n^k = Q_{n, i_n}; so the second formula holds the first.
    """
    total = np.zeros(decisions[0].agrees.shape)
    for decision in decisions:
        # The bracket is 1 / Q^k - 1, the odds against, for a symbol that agrees; and else -1.
        log_bracket = np.where(decision.agrees, decision.log_odds[:, None], 0.0)
        size = _exp(log_omega[:, None] + decision.log_q_over_p + log_bracket)
        total += decision.share * np.where(decision.agrees, size, -size)
    return total


# The mismatched demappers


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

    def _is_additive(self, points: FloatArray) -> bool:
        """Whether the channel adds Gaussian noise of one variance, as AWGN and the fibre do."""
        noise = noise_model(self.channel, points)
        return isinstance(noise, Gaussian) or isinstance(self.channel, InputDependent)

    def _unwrapped(self, points: FloatArray) -> Any:
        return self.channel if self.variance is None and self._is_additive(points) else self

    def _noise_model(self, points: FloatArray) -> Gaussian | None:
        if self.variance is None or not self._is_additive(points):
            return None
        return Gaussian((self.variance / points.shape[1]) ** 0.5)

    def _deviation(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        y, x = check.received_and_sent(y, x)
        if self.variance is None:
            mean, variance = self.channel.moments(x)
        else:
            mean = x if self._is_additive(x) else self.channel.moments(x)[0]
            variance = np.full_like(mean, self.variance / x.shape[1])
        return y[:, None] - mean, variance

    def log_likelihood(self, y: ArrayLike, x: ArrayLike) -> FloatArray:
        """l = -sum over coordinates of (e^2 / v + ln(2 pi v)) / 2, e = y - mean; shape (N, M)."""
        e, v = self._deviation(y, x)
        return -(e**2 / v + np.log(2 * np.pi * v)).sum(axis=-1) / 2

    def log_likelihood_gradients(self, y: ArrayLike, x: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """dl/dx = mean' e / v + v' (e^2 / v - 1) / (2 v) and dl/dy = -e / v; each (N, M, D)."""
        e, v = self._deviation(y, x)
        if self._is_additive(check.coordinates("x", x)):
            return e / v, -e / v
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

    model: Any
    max_log: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not hasattr(self.model, "log_likelihood"):
            raise ValueError(f"model is {self.model!r}; pass a channel or a demapper")

    @property
    def uses_prior(self) -> bool:
        return getattr(self.model, "uses_prior", True)

    def _unwrapped(self, points: FloatArray) -> Any:
        return unwrapped(self.model, points)

    def log_likelihood(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return self.model.log_likelihood(y, x)

    def log_likelihood_gradients(
        self, y: FloatArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self.model.log_likelihood_gradients(y, x)


# The forms that keep the digits, the limits at p = 0 and the ties of max-log


def _decide(
    link: Link, l: FloatArray, log_prior: FloatArray, agrees: BoolArray, sent: IntArray
) -> Decision:
    """Q^k = S / (S + O), where S and O sum p_m exp(l_m) over the agreeing and the other symbols.

    With the two sums kept apart, 1 - Q^k = O / (S + O) keeps its digits where Q^k is near 1. And
    Q_nm / p_m = exp(l_m) / (S + O) needs no division by a p_m that may be 0.
    """
    a = l + log_prior
    log_s = log_mass(np.where(agrees, a, -np.inf), max_log=link.max_log)
    log_o = log_mass(np.where(agrees, -np.inf, a), max_log=link.max_log)
    log_total = np.logaddexp(log_s, log_o)

    # S is 0 only if the sent symbol has p = 0. In the limit, S = p exp(l) of that symbol alone.
    # Its ln p is left out here, and `pcs_ref._limits_at_zero` accounts for it.
    vanishes = log_s == -np.inf
    log_s = np.where(vanishes, l[np.arange(len(l)), sent], log_s)
    log_q = np.where(vanishes, log_s - log_o, -np.logaddexp(0, log_o - log_s))

    share = _max_log_shares(a, agrees, log_s, log_o) if link.max_log else 1.0
    return Decision(agrees, log_q, log_o - log_s, l - log_total[:, None], share)


def _max_log_shares(
    a: FloatArray, agrees: BoolArray, log_s: FloatArray, log_o: FloatArray
) -> FloatArray:
    """Under max-log, only the largest term of each side counts. Terms that tie share equally."""
    leads = a == np.where(agrees, log_s[:, None], log_o[:, None])
    ties = [(leads & side & (a > -np.inf)).sum(axis=1)[:, None] for side in (agrees, ~agrees)]
    return leads / np.maximum(np.where(agrees, *ties), 1)


def _log_prior(link: Link, p: FloatArray) -> FloatArray:
    return log(p) if link.uses_prior else np.zeros(link.size)


def _relative(l: FloatArray, log_prior: FloatArray) -> FloatArray:
    """l less that of each row's likeliest symbol, so that adding ln p to it loses no digits."""
    return l - l[np.arange(len(l)), (l + log_prior).argmax(axis=1), None]


def _exp(exponents: FloatArray) -> FloatArray:
    """Of the parts of a gradient, (N, M). Only a p_m at or near 0 can make them overflow."""
    if exponents.max() > np.log(1e304):
        m = exponents.max(axis=0).argmax()
        raise ValueError(f"the gradient in p[{m}] exceeds 1e300; raise that p, or drop its point")
    return np.exp(exponents)


# The public functions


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
    l, log_prior = link.log_likelihood(y, link.scale(p) * link.points), _log_prior(link, p)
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
    It warns where the symbols do not fit p, y does not fit the symbols, or the capture changes.
    Without a `demapper`, a rate below -1 bit beyond chance raises a ValueError.

    indices: of the sent symbols, from 0; or those symbols themselves, at any one scale.
    fit: on AWGN, first estimate gain, phase and noise variance from the data. That replaces every
        SNR, of the channel and of an AWGN in the demapper; only a variance that you gave to a
        GaussianDemapper stays. Without it, a warning says where a fit would gain clearly.
    """
    link, engine = make_link(constellation, channel, "mi", demapper), Backend(backend, workers)
    check.choice("fit", fit, (False, True))
    p = check.distribution(p, link.size)
    y = check.received_and_sent(y, link.points)[0]
    link, sent = link.given(p), sent_indices(indices, link, p)
    if len(y) != len(sent):
        raise ValueError(f"y has {len(y)} values for {len(sent)} indices; pass one for each")
    capture = Capture(link, p, sent, y, partial(engine.demapped, _demap))
    result, doubts = capture.rates(fit=fit, is_chosen=demapper is not None)
    warn(doubts)
    return result


NOISE_OF[GaussianDemapper] = GaussianDemapper._noise_model
SIMPLEST_OF[GaussianDemapper] = GaussianDemapper._unwrapped
SIMPLEST_OF[MaxLogDemapper] = MaxLogDemapper._unwrapped
same_as_in_package(__name__)
