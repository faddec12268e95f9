"""One operating point with its right answer and tolerances, and how far another answer is off."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._cases import Array, Case, Settings, channel_of, coordinates

UNIT = {"float64": 1e-11, "float32": 2e-6}


@dataclass(frozen=True, eq=False)
class Answer:
    """A rate in bit with its gradient in p, and perhaps in the points; or tolerances for them."""

    value: float
    gradient: Array
    points_gradient: Array | None = None


@dataclass(frozen=True)
class Difference:
    """One number of an answer; excess is its error over its tolerance."""

    what: str
    found: float
    right: float
    tolerance: float
    excess: float


@dataclass(frozen=True, eq=False)
class Trial:
    """chain is dp_m / d parameter_m: 1, q_m or p_m. Without a batch, the rate is the exact one."""

    name: str
    settings: Settings
    constellation: pr.Constellation
    channel: Any
    demapper: Any
    p: Array
    batch: pr.Batch | None
    chain: Array
    right: Answer
    tolerance: Answer

    def along_simplex(self, gradient: Array) -> Array:
        """Less its mean under p, which is all that renormalising p changes."""
        return gradient - self.p[self.p > 0] @ gradient[self.p > 0]

    def in_parameters(self, gradient: Array) -> Array:
        return self.chain * np.where(self.chain > 0, self.along_simplex(gradient), 0.0)

    def differences(self, answer: Answer, right: Answer, entries: Array) -> list[Difference]:
        """The value, and the worst entry of each gradient; of the one in p, only `entries`."""
        found, wanted = (
            np.where(entries, self.along_simplex(a.gradient), 0.0) for a in (answer, right)
        )
        worst = [
            _worst("value", answer.value, right.value, self.tolerance.value),
            _worst("gradient", found, wanted, self.tolerance.gradient),
        ]
        if answer.points_gradient is not None:
            pair = answer.points_gradient, right.points_gradient
            worst.append(_worst("points_gradient", *pair, self.tolerance.points_gradient))
        return worst

    def read(self, result: Any, points_gradient: Any = None) -> Answer:
        """What the code under test returned, with its gradient carried from parameters to p."""
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(f"it returned a {type(result).__name__}, not (value, gradient)")
        value, gradient = (
            _array("value", result[0], ()),
            _array("gradient", result[1], self.p.shape),
        )
        moves = self.chain > 0
        if np.abs(gradient[~moves]).max(initial=0) > self.tolerance.value:
            raise ValueError("the gradient is not 0 in a parameter that cannot move p from 0")
        if not np.isfinite(value) or not np.isfinite(gradient[self.p > 0]).all():
            raise ValueError("the value or the gradient is infinite")
        if points_gradient is not None:
            shape = coordinates(self.constellation).shape
            points_gradient = _array("points_gradient", points_gradient, shape)
        return Answer(float(value), gradient / np.where(moves, self.chain, 1), points_gradient)


def _worst(name: str, found: Any, right: Any, tolerance: Any) -> Difference:
    found, right, tolerance = np.broadcast_arrays(found, right, tolerance)
    with np.errstate(invalid="ignore"):
        excess = np.where(found == right, 0.0, np.abs(found - right) / tolerance)
    excess = np.where(np.isnan(excess), np.inf, excess)
    k = np.unravel_index(excess.argmax(), excess.shape)
    what = name + (str([int(index) for index in k]) if k else "")
    return Difference(what, *(float(array[k]) for array in (found, right, tolerance, excess)))


def plain(value: Any) -> Array:
    """A NumPy array from a number, a list, a JAX array or a PyTorch tensor on any device."""
    return np.asarray(value.detach().cpu().tolist() if hasattr(value, "detach") else value)


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = plain(value)
    if array.dtype.kind == "c" and shape[1:] == (2,) and array.ndim == 1:
        array = np.column_stack([array.real, array.imag])
    if array.dtype.kind not in "iuf":
        raise ValueError(f"the {name} is {value!r:.60}, not real numbers")
    if array.shape != shape and (array.shape, shape) not in (
        ((1,), ()),
        (shape[:1], (*shape[:1], 1)),
    ):
        raise ValueError(f"the {name} has shape {array.shape}, not {shape}")
    if np.isnan(array).any():
        raise ValueError(f"the {name} holds NaN")
    return array.astype(float).reshape(shape)


def make_trial(
    name: str, settings: Settings, constellation: pr.Constellation, channel: Any, p: Any,
    batch: pr.Batch | None, *, exact: bool = False, demapper: Any = None, points: bool = False,
) -> Trial:  # fmt: skip
    """Compute the right answer, and the tolerances that docs/oracle.md describes."""
    options: Any = {"metric": settings.metric, "demapper": demapper, "points_gradient": points}
    result: pr.ExactRate | pr.Estimate
    if batch is None or exact:
        result = pr.exact_rate(constellation, channel, p, **options)
    else:
        estimator = pr.weighted_rate if settings.method == "weighted" else pr.aref_rate
        result = estimator(constellation, channel, p, batch, backend="numpy", workers=1, **options)
    size = len(constellation.points)
    p = np.full(size, 1 / size) if p is None else plain(p).astype(float)
    q = p if batch is None else np.bincount(batch.indices, minlength=size) / len(batch.indices)
    chain = {"probabilities": np.ones(size), "weights": q, "logits": p}[settings.parameter]

    c = coordinates(constellation)
    low, high, width = channel.output_window(scale_of(c, channel.constraint, p) * c)
    unit = UNIT[settings.precision] * (4 + min(np.abs(low + high).max() / (2 * width), 30))
    if isinstance(channel, pr.IMDD) and settings.precision == "float64":
        unit *= 10  # the code under test has to integrate the density
    if isinstance(result, pr.ExactRate):
        unit += 10 * result.error
        parts = [result.gradient, np.log2(np.where(p > 0, p, 1))]
    else:
        parts = list(vars(result.terms).values())
    magnitude = 1 + np.abs(np.where(np.isfinite(parts), parts, 0)).sum(axis=0)
    if settings.method == "aref":
        magnitude += q / np.where(p > 0, p, 1)
    by_points = result.points_gradient
    tolerance = Answer(
        unit * max(1, abs(result.value)),
        unit * magnitude,
        None if by_points is None else unit * (np.abs(by_points).max() + 1 / np.abs(c).max()),
    )
    right = Answer(result.value, result.gradient, by_points)
    batch = None if exact else batch
    return Trial(
        name, settings, constellation, channel, demapper, p, batch, chain, right, tolerance
    )


def scale_of(c: Array, constraint: str, p: Array) -> float:
    energy = (c**2).sum(axis=1)
    return float({"average": p @ energy, "peak": energy.max(), "none": 1}[constraint] ** -0.5)


def trial_of(case: Case, settings: Settings, *, exact: bool = False) -> Trial:
    constellation = pr.Constellation(case.points, case.labels)
    batch = pr.Batch(case.indices, case.noise)
    return make_trial(
        case.name, settings, constellation, channel_of(case), case.p, batch, exact=exact
    )
