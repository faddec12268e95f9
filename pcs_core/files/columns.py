"""A column of a file, what its name suggests, and how it reads as labels or probabilities."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pcs_core import validation as check
from pcs_core.arrays import FloatArray, IntArray
from pcs_core.constellation import label_bits

_ROLES = {
    "i": r"i|x|re|real.*|inphase.*|[cx]_?(i|re)|i_?(value|part|coord.*)",
    "q": r"q|y|im|imag.*|quadratur.*|[cx]_?(q|im)|q_?(value|part|coord.*)",
    "point": r"c|z|iq|points?|const.*|complex|amplitudes?|levels?|values?",
    "bit": r"(b|bit)_?\d+",
    "label": r"b|bits?|bit_?(string|label|pattern|map).*|binary|label.*|map.*|gray.*|code(word)?s?",
    "p": r"p|p_?x|pmf|pr|prob.*|priors?|counts?|freq.*|percent.*|weights?|occurrences?",
    "index": r"index|idx|id|n|no|nr|number|k|m|row|sym|symbols?|unnamed0",
    "polar": r"phase|angle|theta|phi|radius|magnitude",
    "4d": r"[xyhv]_?[iq]|[iq]_?[xyhv]|[iq]_?\d",
}
_SETTINGS = {
    "snr_db": r"(snr|es_?n[0o])s?(_?(in_?)?db)?s?(_?(vec|list|range|val|grid|arr)[a-z]*)?(_?db)?",
    "sigma1": r"sigma_?1",
    "sigma2": r"sigma_?2",
}


def role_of(name: str) -> str | None:
    """What a header or a variable's name says that it holds."""
    return _matching(name, _ROLES)


def setting_of(name: str) -> str | None:
    """The same of the settings that a sweep may vary."""
    return None if re.search("(?i)lin", name) else _matching(name, _SETTINGS)


def _matching(name: str, patterns: dict[str, str]) -> str | None:
    word = re.sub(r"[(\[].*|[^a-z0-9_]", "", name.lower())
    return next((key for key, names in patterns.items() if re.fullmatch(names, word)), None)


@dataclass(frozen=True, eq=False)
class Column:
    """One value for each point, or one row of bits. Text keeps its cells, for their leading zeros.

    name is for messages, role comes from `role_of`, lines are the values' line numbers, and
    headed is whether a header names it.
    """

    name: str
    role: str | None
    values: NDArray[Any]
    text: Sequence[str] | None = None
    lines: Sequence[int] | None = None
    headed: bool = False

    def where(self, m: int | np.integer) -> str:
        return f"line {self.lines[int(m)]}" if self.lines else f"entry {m + 1}"

    @property
    def complex(self) -> bool:
        return bool(np.iscomplexobj(self.values))

    @property
    def counts(self) -> bool:
        """Whether all values are whole and not negative."""
        v = self.values
        return not self.complex and bool(((v >= 0) & (v == np.round(v))).all())

    @property
    def binary(self) -> bool:
        """Whether it is one bit of the labels."""
        return not self.complex and set(np.unique(self.values)) == {0, 1}

    @property
    def in_order(self) -> bool:
        """Whether it only numbers the rows."""
        return any(np.array_equal(self.values, np.arange(len(self.values)) + k) for k in (0, 1))

    def bit_strings(self) -> list[str] | None:
        """The values as equally long strings of 0 and 1, if they can be read so."""
        if not self.counts or self.values.ndim > 1:
            return None
        cells = [cell.removeprefix("0b") for cell in self.text or ()]
        if not cells or not all(cell.isdigit() for cell in cells):
            cells = [f"{value:.0f}" for value in self.values]
        if set("".join(cells)) - {"0", "1"}:
            return None
        width = max(map(len, cells))
        return [cell.zfill(width) for cell in cells]

    @property
    def like_labels(self) -> bool:
        """Whether it holds nearly all labels once. Then a duplicate is a fault, not a count."""
        if self.values.ndim > 1:
            return True
        size = len(self.values)
        if not self.counts or len(np.unique(self.values)) < size - (size + 4) // 8:
            return False
        return bool(self.values.max() <= size) or self.bit_strings() is not None

    @property
    def names_symbols(self) -> bool:
        """Whether it is headed and filled like labels or indices. A header n may mean counts."""
        may_count = re.search(r"(?i)\b(n|number)$", self.name) and not self.like_labels
        return self.role in ("label", "index") and self.counts and not may_count

    @property
    def like_probabilities(self) -> bool:
        """Whether it sums to about 1 or 100."""
        if self.complex or self.values.ndim > 1 or self.values.min() < 0:
            return False
        return any(abs(self.values.sum() / total - 1) <= 0.02 for total in (1, 100))


def real_where_meant(columns: list[Column]) -> list[Column]:
    """One complex column makes a whole matrix complex. The others have no imaginary part."""
    planes = [column for column in columns if column.complex]
    planes = [column for column in planes if column.values.imag.any()] or planes[:1]
    return [it if it in planes else replace(it, values=it.values.real) for it in columns]


def as_labels(column: Column) -> tuple[IntArray, str]:
    """(M, K) bits, and how they were read."""
    values, size = column.values, len(column.values)
    if not column.counts or (values.ndim > 1 and values.max() > 1):
        raise ValueError(f"the labels in {column.name} must be bits, or whole numbers from 0 or 1")
    if values.ndim > 1:
        bits, how = values.astype(np.int64), "a bit matrix"
    elif strings := column.bit_strings():
        check.count("the number of bits in a label", len(strings[0]), 1, 32)
        bits, how = np.array([list(map(int, string)) for string in strings]), "bit strings"
    else:
        first = int(values.min() == 1 and values.max() == size)
        width = max((size - 1).bit_length(), 1)
        if values.max() - first >= 2**width:
            raise ValueError(
                f"the label {values.max():g} in {column.name}, {column.where(values.argmax())}, "
                f"is too large for {size} points; count from 0 or from 1, or write bit strings"
            )
        bits = ((values.astype(np.int64) - first)[:, None] >> np.arange(width)[::-1]) & 1
        how = f"integers from {first}"
    seen: dict[bytes, int] = {}
    for m, row in enumerate(bits):
        if (earlier := seen.setdefault(row.tobytes(), m)) != m:
            raise ValueError(
                f"duplicate labels in {column.name}: {column.where(earlier)} and {column.where(m)} "
                "are the same; give each point its own"
            )
    return label_bits(bits, size), f"labels from {column.name} as {how}"


def as_probabilities(column: Column) -> tuple[FloatArray, str]:
    """A distribution, and how it was read."""
    if column.complex or column.values.ndim > 1:
        raise ValueError(f"the probabilities in {column.name} must be one real number a point")
    values = column.values.astype(float)
    if values.min() < 0:
        raise ValueError(
            f"the probability in {column.name}, {column.where(values.argmin())}, is negative"
        )
    total, how = values.sum(), f"probabilities from {column.name}"
    if total == 0:
        raise ValueError(f"the {how} are all 0")
    if abs(total - 1) > 1e-12:
        kind = "counts" if column.counts else "weights"
        if column.like_probabilities:
            kind = "fractions" if total < 2 else "percentages"
        cells = column.text or ()
        grouped = all(re.fullmatch(r"\d{1,3}|[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells)
        if kind == "weights" and cells and grouped:
            m = next(m for m, cell in enumerate(cells) if not cell.isdigit())
            raise ValueError(
                f"{cells[m]} in {column.name}, {column.where(m)}, is ambiguous: a decimal, or a "
                "count with a thousands separator; save the numbers without separators"
            )
        how += f" as {kind}, renormalised from a sum of {total:.12g}"
    return values / total, how
