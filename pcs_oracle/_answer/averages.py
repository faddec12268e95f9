"""Fresh batches, and the mean of the readings on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from pcs_oracle._answer.calls import NoAnswer
from pcs_oracle._answer.readings import Reading, ScoredReading
from pcs_oracle._answer.trial import Numbers
from pcs_oracle._cases import Case, changed
from pcs_oracle._common.arrays import quietly
from pcs_oracle._settings import Settings

OFTEN = 12  # a symbol's mean score can be judged if a batch drawn from p holds it so often
LARGEST = 2**15  # samples in a fresh batch, unless the points need more


def fresh_batches(case: Case, settings: Settings) -> tuple[Iterator[Case], Any]:
    """The case with one new batch after another, and the symbols that those send often enough.

    A symbol's count is N p on average, and as near to it as can be. Weighted code keeps the
    case's composition.
    """
    p, rng = case.p, np.random.default_rng(len(case.p))
    size = max(1024, len(case.indices), min(int(np.ceil(OFTEN / p[p > 0].min())), LARGEST))
    repeats = -(-size // len(case.indices))
    size = repeats * len(case.indices)

    def draw() -> Case:
        indices = np.tile(case.indices, repeats)
        if settings.method == "aref":
            edges = np.cumsum(p)[:-1] * size
            indices = np.searchsorted(edges, np.arange(size) + rng.random(), side="right")
            if settings.parameter == "weights":  # w needs q > 0
                indices = np.append(indices, np.setdiff1d(np.flatnonzero(p), indices))
        noise = rng.standard_normal((len(indices), case.noise.shape[1]))
        return changed(case, settings, indices=rng.permutation(indices), noise=noise)

    return iter(draw, None), size * p >= OFTEN * (1 - 1e-9)


def mean_of(samples: list[Numbers]) -> Numbers:
    return {kind: np.mean([it[kind] for it in samples], axis=0) for kind in samples[0]}


def threshold_for(calls: int, chance: float) -> float:
    """Of Student's t-test, at this false-alarm rate."""
    return float(-scipy.special.stdtrit(calls - 1, chance / 2))


@quietly
def averaged(readings: Sequence[Reading], threshold: float) -> Reading:
    """The mean of repeated readings. Each number gets a t-test with this threshold."""
    if any(it.found.keys() != readings[0].found.keys() for it in readings):
        raise NoAnswer("it gave other parts in one call than in another")
    calls, tolerance = len(readings), mean_of([it.tolerance for it in readings])
    for kind in readings[0].found:
        spread = np.std([it.found[kind] - it.right[kind] for it in readings], axis=0, ddof=1)
        tolerance[kind] = tolerance[kind] + threshold * spread / calls**0.5
    found, right = mean_of([it.found for it in readings]), mean_of([it.right for it in readings])
    conjugates = [it.conjugate for it in readings if it.conjugate is not None]
    mean = replace(
        readings[0],
        found=found,
        right=right,
        tolerance=tolerance,
        plain=mean_of([it.plain or it.right for it in readings]),
        calls=tuple(readings),
        threshold=threshold,
        conjugate=np.mean(conjugates, axis=0) if conjugates else None,
    )
    if not isinstance(mean, ScoredReading):
        return mean
    scored = [it for it in readings if isinstance(it, ScoredReading)]
    directions = np.mean([it.directions for it in scored], axis=0)
    return replace(mean, terms=mean_of([it.terms for it in scored]), directions=directions)
