"""The SNR at which a rate is reached, which is how formats are compared.

A higher SNR is a larger scale, and the quadrature gives the rate's derivative in the scale with its
value. So Newton's method applies. It runs on a coarse grid, and one refined rate finishes it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pcs_core import progress
from pcs_core import validation as check
from pcs_core.arrays import LN2, FloatArray
from pcs_core.distributions import entropy
from pcs_core.link import Link
from pcs_core.truth.gaussian_rule import cheapest_angle
from pcs_core.truth.integrals import rate_and_gradient
from pcs_core.truth.quadrature import Quadrature, in_nats

ACCURACY = 1e-4  # dB
CURVATURE = 3.0  # 1 / dB; a step errs by at most its square times this
LAST_STEP = 4e-3  # dB; that makes half of ACCURACY
LAST_ROUGH_STEP = 0.03  # dB; on the coarse grid. It leaves less than LAST_STEP to do
FINEST_TOL = 1e-13  # bit
COARSE_GRID = 0.9  # its step, in sigma


class _Rate(NamedTuple):
    """At some SNR, in bit; the slope is in bit per dB."""

    snr_db: float
    value: float
    slope: float
    error: float


def snr_for_rate(link: Link, p: FloatArray, rate: float) -> float:
    """In dB, for a link on AWGN of 0 dB."""
    limit = entropy(p)
    if not 0 < rate < limit:
        raise ValueError(
            f"rate is {rate:.9g} bit; pass one above 0 and below the entropy of p, {limit:.9g} bit"
        )
    rate_at = partial(_rate_at, Quadrature(link, keep=False, angle=cheapest_angle(link, p)), p)
    power = link.scale(p) ** 2 * p @ link.energy or 1.0
    snr = np.expm1(2 * rate * LN2 / link.dimensions) / power  # by Shannon's limit, at least this
    shannon = float(10 * np.log10(snr)) if snr > 1e-30 else -check.MAX_SNR_DB

    snr_db, last = _newton(partial(rate_at, tol=None), shannon, rate, limit, LAST_ROUGH_STEP)
    # Where the rate is nearly flat, as between clusters of points, the coarse slope may mislead.
    for tol in (max(last.slope * ACCURACY / 4, FINEST_TOL), FINEST_TOL):
        snr_db, last = _newton(partial(rate_at, tol=tol), snr_db, rate, limit, LAST_STEP)
        step = abs(snr_db - last.snr_db)
        if step <= LAST_STEP and last.error < last.slope * (ACCURACY - CURVATURE * step**2):
            return snr_db
    if last.value + last.error < rate and snr_db > check.MAX_SNR_DB:
        raise ValueError(
            f"rate is {rate:.9g} bit, but points that coincide keep it to {last.value:.9g} at any "
            f"SNR; the entropy of p is {limit:.9g} bit"
        )
    raise ValueError(
        f"rate is {rate:.15g} bit, where the rate is too flat to give the SNR within {ACCURACY:g} "
        f"dB; pass one further from 0 and from the entropy of p, {limit:.9g} bit"
    )


def _rate_at(quadrature: Quadrature, p: FloatArray, snr_db: float, *, tol: float | None) -> _Rate:
    """Without a tol, on the coarse grid."""
    progress.debug("trying %.4f dB", snr_db)
    link = quadrature.link
    scale = link.scale(p) * 10 ** (snr_db / 20)
    if tol is None:
        integrals, error = quadrature.integrals(p, scale, COARSE_GRID), np.inf
    else:
        refined = quadrature.refine(p, scale, tolerance=in_nats(tol), gradient=False)
        integrals, error = refined.integrals, refined.error / LN2
    slope = integrals.d_log_scale * np.log(10) / 20 / LN2
    return _Rate(snr_db, rate_and_gradient(link, p, integrals)[0], float(slope), error)


def _newton(
    rate_at: Callable[[float], _Rate], snr_db: float, rate: float, limit: float, last_step: float
) -> tuple[float, _Rate]:
    """Where a step of at most last_step ends, and the rate at which it began.

    A step that leaves the bracket gives way to bisection; or, while an end is missing, to a step
    of growing length. It gives up where the SNRs end.
    """
    low, high, reach = -np.inf, np.inf, 4.0
    while True:
        now = rate_at(snr_db)
        low, high = (snr_db, high) if now.value < rate else (low, snr_db)
        step = (rate - now.value) / now.slope if now.slope > 0 else np.inf
        if abs(step) <= last_step:
            return snr_db + step, now
        step = _long_step(now, rate, limit) or step
        if high - low < ACCURACY or abs(snr_db) > 2 * check.MAX_SNR_DB:
            return snr_db, now._replace(slope=0.0)
        if abs(step) <= min(reach, (high - low) / 2):
            snr_db += step
        elif high - low < np.inf:
            snr_db = (low + high) / 2
        else:
            snr_db, reach = snr_db + (reach if now.value < rate else -reach), 2 * reach


def _long_step(now: _Rate, rate: float, limit: float) -> float | None:
    """Newton's, for ln(-ln(1 - R / H)). That is nearly linear in dB, at low SNR as at high.

    But not where a shaped BMI crosses 0, so a short step of this kind proves nothing.
    """
    if not (0 < now.value < limit and now.slope > 0):
        return None
    found, wanted = -np.log1p(-now.value / limit), -np.log1p(-rate / limit)
    if not (found and wanted):
        return None
    return float((np.log(wanted) - np.log(found)) * found * (limit - now.value) / now.slope)
