"""The symbols that a batch sent, beside their probabilities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_oracle._common.arrays import Array, surprisal
from pcs_oracle._common.precision import MARGIN, ROUNDING, is_constant


@dataclass(frozen=True, eq=False)
class Symbols:
    """p is (M,), and sent is (N,). B_m holds the samples with sent == m."""

    p: Array
    sent: Array
    precision: str

    @property
    def rounding(self) -> float:
        return ROUNDING[self.precision].operation

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.sent, minlength=len(self.p))

    @cached_property
    def q(self) -> Array:
        return self.counts / len(self.sent)

    @cached_property
    def absent(self) -> Array:
        """Which symbols the batch lacks, although their p is not 0."""
        return (self.counts == 0) & (self.p > 0)

    @cached_property
    def surprisal(self) -> Array:
        return surprisal(self.p)

    @cached_property
    def uniform(self) -> Array:
        return np.full(len(self.p), 1 / len(self.p))

    @property
    def is_uniform(self) -> bool:
        return is_constant(self.p / self.uniform, self.precision)

    @property
    def composition_is_p(self) -> bool:
        return bool(np.allclose(self.q, self.p, rtol=MARGIN * self.rounding, atol=0))

    def by_row(self, values: Array) -> Array:
        """With a row for each p that symbols were drawn from."""
        return values[None]

    def sums(self, values: Array) -> Array:
        """Over each symbol's samples: (N,) to (M,), or (N, D) to (M, D)."""
        if values.ndim == 1:
            return np.bincount(self.sent, values, len(self.p))
        return np.column_stack([self.sums(column) for column in values.T])

    def means(self, values: Array) -> Array:
        """Over each symbol's samples; 0 for a symbol that the batch lacks."""
        return (self.sums(values).T / np.maximum(self.counts, 1)).T
