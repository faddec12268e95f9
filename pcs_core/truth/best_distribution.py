"""The best p for MI or BMI from exact gradients, without sampling."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, product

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

FIXED = 0.8  # a bit counts as fixed if the shares of its two values differ by more
MOST_FIXED = 8  # of which every combination is rated
RATES, MOST_CHANGES = 3, 10  # a round climbs from the changes of so many rates, and from no more
MOST_LOSS = 0.05  # bit; a change that costs more is not followed
LEAST_CHANGE = 0.01  # of p, in L1 distance; a climb would undo a smaller one
SAME_RATE = 1e-6  # bit; the coarse grid tells no nearer rates apart
LEAST_GAIN = 1e-4  # bit; it earns another round


def _starts(
    link: Link, count: int, rng: np.random.Generator, *, first: int = 0
) -> Iterator[FloatArray]:
    """Uniform, the best MB, and then random ones, in turn mildly and strongly uneven."""
    for k in range(first, count):
        progress.debug("start %d of %d", k + 1, count)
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
    """p with a bit fixed, inverted or made uniform; and with other values of its fixed bits.

    At low SNR the BMI's best p uses points that agree in some bits, which then cost nothing. There
    is a maximum for each such choice, and no path uphill from one to another.
    """
    bits = np.asarray(link.bits)
    labels, places = label_integers(bits), 1 << np.arange(bits.shape[1])[::-1]

    def inverted(p: FloatArray, mask: int) -> FloatArray:
        share = dict(zip(labels.tolist(), p, strict=True))
        return np.array([share.get(label, 0.0) for label in (labels ^ mask).tolist()])

    for bit, place in zip(bits.T, places, strict=True):
        other = inverted(p, place)
        yield from (p * (bit == 0), p * (bit == 1), other, p + other)
    fixed = np.flatnonzero(np.abs(2 * p @ bits - 1) > FIXED)[:MOST_FIXED]
    agreeing = p * (bits[:, fixed] == np.round(p @ bits[:, fixed])).all(axis=1)
    for choice in product((0, 1), repeat=len(fixed)):
        yield inverted(agreeing, int(places[fixed] @ choice))


def _promising_changes(
    quadrature: Quadrature, p: FloatArray, followed: set[tuple[float, float]]
) -> Iterator[FloatArray]:
    """Those of the few highest rates. Mirror images share rate and power, and one is enough."""
    progress.debug("changing bits")

    def rate_and_power(p: FloatArray) -> tuple[float, float]:
        rate = evaluate(quadrature, p, quadrature.steps[0])[0]
        return round(rate, 5), float(f"{p @ quadrature.link.energy:.3g}")

    changes = [it / it.sum() for it in _bit_changes(quadrature.link, p) if it.sum() > LEAST_CHANGE]
    starts = [_inside(it) for it in changes if np.abs(it - p).sum() > LEAST_CHANGE]
    followed.add(now := rate_and_power(_inside(p)))
    rated = {rate_and_power(it): it for it in starts}
    new = sorted(rated.keys() - followed, reverse=True)
    highest = sorted({rate for rate, _ in new}, reverse=True)[:RATES]
    for rate, power in new[:MOST_CHANGES]:
        if rate in highest and rate > now[0] - MOST_LOSS:
            followed.add((rate, power))
            yield rated[rate, power]


def optimum_at(quadrature: Quadrature, p: FloatArray) -> Optimum:
    (rate, gradient), link = evaluate(quadrature, p), quadrature.link
    return Optimum(p, rate, max(float(gradient.max()), 0.0), link.constellation, link.metric)


def _climbed(
    quadrature: Quadrature, start: FloatArray, rival: float, small_gain: float
) -> tuple[float, FloatArray]:
    """The rate and the p at which a climb on a coarse grid ends."""
    step, gain = search_settings(quadrature.link, small_gain)
    rival = rival if quadrature.link.size > MEDIUM else -np.inf
    climbed = climb(partial(evaluate, quadrature, step=step), start, gain, rival)
    return evaluate(quadrature, climbed, quadrature.steps[2])[0], climbed


def _bit_by_bit(
    quadrature: Quadrature, rate: float, p: FloatArray, followed: set[tuple[float, float]]
) -> tuple[float, FloatArray]:
    """Go on from a maximum of the BMI, for as long as a round of changes gains."""
    before = -np.inf
    while quadrature.link.metric == "bmi" and rate > before + LEAST_GAIN:
        before = rate
        for start in _promising_changes(quadrature, p, followed):
            reached, climbed = _climbed(quadrature, start, rate, 1e-7)
            if reached > rate + SAME_RATE:
                rate, p = reached, climbed
    return rate, p


def _challenge(
    quadrature: Quadrature, starts: Iterable[FloatArray], best: Optimum | None
) -> Optimum:
    """Climb from each start, and polish the best result if it may beat `best`.

    The changes of bits come early, so that they do not depend on the seed, and so that later starts
    have a strong rival.
    """
    to_beat = evaluate(quadrature, best.p, quadrature.steps[2])[0] if best else -np.inf
    followed: set[tuple[float, float]] = set()
    rate, p = _bit_by_bit(quadrature, to_beat, best.p, followed) if best else (-np.inf, np.empty(0))
    for start in starts:
        reached, climbed = _climbed(quadrature, start, rate, 1e-10)
        if reached > rate + LEAST_GAIN:
            rate, p = _bit_by_bit(quadrature, reached, climbed, followed)
        elif reached > rate:
            rate, p = reached, climbed
    if best and rate <= to_beat + 1e-10:
        return best
    progress.debug("polishing the best result")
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
