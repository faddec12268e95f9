"""The tensors of one step, as checked float64 arrays."""

from dataclasses import dataclass, replace
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.constellation import label_bits
from pcs_oracle._common.arrays import Array, conjugated
from pcs_oracle._common.precision import is_single, tolerance_from
from pcs_oracle._common.reception import checked_constraint
from pcs_oracle._common.symbols import Symbols

LEAST_P = 1e-100  # a rarer symbol counts as unused, so that nothing overflows

_IN_P = ("logits_gradient", "p_gradient")
_IN_POINTS = ("points_gradient", "x_gradient", "scaled_points_gradient")


@dataclass(frozen=True, eq=False)
class Step(Symbols):
    """Points and their gradients are real, with D coordinates a row.

    gradients: those that were given, by their keywords. complex_gradients: which were complex.
    tolerance: the further error that the caller accepts, in bit.
    weights_rounding: the further relative error of the weights in the gradient in p.
    """

    points: Array
    labels: Array | None
    x: Array
    demapped: Array
    loss: float
    gradients: dict[str, Array]
    complex_gradients: tuple[str, ...]
    y: Array | None
    channel: Any
    constraint: str
    power: float
    tolerance: float
    is_conjugated: bool = False
    weights_rounding: float = 0.0

    @property
    def trains_p(self) -> bool:
        return any(name in self.gradients for name in _IN_P)

    @property
    def trains_points(self) -> bool:
        return "points_gradient" in self.gradients

    @property
    def drift(self) -> Array:
        """The roundings that a sum over B_m may be off by, as equal numbers all round one way."""
        return self.counts / 3

    def gradient(self, name: str, purpose: str) -> Array:
        if name not in self.gradients:
            raise ValueError(
                f"{name} is missing, and {purpose} needs it; call x.retain_grad() before "
                f"backward(), and pass {name}=x.grad"
            )
        return self.gradients[name]

    def conventions(self) -> list["Step"]:
        """PyTorch gives a complex gradient as d/dI + j d/dQ, and JAX gives its conjugate."""
        if not self.complex_gradients:
            return [self]
        conjugates = {name: conjugated(self.gradients[name]) for name in self.complex_gradients}
        return [self, replace(self, gradients=self.gradients | conjugates, is_conjugated=True)]


def read_step(
    tensors: dict[str, Any],
    *,
    indices: Any,
    labels: Any,
    channel: Any,
    constraint: str | None,
    power: Any,
    tolerance: Any,
) -> Step:
    """tensors holds those of floats that the caller named, by their keywords."""
    tensors = _without_none(tensors)
    if isinstance(tensors["points"], pr.Constellation):
        labels = tensors["points"].labels if labels is None else labels
        tensors["points"] = tensors["points"].points
    arrays = {name: _array(name, tensor) for name, tensor in tensors.items()}

    size = check.count("the number of points", len(arrays["points"]), 2, check.MAX_POINTS)
    sent = _symbols(indices, arrays["x"])
    check.index_in_range(sent.max(), size)
    points = check.coordinates("points", _rows("points", arrays["points"], size))
    p = check.distribution(arrays.get("p"), size)
    p = np.where(p < LEAST_P, 0.0, p)
    if labels is not None:
        labels = label_bits(check.integers("labels", labels).squeeze(), size)

    def coordinates(name: str, length: int) -> Array:
        return _shaped(name, arrays[name], length, points.shape[1])

    lengths = {"points_gradient": size, "x_gradient": len(sent), "scaled_points_gradient": size}
    gradients = {name: coordinates(name, lengths[name]) for name in _IN_POINTS if name in arrays}
    gradients |= {
        name: _shaped(name, arrays[name], size, 1)[:, 0] for name in _IN_P & arrays.keys()
    }
    demapped = _demapped(arrays["demapped"], len(sent), size, labels)
    constraint, power = _constraint(channel, constraint, power)
    return Step(
        points=points,
        labels=labels,
        p=p,
        sent=sent,
        x=coordinates("x", len(sent)),
        demapped=demapped,
        loss=check.real("loss", arrays["loss"].squeeze()),
        gradients=gradients,
        complex_gradients=tuple(it for it in gradients if np.iscomplexobj(arrays[it])),
        y=coordinates("y", len(sent)) if "y" in arrays else None,
        channel=channel,
        constraint=constraint,
        power=power,
        tolerance=tolerance_from(tolerance),
        precision=_precision(tensors, demapped),
    )


def _without_none(tensors: dict[str, Any]) -> dict[str, Any]:
    """A gradient that is None is a .grad that autodiff did not fill, and no wish to skip it."""
    given = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    in_p = [name for name in _IN_P if name in given]
    if len(in_p) > 1:
        raise ValueError("logits_gradient and p_gradient are both given; pass one of the two")
    for name in sorted(tensors.keys() - given.keys() - {"p", "y", *(_IN_P if in_p else ())}):
        if name not in (*_IN_P, *_IN_POINTS):
            raise ValueError(f"{name} is None; pass the step's tensor")
        raise ValueError(
            f"{name} is None, so autodiff left that .grad empty. Call retain_grad() on the tensor "
            "before backward(), and check_step between backward() and zero_grad(). If it stays "
            "None, the tensor is cut from the graph, as by detach() or a channel in NumPy. To "
            "leave a gradient unjudged, leave out its keyword"
        )
    if in_p and "p" not in given:
        raise ValueError(f"p is missing, and {in_p[0]} needs it; pass the p of this step")
    return given


def _symbols(indices: Any, x: Array) -> Array:
    given = check.numbers("indices", indices).squeeze()
    has_rows = given.ndim > 1 and given.real.min() > -0.01 and given.real.max() < 1.01
    if has_rows and given.size not in accumulate(x.shape, mul):
        is_one_hot = np.allclose(given.sum(axis=-1), 1, atol=0.01)
        rows, cure = ("one-hot rows", "indices.argmax(-1)") if is_one_hot else ("bits", "those")
        raise ValueError(
            f"indices has shape {given.shape} and holds {rows}, not the symbols' numbers; "
            f"pass {cure}"
        )
    return check.symbol_indices(check.integers("indices", given).ravel())


def _array(name: str, tensor: Any) -> Array:
    """Without its spare axes."""
    if "float16" in str(getattr(tensor, "dtype", "")):
        raise ValueError(
            f"{name} is {tensor.dtype}, whose rounding hides most mistakes; run the step that you "
            "check in float32, without autocast"
        )
    return np.atleast_1d(check.numbers(name, tensor, infinite=name == "demapped").squeeze())


def _rows(name: str, array: Array, length: int) -> Array:
    """The leading axes may be several, as for a batch of sequences."""
    if length not in accumulate(array.shape, mul, initial=1):
        each = "of the indices" if name in ("x", "y", "demapped", "x_gradient") else "point"
        raise ValueError(
            f"{name} has shape {array.shape}; pass one row for each {each}, {length} in all"
        )
    return array.reshape(length, -1)


def _shaped(name: str, array: Array, length: int, columns: int) -> Array:
    """Real (length, columns), in which a complex number takes two columns."""
    rows = _rows(name, array, length)
    if np.iscomplexobj(rows):
        rows = np.stack([rows.real, rows.imag], axis=2).reshape(length, -1)
    if rows.shape[1] != columns:
        raise ValueError(
            f"{name} has {rows.shape[1]} real numbers a row; pass {columns}, as in shape "
            f"({length}, {columns})"
        )
    return rows.astype(float)


def _demapped(array: Array, samples: int, size: int, labels: Array | None) -> Array:
    logits = check.reals("demapped", _rows("demapped", array, samples), infinite=True)
    columns = logits.shape[1]
    if columns != size and labels is None:
        raise ValueError(
            f"demapped has {columns} columns for {size} points; pass a logit for each point, or "
            "if these are the bits' logits, pass labels too"
        )
    if columns != size and labels is not None and columns != labels.shape[1]:
        raise ValueError(
            f"demapped has {columns} columns; pass the logits of the {size} symbols, or of the "
            f"{labels.shape[1]} bits of labels"
        )
    if not np.isfinite(logits.max(axis=1) if columns == size else logits).all():
        raise ValueError("demapped holds an infinity; pass finite logits")
    return logits


def _constraint(channel: Any, constraint: str | None, power: Any) -> tuple[str, float]:
    constraint = checked_constraint(channel, constraint)
    power = check.positive("power", power)
    if constraint == "none" and power != 1:
        raise ValueError(f'power is {power:g}, but constraint is "none"; pass "average" or "peak"')
    return constraint, power


def _precision(tensors: dict[str, Any], demapped: Array) -> str:
    """That of the coarsest tensor. A network is often float32 inside float64 code."""
    types = " ".join(str(getattr(tensor, "dtype", "")) for tensor in tensors.values())
    single = "float32" in types or "complex64" in types or is_single(demapped[:64])
    return "float32" if single else "float64"
