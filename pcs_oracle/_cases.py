"""The cases. Vector files of version 1 depend on every number here: add, never change."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._settings import Array, Settings, coordinates

ETA_RATIO = 0.4


@dataclass(frozen=True, eq=False)
class Case:
    """One input for the code under test, in float64 and int64. The arrays are its own to keep.

    points: (M, D), before scaling. labels: (M, K) bits. p: (M,).
    parameters: (M,); p itself, the weights p / q with q = bincount(indices) / N, or logits ln p.
    indices: (N,), shuffled. noise: standard normal, (N, D) for AWGN and (N, 2) for IM/DD.
    Either snr_db and constraint or sigma1 and sigma2 are set; the other two are None.
    eta_ratio is set on the fibre alone.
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
    eta_ratio: float | None = None


def channel_of(case: Case) -> Any:
    if case.snr_db is None:
        return pr.IMDD(case.sigma1 or 0.0, case.sigma2 or 0.0)
    if case.eta_ratio is not None:
        return pr.Fiber(case.snr_db, case.eta_ratio)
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
_AWGN_SAMPLED: list[_Row] = [
    ("pam", 4, 5, "dyadic", "far"), ("qam", 16, 8, "dyadic", "far"),
    ("complex", 8, 6, "dyadic", "far"), ("real", 8, 10, "dyadic", "far"),
]  # fmt: skip
_IMDD_SAMPLED: list[_Row] = [
    ("intensity", 4, (0.2, 0.4), "dyadic", "far"), ("intensity", 8, (0.15, 0.5), "dyadic", "far"),
]  # fmt: skip
# For a caller's own points on AWGN: the Shannon limit as a share of log2 M, in place of the SNR.
_LOADS = {"uneven": 0.7, "skewed": 0.8, "uniform": 0.6, "shaped": 0.4, "zeros": 0.7}
_OWN_SHAPES = [
    ("uneven", "near"), ("shaped", "far"), ("skewed", "near"), ("uniform", "near"),
    ("uneven", "far"),
]  # fmt: skip


def fixed_cases(settings: Settings, *, sampled: bool = False) -> list[Case]:
    dimensions = 2 if settings.channel == "fiber" else settings.dimensions
    cases = [_case(settings, *row) for row in _rows(settings, sampled=sampled)]
    cases = [case for case in cases if dimensions in (None, case.points.shape[1])]
    if not settings.own_point:
        return cases
    distinct: dict[Any, Case] = {}  # with much fixed, the rows differ little
    for case in cases:
        batch = None if sampled or settings.method == "exact" else case.indices.tobytes()
        place = case.points.tobytes(), case.p.tobytes(), case.snr_db, case.sigma1, case.sigma2
        distinct.setdefault((*place, batch), case)
    return list(distinct.values())


def _rows(settings: Settings, *, sampled: bool) -> list[_Row]:
    rows, extremes = _AWGN_SAMPLED if sampled else _AWGN, _AWGN_EXTREMES
    if settings.channel == "imdd":
        rows, extremes = _IMDD_SAMPLED if sampled else _IMDD, _IMDD_EXTREMES
    if settings.constellation is not None and settings.channel != "imdd":
        rows = [("", 0, None, *it) for it in (_OWN_SHAPES[:2] if sampled else _OWN_SHAPES)]
    return rows + extremes if settings.extremes else rows


def _case(settings: Settings, family: str, size: int, noise: Any, shape: str, mix: str) -> Case:
    own, load = settings.constellation, _LOADS.get(shape, 0.0)
    if own is not None:
        family, size = "yours", len(own)
    if settings.p is not None:
        shape = "uniform" if isinstance(settings.p, str) else "given"
    name = f"{family}{size}-{shape}-{mix}"
    seed = name if own is None else f"{name}{load}{noise}"
    rng = np.random.RandomState(zlib.crc32(seed.encode()))  # NumPy froze this generator's stream
    if own is None:
        points, labels = _constellation(family, size, rng)
    else:
        numbered = pr.Constellation(own.points, range(size) if own.labels is None else own.labels)
        points, labels = coordinates(own), np.array(numbered.labels)
    p = settings.p if shape == "given" else _distribution(shape, points, rng)
    counts = _composition(settings, p, shape, mix, rng)
    indices = rng.permutation(np.repeat(np.arange(size, dtype=np.int64), counts))
    columns = 2 if settings.channel == "imdd" else points.shape[1]
    z = np.round(rng.standard_normal((len(indices), columns)) * 256) / 256  # exact in float32
    power = p @ (points**2).sum(axis=1)
    channel: dict[str, Any]
    if settings.channel == "imdd":
        channel = {"sigma1": noise[0], "sigma2": noise[1]}
    else:
        if settings.snr_db is not None:
            noise = settings.snr_db
        elif noise is None:
            sent = power * scale_of(points, settings.constraint, p) ** 2
            noise = np.round(10 * np.log10((max(size, 2) ** (2 * load / columns) - 1) / sent))
        if settings.constraint == "none" and own is None:  # so that the SNR keeps its meaning
            points = points / 2 ** np.ceil(np.log2(power) / 2 - 0.01)
        channel = {"snr_db": float(noise), "constraint": settings.constraint}
        channel["eta_ratio"] = ETA_RATIO if settings.channel == "fiber" else None
    case = Case(name, points, labels, p, p, indices, z, settings.metric, **channel)
    return changed(case, settings)


def changed(case: Case, settings: Settings, **fields: Any) -> Case:
    """The case with other fields, and with the parameters that go with them."""
    case = replace(case, **fields)
    p, counts = case.p, np.bincount(case.indices, minlength=len(case.p))
    with np.errstate(divide="ignore"):
        weights = p * len(case.indices) / np.maximum(counts, 1)
        parameters = {"probabilities": p.copy(), "weights": weights, "logits": np.log(p)}
    return replace(case, parameters=parameters[settings.parameter])


def scale_of(c: Array, constraint: str | None, p: Array) -> float:
    energy = (c**2).sum(axis=1)
    power = {"average": p @ energy, "peak": energy.max()}.get(constraint or "", 1.0)
    if not power:
        raise ValueError('the points have no power to normalise; pass constraint="none"')
    return float(power**-0.5)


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
    if isinstance(settings.p, str):  # code for uniform p alone has no weights
        return np.full(size, -(-samples // size))
    if settings.method != "aref":
        q = p if mix == "near" else rng.dirichlet(np.ones(size))
        return pr.quantize((q + 1 / size) / 2 if shape == "dyadic" else q, samples)
    counts = np.round(samples * p).astype(np.int64)  # rare symbols are absent ...
    return np.maximum(counts, p > 0) if settings.parameter == "weights" else counts  # w needs q > 0
