"""Under the average constraint, search for the power, and so the scale, of highest capacity."""

from collections.abc import Callable

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.distributions import entropy, tilt
from pcs_core.link import Link
from pcs_core.results import Capacity
from pcs_core.truth.highest_peak import highest_peak

SCAN_STEP = 0.115  # in ln of the power: 0.5 dB
LEAST_SCAN_STEPS = 8
TYPICAL_POWER = 0.7  # of uniform p's; shaping ends near it, so it gives a good first rival
ROUGH = 1e-6  # bit; the tolerance for that rival

# It takes a power, a tolerance, a rival rate below which it may stop early, and a start.
Solver = Callable[[float, float, float, FloatArray | None], Capacity]


def best_power(link: Link, energy: FloatArray, solve: Solver, tol: float) -> float:
    """Scan down from the outermost ring, and refine the peaks.

    energy and power are counted from the innermost ring's. The search runs in t, from 0 at that
    ring to 1 at the outermost, and linear in dB.
    """
    # A point at 0 admits any scale, so there the range ends 120 dB below the next ring.
    least = link.energy.min() or 1e-12 * energy[energy > 0].min()
    span = np.log1p(energy.max() / least)
    solved: dict[float, FloatArray] = {}

    def power(t: float) -> float:
        return energy.max() if t >= 1 else least * np.expm1(t * span)

    def rate(t: float, rival: float = 0.0) -> float:
        """The iteration starts from the p of the nearest power so far."""
        start = solved[min(solved, key=lambda it: abs(it - t))] if solved else None
        found = solve(power(t), tol, rival, start)
        if np.count_nonzero(found.p) == link.size:
            solved[t] = found.p
        return found.lower

    first_rival = solve(TYPICAL_POWER * energy.mean(), ROUGH, 0.0, None).lower
    grid: list[float] = []
    rates: list[float] = []
    for t in np.linspace(1, 0, max(int(span / SCAN_STEP), LEAST_SCAN_STEPS) + 1):
        grid.insert(0, t)
        rates.insert(0, rate(t, max([first_rival, *rates])))
        shaped = 0 < t < 1 and power(t) < energy.mean()
        if shaped and entropy(tilt(0 * energy, energy - power(t))) < max(rates):
            break  # with less energy, even the entropy stays below the best rate
    return power(highest_peak(rate, grid, rates, noise=tol))
