"""The fixed cases. Vector files of version 1 depend on every number here: add, never change."""

import zlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pcs_ref as pr

Array = NDArray[Any]

CHOICES = {
    "parameter": ("probabilities", "weights", "logits"),
    "method": ("weighted", "aref"),
    "metric": ("mi", "bmi"),
    "channel": ("awgn", "imdd"),
    "constraint": ("average", "peak", "none"),
    "dimensions": (None, 1, 2),
    "precision": ("float64", "float32"),
    "extremes": (False, True),
}


@dataclass(frozen=True)
class Settings:
    """What the code under test is meant to compute."""

    parameter: str = "probabilities"
    method: str = "weighted"
    metric: str = "mi"
    channel: str = "awgn"
    constraint: str = "average"
    dimensions: int | None = None
    precision: str = "float64"
    extremes: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value, options = getattr(self, field.name), CHOICES[field.name]
            if not isinstance(value, str | int | None) or value not in options:
                listed = ", ".join(map(repr, options))
                raise ValueError(f"{field.name} is {value!r}; choose from {listed}")
        if self.channel == "imdd" and (self.dimensions == 2 or self.constraint == "peak"):
            raise ValueError("IM/DD has real, unscaled points; leave out dimensions and constraint")


@dataclass(frozen=True, eq=False)
class Case:
    """One input for the code under test, in float64 and int64. The arrays are its own to keep.

    points: (M, D), before scaling. labels: (M, K) bits. p: (M,).
    parameters: (M,); p itself, the weights p / q with q = bincount(indices) / N, or logits ln p.
    indices: (N,), shuffled. noise: standard normal, (N, D) for AWGN and (N, 2) for IM/DD.
    Either snr_db and constraint or sigma1 and sigma2 are set; the other two are None.
    """

    name: str
    points: Array
    labels: Array
    p: Array
    parameters: Array
    indices: Array
    noise: Array
    metric: str
    snr_db: float | None = None
    constraint: str | None = None
    sigma1: float | None = None
    sigma2: float | None = None


def channel_of(case: Case) -> Any:
    if case.snr_db is None:
        return pr.IMDD(case.sigma1 or 0.0, case.sigma2 or 0.0)
    return pr.AWGN(case.snr_db, case.constraint or "")


# Points, their number, the noise, the shape of p, and the batch's composition. The SNRs keep the
# symbols overlapping, so that every mistake shows and plain float32 code stays finite.
_Row = tuple[str, int, Any, str, str]
_AWGN: list[_Row] = [
    ("pam", 4, 6, "uneven", "near"), ("qam", 16, 9, "uneven", "far"),
    ("pam", 2, 0, "uneven", "far"), ("qam", 4, -5, "uneven", "near"),
    ("pam", 8, 14, "skewed", "near"), ("real", 8, 10, "uneven", "far"),
    ("psk", 8, 7, "skewed", "far"), ("complex", 16, 11, "skewed", "near"),
    ("qam", 16, 3, "uniform", "near"), ("qam", 64, 13, "shaped", "near"),
    ("pam", 16, -10, "shaped", "far"), ("qam", 256, 12, "uneven", "near"),
]  # fmt: skip
_AWGN_EXTREMES: list[_Row] = [
    ("pam", 4, 3, "zeros", "near"), ("qam", 16, 9, "zeros", "near"),
    ("pam", 8, 60, "skewed", "near"), ("qam", 16, 150, "uneven", "far"),
]  # fmt: skip
_IMDD: list[_Row] = [
    ("intensity", 4, (0.2, 0.4), "uneven", "near"), ("intensity", 8, (0.15, 0.5), "uneven", "far"),
    ("intensity", 8, (0.3, 0.3), "skewed", "near"), ("intensity", 2, (0.1, 0.6), "uneven", "far"),
    ("positive", 8, (0.25, 1.0), "skewed", "far"), ("intensity", 8, (0.2, 0.7), "uniform", "near"),
]  # fmt: skip
_IMDD_EXTREMES: list[_Row] = [
    ("intensity", 8, (0.2, 0.4), "zeros", "near"),
    ("intensity", 8, (0.004, 0.004), "skewed", "near"),
]
# For code that samples: no symbol is rare, and 1024 p is whole, so that no rounding biases a batch.
_SAMPLED: dict[str, list[_Row]] = {
    "awgn": [("pam", 4, 5, "dyadic", "far"), ("qam", 16, 8, "dyadic", "far"),
             ("complex", 8, 6, "dyadic", "far"), ("real", 8, 10, "dyadic", "far")],
    "imdd": [("intensity", 4, (0.2, 0.4), "dyadic", "far"),
             ("intensity", 8, (0.15, 0.5), "dyadic", "far")],
}  # fmt: skip


def fixed_cases(settings: Settings, *, sampled: bool = False) -> list[Case]:
    rows, extremes = (
        (_AWGN, _AWGN_EXTREMES) if settings.channel == "awgn" else (_IMDD, _IMDD_EXTREMES)
    )
    rows = _SAMPLED[settings.channel] if sampled else rows + extremes * settings.extremes
    cases = (_case(settings, *row) for row in rows)
    return [case for case in cases if settings.dimensions in (None, case.points.shape[1])]


def _case(settings: Settings, family: str, size: int, noise: Any, shape: str, mix: str) -> Case:
    name = f"{family}{size}-{shape}-{mix}"
    rng = np.random.RandomState(zlib.crc32(name.encode()))  # NumPy froze this generator's stream
    points, labels = _constellation(family, size, rng)
    p = _distribution(shape, points, rng)
    counts = _composition(settings, p, shape, mix, rng)
    indices = rng.permutation(np.repeat(np.arange(size, dtype=np.int64), counts))
    columns = 2 if settings.channel == "imdd" else points.shape[1]
    z = np.round(rng.standard_normal((len(indices), columns)) * 256) / 256  # exact in float32
    with np.errstate(divide="ignore"):
        weights = p * len(indices) / np.maximum(counts, 1)
        parameters = {"probabilities": p.copy(), "weights": weights, "logits": np.log(p)}
    if settings.channel == "imdd":
        channel = {"sigma1": noise[0], "sigma2": noise[1]}
    else:
        channel = {"snr_db": float(noise), "constraint": settings.constraint}
        if settings.constraint == "none":  # a power near 1 keeps the meaning of the SNR
            points = points / 2 ** np.ceil(np.log2(p @ (points**2).sum(axis=1)) / 2 - 0.01)
    return Case(
        name,
        points,
        labels,
        p,
        parameters[settings.parameter],
        indices,
        z,
        settings.metric,
        **channel,
    )


def _constellation(family: str, size: int, rng: np.random.RandomState) -> tuple[Array, Array]:
    known = {"pam": pr.pam, "qam": pr.qam, "psk": pr.psk, "intensity": pr.intensity_pam}
    if family in known:
        c = known[family](size)
    else:
        shape = (size, 2 if family == "complex" else 1)
        spread = (
            rng.uniform(0.25, 2.5, shape) if family == "positive" else rng.uniform(-2, 2, shape)
        )
        c = pr.Constellation(np.round(spread * 1024) / 1024, rng.permutation(size))
    return coordinates(c), np.array(c.labels)


def coordinates(c: pr.Constellation) -> Array:
    parts = [c.points.real, c.points.imag] if np.iscomplexobj(c.points) else [c.points]
    return np.column_stack(parts)


def _distribution(shape: str, points: Array, rng: np.random.RandomState) -> Array:
    size, energy = len(points), (points**2).sum(axis=1)
    if shape == "dyadic":
        return pr.quantize(0.4 / size + 0.6 * rng.dirichlet(np.full(size, 2.0)), 128) / 128
    exponent = {
        "uniform": np.zeros(size),
        "shaped": -1.5 * energy / energy.mean() + rng.uniform(-0.2, 0.2, size),
        "skewed": -rng.permutation(np.linspace(0, 7, size)),
    }.get(shape, rng.uniform(-1, 1, size))
    p = np.exp(exponent)
    if shape == "zeros":
        p[1::5] = 0
    return p / p.sum()


def _composition(
    settings: Settings, p: Array, shape: str, mix: str, rng: np.random.RandomState
) -> Array:
    size = len(p)
    samples = 1024 if shape == "dyadic" else max(64, 2 * size)
    if settings.method == "weighted":
        q = p if mix == "near" else rng.dirichlet(np.ones(size))
        return pr.quantize((q + 1 / size) / 2 if shape == "dyadic" else q, samples)
    counts = np.round(samples * p).astype(np.int64)  # rare symbols are absent ...
    return np.maximum(counts, p > 0) if settings.parameter == "weights" else counts  # w needs q > 0
