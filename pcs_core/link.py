"""A constellation, a channel, a demapper and a metric that have been checked to fit together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, read_only
from pcs_core.constellation import (
    Constellation,
    bit_classes,
    coordinates,
    energies,
    require_constellation,
    snapshot,
)
from pcs_core.noise_models import NOISE_OF, NoiseModel, noise_model, unwrapped
from pcs_core.protocols import Channel, Demapper, InputDependent, memoryless
from pcs_core.validation import MAX_MAGNITUDE

CONSTRAINTS = ("average", "peak", "none")
METRICS = {"mi": "mi", "bmi": "bmi", "gmi": "bmi"}  # in optics, the BMI is called the GMI
_METRIC_NAMES = tuple(METRICS)


@dataclass(frozen=True)
class Link:
    """Everything that defines a rate, apart from p. Build it with `make_link`.

    constellation: a snapshot of the caller's, which must not be handed back.
    mismatched: the demapper, unless its likelihood is the channel's own. So a matched one follows
    wherever the channel is replaced, and any other stays.
    """

    constellation: Constellation
    channel: Channel
    metric: str
    mismatched: Demapper | None
    uses_prior: bool
    max_log_llrs: bool

    @cached_property
    def size(self) -> int:
        return len(self.constellation)

    @cached_property
    def points(self) -> FloatArray:
        """c, shape (M, D)."""
        return coordinates(self.constellation)

    @property
    def dimensions(self) -> int:
        return self.points.shape[1]

    @cached_property
    def energy(self) -> FloatArray:
        return read_only(energies(self.constellation))

    @cached_property
    def peak_energy(self) -> float:
        return float(self.energy.max())

    @property
    def bits(self) -> IntArray | None:
        """The labels for BMI, and None for MI."""
        return self.constellation.labels if self.metric == "bmi" else None

    @cached_property
    def classes(self) -> FloatArray:
        return read_only(bit_classes(np.asarray(self.bits)))

    @cached_property
    def noise_columns(self) -> int:
        return getattr(self.channel, "noise_columns", self.dimensions)

    @property
    def average(self) -> bool:
        return self.channel.constraint == "average"

    @property
    def input_dependent(self) -> bool:
        return isinstance(self.channel, InputDependent)

    @property
    def matched(self) -> bool:
        return self.mismatched is None

    @property
    def demapper(self) -> Demapper:
        return self.channel if self.mismatched is None else self.mismatched

    @property
    def max_log(self) -> bool:
        return self.metric == "bmi" and self.max_log_llrs

    @cached_property
    def true_noise(self) -> NoiseModel:
        return noise_model(self.channel, self.points)

    @cached_property
    def assumed_noise(self) -> NoiseModel:
        return noise_model(self.demapper, self.points)

    def given(self, p: FloatArray, q: FloatArray | None = None) -> "Link":
        """On the memoryless channel that this input meets. q is the composition of a batch."""
        channel = memoryless(self.channel, self.constellation, p, q)
        return self if channel is self.channel else replace(self, channel=channel)

    def scale(self, p: FloatArray) -> float:
        return scale(self.energy, self.channel.constraint, p, peak=self.peak_energy)

    def lone_decisions(self, p: FloatArray) -> FloatArray:
        """For each symbol, in how many decisions no other symbol gives its side any prior."""
        if self.bits is None or not self.uses_prior:
            return np.full(self.size, float(self.uses_prior))
        return (self.classes @ p == 0) @ self.classes

    def transmit(self, x: FloatArray, noise: FloatArray) -> FloatArray:
        return _call(self.channel, "transmit", x.shape, x, noise)

    def transmit_jacobian(self, x: FloatArray, noise: FloatArray) -> FloatArray:
        return _call(self.channel, "transmit_jacobian", (*x.shape, x.shape[1]), x, noise)

    def log_likelihood(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return _call(self.demapper, "log_likelihood", (len(y), len(x)), y, x)

    def log_likelihood_gradients(self, y: FloatArray, x: FloatArray) -> FloatArray:
        return _call(self.demapper, "log_likelihood_gradients", (2, len(y), *x.shape), y, x)


def make_link(
    constellation: Constellation, channel: Channel, metric: str, demapper: Demapper | None = None
) -> Link:
    """The last few links of our own channels are kept, since nothing in them can change."""
    require_constellation(constellation)
    constellation, metric = snapshot(constellation), checked_metric(metric)
    keep = demapper is None and type(channel) in NOISE_OF
    return (_kept_link if keep else _new_link)(constellation, channel, metric, demapper)


def checked_metric(metric: str) -> str:
    return METRICS[check.choice("metric", metric, _METRIC_NAMES)]


def _new_link(
    constellation: Constellation, channel: Channel, metric: str, demapper: Demapper | None
) -> Link:
    if metric == "bmi" and constellation.labels is None:
        raise ValueError(
            "BMI needs labels; pass Constellation(points, labels), or read a file with "
            "labels='rows' if its rows are in the order of their labels, or take metric='mi'"
        )
    _require("channel", channel, "constraint", "transmit", "log_likelihood", "output_window")
    check.choice("channel.constraint", channel.constraint, CONSTRAINTS)
    demapper = channel if demapper is None else demapper
    _require("demapper", demapper, "log_likelihood")
    points = coordinates(constellation)
    noise_model(channel, points)  # it refuses points that the channel cannot take
    model = unwrapped(demapper, points)
    comparable = isinstance(model, InputDependent) or noise_model(model, points) is not None
    return Link(
        constellation=constellation,
        channel=channel,
        metric=metric,
        mismatched=None if model is channel or (comparable and model == channel) else model,
        uses_prior=getattr(demapper, "uses_prior", True),
        max_log_llrs=getattr(demapper, "max_log", False),
    )


_kept_link: Callable[..., Link] = lru_cache(maxsize=16)(_new_link)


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


# The scale s, which turns the points c into the sent points x = s c


def scale(
    energy: FloatArray, constraint: str | None, p: FloatArray, *, peak: float | None = None
) -> float:
    """s for points with |c_m|^2 = energy: it makes the average or the peak power 1."""
    if constraint not in ("average", "peak"):
        return 1.0
    peak = peak or energy.max()
    power = float(p.dot(energy)) if constraint == "average" else peak
    if power <= peak / MAX_MAGNITUDE:
        raise ValueError(
            "points have no power under p, so they cannot be normalised; "
            'use a point away from 0, or constraint="none"'
        )
    return float(power**-0.5)


def peak_shares(energy: FloatArray) -> FloatArray:
    """The derivative of the peak power in each energy. Points that tie share it equally."""
    tied = energy >= energy.max() * (1 - 1e-15)  # equal but for rounding
    return tied / tied.sum()
