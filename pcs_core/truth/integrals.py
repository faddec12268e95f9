"""What a quadrature rule returns, and how it groups the points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcs_core.arrays import FloatArray, IntArray


@dataclass
class Integrals:
    """The expectations behind an exact rate and its gradients, in nats, from one set of nodes.

    mean_score: (M,), E[g | m sent], less each ln p_m that stands alone in it: the one of MI, and
        one for each bit class of m that has no probability.
    d_prior, d_points: (M,) and (M, D), the derivatives of E[g] in the demapper's prior and in the
        sent points. The first is 0 for a matched demapper.
    d_log_scale, d_log_sigma: those in ln s, and in ln sigma of the channel alone.
    rounding: how far the rounding of the sent points can move the rate.
    lost: the largest share of a density that the nodes miss.
    work: the size of the calculation, in entries of NumPy arrays.
    """

    mean_score: FloatArray
    d_prior: FloatArray
    d_points: FloatArray
    d_log_scale: float = 0.0
    d_log_sigma: float = 0.0
    rounding: float = 0.0
    lost: float = 0.0
    work: int = 0

    @classmethod
    def zeros(cls, size: int, dimensions: int) -> "Integrals":
        return cls(np.zeros(size), np.zeros(size), np.zeros((size, dimensions)))


def groups(points: FloatArray, extent: float) -> Iterator[IntArray]:
    """Split the points into groups no wider than `extent`. Each group shares one output grid."""
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        widths = np.ptp(points[members], axis=0)
        if widths.max() <= extent:
            yield members
        else:
            along = points[members, widths.argmax()]
            lower = along - along.min() < widths.max() / 2
            pending += [members[~lower], members[lower]]


def axis(low: float, high: float, step: float) -> FloatArray:
    """Equally spaced nodes that cover [low, high]."""
    return low + step * np.arange(np.ceil((high - low) / step) + 1)


def mesh(axes: list[FloatArray]) -> FloatArray:
    """Every combination of the axes' values, one a row."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
