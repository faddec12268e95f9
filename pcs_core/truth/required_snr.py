"""The SNR at which a rate is reached, which is how formats are compared."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from pcs_core import progress
from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray
from pcs_core.distributions import entropy
from pcs_core.link import Link
from pcs_core.truth.quadrature import Quadrature, in_nats
from pcs_core.truth.terms import rate_and_gradient

ACCURACY = 1e-4  # dB


def snr_for_rate(link: Link, p: FloatArray, rate: float) -> float:
    """In dB, for a link on AWGN of 0 dB: a higher SNR is the same as a larger scale."""
    limit = entropy(p)
    if not 0 < rate < limit:
        raise ValueError(
            f"rate is {rate:.9g} bit; pass one above 0 and below the entropy of p, {limit:.9g} bit"
        )
    # A dB moves a rate by some tenth of its distance from either end. Where it moves it less, as
    # between clusters of points, the first try is not certain, and the second takes all digits.
    for tol in (max(min(rate, limit - rate, 1.0) * ACCURACY / 100, 1e-13), 1e-13):
        if (snr_db := _search(link, p, rate, tol)) is not None:
            return snr_db
    raise ValueError(
        f"rate is {rate:.15g} bit, where the rate is too flat to give the SNR within {ACCURACY:g} "
        f"dB; pass one further from 0 and from the entropy of p, {limit:.9g} bit"
    )


def _search(link: Link, p: FloatArray, rate: float, tol: float) -> float | None:
    """None unless the rates on both sides, with their errors, confirm it."""
    quadrature, scale = Quadrature(link, keep=False), link.scale(p)

    @cache
    def excess(snr_db: float) -> tuple[float, float]:
        progress.report("trying %.4f dB", snr_db)
        refined = quadrature.refine(p, scale * 10 ** (snr_db / 20), tolerance=in_nats(tol))
        return rate_and_gradient(link, p, refined.integrals)[0] - rate, refined.error / LN2

    power = scale**2 * p @ link.energy or 1.0
    shannon = 10 * np.log10(np.expm1(2 * rate * LN2 / link.dimensions) / power)
    low, high = _bracket(lambda snr_db: excess(snr_db)[0], float(shannon) - ACCURACY)
    if excess(high)[0] <= 0:
        raise ValueError(
            f"rate is {rate:.9g} bit, but points that coincide keep it to "
            f"{rate + excess(high)[0]:.9g} at any SNR; the entropy of p is {entropy(p):.9g} bit"
        )
    if excess(low)[0] >= 0:  # by rounding, since nothing beats the Shannon limit
        return None
    snr_db = scipy.optimize.brentq(lambda it: excess(it)[0], low, high, xtol=ACCURACY / 1000)
    (below, low_error), (above, high_error) = excess(snr_db - ACCURACY), excess(snr_db + ACCURACY)
    return float(snr_db) if below + low_error < 0 < above - high_error else None


def _bracket(excess: Callable[[float], float], start: float) -> tuple[float, float]:
    """Upwards in growing steps, until the rate is reached or the SNRs end."""
    low, step = start, 2.0
    while excess(low + step) <= 0 and step < check.MAX_SNR_DB:
        low, step = low + step, 2 * step
    return low, low + step
