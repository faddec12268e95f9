"""Argument checks and the stated limits. Every error names the argument and the cure."""

import re
from collections.abc import Sequence
from itertools import islice
from operator import length_hint
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcs_core.arrays import FloatArray, IntArray, Seed

MAX_POINTS = 16_384
MAX_DIMENSIONS = 4
MAX_SAMPLES = 2**26
MAX_SNR_DB = 300
MAX_FILE_BYTES = 64 * 2**20
MAX_MAGNITUDE = 1e100  # squared distances over the smallest noise variance stay finite
SUM_TOLERANCE = 1e-5
_SCALARS = str | int | np.integer | np.bool_ | None


def as_array(value: Any) -> NDArray[Any]:
    """Also of what is sparse or on a GPU, of bfloat16, and of a tensor conjugated lazily."""
    value = _dense(value.detach() if hasattr(value, "detach") else value)
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError):
        array = _copied(value)
    return array.astype(float) if array.dtype.kind == "V" and "float" in array.dtype.name else array


def _dense(value: Any) -> Any:
    if hasattr(value, "dense_shape"):  # TensorFlow's IndexedSlices, in which rows may repeat
        rows = as_array(value.values)
        dense = np.zeros(as_array(value.dense_shape), rows.dtype)
        np.add.at(dense, as_array(value.indices), rows)
        return dense
    method = getattr(value, "to_dense", None) or getattr(value, "todense", None)
    return value if method is None else method()


def _copied(value: Any) -> NDArray[Any]:
    """What NumPy cannot convert by itself. A list of the numbers is the slowest way."""
    if _is_traced(value):
        raise TypeError("it is traced, and so has no numbers yet")
    if hasattr(value, "cpu"):
        value = value.cpu()
    elif hasattr(value, "get"):  # CuPy's
        value = value.get()
    try:
        return np.asarray(value)
    except (TypeError, RuntimeError):
        return np.asarray(
            value.tolist() if hasattr(value, "tolist") else list(map(as_array, value))
        )


def _is_traced(value: Any) -> bool:
    return any(it.__name__ in ("Tracer", "SymbolicTensor") for it in type(value).__mro__)


def _converted(name: str, value: Any) -> NDArray[Any]:
    if isinstance(value, float | int) or (type(value) is np.ndarray and value.dtype.kind != "V"):
        return np.asarray(value)
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise ValueError(
            f"{name} has masked entries, which would count as data; drop those samples from every "
            "array, as in y[~y.mask], or fill them"
        )
    try:
        return as_array(value)
    except (ValueError, TypeError, RuntimeError) as error:
        if re.search("traced|symbolic|eager execution", str(error)):
            raise ValueError(
                f"{name} is traced, and so has no numbers yet; make this call outside jax.jit, "
                "jax.grad or tf.function, on arrays that those return"
            ) from error
        raise ValueError(f"{name} is not an array; pass numbers in rows of one length") from error


def numbers(name: str, value: Any, *, infinite: bool = False) -> NDArray[Any]:
    """A list, array or tensor as a numeric array without NaN. It may share memory."""
    array = _converted(name, value)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {value!r:.60}")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if np.count_nonzero(bad):
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} holds {array[bad][0]}{place}; pass finite numbers")
    return array


def reals(name: str, value: Any, *, infinite: bool = False) -> FloatArray:
    """A float64 copy."""
    array = numbers(name, value, infinite=infinite)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; pass real numbers")
    return np.array(array, dtype=np.float64, order="C")


def integers(name: str, value: Any) -> IntArray:
    """An int64 copy. Whole floats pass, since MATLAB stores integers that way."""
    array = numbers(name, value)
    if array.dtype.kind in "fc":
        array = reals(name, array)
        bad = (array != np.round(array)) | (np.abs(array) > 2**53)
        if bad.any():
            raise ValueError(f"{name} holds {array[bad][0]}; pass whole numbers below 2^53")
    return np.array(array, dtype=np.int64, order="C")


def real(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """One finite number from `low` to `high`."""
    array = reals(name, value)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; pass one number")
    if not low <= array <= high:
        raise ValueError(f"{name} is {array:g}; pass a number {_span(low, high)}")
    return float(array)


def positive(name: str, value: Any) -> float:
    """One number above 0."""
    number = real(name, value, high=MAX_MAGNITUDE)
    if number < 1 / MAX_MAGNITUDE:
        raise ValueError(f"{name} is {number:g}; pass a positive number, 1e-100 at least")
    return number


def count(name: str, value: Any, low: int = 1, high: float = np.inf) -> int:
    """One whole number from `low` to `high`."""
    number = real(name, value)
    if isinstance(value, bool) or number != round(number) or not low <= number <= high:
        raise ValueError(f"{name} is {value}; pass a whole number {_span(low, high)}")
    return int(number)


def _span(low: float, high: float) -> str:
    return f"of at least {low:,.9g}" if high == np.inf else f"from {low:,.9g} to {high:,.9g}"


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    """The option that the value equals, which may be one of NumPy's scalars."""
    if not isinstance(value, _SCALARS) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, options))}")
    return options[options.index(value)]


def vector(array: NDArray[Any]) -> NDArray[Any]:
    """A single row or column, as MATLAB keeps a vector, without its other axis."""
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def distribution(p: Any, size: int | None, name: str = "p") -> FloatArray:
    """Probabilities of shape (size,), as given and not renormalised. None is uniform."""
    if p is None and size is not None:
        return np.full(size, 1 / size)
    usual = type(p) is np.ndarray and p.dtype == np.float64 and p.shape == (size,)
    if usual and p.min() >= 0 and abs(float(p.sum()) - 1) <= SUM_TOLERANCE:
        return p + 0.0  # a copy, in which -0.0 is 0.0
    array = vector(reals(name, p))
    if size and not getattr(getattr(p, "index", None), "is_monotonic_increasing", True):
        raise ValueError(
            f"{name} has an index that is out of order, as from value_counts(); pass "
            f"{name}.reindex(range({size}), fill_value=0) if that numbers the symbols, or "
            f"{name}.to_numpy() if the rows are in the order of the points"
        )
    if array.ndim != 1 or size not in (None, len(array)):
        raise ValueError(
            f"{name} has shape {array.shape}; pass one probability per point, "
            f"shape ({size or 'M'},)"
        )
    if np.count_nonzero(array < 0):
        m = int(array.argmin())
        raise ValueError(f"{name}[{m}] is negative, {array[m]:g}; pass probabilities, not logits")
    total = array.sum()
    if abs(total - 1) > SUM_TOLERANCE:
        percent = abs(total - 100) < 1
        cure = "if these are percentages, divide by 100" if percent else "divide it by its sum"
        raise ValueError(f"{name} sums to {total:.8g}, not 1; {cure}")
    return array + 0.0


def coordinates(name: str, value: Any, dimensions: int = MAX_DIMENSIONS) -> FloatArray:
    """A real (N, D) copy of real or complex values: (N,), or with up to four coordinates a row.

    A single row is one value if it has at most `dimensions` coordinates, and else a vector.
    """
    array = np.atleast_1d(numbers(name, value))
    shape = array.shape
    if array.size * (1 + np.iscomplexobj(array)) > dimensions:
        array = vector(array)
    if array.ndim == 1:
        array = array[:, None]
    if array.dtype.kind == "c" and array.ndim == 2:  # I and Q of one polarisation, then the other
        array = np.stack([array.real, array.imag], axis=2).reshape(len(array), 2 * array.shape[1])
    if array.ndim > 2 or not 1 <= array.shape[1] <= MAX_DIMENSIONS:
        raise ValueError(
            f"{name} has shape {shape}; pass one row each, of at most {MAX_DIMENSIONS} real "
            "coordinates: real or complex (N,), real (N, D), or complex (N, 2)"
        )
    array = np.array(array, dtype=np.float64, order="C")
    if np.abs(array).max(initial=0) > MAX_MAGNITUDE:
        raise ValueError(f"{name} exceeds {MAX_MAGNITUDE:g} in magnitude; rescale it")
    return array


def received_and_sent(y: Any, x: Any) -> tuple[FloatArray, FloatArray]:
    """y as (N, D) and x as (M, D), with the same D."""
    x = coordinates("x", x)
    y = _converted("y", y)
    if x.shape[1] == 2 and y.dtype.kind == "c" and y.ndim == 2 and min(y.shape) == 2:
        raise ValueError(
            f"y is complex of shape {y.shape}, which is two polarisations, and the points have "
            "one; pass each polarisation by itself, as y[:, 0] for shape (N, 2). For their mean "
            "rate, pass y.ravel(), and ravel the sent symbols likewise"
        )
    y = coordinates("y", y, x.shape[1])
    if y.shape[1] != x.shape[1] and max(y.shape[1], x.shape[1]) > 2:
        raise ValueError(
            f"the received values y have {y.shape[1]} real coordinates, and the points "
            f"{x.shape[1]}; pass y with one row per symbol, shape (N, {x.shape[1]})"
        )
    if y.shape[1] != x.shape[1]:
        raise ValueError(
            "of the received values y and the points, one is real and one complex; "
            "make both real or both complex, since the noise per coordinate differs by 3 dB"
        )
    return y, x


def symbol_indices(indices: Any) -> IntArray:
    """At least one sent symbol, counted from 0."""
    if (length := length_hint(indices)) > MAX_SAMPLES:
        raise ValueError(f"indices has {length:,} entries; the limit is 2^26 per batch")
    array = vector(integers("indices", indices))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"indices has shape {array.shape}; pass one symbol per sample, shape (N,)")
    if array.min() < 0 or array.max() >= MAX_POINTS:
        bad = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"indices holds {bad}, out of range; number the symbols from 0 to M - 1")
    return array


def index_in_range(largest: int, size: int) -> None:
    if largest >= size:
        raise ValueError(
            f"indices holds {largest}, out of range for {size} points; "
            f"number the symbols from 0 to {size - 1}"
        )


def file_content(stream: BinaryIO) -> bytes:
    """To its end, since the size of a pipe says nothing; and in parts, which takes less memory."""
    parts = list(islice(iter(lambda: stream.read(2**20), b""), MAX_FILE_BYTES // 2**20 + 1))
    if sum(map(len, parts)) > MAX_FILE_BYTES:
        raise ValueError("it is larger than 64 MB, which is the limit")
    return b"".join(parts)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        cure = "pass a seed of at least 0, a numpy Generator or None"
        raise ValueError(f"rng is {rng!r}; {cure}") from error


def transition_matrix(transition: ArrayLike) -> FloatArray:
    """Rows that are distributions, rescaled to undo the rounding of their entries."""
    w = reals("transition", transition)
    if w.ndim != 2 or not w.size:
        raise ValueError(f"transition has shape {w.shape}; pass a matrix with one row per input")
    if w.min() < 0:
        raise ValueError(f"transition holds the negative entry {w.min():g}; pass probabilities")
    sums = w.sum(axis=1)
    row = int(np.abs(sums - 1).argmax())
    if abs(sums[row] - 1) > SUM_TOLERANCE:
        cure = "each row is one input's distribution, so normalise the rows"
        if np.abs(w.sum(axis=0) - 1).max() <= SUM_TOLERANCE:
            cure = "its columns do, so it looks transposed: pass transition.T, one row per input"
        raise ValueError(f"row {row} of transition sums to {sums[row]:.8g}, not 1; {cure}")
    return w / sums[:, None]


def cost_over_budget(cost: ArrayLike | None, budget: float | None, size: int) -> FloatArray:
    """cost - budget for each input; 0 where there is no limit."""
    if (cost is None) != (budget is None):
        raise ValueError("cost and budget go together; pass both or neither")
    if cost is None:
        return np.zeros(size)
    cost, budget = reals("cost", cost), real("budget", budget)
    if cost.shape != (size,):
        raise ValueError(f"cost has shape {cost.shape}; it needs one entry per input, ({size},)")
    if cost.min() > budget:
        raise ValueError(
            f"budget is {budget:g}, which no input meets; pass at least the least cost, "
            f"{cost.min():g}"
        )
    return cost - budget
