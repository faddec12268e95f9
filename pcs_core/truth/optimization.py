"""The best p for MI or BMI from exact gradients, without sampling."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pcs_core import progress
from pcs_core.arrays import FloatArray, log, softmax
from pcs_core.link import Link
from pcs_core.results import Capacity, Optimum
from pcs_core.truth.boltzmann import scan_nu
from pcs_core.truth.climbing import (
    MEDIUM,
    climb,
    evaluate,
    from_logs,
    polish,
    search_settings,
)
from pcs_core.truth.quadrature import STEPS, Quadrature
from pcs_core.truth.square import split_square


def _starts(
    link: Link, count: int, rng: np.random.Generator, *, first: int = 0
) -> Iterator[FloatArray]:
    """Uniform, the best MB, and then random ones, in turn mildly and strongly uneven."""
    for k in range(first, count):
        progress.report("start %d of %d", k + 1, count)
        if k == 1 or count == 1:
            yield _inside(
                scan_nu(link, STEPS[0] if link.size > MEDIUM or link.dimensions > 2 else STEPS[1]).p
            )
        else:
            yield softmax(rng.standard_normal(link.size) * (0 if k == 0 else 1 + 2 * (k % 2)))


def _inside(p: FloatArray) -> FloatArray:
    """A start from which every symbol can grow."""
    return softmax(np.log(p + 1e-6 / len(p)))


def _ring_starts(link: Link) -> list[FloatArray]:
    """At low SNR the BMI has a maximum near each ring of equal energy; try them all, if few."""
    levels = np.round(link.energy / max(link.energy.max(), 1e-300), 12)
    ring = np.unique(levels, return_inverse=True)[1]
    if link.metric == "mi" or not 0 < ring.max() < 16 or link.size > MEDIUM:
        return []
    return [softmax(-6.0 * (ring != k)) for k in range(ring.max() + 1)]


def optimum_at(quadrature: Quadrature, p: FloatArray) -> Optimum:
    (rate, gradient), link = evaluate(quadrature, p), quadrature.link
    return Optimum(p, rate, max(float(gradient.max()), 0.0), link.constellation, link.metric)


def _challenge(
    quadrature: Quadrature, starts: Iterable[FloatArray], best: Optimum | None
) -> Optimum:
    """Climb from each start on a coarse grid, and polish the highest end if it may beat `best`."""
    step, gain = search_settings(quadrature.link, small_gain=1e-10)
    rate, p = -np.inf, np.empty(0)
    for start in starts:
        rival = rate if quadrature.link.size > MEDIUM else -np.inf
        end = climb(partial(evaluate, quadrature, step=step), start, gain, rival)
        rate, p = max(
            (rate, p),
            (evaluate(quadrature, end, quadrature.steps[2])[0], end),
            key=lambda it: it[0],
        )
    if best and rate <= evaluate(quadrature, best.p, quadrature.steps[2])[0] + 1e-10:
        return best
    progress.report("polishing the best end")
    found = optimum_at(quadrature, polish(quadrature, p))
    return best if best and best.rate > found.rate - 1e-12 else found


def best_distribution(
    link: Link,
    count: int,
    rng: np.random.Generator,
    capacity: Callable[[Link, float], Capacity],
    *,
    given: FloatArray | None = None,
) -> Optimum:
    """The best of the local maxima that `count` starts and the given one lead to.

    For matched MI, which can be too flat to climb, the capacity's p competes as well.
    """
    quadrature, best = Quadrature(link), None
    starts: Iterable[FloatArray] = _starts(link, count, rng)
    concave = link.metric == "mi" and not link.input_dependent
    if square := split_square(link):
        half = best_distribution(square.axis, count, rng, capacity)
        best = replace(half, p=square.product(half.p), constellation=link.constellation)
        best = replace(best, rate=2 * half.rate, residual=2 * half.residual)
        # A product is best for MI; for BMI the random starts try the rest.
        starts = () if concave else _starts(link, count, rng, first=2)
    elif concave and link.matched:
        p = from_logs(log(capacity(link, max(quadrature.tolerance, 1e-9)).p))
        best = optimum_at(quadrature, polish(quadrature, p, climbing=False))
    elif count > 1:
        starts = chain(starts, _ring_starts(link))
    if best and best.rate > np.log2(link.size) - 1e-12:
        return best
    if given is None:
        return _challenge(quadrature, starts, best)
    found = _challenge(quadrature, chain(starts, [_inside(given)]), best)
    return max(found, optimum_at(quadrature, given), key=lambda it: it.rate)
