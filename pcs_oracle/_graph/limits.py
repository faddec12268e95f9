"""How far each test may be off. Each limit is relative to a typical size of what it measures."""

from typing import NamedTuple


class Limits(NamedTuple):
    """Right code stays far below each, also with an epsilon; a mistake lies far above.

    same_point: the distance between two samples of one symbol.
    """

    weights: float
    gradient: float
    draw: float
    power: float
    same_point: float


_FULL = Limits(weights=2e-3, gradient=2e-4, draw=2e-4, power=5e-2, same_point=1e-4)
LIMITS = {
    "float64": _FULL,
    "float32": _FULL,
    "half precision": Limits(weights=3e-2, gradient=1e-2, draw=2e-3, power=5e-2, same_point=2e-2),
}
EPSILON = 1e-6  # the largest that may be added to a probability in a logarithm
AS_GOOD = 5  # within the limit, a form fits only if the best leaves no less than 1 / this of it
HIDING = 0.3  # a tolerance of this share of a lost term could hide it
