"""The rounding of each precision, and the further error that a caller may accept."""

from typing import Any, NamedTuple

import numpy as np

from pcs_core.validation import as_array
from pcs_oracle._common.arrays import Array


class Rounding(NamedTuple):
    """The relative error of one operation; and of a whole estimate, with its N x M sums."""

    operation: float
    estimate: float


# Test vectors state tolerances that follow from the second column.
ROUNDING = {
    "float64": Rounding(1e-13, 1e-11),  # generous, as that hides no mistake
    "float32": Rounding(6e-8, 2e-6),  # 2^-24, and some thirty of those
    "half precision": Rounding(4e-3, 1e-2),  # 2^-8 of bfloat16, whose sums are taken in float32
}
MARGIN = 16  # operations that a short calculation may be off by

TF32_BITS, TF32_ERROR = 11, 1.5e-3  # its significant bits, and three of its roundings
TF32 = (
    "On a GPU, TensorFlow and JAX multiply float32 matrices in TF32, which leaves such an error. "
    "Switch that off, with tf.config.experimental.enable_tensor_float_32_execution(False) or "
    'jax.config.update("jax_default_matmul_precision", "highest").'
)


def is_constant(numbers: Array, precision: str) -> bool:
    """Whether these positive numbers are all the same, but for rounding."""
    return bool(np.ptp(numbers) <= MARGIN * ROUNDING[precision].operation * numbers.max())


def is_single(numbers: Array) -> bool:
    """Whether they all fit into the 24 bits of float32, and are not merely round, as 0.5 is."""
    return fit_into(numbers, 24) and not fit_into(numbers, 12)


def fit_into(numbers: Array, bits: int) -> bool:
    """Whether so many significant bits hold each of them, whatever type holds them now."""
    scaled = np.frexp(numbers[np.isfinite(numbers)])[0] * 2.0**bits
    return bool((scaled == np.round(scaled)).all())


def tolerance_from(value: Any) -> float:
    number = as_array(0.0 if value is None else value)
    if number.dtype.kind not in "iuf" or number.ndim or not 0 <= number < np.inf:
        raise ValueError(f"tolerance is {value!r}; pass a number of bit, at least 0")
    return float(number)


def points_allowance(gradient: Array, points: Array, p: Array) -> float:
    """The error that one accepted bit allows in the points' gradient, which is of any size.

    It is ten times the largest entry; and, since that vanishes at an optimum, what one bit in the
    score of a symbol makes over the extent of the constellation.
    """
    return float(10 * np.abs(gradient).max() + p.max() / np.abs(points).max())
