"""The arguments of `check_loss`, as checked arrays with a row for each sample."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.constellation import label_bits, label_integers
from pcs_oracle._common.arrays import Array
from pcs_oracle._graph.autograd import Backward, Graph
from pcs_oracle._graph.source import Source, read_source

MOST_BITS = 14  # of a symbol; that makes the most points that the library takes


class Samples(NamedTuple):
    """x or y. values is real (N, D), and order says where each row lies in the tensor."""

    values: Array
    order: Array

    def as_in_the_tensor(self, v: Array) -> Array:
        """From real (N, D) back to the tensor's entries."""
        if v.shape != self.order.shape:
            v = v[:, ::2] + 1j * v[:, 1::2]
        flat = np.empty(v.size, dtype=v.dtype)
        flat[self.order] = v
        return flat


@dataclass(frozen=True, eq=False)
class Inputs:
    """output, in_output: demapped, and the loss's gradient in it; (N, C)."""

    graph: Graph
    backward: Backward
    precision: str
    source: Source
    labels: Array | None
    output: Array
    in_output: Array
    x: Samples | None
    y: Samples | None

    def through_x(self, v: Array) -> Array:
        """VJP(x: v)."""
        assert self.x is not None
        return self.graph.vjp("x", self.x.as_in_the_tensor(v))

    @cached_property
    def soft_draws(self) -> list[Any]:
        source = self.source
        return self.graph.soft_draws(len(source.sent), source.by_row(source.p)[source.groups[0]])


def read_inputs(graph: Graph, labels: Any, *, use_grad: bool) -> Inputs:
    def array(name: str) -> Array:
        return check.numbers(name, graph.values(graph.tensors[name]), infinite=name == "demapped")

    check.numbers("loss", graph.values(graph.loss))
    output, p = array("demapped"), None if graph.tensors["p"] is None else array("p")
    if p is not None:
        p = np.atleast_1d(p.squeeze())
    labels = labels.labels if isinstance(labels, pr.Constellation) else graph.values(labels)
    if labels is not None:
        labels = np.atleast_1d(check.integers("labels", labels).squeeze())
        labels = label_bits(labels, len(labels) if p is None else p.shape[-1])
    known = p.shape[-1] if p is not None else None if labels is None else len(labels)
    indices, labels = _symbols(array("indices"), output.size, known, labels)

    output = _rows("demapped", output, indices.shape)
    if not known and labels is None and output.shape[1] == 1:
        raise ValueError(
            "demapped has one number for each entry of indices; if these are bits, pass labels, "
            "which say how many of them make a symbol"
        )
    size = check.count(
        "the number of symbols", known or (output.shape[1] if labels is None else len(labels)), 2
    )
    _check_columns(output, int(indices.max()), size, labels)
    x, y = (
        None if graph.tensors[name] is None else _samples(name, array(name), indices.shape)
        for name in "xy"
    )
    backward, precision = graph.backward(use_grad=use_grad), graph.precision()
    return Inputs(
        graph=graph,
        backward=backward,
        precision=precision,
        source=read_source(graph, p, indices.ravel(), size, precision),
        labels=labels,
        output=output,
        in_output=_rows("demapped", backward.in_output, indices.shape),
        x=x,
        y=y,
    )


def _symbols(
    given: Array, entries: int, size: int | None, labels: Array | None
) -> tuple[Array, Array | None]:
    """The symbols, in the samples' own axes, and the labels. demapped has so many entries."""
    given = np.atleast_1d(given.squeeze())
    whole = np.round(given.real) if given.dtype.kind in "fc" else given
    if not given.size or np.abs(given - 1.0 * whole).max() > 0.02:  # a hard Gumbel draw is rounded
        raise ValueError(
            "indices must hold integers, one-hot rows or rows of bits. Of soft rows, take argmax"
        )
    whole = whole.astype(np.int64)
    if whole.ndim > 1 and whole.min() >= 0 and whole.max() <= 1:
        for axis in reversed(range(whole.ndim)):
            if size in (None, whole.shape[axis]) and (whole.sum(axis=axis) == 1).all():
                return whole.argmax(axis=axis), labels
        if (rows := _rows_of_bits(whole, entries, size, labels)) is not None:
            if labels is None:
                size = size or 2 ** rows.shape[-1]
                labels = label_bits(np.arange(size), size)
            return _labelled(rows, labels), labels
    return check.symbol_indices(whole.ravel()).reshape(whole.shape), labels


def _rows_of_bits(
    given: Array, entries: int, size: int | None, labels: Array | None
) -> Array | None:
    """(..., K). A symbol's bits have an axis, as in (B, K, L), or follow each other in the last."""
    known = labels.shape[1] if labels is not None else (size - 1).bit_length() if size else None

    def fits(bits: int) -> bool:
        """Whether demapped then has a number for each bit, each value of a bit, or each symbol."""
        if not 1 < bits <= MOST_BITS or known not in (None, bits):
            return False
        return entries * bits in (given.size * it for it in (bits, 2 * bits, size or 2**bits))

    for axis in reversed(range(1, given.ndim)):
        if fits(given.shape[axis]):
            return np.moveaxis(given, axis, -1)
    if not known or not fits(known):
        return None
    if given.shape[-1] % known == 0:
        return given.reshape(*given.shape[:-1], -1, known)
    return np.moveaxis(given, 0, -1) if len(given) == known else None


def _labelled(rows: Array, labels: Array) -> Array:
    """The symbols whose labels these rows of bits are."""
    numbers, known = label_integers(rows), label_integers(labels)
    if not np.isin(numbers, known).all():
        raise ValueError("indices has a row of bits that is not in labels; pass the loop's labels")
    order = np.argsort(known)
    return np.atleast_1d(order[np.searchsorted(known[order], numbers)].squeeze())


def _rows(name: str, array: Array, samples: tuple[int, ...]) -> Array:
    """(N, C). The samples' axes are in order, and one other may lie among them, as in (B, C, L)."""
    array = array.squeeze()
    if not array.size or array.size % prod(samples):
        raise ValueError(
            f"{name} has shape {array.shape}, and indices has {prod(samples)} samples; pass one "
            "row for each"
        )
    for axis in reversed(range(array.ndim)):
        if array.shape[:axis] + array.shape[axis + 1 :] == samples:
            array = np.moveaxis(array, axis, -1)
            break
    return array.reshape(prod(samples), -1)


def _samples(name: str, array: Array, samples: tuple[int, ...]) -> Samples:
    order = _rows(name, np.arange(array.size).reshape(array.shape), samples)
    values = np.ascontiguousarray(array.ravel()[order], np.result_type(array, float))
    return Samples(values.view(float), order)


def _check_columns(output: Array, largest: int, size: int, labels: Array | None) -> None:
    columns, bits = output.shape[1], None if labels is None else labels.shape[1]
    if bits is None and (columns != size or largest > columns):
        raise ValueError(
            f"demapped has {columns} numbers a sample, for {size if columns != size else 'more'} "
            "symbols; pass one for each entry of p, or if these are the bits', pass labels too"
        )
    if bits is not None and columns not in (size, bits, 2 * bits):
        raise ValueError(
            f"demapped has {columns} numbers a sample; pass one for each of the {size} symbols, or "
            f"for each of the {bits} bits of labels"
        )
    check.index_in_range(largest, size)
    if np.iscomplexobj(output):
        raise ValueError("demapped is complex; pass the demapper's logits or probabilities")
    if not np.isfinite(output.max(axis=1) if columns == size else output).all():
        raise ValueError("demapped holds an infinity; pass finite logits")
