"""A checked constellation, channel, demapper and metric; and the scale with its chain rule."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import Constellation, bit_classes, coordinates, require_constellation
from pcs_core.laws import LAWS, Gaussian, Law, law_of
from pcs_core.protocols import Channel, Demapper, InputDependent

CONSTRAINTS = ("average", "peak", "none")


class Swell(NamedTuple):
    """How a channel's ln sigma depends on p and on the points; and whether the demapper's does."""

    in_p: FloatArray
    in_points: FloatArray
    shared: bool


class Slopes(Protocol):
    """Derivatives of the scores' sum: G, in the sent points; in ln s; and in ln sigma.

    The last, at a demapper that stays, is needed only where `Link.needs_blur`.
    """

    @property
    def pull(self) -> FloatArray: ...
    @property
    def stretch(self) -> float: ...
    @property
    def blur(self) -> float: ...


@dataclass(frozen=True)
class Link:
    """Everything that defines a rate, apart from p. Build it with `make_link`."""

    constellation: Constellation
    channel: Channel
    demapper: Demapper
    metric: str
    swell: Swell | None = None

    @property
    def size(self) -> int:
        return len(self.constellation)

    @cached_property
    def points(self) -> FloatArray:
        """c, shape (M, D)."""
        return coordinates(self.constellation)

    @property
    def bits(self) -> IntArray | None:
        """The labels for BMI, and None for MI."""
        return self.constellation.labels if self.metric == "bmi" else None

    @cached_property
    def energy(self) -> FloatArray:
        return np.abs(self.constellation.points) ** 2

    @property
    def noise_columns(self) -> int:
        return getattr(self.channel, "noise_columns", len(self.points[0]))

    @property
    def uses_prior(self) -> bool:
        return getattr(self.demapper, "uses_prior", True)

    @property
    def max_log(self) -> bool:
        return self.metric == "bmi" and getattr(self.demapper, "max_log", False)

    @property
    def average(self) -> bool:
        return self.channel.constraint == "average"

    @cached_property
    def sigmas(self) -> tuple[float, float] | None:
        """The channel's and the demapper's, if both are Gaussian and no blur is needed."""
        true, assumed = (law_of(model, self.points) for model in (self.channel, self.demapper))
        if isinstance(true, Gaussian) and isinstance(assumed, Gaussian) and not self.needs_blur:
            return true.sigma, assumed.sigma
        return None

    @cached_property
    def law(self) -> Law:
        """The channel's, if it has a known one and the demapper is matched to it."""
        true, assumed = (law_of(model, self.points) for model in (self.channel, self.demapper))
        return true if true == assumed and not self.max_log else None

    @cached_property
    def classes(self) -> FloatArray:
        return bit_classes(np.asarray(self.bits))

    def lone_decisions(self, p: FloatArray) -> FloatArray:
        """For each symbol, in how many decisions it alone holds the prior of its side."""
        if self.bits is None or not self.uses_prior:
            return np.full(self.size, float(self.uses_prior))
        return (self.classes @ p == 0) @ self.classes

    def transmit(self, x: FloatArray, noise: FloatArray) -> FloatArray:
        return _call(self.channel, "transmit", x.shape, x, noise)

    def transmit_jacobian(self, x: FloatArray, noise: FloatArray) -> FloatArray:
        return _call(self.channel, "transmit_jacobian", (*x.shape, x.shape[1]), x, noise)

    def likelihood(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return _call(self.demapper, "log_likelihood", (len(y), len(x)), y, x)

    def likelihood_gradients(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return _call(self.demapper, "log_likelihood_gradients", (2, len(y), *x.shape), y, x)

    def on(self, channel: Channel) -> "Link":
        """With another channel, also inside a demapper that is built on this one."""

        def swapped(model: Any) -> Any:
            if model is self.channel or (type(model) in LAWS and model == self.channel):
                return channel
            if type(model) in LAWS:
                return replace(model, **{key: swapped(it) for key, it in vars(model).items()})
            return model

        return replace(self, channel=channel, demapper=swapped(self.demapper))

    def given(self, p: FloatArray, q: FloatArray | None = None) -> "Link":
        """On the memoryless channel that this input meets. q is the composition of a batch."""
        if not isinstance(channel := self.channel, InputDependent):
            return self
        sent = q if q is not None and channel.follows == "batch" else p
        link = self.on(channel.given(self.constellation, sent))
        in_p, in_points = channel.noise_gradients(self.constellation, sent)
        law = law_of(link.demapper, self.points)
        shared = link.demapper != self.demapper and isinstance(law, Gaussian) and not law.fixed
        return replace(link, swell=Swell(in_p if sent is p else 0 * p, in_points, shared))

    @property
    def needs_blur(self) -> bool:
        return self.swell is not None and not self.swell.shared

    def _blur(self, slopes: Slopes) -> float:
        """If the demapper's sigma moves too, the scores depend on s / sigma alone."""
        return slopes.blur if self.needs_blur else -slopes.stretch

    def noise_term(self, slopes: Slopes) -> FloatArray:
        return self._blur(slopes) * self.swell.in_p if self.swell else np.zeros(self.size)

    def scale(self, p: FloatArray) -> float:
        """s, which turns the points c into the sent points x = s c."""
        if self.channel.constraint == "none":
            return 1.0
        peak = self.energy.max()
        power = p @ self.energy if self.average else peak
        if power <= peak / check.MAX_MAGNITUDE:
            raise ValueError(
                "points have no power under p, so they cannot be normalised; "
                'use a point away from 0, or constraint="none"'
            )
        return float(power**-0.5)

    def normalization_term(self, p: FloatArray, slopes: Slopes) -> FloatArray:
        """stretch * d ln s / dp_m, where stretch = sum_j x_j . G_j is the derivative in ln s."""
        if not self.average:
            return np.zeros(self.size)
        return -slopes.stretch * self.energy / (2 * (p @ self.energy))

    def points_gradient(self, p: FloatArray, slopes: Slopes) -> FloatArray:
        """s G_m + stretch * d ln s / dc_m, which tied peaks share; and the part through sigma."""
        s = self.scale(p)
        share = p if self.average else np.zeros(self.size)
        if self.channel.constraint == "peak":
            tied = self.energy >= self.energy.max() * (1 - 1e-15)  # equal but for rounding
            share = tied / tied.sum()
        gradient = s * slopes.pull - slopes.stretch * s**2 * share[:, None] * self.points
        return gradient + self._blur(slopes) * self.swell.in_points if self.swell else gradient


def make_link(
    constellation: Constellation, channel: Channel, metric: str, demapper: Demapper | None = None
) -> Link:
    require_constellation(constellation)
    check.choice("metric", metric, ("mi", "bmi"))
    if metric == "bmi" and constellation.labels is None:
        raise ValueError("BMI needs labels; pass Constellation(points, labels), or metric='mi'")
    _require("channel", channel, "constraint", "transmit", "log_likelihood", "output_window")
    check.choice("channel.constraint", channel.constraint, CONSTRAINTS)
    if demapper is not None:
        _require("demapper", demapper, "log_likelihood")
    law_of(channel, coordinates(constellation))  # it refuses points that the channel cannot take
    return Link(constellation, channel, channel if demapper is None else demapper, metric)


def _require(name: str, model: object, *attributes: str) -> None:
    if isinstance(model, type):
        raise ValueError(f"{name} is the class {model.__name__}; pass an instance of it")
    for attribute in attributes:
        if not hasattr(model, attribute):
            raise ValueError(
                f"{name} of type {type(model).__name__} has no {attribute}; pass one such as "
                f"AWGN(snr_db), or follow the {name.title()} protocol"
            )


def _call(model: object, method: str, shape: tuple[int, ...], *arguments: FloatArray) -> FloatArray:
    """Call a method of a channel or demapper, and insist on finite values of the right shape."""
    name = f"{type(model).__name__}.{method}"
    answer = getattr(model, method, lambda *_: None)(*arguments)
    if answer is None:
        raise ValueError(f"{name} is missing, and this gradient needs it; define it")
    result = np.asarray(check.numbers(f"the result of {name}", answer), dtype=np.float64)
    if result.shape != shape:
        raise ValueError(f"{name} returned shape {result.shape}; it must return {shape}")
    return result
