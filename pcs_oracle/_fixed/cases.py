"""The cases. Vector files of version 1 depend on every number here: add, never change."""

import zlib
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import Array
from pcs_core.constellation import coordinates, from_rows
from pcs_core.link import scale
from pcs_oracle._cases import Case
from pcs_oracle._settings import Settings

ETA_RATIO = 0.4
LONGEST = 4096  # samples in a batch whose composition is to be a given p


def channel_of(case: Case) -> Any:
    if case.snr_db is None:
        return pr.IMDD(case.sigma1 or 0.0, case.sigma2 or 0.0)
    if case.eta_ratio is not None:
        return pr.Fiber(case.snr_db, case.eta_ratio)
    return pr.AWGN(case.snr_db, case.constraint or "")


class _Row(NamedTuple):
    """What a case is made from."""

    family: str
    size: int
    noise: Any  # the SNR in dB, or IM/DD's two sigmas; None leaves it to _LOADS
    shape: str  # of p
    mix: str  # whether the batch's composition is "near" p or "far" from it


# The SNRs keep the symbols overlapping, so that every mistake shows and plain float32 code stays
# finite.
_AWGN = [
    _Row("pam", 4, 6, "uneven", "near"),
    _Row("qam", 16, 9, "uneven", "far"),
    _Row("pam", 2, 0, "uneven", "far"),
    _Row("qam", 4, -5, "uneven", "near"),
    _Row("pam", 8, 14, "skewed", "near"),
    _Row("real", 8, 10, "uneven", "far"),
    _Row("psk", 8, 7, "skewed", "far"),
    _Row("complex", 16, 11, "skewed", "near"),
    _Row("qam", 16, 3, "uniform", "near"),
    _Row("qam", 64, 13, "shaped", "near"),
    _Row("pam", 16, -10, "shaped", "far"),
    _Row("qam", 256, 12, "uneven", "near"),
]
_AWGN_EXTREMES = [
    _Row("pam", 4, 3, "zeros", "near"),
    _Row("qam", 16, 9, "zeros", "near"),
    _Row("pam", 8, 60, "skewed", "near"),
    _Row("qam", 16, 150, "uneven", "far"),
]
_IMDD = [
    _Row("intensity", 4, (0.2, 0.4), "uneven", "near"),
    _Row("intensity", 8, (0.15, 0.5), "uneven", "far"),
    _Row("intensity", 8, (0.3, 0.3), "skewed", "near"),
    _Row("intensity", 2, (0.1, 0.6), "uneven", "far"),
    _Row("positive", 8, (0.25, 1.0), "skewed", "far"),
    _Row("intensity", 8, (0.2, 0.7), "uniform", "near"),
]
_IMDD_EXTREMES = [
    _Row("intensity", 8, (0.2, 0.4), "zeros", "near"),
    _Row("intensity", 8, (0.004, 0.004), "skewed", "near"),
]
# In three and four dimensions. The first two serve code that samples, and the last two are extreme.
_IN_SPACE = [
    _Row("scattered", 8, 5, "uneven", "far"),
    _Row("cube", 16, 3, "shaped", "near"),
    _Row("scattered", 16, 7, "skewed", "near"),
    _Row("scattered", 4, 0, "uniform", "near"),
    _Row("scattered", 32, -2, "uneven", "far"),
    _Row("scattered", 8, 4, "zeros", "near"),
    _Row("cube", 16, 150, "uneven", "far"),
]
# For code that samples: no symbol is rare, and 1024 p is whole, so that no rounding biases a batch.
_AWGN_SAMPLED = [
    _Row("pam", 4, 5, "dyadic", "far"),
    _Row("qam", 16, 8, "dyadic", "far"),
    _Row("complex", 8, 6, "dyadic", "far"),
    _Row("real", 8, 10, "dyadic", "far"),
]
_IMDD_SAMPLED = [
    _Row("intensity", 4, (0.2, 0.4), "dyadic", "far"),
    _Row("intensity", 8, (0.15, 0.5), "dyadic", "far"),
]
# For a caller's own points on AWGN: the Shannon limit as a share of log2 M, in place of the SNR.
_LOADS = {"uneven": 0.7, "skewed": 0.8, "uniform": 0.6, "shaped": 0.4, "zeros": 0.7}
_OWN = [
    _Row("yours", 0, None, "uneven", "near"),
    _Row("yours", 0, None, "shaped", "far"),
    _Row("yours", 0, None, "skewed", "near"),
    _Row("yours", 0, None, "uniform", "near"),
    _Row("yours", 0, None, "uneven", "far"),
]


def fixed_cases(settings: Settings, *, sampled: bool = False) -> list[Case]:
    dimensions = 2 if settings.channel == "fiber" else settings.dimensions
    cases = [_case(settings, row) for row in _rows(settings, sampled=sampled)]
    cases = [case for case in cases if dimensions in (None, case.points.shape[1])]
    if not settings.own_point and settings.method != "any":
        return cases  # with the extremes a name may repeat here, as it does in released vectors
    distinct: dict[Any, Case] = {}  # with much fixed, the rows differ little
    for case in cases:
        batch = None if sampled or settings.method == "exact" else case.indices.tobytes()
        place = case.points.tobytes(), case.p.tobytes(), case.snr_db, case.sigma1, case.sigma2
        distinct.setdefault((*place, batch), case)
    return _named_apart(list(distinct.values()))


def _named_apart(cases: list[Case]) -> list[Case]:
    """A name that comes again gets the ending -2, -3 and so on."""
    seen: Counter[str] = Counter()
    named = []
    for case in cases:
        seen[case.name] += 1
        ending = f"-{seen[case.name]}" if seen[case.name] > 1 else ""
        named.append(replace(case, name=case.name + ending))
    return named


def _rows(settings: Settings, *, sampled: bool) -> list[_Row]:
    if settings.channel == "imdd":
        rows, extremes = _IMDD_SAMPLED if sampled else _IMDD, _IMDD_EXTREMES
    elif settings.constellation is not None:
        rows, extremes = _OWN[:2] if sampled else _OWN, _AWGN_EXTREMES
    elif settings.dimensions in (3, 4):
        dyadic = [row._replace(shape="dyadic") for row in _IN_SPACE[:2]]
        rows, extremes = dyadic if sampled else _IN_SPACE[:-2], _IN_SPACE[-2:]
    else:
        rows, extremes = _AWGN_SAMPLED if sampled else _AWGN, _AWGN_EXTREMES
    return rows + extremes if settings.extremes else rows


def _case(settings: Settings, row: _Row) -> Case:
    own, load = settings.constellation, _LOADS.get(row.shape, 0.0)
    if own is not None:
        row = row._replace(family="yours", size=len(own))
    if settings.p is not None:
        row = row._replace(shape="uniform" if isinstance(settings.p, str) else "given")
    name = f"{row.family}{row.size}-{row.shape}-{row.mix}"
    seed = name if own is None else f"{name}{load}{row.noise}"
    rng = np.random.RandomState(zlib.crc32(seed.encode()))  # NumPy froze this generator's stream
    if own is None:
        points, labels = _constellation(row.family, row.size, settings.dimensions, rng)
    else:
        labelled = from_rows(own.points, range(len(own))) if own.labels is None else own
        points, labels = coordinates(own).copy(), np.array(labelled.labels)
    p = settings.p if row.shape == "given" else _distribution(row.shape, points, rng)
    if settings.method == "any":
        counts = _exact_composition(p, row.shape)
        p, name = counts / counts.sum(), name.removesuffix(f"-{row.mix}")
    else:
        counts = _composition(settings, p, row, rng)
    indices = rng.permutation(np.repeat(np.arange(row.size, dtype=np.int64), counts))
    columns = 2 if settings.channel == "imdd" else points.shape[1]
    z = np.round(rng.standard_normal((len(indices), columns)) * 256) / 256  # exact in float32
    case = Case(name, points, labels, p, p, indices, z, settings.metric)
    if settings.channel == "imdd":
        sigma1, sigma2 = (
            row.noise if settings.sigma1 is None else (settings.sigma1, settings.sigma2)
        )
        return changed(case, settings, sigma1=sigma1, sigma2=sigma2)

    energy = (points**2).sum(axis=1)
    snr_db = row.noise if settings.snr_db is None else settings.snr_db
    if snr_db is None:
        power = p @ energy * scale(energy, settings.constraint, p) ** 2
        snr_db = np.round(10 * np.log10((max(row.size, 2) ** (2 * load / columns) - 1) / power))
    if settings.constraint == "none" and own is None:  # so that the SNR keeps its meaning
        points = points / 2 ** np.ceil(np.log2(p @ energy) / 2 - 0.01)
    return changed(
        case,
        settings,
        points=points,
        snr_db=float(snr_db),
        constraint=settings.constraint,
        eta_ratio=ETA_RATIO if settings.channel == "fiber" else None,
    )


def changed(case: Case, settings: Settings, **fields: Any) -> Case:
    """The case with other fields, and with the parameters that go with them."""
    case = replace(case, **fields)
    p, counts = case.p, np.bincount(case.indices, minlength=len(case.p))
    with np.errstate(divide="ignore"):
        weights = p * len(case.indices) / np.maximum(counts, 1)
        parameters = {"probabilities": p.copy(), "weights": weights, "logits": np.log(p)}
    return replace(case, parameters=parameters[settings.parameter])


def _constellation(
    family: str, size: int, dimensions: int | None, rng: np.random.RandomState
) -> tuple[Array, Array]:
    known = {"pam": pr.pam, "qam": pr.qam, "psk": pr.psk, "intensity": pr.intensity_pam}
    if family in known:
        c = known[family](size)
    elif family == "cube":  # a bit for each of four axes; in 3-D the fourth chooses the cube's size
        signs = 1.0 - 2 * np.array(pr.qam(size).labels)
        cubes = signs if dimensions == 4 else signs[:, :3] * (2 + signs[:, 3:])
        c = pr.Constellation(cubes, pr.qam(size).labels)
    else:
        shape = (size, {"complex": 2, "scattered": dimensions or 0}.get(family, 1))
        low, high = (0.25, 2.5) if family == "positive" else (-2, 2)
        points = np.round(rng.uniform(low, high, shape) * 1024) / 1024
        c = pr.Constellation(points, rng.permutation(size))
    return coordinates(c).copy(), np.array(c.labels)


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


def _composition(settings: Settings, p: Array, row: _Row, rng: np.random.RandomState) -> Array:
    size = len(p)
    samples = 1024 if row.shape == "dyadic" else max(64, 2 * size)
    if isinstance(settings.p, str):  # code for uniform p alone has no weights
        return np.full(size, -(-samples // size))
    if settings.method != "aref":
        q = p if row.mix == "near" else rng.dirichlet(np.ones(size))
        return pr.quantize((q + 1 / size) / 2 if row.shape == "dyadic" else q, samples)
    counts = np.round(samples * p).astype(np.int64)  # rare symbols are absent ...
    return np.maximum(counts, p > 0) if settings.parameter == "weights" else counts  # w needs q > 0


def _exact_composition(p: Array, shape: str) -> Array:
    """Counts in the proportions of p, to which p is then rounded. A caller's p stays if it can."""
    samples = max(1024 if shape == "dyadic" else 64, 4 * len(p))
    if shape == "uniform":
        return np.full(len(p), -(-samples // len(p)))
    if shape == "given":
        for length in range(samples, LONGEST + 1):
            if np.abs(length * p - np.round(length * p)).max() < 1e-9:
                return np.round(length * p).astype(np.int64)
        samples = max(samples, LONGEST)
    return _counts_of_used(p, samples)


def _counts_of_used(p: Array, samples: int) -> Array:
    """Nearest to p, with every symbol whose p is not 0, and with no other."""
    counts = np.zeros(len(p), dtype=np.int64)
    counts[p > 0] = pr.quantize(p[p > 0], samples)
    return counts
