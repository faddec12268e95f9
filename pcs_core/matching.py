"""Which points of a constellation lie near some values, or near each other."""

from collections.abc import Sequence

import numpy as np
import scipy

from pcs_core.arrays import FloatArray, IntArray, blocks
from pcs_core.constellation import Constellation, coordinates, label_integers

TOLERANCE = 0.05  # of a point's distance from its nearest neighbour; it allows for rounded tables
MOST_AVERAGED = 2048  # points whose neighbours are looked at
SOME = 256  # values that each scale is tried on first


def point_indices(
    values: FloatArray, points: FloatArray, usual_scales: Sequence[float] = ()
) -> IntArray:
    """The m with value = scale * points[m], for each of the values (N, D); or a ValueError.

    A few values can fit several scales, as the inner points of a QAM do. Then one of the usual
    scales must fit. Of repeated points, the first is taken.
    """
    distinct, first = np.unique(points, axis=0, return_index=True)
    tree, sizes = scipy.spatial.KDTree(distinct), np.linalg.norm(values, axis=1)
    spacing = np.minimum(tree.query(distinct, 2)[0][:, 1], np.abs(distinct).max() or 1.0)

    def fitted(some: FloatArray, scale: float) -> IntArray | None:
        distances, nearest = tree.query(some / scale)
        return first[nearest] if (distances <= TOLERANCE * spacing[nearest]).all() else None

    # The largest value is on some ring. The largest ring comes first, as it nearly always fits.
    rings = np.unique(np.linalg.norm(distinct, axis=1))[::-1]
    scales = sizes.max() / rings[rings > 0] if sizes.any() and rings.any() else np.ones(1)
    some = np.unique(values[:: len(values) // SOME | 1], axis=0)
    found: list[tuple[float, IntArray]] = []
    for scale in scales:
        if found and np.isclose(scale, found[-1][0], rtol=1e-6, atol=0):
            continue  # the same ring, but for rounding
        if fitted(some, scale) is not None and (indices := fitted(values, scale)) is not None:
            found.append((scale, indices))
    if not found:
        raise ValueError("they are not points of the constellation at any one scale")
    if any((indices != found[0][1]).any() for _, indices in found):
        found = [it for it in found if np.isclose(it[0], usual_scales, rtol=1e-3, atol=0).any()]
        if len(found) != 1:
            raise ValueError("they fit the constellation at more than one scale")
    return found[0][1]


def has_repeats(points: FloatArray) -> bool:
    rows = points[np.lexsort(points.T)]  # far quicker than np.unique along an axis
    return bool((rows[1:] == rows[:-1]).all(axis=1).any())


def bits_between_neighbours(constellation: Constellation, bits: IntArray) -> float:
    """Return in how many bits the labels of nearest neighbours differ on average; 1 if Gray.

    It does without a KDTree, whose import would take longer than a small command does.
    """
    x, labels = coordinates(constellation), label_integers(bits)
    chosen, differing = np.random.default_rng(0).permutation(len(x))[:MOST_AVERAGED], []
    for rows in (chosen[block] for block in blocks(len(chosen), len(x))):
        squares = sum((x[rows, d, None] - x[:, d]) ** 2 for d in range(x.shape[1]))
        squares = np.where(squares > 0, squares, np.inf)
        m, neighbour = np.nonzero(squares <= 1.05**2 * squares.min(axis=1, keepdims=True))
        differing.append(np.bitwise_count(labels[rows[m]] ^ labels[neighbour]))
    return float(np.concatenate(differing).mean())
