"""Constellations: points with bit labels, and the usual families."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray, read_only

MAX_BITS = 32
COORDINATE_NAMES = (("I",), ("I", "Q"), ("x", "y", "z"), ("XI", "XQ", "YI", "YQ"))  # in files


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Constellation:
    """M points and, for BMI, their distinct bit labels.

    points: (M,) real or complex; real coordinates (M, D) for D up to 4; or complex (M, 2), for two
        polarisations. The dtype decides the noise: [-1, 1] is real and [-1+0j, 1+0j] complex.
        Kept as real (M,), as complex (M,), or above two dimensions as real (M, D).
        A single row, as MATLAB keeps a vector, holds M real or complex points.
    labels: (M, K) bits, most significant first, or M integers from 0. Kept as (M, K) bits.
    """

    points: NDArray[Any]
    labels: IntArray | None

    def __init__(self, points: ArrayLike, labels: ArrayLike | None = None) -> None:
        one_label = labels is not None and check.integers("labels", labels).shape[:1] == (1,)
        c = check.coordinates("points", points, dimensions=1)  # a single row is a vector ...
        if one_label and check.as_array(labels).size != len(c):  # ... unless it has one label
            c = check.coordinates("points", points)
        _fill(self, c, labels)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimensions(self) -> int:
        """D, the number of real coordinates of a point."""
        return coordinates(self).shape[1]

    def __repr__(self) -> str:
        kind = kind_of_points(self.dimensions)
        bits = "no" if self.labels is None else f"{self.labels.shape[1]}-bit"
        return f"<Constellation of {len(self)} {kind} points, {bits} labels>"

    def __reduce__(self) -> tuple[Any, ...]:
        return from_rows, (self.points, self.labels)


def from_rows(points: ArrayLike, labels: ArrayLike | None = None) -> Constellation:
    """Where each row is known to be one point, even if it is the only row."""
    constellation = Constellation.__new__(Constellation)
    _fill(constellation, check.coordinates("points", points), labels)
    return constellation


def _fill(constellation: Constellation, c: FloatArray, labels: ArrayLike | None) -> None:
    check.count("the number of points", len(c), 1, check.MAX_POINTS)
    if 0 < np.abs(c).max() < 1 / check.MAX_MAGNITUDE:
        raise ValueError("points are all below 1e-100 in magnitude; rescale them")
    kept: NDArray[Any] = c.view(np.complex128) if c.shape[1] == 2 else c
    vars(constellation).update(
        points=read_only(kept if c.shape[1] > 2 else kept[:, 0].copy()),
        labels=None if labels is None else label_bits(labels, len(c)),
    )


def snapshot(constellation: Constellation) -> Constellation:
    """A private copy, which is the same object for the same contents, and so can be a cache's key.

    The arrays are read-only, but PyTorch shares and writes them all the same.
    """
    points, labels = constellation.points, constellation.labels
    return _of_contents(len(points), points.tobytes(), None if labels is None else labels.tobytes())


@lru_cache(maxsize=16)
def _of_contents(size: int, points: bytes, labels: bytes | None) -> Constellation:
    bits = None if labels is None else np.frombuffer(labels, np.int64).reshape(size, -1)
    return from_rows(np.frombuffer(points).reshape(size, -1), bits)


def coordinates(constellation: Constellation) -> FloatArray:
    """c as real (M, D)."""
    return constellation.points.view(np.float64).reshape(len(constellation), -1)


def have_same_rows(a: Constellation | None, b: Constellation | None) -> bool:
    """Tell whether both have the same points and labels, in the same order."""
    if a is b or a is None or b is None:
        return a is b
    same_labels = np.array_equal(np.asarray(a.labels), np.asarray(b.labels))
    return same_labels and np.array_equal(coordinates(a), coordinates(b))


def kind_of_points(dimensions: int) -> str:
    return {1: "real", 2: "complex"}.get(dimensions, f"{dimensions}-D")


def energies(constellation: Constellation) -> FloatArray:
    """|c_m|^2, shape (M,)."""
    return (np.abs(constellation.points) ** 2).reshape(len(constellation), -1).sum(axis=1)


def bit_classes(bits: IntArray) -> FloatArray:
    """(2 K, M) membership: row 2 k + b is 1 for the symbols whose bit k is b."""
    return np.ascontiguousarray(np.stack([1.0 - bits.T, bits.T], axis=1).reshape(-1, len(bits)))


def label_integers(bits: IntArray) -> IntArray:
    """Each row of bits, most significant first, as one integer."""
    return bits @ (1 << np.arange(bits.shape[-1]))[::-1]


def require_constellation(constellation: object) -> None:
    if not isinstance(constellation, Constellation):
        kind = type(constellation).__name__
        raise ValueError(f"constellation is a {kind}; pass Constellation(points, labels)")


def label_bits(labels: ArrayLike, size: int) -> IntArray:
    """Distinct labels, given as bits or as integers from 0, as read-only (size, K) bits."""
    array = check.integers("labels", labels)
    if array.shape == (1, size) and size > 1:
        array = array[0]
    if array.ndim not in (1, 2) or len(array) != size or not array.size:
        raise ValueError(
            f"labels has shape {array.shape}; pass {size} integers or bits of shape ({size}, K)"
        )
    if array.ndim == 1:
        if array.min() < 0:
            raise ValueError(f"labels holds {array.min()}; integer labels count from 0")
        width = max(int(array.max()).bit_length(), 1)
        array = (array[:, None] >> np.arange(width)[::-1]) & 1
    elif not np.isin(array, (0, 1)).all():
        raise ValueError(f"labels of shape (M, K) must be 0 or 1; pass integers as shape ({size},)")
    check.count("the number of bits in labels", array.shape[1], 1, MAX_BITS)
    _, first, group = np.unique(label_integers(array), return_index=True, return_inverse=True)
    earlier = first[group]
    for m in np.flatnonzero(earlier != np.arange(size))[:1]:
        raise ValueError(
            f"duplicate labels: points {earlier[m]} and {m}, counted from 0, are both "
            f"{''.join(map(str, array[m]))}; give each point its own"
        )
    return read_only(array)


def _gray(size: int) -> IntArray:
    index = np.arange(size)
    return index ^ (index >> 1)


def _labelled(points: NDArray[Any]) -> Constellation:
    """Only a power of 2 points has Gray labels."""
    return Constellation(points, _gray(len(points)) if len(points).bit_count() == 1 else None)


def _amplitudes(size: int) -> FloatArray:
    return np.arange(1.0 - size, size, 2)


def pam(size: int) -> Constellation:
    """Real points 2 apart around 0. They have Gray labels if size is a power of 2, or else none."""
    size = check.count("size", size, 2, check.MAX_POINTS)
    return _labelled(_amplitudes(size))


def intensity_pam(size: int) -> Constellation:
    """The paper's IM/DD amplitudes sqrt(0.1 + i), i = 0..size-1, labelled like `pam`."""
    size = check.count("size", size, 2, check.MAX_POINTS)
    return _labelled(np.sqrt(0.1 + np.arange(size)))


def psk(size: int) -> Constellation:
    """Complex points exp(2 pi j m / size), labelled like `pam`."""
    size = check.count("size", size, 2, check.MAX_POINTS)
    return _labelled(np.exp(2j * np.pi * np.arange(size) / size))


def qam(size: int) -> Constellation:
    """Complex points on the odd integers, labelled with the Gray bits of I, then those of Q.

    Sizes 32, 128, 512, ... are crosses: the outer columns of the Gray-labelled rectangle move to
    the top and the bottom, which leaves the labels near-Gray. Size 8 stays a rectangle.
    """
    size = check.count("size", size, 4, check.MAX_POINTS)
    if size & (size - 1):
        raise ValueError(f"size is {size}; pass a power of 2, or build Constellation(points)")
    bits = size.bit_length() - 1
    q_bits = bits // 2
    i_bits = bits - q_bits
    i, q = np.meshgrid(_amplitudes(2**i_bits), _amplitudes(2**q_bits), indexing="ij")
    points = i + 1j * q
    if i_bits > q_bits > 1:
        unit, a, b = 2 ** (q_bits - 1), np.abs(i), np.abs(q)
        high, low = a - 2 * unit + 1j * (4 * unit - b), 4 * unit - a + 1j * (b + 2 * unit)
        moved = np.where(b > unit, high, low)
        moved = np.sign(i) * moved.real + 1j * np.sign(q) * moved.imag
        points = np.where(a > 3 * unit, moved, points)
    labels = (_gray(2**i_bits)[:, None] << q_bits) | _gray(2**q_bits)
    return Constellation(points.ravel(), labels.ravel())
