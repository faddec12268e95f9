"""The kinds of noise that have kernels or a quadrature of their own."""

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


def is_built_in(model: object) -> bool:
    """Such a channel or demapper is frozen. A subclass is not one: it may have another density."""
    return "_noise_model" in vars(type(model))


def noise_model(model: object, points: FloatArray) -> NoiseModel:
    """What a built-in channel or demapper says of itself; None for any other."""
    return vars(type(model))["_noise_model"](model, points) if is_built_in(model) else None


def unwrapped(demapper: Any, points: FloatArray) -> Any:
    """The simplest object with the same log-likelihood, by `_unwrapped`, which is not inherited."""
    method = vars(type(demapper)).get("_unwrapped")
    return method(demapper, points) if method else demapper
