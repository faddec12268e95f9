"""The laws that have faster or more exact methods than any channel gets."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pcs_core.arrays import FloatArray


class Gaussian(NamedTuple):
    """y = x + sigma z, in each coordinate. A demapper's sigma is `fixed` if it is no channel's."""

    sigma: float
    fixed: bool = False


class SquareLaw(NamedTuple):
    """y = (x + sigma1 z_0)^2 + sigma2 z_1."""

    sigma1: float
    sigma2: float


Law = Gaussian | SquareLaw | None

# For a class, the law of a model for these points. A subclass may change it, so it inherits none.
LAWS: dict[type, Callable[[Any, FloatArray], Law]] = {}


def law_of(model: object, points: FloatArray) -> Law:
    return LAWS[type(model)](model, points) if type(model) in LAWS else None
