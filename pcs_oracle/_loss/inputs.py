"""The arguments of `check_loss`, as checked arrays with a row for each sample."""

from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core import validation as check
from pcs_core.arrays import Array
from pcs_core.constellation import label_bits, label_integers
from pcs_oracle._autodiff.graph import as_real

TABLE_BITS = 14  # words of more bits are too many for a table, so only those that were sent count
WHOLE = 0.02  # how far from 0 or 1 the entries of a hard Gumbel draw may lie in half precision


@dataclass(frozen=True)
class Layout:
    """How a tensor holds its samples. Their axes are in order, and one other may lie among them.

    shape: the tensor's shape. axes: the same without the axes of length 1.
    column_axis: which of `axes` holds the numbers of one sample, as the middle one of (B, C, L).
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    column_axis: int
    samples: int
    is_complex: bool

    def rows(self, array: Array) -> Array:
        """Return an array of the tensor's shape as real (N, C)."""
        moved = np.moveaxis(array.reshape(self.axes), self.column_axis, -1)
        return as_real(moved.reshape(self.samples, -1))

    def tensor(self, rows: Array) -> Array:
        """Return real (N, C) in the tensor's shape, which is the inverse of `rows`."""
        if self.is_complex:
            rows = rows[:, 0::2] + 1j * rows[:, 1::2]
        others = list(self.axes)
        columns = others.pop(self.column_axis)
        return np.moveaxis(rows.reshape(*others, columns), -1, self.column_axis).reshape(self.shape)


class Inputs(NamedTuple):
    """sent: (N,) symbols. p: (G, M), with a row for each part of the samples. labels: (M, K)."""

    sent: Array
    p: Array
    labels: Array | None
    layouts: dict[str, Layout]


def read_inputs(values: dict[str, Array], labels: Any) -> Inputs:
    """Check the values of a step against each other, and find out how they hold the samples."""
    _check_numbers(values)
    output, p = values["demapped"], _probabilities(values.get("p"))
    labels = _labels(labels, p)
    size = p.shape[1] if p is not None else None if labels is None else len(labels)
    sent, labels = _symbols(values, size, labels)

    layouts = {"demapped": _layout("demapped", output, sent.shape)}
    columns = output.size // sent.size
    if size is None and labels is None and columns == 1:
        raise ValueError(
            "demapped has one number for each entry of indices; if these are bits, pass labels, "
            "which say how many of them make a symbol"
        )
    size = size or (columns if labels is None else len(labels))
    check.count("the number of symbols", size, 2)
    _check_columns(columns, size, int(sent.max()), labels)
    layouts |= {name: _layout(name, values[name], sent.shape) for name in "xy" if name in values}
    if p is None:
        p = np.full((1, size), 1 / size)
    return Inputs(sent.ravel(), p, labels, layouts)


def _check_numbers(values: dict[str, Array]) -> None:
    for name in ("indices", "demapped"):
        if name not in values:
            raise ValueError(f"{name} is missing; a check needs both indices and demapped")
    for name, array in values.items():
        if name != "demapped":  # there, -inf is the logit of a symbol whose p is 0
            check.numbers(name, array)
        if name not in ("x", "y") and np.iscomplexobj(array):
            raise ValueError(f"{name} is complex; only x and y may be, so pass real numbers")


def _probabilities(p: Array | None) -> Array | None:
    """Return p with a row for each part of the samples."""
    if p is None:
        return None
    if not p.size or not p.any():
        raise ValueError("p holds no probability; pass one for each symbol")
    if p.min() < 0:
        raise ValueError(f"p holds {p.min():g}; pass probabilities, not logits")
    p = np.atleast_1d(p.squeeze())
    return p.reshape(-1, p.shape[-1]).astype(float)


def _labels(labels: Any, p: Array | None) -> Array | None:
    """Return the labels as (M, K) bits."""
    if isinstance(labels, pr.Constellation):
        labels = labels.labels
    if labels is None:
        return None
    labels = np.atleast_1d(check.integers("labels", labels).squeeze())
    return label_bits(labels, len(labels) if p is None else p.shape[1])


def _symbols(
    values: dict[str, Array], size: int | None, labels: Array | None
) -> tuple[Array, Array | None]:
    """Return the sent symbols, in the samples' own axes, and their labels."""
    given = np.atleast_1d(values["indices"].squeeze())
    if not given.size or np.abs(given - np.round(1.0 * given)).max() > WHOLE:
        raise ValueError(
            "indices must hold integers, one-hot rows or rows of bits. Of soft rows, take argmax"
        )
    whole = np.round(1.0 * given).astype(np.int64)
    if whole.ndim > 1 and whole.min() >= 0 and whole.max() <= 1:
        for axis in reversed(range(whole.ndim)):
            if size in (None, whole.shape[axis]) and (whole.sum(axis=axis) == 1).all():
                return whole.argmax(axis=axis), labels
        if size is None:
            words = _words_of_any_width(whole, values)
        else:
            width = (size - 1).bit_length() if labels is None else labels.shape[1]
            words = _words_of_width(whole, width, size, values["demapped"].size)
        if words is not None:
            return _numbered(words, size, labels)
    if whole.min() < 0:
        raise ValueError(
            f"indices holds {whole.min()}; number the symbols from 0, and bits 0 and 1"
        )
    return whole, labels


def _fits_words(bits: int, width: int, size: int, entries: int) -> bool:
    """Tell whether demapped has an entry for each bit, each value of a bit, or each symbol."""
    return entries in (bits, 2 * bits) or entries * width == bits * size


def _words_of_width(bits: Array, width: int, size: int, entries: int) -> Array | None:
    """Return (..., K). A word has an axis, as in (B, K, L), or words follow each other."""
    if width == 1 or not _fits_words(bits.size, width, size, entries):
        return None
    for axis in reversed(range(1, bits.ndim)):
        if bits.shape[axis] == width:
            return np.moveaxis(bits, axis, -1)
    if bits.shape[-1] % width == 0:
        return bits.reshape(*bits.shape[:-1], -1, width)
    return np.moveaxis(bits, 0, -1) if len(bits) == width else None


def _words_of_any_width(bits: Array, values: dict[str, Array]) -> Array | None:
    """Return (..., K), or None if each 0 or 1 is a symbol of its own.

    A word lies along one short axis, if x has as many samples as that leaves. Otherwise it is all
    that follows the first axis.
    """
    entries = values["demapped"].size

    def x_has(samples: int) -> bool:
        if "x" not in values:
            return True
        shape = values["x"].shape
        leading = [prod(shape[:count]) for count in range(1, len(shape) + 1)]
        return samples in leading or any(samples * length == prod(shape) for length in shape)

    for axis in reversed(range(1, bits.ndim)):
        width = bits.shape[axis]
        is_word = width <= TABLE_BITS and _fits_words(bits.size, width, 2**width, entries)
        if is_word and x_has(bits.size // width):
            return np.moveaxis(bits, axis, -1)
    if entries == bits.size or (entries == 2 * bits.size and not x_has(bits.size)):
        return bits.reshape(len(bits), -1)
    return None


def _numbered(words: Array, size: int | None, labels: Array | None) -> tuple[Array, Array]:
    """Return the symbol of each word, and the labels. By default, those count in binary."""
    width = words.shape[-1]
    if size is None and width > TABLE_BITS:
        _, first, symbols = np.unique(
            np.packbits(words, axis=1), axis=0, return_index=True, return_inverse=True
        )
        return symbols.ravel(), words[first]
    if labels is None:
        size = size or 2**width
        labels = label_bits(np.arange(size), size)
    numbers, known = label_integers(words), label_integers(labels)
    if not np.isin(numbers, known).all():
        raise ValueError("indices has a row of bits that is not in labels; pass the loop's labels")
    order = np.argsort(known)
    return np.atleast_1d(order[np.searchsorted(known[order], numbers)].squeeze()), labels


def _layout(name: str, array: Array, samples: tuple[int, ...]) -> Layout:
    axes = np.atleast_1d(array.squeeze()).shape
    if not array.size or array.size % prod(samples):
        raise ValueError(
            f"{name} has shape {axes}, and indices has {prod(samples)} samples; pass one row for "
            "each"
        )
    candidates = [axis for axis in range(len(axes)) if axes[:axis] + axes[axis + 1 :] == samples]
    column_axis = max(candidates, default=len(axes) - 1)
    return Layout(array.shape, axes, column_axis, prod(samples), np.iscomplexobj(array))


def _check_columns(columns: int, size: int, largest: int, labels: Array | None) -> None:
    if labels is None and (columns != size or largest > columns):
        raise ValueError(
            f"demapped has {columns} numbers a sample, for {size if columns != size else 'more'} "
            "symbols; pass one for each entry of p, or if these are the bits', pass labels too"
        )
    if labels is not None and columns not in (size, labels.shape[1], 2 * labels.shape[1]):
        raise ValueError(
            f"demapped has {columns} numbers a sample; pass one for each of the {size} symbols, or "
            f"for each of the {labels.shape[1]} bits of labels"
        )
    check.index_in_range(largest, size)
