"""A column of a file, what its name suggests, and how it reads as labels or probabilities."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import Array, FloatArray, IntArray
from pcs_core.constellation import MAX_BITS, label_bits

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
# As in p_6dB, p (-2.5 dB), 6 dB and p_snr6. In p-2dB the hyphen may or may not be a sign.
_WITH_SNR = re.compile(
    r"(?i)(?P<stem>[a-z]*?)[ _(\[@]*(?P<word>snr[ _=]*)?"
    r"(?P<value>((?<![a-z])[+-])?\d+([.,p]\d+)?)[ _]?(?(word)(db)?|db)[)\]]?"
)


def snr_in(name: str) -> tuple[str, float | None]:
    """Split a name such as p_6dB into what it holds and its SNR, which is None if it has none."""
    match = _WITH_SNR.fullmatch(name)
    if not match or (match["stem"] and not _matching(match["stem"], _ROLES)):
        return name, None
    return match["stem"] or "p", float(re.sub("[,pP]", ".", match["value"]))


@lru_cache(maxsize=4096)
def role_of(name: str) -> str | None:
    """Return what a header or a variable's name says that it holds."""
    return _matching(snr_in(name)[0], _ROLES)


@lru_cache(maxsize=4096)
def setting_of(name: str) -> str | None:
    """Return the setting of the channel that a name stands for. A linear SNR is none."""
    return None if re.search("(?i)lin", name) else _matching(name, _SETTINGS)


def _matching(name: str, patterns: dict[str, str]) -> str | None:
    word = re.sub(r"[(\[].*|[^a-z0-9_]", "", name.lower())
    return next((key for key, names in patterns.items() if re.fullmatch(names, word)), None)


@dataclass(frozen=True, eq=False)
class Column:
    """An array of a file. By the time that it gets its role, it has one row for each point.

    title: what messages call it. name: its header or its variable's own name, or "".
    source: its variable, with the structs around that, as in "results/p"; "" in a table.
    text, lines: each value as it was written, and its line, where the format has those.
    """

    title: str
    name: str
    values: Array
    source: str = ""
    text: Array | None = None
    lines: Array | None = None

    def changed(self, change: Callable[[Array], Array]) -> "Column":
        """Apply an indexing or a turn to the values, and alike to their text and lines."""
        text, lines = (None if it is None else change(it) for it in (self.text, self.lines))
        return replace(self, values=change(self.values), text=text, lines=lines)

    def part(self, rows: Array | int) -> "Column":
        return self.changed(lambda it: it[rows])

    def where(self, m: int | np.integer) -> str:
        return f"entry {m + 1}" if self.lines is None else f"line {self.lines[m].flat[0]}"

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.values))

    @property
    def is_whole(self) -> bool:
        """Whether all values are whole and not negative."""
        v = self.values
        return not self.is_complex and bool(((v >= 0) & (v == np.round(v))).all())

    @property
    def is_binary(self) -> bool:
        return not self.is_complex and set(np.unique(self.values)) == {0, 1}

    @property
    def is_in_order(self) -> bool:
        """Whether it only numbers the rows."""
        return any(np.array_equal(self.values, np.arange(len(self.values)) + k) for k in (0, 1))

    @property
    def is_like_labels(self) -> bool:
        """Whether it holds nearly all labels once. Then a duplicate is a mistake, not a count."""
        if self.values.ndim > 1:
            return self.is_binary
        size = len(self.values)
        if not self.is_whole or len(np.unique(self.values)) < size - (size + 4) // 8:
            return False
        return bool(self.values.max() <= size) or self.bit_strings() is not None

    @property
    def is_like_probabilities(self) -> bool:
        return self.values.ndim == 1 and are_distributions(self.values)

    def bit_strings(self) -> list[str] | None:
        """Return the values as equally long strings of 0 and 1, if they can be read so."""
        if not self.is_whole or self.values.ndim > 1:
            return None
        cells = [] if self.text is None else [cell.removeprefix("0b") for cell in self.text]
        if not cells or not all(cell.isdigit() for cell in cells):
            cells = [f"{value:.0f}" for value in self.values]
        if set("".join(cells)) - {"0", "1"}:
            return None
        width = max(map(len, cells))
        return [cell.zfill(width) for cell in cells]


def titles(columns: list[Column]) -> str:
    return " and ".join(column.title for column in columns)


def are_distributions(array: Array) -> bool:
    """Tell whether each row sums to about 1, or each to about 100."""
    if np.iscomplexobj(array) or not 0 <= array.min() <= array.max() <= 102:
        return False
    return any(np.abs(array.sum(axis=-1) / total - 1).max() <= 0.02 for total in (1, 100))


def as_labels(column: Column) -> tuple[IntArray, str]:
    """Return (M, K) bits, and how they were read."""
    values, size = column.values, len(column.values)
    if not column.is_whole or (values.ndim > 1 and values.max() > 1):
        raise ValueError(f"the labels in {column.title} must be bits, or whole numbers from 0 or 1")
    if values.ndim > 1:
        bits, how = values.astype(np.int64), "a bit matrix"
    elif strings := column.bit_strings():
        check.count("the number of bits in a label", len(strings[0]), 1, MAX_BITS)
        bits, how = np.array([list(map(int, string)) for string in strings]), "bit strings"
    else:
        first = int(values.min() == 1 and values.max() == size)
        width = max((size - 1).bit_length(), 1)
        if values.max() - first >= 2**width:
            raise ValueError(
                f"the label {values.max():g} in {column.title}, {column.where(values.argmax())}, "
                f"is too large for {size} points; count from 0 or from 1, or write bit strings"
            )
        bits = ((values.astype(np.int64) - first)[:, None] >> np.arange(width)[::-1]) & 1
        how = f"integers from {first}"
    seen: dict[bytes, int] = {}
    for m, row in enumerate(bits):
        if (earlier := seen.setdefault(row.tobytes(), m)) != m:
            raise ValueError(
                f"duplicate labels in {column.title}: {column.where(earlier)} and "
                f"{column.where(m)} are the same; give each point its own"
            )
    return label_bits(bits, size), f"labels from {column.title} as {how}"


def as_probabilities(column: Column) -> tuple[FloatArray, str]:
    """Return a distribution, and how it was read."""
    values = column.values
    if column.is_complex or values.ndim > 1:
        raise ValueError(f"the probabilities in {column.title} must be one real number a point")
    if values.min() < 0:
        place = column.where(values.argmin())
        raise ValueError(f"the probability in {column.title}, {place}, is negative")
    total, how = values.sum(), f"probabilities from {column.title}"
    if total == 0:
        raise ValueError(f"the {how} are all 0")
    if abs(total - 1) <= 1e-12:
        return values / total, how

    kind = "counts" if column.is_whole else "weights"
    if column.is_like_probabilities:
        kind = "fractions" if total < 2 else "percentages"
    cells = [] if column.text is None or kind != "weights" else list(column.text)
    if cells and all(re.fullmatch(r"\d{1,3}|[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells):
        m = next(m for m, cell in enumerate(cells) if not cell.isdigit())
        raise ValueError(
            f"{cells[m]} in {column.title}, {column.where(m)}, is ambiguous: a decimal, or a count "
            "with a thousands separator; save the numbers without separators"
        )
    return values / total, f"{how} as {kind}, renormalised from a sum of {total:.12g}"
