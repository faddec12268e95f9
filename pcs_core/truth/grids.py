"""Where the nodes lie: equally spaced in blocks around the points, or by Gauss-Hermite."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation, coordinates

LEAST_WEIGHT = 1e-30  # of a node of Gauss-Hermite


def mesh(axes: list[FloatArray]) -> FloatArray:
    """Every combination of the axes' values, one per row. No axes give one empty row."""
    if not axes:
        return np.zeros((1, 0))
    if len(axes) == 1:
        return axes[0][:, None]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def squared_distances(x: FloatArray, y: FloatArray) -> FloatArray:
    """Between the rows of x and those of y, shape (len(x), len(y))."""
    total = np.zeros((len(x), len(y)))
    for d in range(x.shape[1]):
        total += (x[:, d, None] - y[:, d]) ** 2
    return total


@dataclass(frozen=True)
class Lattice:
    """The nodes of the trapezoid rule. It is as accurate as a cubic grid of this step.

    Above two dimensions it is body-centred: a cubic grid that is sqrt 2 times coarser, and the
    centres of its cells. In four dimensions that takes half the nodes. And along the axes, where
    many constellations have their decision boundaries, it is finer than the step.
    """

    step: float
    dimensions: int

    @property
    def spacing(self) -> float:
        return self.step * (1 if self.dimensions <= 2 else 2**0.5)

    @property
    def offsets(self) -> list[float]:
        return [0.0] if self.dimensions <= 2 else [0.0, self.spacing / 2]

    @property
    def volume(self) -> float:
        """Of one node."""
        return self.spacing**self.dimensions / len(self.offsets)

    def blocks(
        self, low: FloatArray, high: FloatArray, *, most: int, longest: float = np.inf
    ) -> Iterator[tuple[list[FloatArray], IntArray]]:
        """Disjoint blocks of nodes that cover some boxes, low and high of shape (M, D).

        Each comes as its axes, and the boxes that it meets. It has at most `most` nodes, and no
        side beyond `longest`.
        """
        for offset in self.offsets:
            for axes, boxes in _covering(low - offset, high - offset, self.spacing, most, longest):
                yield [axis + offset for axis in axes], boxes


def _covering(
    low: FloatArray, high: FloatArray, step: float, most: int, longest: float
) -> Iterator[tuple[list[FloatArray], IntArray]]:
    """The blocks of the multiples of `step`."""
    first, last = np.floor(low / step), np.ceil(high / step)
    pending = [(first.min(axis=0), last.max(axis=0), np.arange(len(low)))]
    while pending:
        start, end, boxes = pending.pop()
        boxes = boxes[((first[boxes] <= end) & (last[boxes] >= start)).all(axis=1)]
        if not len(boxes):
            continue
        start = np.maximum(start, first[boxes].min(axis=0))
        end = np.minimum(end, last[boxes].max(axis=0))
        sides = end - start + 1
        if sides.prod() <= most and sides.max() * step <= longest:
            yield [step * np.arange(a, b + 1) for a, b in zip(start, end, strict=True)], boxes
            continue
        axis, lower_end, upper_start = sides.argmax(), end.copy(), start.copy()
        upper_start[axis] += sides[axis] // 2
        lower_end[axis] = upper_start[axis] - 1
        pending += [(upper_start, end, boxes), (start, lower_end, boxes)]


def clusters(points: FloatArray, members: IntArray, gap: float) -> Iterator[IntArray]:
    """Split some points wherever a coordinate has a gap of this width."""
    pending = [members] if len(members) else []
    while pending:
        members = pending.pop()
        for values in points[members].T:
            order = np.argsort(values)
            if len(cuts := np.flatnonzero(np.diff(values[order]) > gap)):
                pending += np.split(members[order], cuts + 1)
                break
        else:
            yield np.sort(members)


@lru_cache(maxsize=4)
def nearest_distances(constellation: Constellation) -> FloatArray:
    """From each point to the nearest other, by a sweep along the first coordinate.

    SciPy's KDTree is faster, but its import would add over half to a first `pcs-ref rate`.
    """
    order = np.argsort(coordinates(constellation)[:, 0])
    x, nearest = coordinates(constellation)[order], np.full(len(order), np.inf)
    for k in range(1, len(x)):
        apart = x[k:] - x[:-k]
        if (apart[:, 0] >= np.maximum(nearest[k:], nearest[:-k])).all():
            break
        distances = np.sqrt(np.vecdot(apart, apart))
        nearest[k:] = np.minimum(nearest[k:], distances)
        nearest[:-k] = np.minimum(nearest[:-k], distances)
    return nearest[np.argsort(order)]


def hermite_rule(count: int) -> tuple[FloatArray, FloatArray]:
    """For a standard normal variable. SciPy's stays accurate for many nodes."""
    z, weights = scipy.special.roots_hermitenorm(count)
    weights /= weights.sum()
    return z[weights > LEAST_WEIGHT], weights[weights > LEAST_WEIGHT]
