"""The kinds of noise that have kernels or a quadrature of their own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pcs_core.arrays import FloatArray

WINDOW = 8.5  # standard deviations; a normal variable lies beyond with probability 2e-17


@dataclass(frozen=True)
class Gaussian:
    """y = x + sigma z, in each coordinate."""

    sigma: float


@dataclass(frozen=True)
class SquareLaw:
    """y = (x + sigma1 z_0)^2 + sigma2 z_1."""

    sigma1: float
    sigma2: float


NoiseModel = Gaussian | SquareLaw | None

# Our own channels and demappers enter themselves here. The key is the exact class, since a subclass
# may have another density. Each function takes an instance, and the points.
NOISE_OF: dict[type, Callable[[Any, FloatArray], NoiseModel]] = {}
SIMPLEST_OF: dict[type, Callable[[Any, FloatArray], Any]] = {}


def noise_model(model: object, points: FloatArray) -> NoiseModel:
    """Return the noise of one of our own channels or demappers, and None for any other."""
    noise_of = NOISE_OF.get(type(model))
    return noise_of(model, points) if noise_of else None


def unwrapped(demapper: Any, points: FloatArray) -> Any:
    """Return the simplest object that has the demapper's log-likelihood."""
    simplest_of = SIMPLEST_OF.get(type(demapper))
    return simplest_of(demapper, points) if simplest_of else demapper
