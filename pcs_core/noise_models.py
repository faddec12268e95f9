"""The kinds of noise that have kernels or a quadrature of their own."""

from dataclasses import dataclass
from typing import Any

from pcs_core.arrays import FloatArray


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


def noise_model(model: object, points: FloatArray) -> NoiseModel:
    """What a channel or demapper says through its method `_noise_model`; None if it has none.

    The method is not inherited, since a subclass may have changed the density.
    """
    method = vars(type(model)).get("_noise_model")
    return method(model, points) if method else None


def unwrapped(demapper: Any, points: FloatArray) -> Any:
    """The simplest object with the same log-likelihood, by `_unwrapped`, likewise not inherited."""
    method = vars(type(demapper)).get("_unwrapped")
    return method(demapper, points) if method else demapper
