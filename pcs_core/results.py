"""What the public functions return. Rates are in bit per symbol."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pcs_core.arrays import FloatArray
from pcs_core.constellation import Constellation


def _brief(value: Any) -> str:
    if isinstance(value, _Result):
        return f"{type(value).__name__}(...)"
    if not isinstance(value, np.ndarray):
        return f"{value:.10g}" if isinstance(value, float) else repr(value)
    if value.ndim != 1:
        return f"<array of shape {value.shape}>"
    entries = [f"{entry:.4g}" for entry in value[:4]]
    return f"[{', '.join(entries)}{f', ... {len(value)} in all' if len(value) > 4 else ''}]"


class _Result:
    """It shows its numbers first, and its arrays in brief."""

    def __repr__(self: Any) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        names = sorted(values, key=lambda name: not isinstance(values[name], float))
        return f"{type(self).__name__}({', '.join(f'{it}={_brief(values[it])}' for it in names)})"


@dataclass(frozen=True, eq=False, repr=False)
class Terms(_Result):
    """The parts of an estimator's gradient, each of shape (M,). noise is 0 but on the fibre."""

    entropy: FloatArray
    sampling: FloatArray
    prior: FloatArray
    normalization: FloatArray
    noise: FloatArray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.noise is None:
            object.__setattr__(self, "noise", np.zeros(np.shape(self.entropy)))

    def __setstate__(self, state: dict[str, FloatArray]) -> None:
        vars(self).update(vars(Terms(**state)))  # a pickle of release fc8f2bc has no noise term


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(_Result):
    """A rate estimated from one batch.

    gradient: (M,), in p taken as free. weight_gradient: (M,), in w = p / q. points_gradient:
    (M, D), if asked for. Where p_m = 0 the gradient is the limit from above, which can be finite
    although two of its terms are not.
    """

    value: float
    standard_error: float
    gradient: FloatArray
    weight_gradient: FloatArray
    terms: Terms
    points_gradient: FloatArray | None


@dataclass(frozen=True, eq=False, repr=False)
class ExactRate(_Result):
    """A rate by quadrature. error estimates |value - truth|, and errs on the safe side.

    gradient is None where it would need a derivative that the channel or the demapper lacks.
    """

    value: float
    gradient: FloatArray | None
    error: float
    points_gradient: FloatArray | None


@dataclass(frozen=True, eq=False, repr=False)
class Learned(_Result):
    """p of the best start, its exact rate, and its history, (epochs + 1, M), from the start on."""

    p: FloatArray
    rate: float
    history: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class Capacity(_Result):
    """p reaches the rate `lower`, and no admissible p exceeds `upper` at this `scale`."""

    p: FloatArray
    lower: float
    upper: float
    scale: float


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(_Result):
    """The best p and constellation found, and their exact rate: a lower bound on the optimum.

    residual: max_m (gradient_m - p . gradient). It is 0 exactly where p meets the first-order
    conditions of a maximum. Where the points moved, it is the norm of the gradient in the sent
    points, if that is larger or p was fixed.
    """

    p: FloatArray
    rate: float
    residual: float
    constellation: Constellation | None = None
    metric: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class MaxwellBoltzmann(_Result):
    """The best p proportional to exp(-nu |c|^2), and its exact rate."""

    p: FloatArray
    rate: float
    nu: float


@dataclass(frozen=True)
class Measurement:
    """Rates from measured data, with standard errors. None where the data cannot give one.

    ngmi is the normalised GMI, 1 - (entropy - bmi) / K. With fit=True, the last four say what was
    fitted: y = gain exp(j phase) (x + noise), with the noise's variance summed over I and Q like
    N0; or the factor on the LLRs.
    """

    entropy: float
    mi: float | None
    mi_standard_error: float | None
    bmi: float | None
    bmi_standard_error: float | None
    ngmi: float | None
    ngmi_standard_error: float | None
    gain: float | None = None
    phase: float | None = None
    noise_variance: float | None = None
    llr_scale: float | None = None
