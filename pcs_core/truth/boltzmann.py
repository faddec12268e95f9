"""The best Maxwell-Boltzmann distribution."""

from dataclasses import replace

import numpy as np

from pcs_core import progress
from pcs_core.arrays import FloatArray, softmax
from pcs_core.constellation import Constellation
from pcs_core.distributions import entropy, excess_energy
from pcs_core.link import Link, make_link
from pcs_core.protocols import Channel, Demapper
from pcs_core.results import MaxwellBoltzmann
from pcs_core.truth.highest_peak import highest_peak
from pcs_core.truth.local_ascent import evaluate, from_logs, max_log_step
from pcs_core.truth.quadrature import Quadrature
from pcs_core.truth.square import split_square


def best_maxwell_boltzmann(
    constellation: Constellation,
    channel: Channel,
    *,
    metric: str = "mi",
    demapper: Demapper | None = None,
) -> MaxwellBoltzmann:
    """The best p proportional to exp(-nu |c|^2), for nu of either sign.

    The BMI can have several maxima in nu, so it scans from the outermost ring alone to the
    innermost alone, and refines every peak that could be the highest.
    """
    link = make_link(constellation, channel, metric, demapper)
    if not link.max_log and link.dimensions <= 2:
        return scan_nu(link, None)
    best = scan_nu(link, max_log_step(link) if link.max_log else Quadrature(link).steps[1])
    return replace(best, rate=evaluate(Quadrature(link), best.p)[0])


def scan_nu(link: Link, step: float | None) -> MaxwellBoltzmann:
    """With one fixed step, or refined. The scan is in t, where nu is proportional to sinh t."""
    if square := split_square(link):
        half = scan_nu(square.axis, step)
        return MaxwellBoltzmann(square.product(half.p), 2 * half.rate, 2 * half.nu)
    quadrature, excess, nu = Quadrature(link), excess_energy(link.constellation), 0.0
    if excess.any():
        unit = excess.max()
        shortfall = unit - excess
        inner, outer = excess[excess > 0].min(), shortfall[shortfall > 1e-14 * unit].min()

        def at(t: float) -> FloatArray:
            return from_logs(-np.sinh(t) * excess / unit)

        def rate(t: float) -> float:
            progress.debug("trying nu = %.3g", np.sinh(t) / unit)
            return evaluate(quadrature, at(t), step)[0]

        rates = {0.0: rate(0.0)}
        for sign, gap in ((1, inner), (-1, outer)):
            for t in sign * np.arange(0.2, np.arcsinh(min(40 * unit / gap, 1e6)) + 0.2, 0.2):
                rates[t] = rate(t)
                if entropy(at(t)) < max(rates.values()):
                    break  # further out, even the entropy stays below the best rate
        grid = sorted(rates)
        nu = float(np.sinh(highest_peak(rate, grid, [rates[t] for t in grid])) / unit)
    p = softmax(-nu * excess)
    return MaxwellBoltzmann(p, evaluate(quadrature, p, step)[0], nu)
