"""The best p for MI or BMI from exact gradients, without sampling."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from pcs_core import progress
from pcs_core.arrays import FloatArray, log, softmax
from pcs_core.constellation import label_integers
from pcs_core.link import Link
from pcs_core.results import Capacity, Optimum
from pcs_core.truth.boltzmann import scan_nu
from pcs_core.truth.local_ascent import (
    MEDIUM,
    climb,
    evaluate,
    from_logs,
    polish,
    search_settings,
)
from pcs_core.truth.quadrature import STEPS, Quadrature
from pcs_core.truth.square import split_square

CHANGES = 4  # of single bits, from which to climb in each round
LEAST_CHANGE = 0.01  # of p, in L1 distance; a climb would undo a smaller one
LEAST_GAIN = 1e-4  # bit; it earns another round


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


def _bit_changes(link: Link, p: FloatArray) -> Iterator[FloatArray]:
    """For each bit: p with that bit fixed to 0, fixed to 1, inverted, and made uniform.

    At low SNR the BMI's best p uses points that agree in some bits, which then cost nothing. There
    is a maximum for each such choice, and no path uphill from one to another.
    """
    bits = np.asarray(link.bits)
    labels = label_integers(bits)
    share = dict(zip(labels.tolist(), p, strict=True))
    for k, bit in enumerate(bits.T[::-1]):
        inverted = np.array([share.get(label, 0.0) for label in (labels ^ (1 << k)).tolist()])
        for changed in (p * (bit == 0), p * (bit == 1), inverted, (p + inverted) / 2):
            if changed.sum() > LEAST_CHANGE and np.abs(changed - p).sum() > LEAST_CHANGE:
                yield _inside(changed / changed.sum())


def _promising_changes(quadrature: Quadrature, p: FloatArray) -> list[FloatArray]:
    """Those with the highest rates. Of mirror images, which have the same rate, one is enough."""
    progress.report("changing single bits")
    rate_of = partial(evaluate, quadrature, step=quadrature.steps[0])
    rated = {round(rate_of(it)[0], 6): it for it in _bit_changes(quadrature.link, p)}
    rated.pop(round(rate_of(_inside(p))[0], 6), None)
    return [rated[rate] for rate in sorted(rated)[-CHANGES:][::-1]]


def optimum_at(quadrature: Quadrature, p: FloatArray) -> Optimum:
    (rate, gradient), link = evaluate(quadrature, p), quadrature.link
    return Optimum(p, rate, max(float(gradient.max()), 0.0), link.constellation, link.metric)


def _highest_end(
    quadrature: Quadrature, starts: Iterable[FloatArray], rate: float, p: FloatArray
) -> tuple[float, FloatArray]:
    """Climb from each start on a coarse grid. The given p and its rate compete too."""
    step, gain = search_settings(quadrature.link, small_gain=1e-10)
    for start in starts:
        rival = rate if quadrature.link.size > MEDIUM else -np.inf
        end = climb(partial(evaluate, quadrature, step=step), start, gain, rival)
        if (reached := evaluate(quadrature, end, quadrature.steps[2])[0]) > rate:
            rate, p = reached, end
    return rate, p


def _challenge(
    quadrature: Quadrature, starts: Iterable[FloatArray], best: Optimum | None
) -> Optimum:
    """Find the highest end, go on from there bit by bit, and polish it if it may beat `best`."""
    rate, p = _highest_end(quadrature, starts, -np.inf, np.empty(0))
    to_beat = evaluate(quadrature, best.p, quadrature.steps[2])[0] if best else -np.inf
    if best and to_beat > rate:
        rate, p = to_beat, best.p
    before = -np.inf
    while quadrature.link.metric == "bmi" and rate > before + LEAST_GAIN:
        before = rate
        rate, p = _highest_end(quadrature, _promising_changes(quadrature, p), rate, p)
    if best and rate <= to_beat + 1e-10:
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
