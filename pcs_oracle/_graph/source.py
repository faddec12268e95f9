"""The symbols of a step, their p, and the way from p to the parameters.

With several p in one step, each pair of a row of p and a symbol counts as one symbol, and has its
row's share of the batch.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcs_core.validation import SUM_TOLERANCE
from pcs_oracle._common.arrays import Array, surprisal
from pcs_oracle._common.precision import MARGIN, ROUNDING
from pcs_oracle._common.symbols import Symbols
from pcs_oracle._graph.autograd import Graph

SAME = 1e-2  # relative; a product that is this small beside its like is 0, in any precision


@dataclass(frozen=True, eq=False)
class Source(Symbols):
    """shares: of the batch, for each distinct row. groups: which of those each given row is."""

    graph: Graph
    shares: Array
    groups: Array

    def by_row(self, values: Array) -> Array:
        return values.reshape(len(self.shares), -1)

    def for_each_symbol(self, of_rows: Array) -> Array:
        return np.repeat(of_rows, len(self.p) // len(self.shares))

    @cached_property
    def uniform(self) -> Array:
        return self.for_each_symbol(self.shares) * len(self.shares) / len(self.p)

    @cached_property
    def surprisal(self) -> Array:
        return surprisal(self.p / self.for_each_symbol(self.shares))

    def through_p(self, v: Array) -> Array:
        """VJP(p: v)."""
        return self.graph.vjp("p", self.by_row(v)[self.groups] / len(self.groups))

    @cached_property
    def _probes(self) -> Array:
        """With one parameter, a single product with random numbers may be small by chance."""
        random = np.random.default_rng(0).standard_normal((4, len(self.p)))
        return np.array([self.through_p(v) for v in random])

    @cached_property
    def typical(self) -> float:
        """The size of a product with numbers of size 1."""
        return float(np.linalg.norm(self._probes) / np.sqrt(len(self._probes)))

    @cached_property
    def own(self) -> Array:
        """Which entries of the parameters p depends on."""
        return np.abs(self._probes).max(axis=0) > 0

    @property
    def is_trained(self) -> bool:
        return bool(self.own.any())

    @cached_property
    def is_normalized(self) -> bool:
        """Whether no parameter changes its sum."""
        along_p = self.through_p(np.ones(len(self.p)))
        return bool(np.linalg.norm(along_p) <= 3 * SAME * self.typical)


def read_source(graph: Graph, p: Array | None, indices: Array, size: int, precision: str) -> Source:
    if p is None:
        p = np.full(size, 1 / size)
    if np.iscomplexobj(p) or p.min() < 0:
        raise ValueError(f"p holds {p.min():g}; pass probabilities, not logits")
    rows = p.astype(float).reshape(-1, size)
    rounding = MARGIN * ROUNDING[precision].operation
    groups = _equal_rows(graph, rows, rounding)
    if groups.any() and len(indices) % len(rows):
        raise ValueError(
            f"p has {len(rows)} rows, which do not divide the {len(indices)} samples; pass one "
            "row, or one for each equal part of the samples"
        )
    shares = np.bincount(groups) / len(groups)
    distinct = rows[np.unique(groups, return_index=True)[1]]
    source = Source(
        p=(shares[:, None] * distinct).ravel(),
        sent=size * groups[np.arange(len(indices)) * len(rows) // len(indices)] + indices,
        precision="float32",  # p may be a constant of that type in any code
        graph=graph,
        shares=shares,
        groups=groups,
    )
    worst = max(distinct.sum(axis=1), key=lambda it: abs(it - 1))
    if abs(worst - 1) > max(SUM_TOLERANCE, rounding) and (source.is_normalized or not worst):
        raise ValueError(f"p sums to {worst:.8g}, not 1; pass the probabilities, one p a row")
    return source


def _equal_rows(graph: Graph, rows: Array, rounding: float) -> Array:
    """A number for each row. Rows share one if they are the same function of the parameters."""
    rng, apart = np.random.default_rng(0), np.arange(len(rows))
    order = np.argsort(rows @ rng.standard_normal(rows.shape[1]))
    differs = ~np.isclose(rows[order[1:]], rows[order[:-1]], min(rounding, SAME), 0).all(axis=1)
    if differs.all():
        return apart
    groups = np.empty(len(rows), dtype=np.int64)
    groups[order] = np.cumsum(np.append(False, differs))

    v = rng.standard_normal(rows.shape)
    sums = np.zeros((groups.max() + 1, rows.shape[1]))
    np.add.at(sums, groups, v)
    within = graph.vjp("p", v - (sums / np.bincount(groups)[:, None])[groups])
    return (
        groups if np.linalg.norm(within) <= 3 * SAME * np.linalg.norm(graph.vjp("p", v)) else apart
    )
