"""One training step: its arrays with a row for each sample, and the products of its graph."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pcs_core.arrays import Array
from pcs_oracle._autodiff.graph import Graph, as_real
from pcs_oracle._loss.inputs import read_inputs

# A product is linear in its cotangent, so all that this factor changes is rounding. That measures
# float32, autocast and TF32 alike, in any framework.
ODD_FACTOR = 1.37

# A product that should vanish is held against a typical one, whose cotangent has random signs.
STILL = 0.05  # below this ratio, it vanishes
MOVING = 0.3  # above this ratio, it does not

COARSEST_ROUNDING = 2.0**-8  # of bfloat16; a product shows more only where its terms cancel
TRIAL_SAMPLES = 1024
PROBES = 6  # random products with p, which show how many ways it can move
SAME_ROW = 1e-2  # relative; in half precision, a network gives equal rows of p only to this


class Step:
    """With several rows of p, each pair of a row and a symbol counts as one symbol.

    Below, N counts the samples, M the symbols of one row, and S = R M those of all R rows.

    sent, row, symbol: (N,). Each sample's symbol within its row, its row, and the pair of both.
    p, share, counts: (S,). Each symbol's probability within its row, that row's share of the
        batch, and the number of its samples.
    output, in_output: (N, C). The demapper's output, and the loss's gradient A in it.
    trial: some samples, chosen at random, for what need not be measured on all.
    A gradient in the parameters is one real vector, of which each tensor has a slice.
    """

    def __init__(self, graph: Graph, labels: Any) -> None:
        self.graph = graph
        self.rng = np.random.default_rng(0)
        self.sent, given_p, self.labels, self.layouts = read_inputs(graph.values, labels)
        self.samples, self.size = len(self.sent), given_p.shape[1]
        self.knows_p = "p" in graph.values

        ends = np.cumsum([0, *(as_real(it).size for it in graph.parameters)])
        self.tensors = [slice(*it) for it in pairwise(ends)]
        self.entries = int(ends[-1])
        self._at_zero: dict[tuple[str, ...], Array] = {}

        self.output = self.rows_of("demapped")
        self.in_output = self._gradient_in_output()
        self.trial = np.sort(self.rng.permutation(self.samples)[:TRIAL_SAMPLES])
        self._number_the_symbols(given_p)

    def _number_the_symbols(self, given_p: Array) -> None:
        self.row_of_given = self._distinct_rows(given_p)
        if self.row_of_given.any() and self.samples % len(given_p):
            raise ValueError(
                f"p has {len(given_p)} rows, which do not divide the {self.samples} samples; pass "
                "one row, or one for each equal part of the samples"
            )
        self.rows = given_p[np.unique(self.row_of_given, return_index=True)[1]]
        self.row = self.row_of_given[np.arange(self.samples) * len(given_p) // self.samples]
        self.symbol = self.row * self.size + self.sent
        self.p = self.rows.ravel()
        self.share = self.for_each_symbol(np.bincount(self.row_of_given) / len(given_p))
        self.counts = np.bincount(self.symbol, minlength=len(self.p))
        self.present = self.counts > 0

    def _distinct_rows(self, given: Array) -> Array:
        """Number the given rows of p. They share a number if they are the same in the graph too."""
        order = np.argsort(given @ self.rng.standard_normal(self.size))
        is_repeated = np.isclose(given[order[1:]], given[order[:-1]], 1e-5, 0).all(axis=1)
        if not is_repeated.any():
            return np.arange(len(given))
        numbers = np.empty(len(given), dtype=np.int64)
        numbers[order] = np.cumsum(np.append(False, ~is_repeated))

        # Among rows that are one function of the parameters, a cotangent may move freely.
        v = self.rng.standard_normal(given.shape)
        sums = np.zeros((numbers.max() + 1, self.size))
        np.add.at(sums, numbers, v)
        shared = (sums / np.bincount(numbers)[:, None])[numbers]
        change, whole = (self._linear_product({"p": it}) for it in (v - shared, v))
        return numbers if norm(change) <= SAME_ROW * norm(whole) else np.arange(len(given))

    # Arrays

    def rows_of(self, name: str) -> Array:
        """Return "demapped", "x" or "y" as real (N, C)."""
        return self.layouts[name].rows(self.graph.values[name])

    def for_each_symbol(self, of_rows: Array) -> Array:
        """Repeat each row's number for its symbols: (R,) to (S,)."""
        return np.repeat(of_rows, self.size)

    def sum_of_each_row(self, of_symbols: Array) -> Array:
        """Sum over each row's symbols: (S,) to (R,)."""
        return of_symbols.reshape(self.rows.shape).sum(axis=1)

    def mean_of_each_symbol(self, of_samples: Array) -> Array:
        """Average over each symbol's samples: (N,) to (S,). It is 0 for an absent symbol."""
        return np.bincount(self.symbol, of_samples, len(self.p)) / np.maximum(self.counts, 1)

    def over_p(self, of_symbols: Array) -> Array:
        """Divide by p. The result is 0 where p is."""
        return of_symbols / np.where(self.p > 0, self.p, np.inf)

    def random_signs(self, *shape: int) -> Array:
        return 1 - 2 * self.rng.integers(2, size=shape, dtype=np.int8)

    # Products

    def vjp(self, **cotangents: Any) -> Array:
        """Return VJP(t: v), summed over the keywords. v is a number, (S,) for p, or else rows."""
        return self._linear_product(self._in_tensors(cotangents))

    def rounding_of(self, product: Array, **cotangents: Any) -> Array:
        """Return the rounding error of the product with these cotangents."""
        scaled = {name: ODD_FACTOR * v for name, v in cotangents.items()}
        return self.vjp(**scaled) / ODD_FACTOR - product

    def backward(self, cotangents: dict[str, Any], tensors: Sequence[str]) -> tuple[Array, Any]:
        """Return a whole backward pass, with all that hooks add; and the gradients in tensors."""
        found = self.graph.vjp(self._in_tensors(cotangents), tensors, in_parameters=True)
        return self.as_vector(found.parameters), found.tensors

    def _in_tensors(self, cotangents: dict[str, Any]) -> dict[str, Array]:
        """Bring each cotangent into the shape of its tensor."""
        shaped = {}
        for name, v in cotangents.items():
            if name == "loss":
                shaped[name] = np.full(self.graph.values[name].shape, v)
            elif name == "p":  # rows that count as one share their cotangent
                each = v.reshape(self.rows.shape) / np.bincount(self.row_of_given)[:, None]
                shaped[name] = each[self.row_of_given]
            else:
                shaped[name] = self.layouts[name].tensor(v) if name in self.layouts else v
        return shaped

    def _product(self, cotangents: dict[str, Array]) -> Array:
        values = self.graph.values
        given = {it: v.reshape(values[it].shape) for it, v in cotangents.items() if it in values}
        return self.as_vector(self.graph.vjp(given, [], in_parameters=True).parameters)

    def _linear_product(self, cotangents: dict[str, Array]) -> Array:
        """A hook that adds a term fires in every pass, so the pass with v = 0 is taken off."""
        if not self.added_by_hooks.any():
            return self._product(cotangents)
        names = tuple(cotangents)
        if names not in self._at_zero:
            self._at_zero[names] = self._product({it: 0 * v for it, v in cotangents.items()})
        gain = 1024  # so that the rounding of the hook's term is small beside the product
        scaled = self._product({name: gain * 1.0 * v for name, v in cotangents.items()})
        return (scaled - self._at_zero[names]) / gain

    def as_vector(self, gradients: list[Array | None]) -> Array:
        """Join the gradients in all parameters."""
        vector = np.zeros(self.entries)
        for entries, gradient in zip(self.tensors, gradients, strict=True):
            if gradient is not None:
                vector[entries] = as_real(gradient).ravel()
        _require_finite(vector)
        return vector

    def _gradient_in_output(self) -> Array:
        cotangents = self._in_tensors({"loss": 1.0})
        gradient = self.graph.vjp(cotangents, ["demapped"], in_parameters=False).tensors["demapped"]
        if gradient is None:
            raise ValueError(
                "the loss does not come from demapped, or has no gradient in it. A policy "
                "gradient has none, and cannot be checked. Otherwise pass the very tensor that "
                "the loss was computed from, and no copy or later reshape. "
                + self.graph.cure_for_demapped
            )
        _require_finite(gradient)
        return self.layouts["demapped"].rows(gradient)

    # Products that several tests need

    @cached_property
    def bypass(self) -> Array:
        """VJP(loss: 1, demapped: -A): the gradient that does not pass through the output."""
        return self.backward({"loss": 1.0, "demapped": -self.in_output}, [])[0]

    @cached_property
    def _scaled_bypass(self) -> tuple[Array, float]:
        """The same pass with ODD_FACTOR; and the share of A that rounding leaves in the output."""
        cotangents = {"loss": ODD_FACTOR, "demapped": -ODD_FACTOR * self.in_output}
        in_parameters, in_tensors = self.backward(cotangents, ["demapped"])
        left = self.layouts["demapped"].rows(in_tensors["demapped"])
        return in_parameters, ratio(left[self.trial], self.in_output[self.trial]) / ODD_FACTOR

    @property
    def rounding(self) -> float:
        """The relative rounding error of A."""
        return self._scaled_bypass[1]

    @cached_property
    def added_by_hooks(self) -> Array:
        """The gradient with v = 0. Its pass is spared if the bypass is linear, as without hooks."""
        if norm(self._scaled_bypass[0] / ODD_FACTOR - self.bypass) <= 1e-5 * norm(self.bypass):
            return np.zeros(self.entries)
        return self._product(self._in_tensors({"loss": 0.0}))

    @property
    def rounding_of_bypass(self) -> Array:
        """The rounding error of the bypass."""
        hooks = self.added_by_hooks
        return (self._scaled_bypass[0] - hooks) / ODD_FACTOR - (self.bypass - hooks)

    @cached_property
    def rounding_of_x(self) -> float:
        """The relative rounding error in the transmitter, or that of A if it is larger."""
        v, product = self._probe_of_x
        error = ratio(self.rounding_of(product, x=v), product)
        return max(self.rounding, min(error, COARSEST_ROUNDING))

    @cached_property
    def half_signs(self) -> Array:
        """(N, 1). A random sign for a random half of the samples, and 0 for the others."""
        is_chosen = self.rng.permutation(self.samples) % 2 == 0
        return (is_chosen * self.random_signs(self.samples))[:, None]

    @cached_property
    def through_output(self) -> tuple[Array, dict[str, Array | None]]:
        """A typical gradient through the output: in the parameters, and in x and the indices."""
        names = [name for name in ("x", "indices") if name in self.graph.values]
        return self.backward({"demapped": self.half_signs * self.in_output}, names)

    @cached_property
    def typical_through_p(self) -> Array:
        """The size that each entry of VJP(p: v) has for a standard normal v."""
        probes = [self.vjp(p=self.rng.standard_normal(len(self.p))) for _ in range(PROBES)]
        return np.sqrt(np.mean(np.square(probes), axis=0))

    @cached_property
    def moves_p(self) -> Array:
        """Which entries of the parameters p depends on."""
        return self.typical_through_p > 0

    @cached_property
    def moves_x(self) -> Array:
        """Which entries of the parameters x depends on; none if x was not given."""
        if "x" not in self.layouts:
            return np.zeros(self.entries, dtype=bool)
        return self._probe_of_x[1] != 0

    @cached_property
    def _probe_of_x(self) -> tuple[Array, Array]:
        """A random cotangent of x, and its product."""
        v = self.rng.random(self.rows_of("x").shape) - 0.5
        return v, self.vjp(x=v)

    @cached_property
    def moves_only_output(self) -> Array:
        """The entries of those tensors that the output depends on, and neither p nor x."""
        chosen = np.zeros(self.entries, dtype=bool)
        for entries in self.tensors:
            is_earlier = self.moves_p[entries].any() or self.moves_x[entries].any()
            chosen[entries] = self.through_output[0][entries].any() and not is_earlier
        return chosen

    @property
    def trains_p(self) -> bool:
        return bool(self.moves_p.any())

    @property
    def trains_points(self) -> bool:
        return bool((self.moves_x & ~self.moves_p).any())

    @property
    def trains_demapper(self) -> bool:
        return bool(self.moves_only_output.any())

    def largest_ratio(self, gradient: Array, typical: Array) -> float:
        """Compare two gradients, apart for p's parameters and the others, whose sizes differ."""
        return max(ratio(gradient[it], typical[it]) for it in (self.moves_p, ~self.moves_p))


def norm(array: Array) -> float:
    """Return the root of the sum of squares. NumPy's would wake threads that slow the framework."""
    return float(np.sqrt(np.square(array, dtype=float).sum()))


def ratio(part: Array, whole: Array) -> float:
    """Return the ratio of two norms, or 0 if the whole is 0."""
    return norm(part) / (norm(whole) or np.inf)


def _require_finite(gradient: Array) -> None:
    if not np.isfinite(gradient).all():
        raise ValueError(
            "the gradient of loss holds NaN or an infinity; find its source with your framework's "
            "detection of anomalies, or lower the scale of the loss"
        )
