"""What the points of a file suggest: whether its rows are labels, and whether it is complete."""

from collections.abc import Iterator

import numpy as np

from pcs_core.arrays import IntArray
from pcs_core.constellation import Constellation, label_bits
from pcs_core.matching import bits_between_neighbours

LIKE_GRAY = 1.25  # bits in which the labels of nearest neighbours may differ on average


def row_numbers_as_labels(constellation: Constellation) -> IntArray | None:
    """Return the row numbers as bits, if they are about as good as Gray labels."""
    bits = label_bits(np.arange(len(constellation)), len(constellation))
    return bits if bits_between_neighbours(constellation, bits) <= LIKE_GRAY else None


def doubts_about(constellation: Constellation, *, has_labels: bool) -> Iterator[str]:
    """Yield a sentence for each way in which the points may be less, or more, than was meant."""
    points, size = constellation.points, len(constellation)
    if size >= 4 and ((points.real > 0) & (points.imag > 0)).all():
        yield (
            "its points fill one quadrant, as in the tables of broadcast standards; if so, mirror "
            "them into the other three, with two more bits in each label"
        )
    if points.ndim == 1 and size > 1 and not points.imag.any() and points.real.min() > 0:
        steps = np.sort(points.real) / np.arange(1, 2 * size, 2)
        if np.ptp(steps) <= 0.05 * steps.max():
            yield (
                "its points are the amplitudes 1, 3, ... of a PAM, as in papers on PAS, and are "
                "sent without signs; unless they are meant for IM/DD, add their negatives, each "
                "with half the probability and one more bit in its label"
            )
    first = np.unique(points, axis=0, return_index=True)[1]
    if len(first) < size:
        repeat = np.setdiff1d(np.arange(size), first)[0] + 1
        cure = "if these are sent symbols, keep each once"
        if has_labels:
            cure = "each keeps its own label, as in many-to-one shaping"
        yield (
            f"of its {size} points only {len(first)} are distinct, and point {repeat} is the first "
            f"repeat; {cure}"
        )
