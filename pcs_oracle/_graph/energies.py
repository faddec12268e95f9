"""Measure how the parameters change a weighted mean of the sent points' energies."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import LIMITS


class Mean(NamedTuple):
    """weights: r. in_p: e dr / dp. due: the gradient that it may have, in the parameters."""

    weights: Array
    in_p: Array
    due: Array | float = 0.0


class Change(NamedTuple):
    """In the parameters of p and in all others, each over what a lost term would leave."""

    in_p: float
    in_points: float


@dataclass(frozen=True, eq=False)
class Energies:
    """points is (M, D), and 0 for a symbol that the batch lacks."""

    inputs: Inputs
    points: Array

    @cached_property
    def of_symbols(self) -> Array:
        return (self.points**2).sum(axis=1)

    @property
    def absent(self) -> Array:
        return self.inputs.source.absent

    @cached_property
    def filled(self) -> Array:
        """With the mean for the energy of an absent symbol."""
        source = self.inputs.source
        mean = np.average(self.of_symbols, weights=source.p * ~self.absent)
        return np.where(self.absent, mean, self.of_symbols)

    @property
    def power(self) -> float:
        return float(self.inputs.source.p @ self.filled)

    @cached_property
    def allowance(self) -> float:
        """For the absent symbols' share of the gradient. They tend to have large energies.

        A parameter such as Maxwell-Boltzmann's acts most on just those, so its share is measured.
        """
        source = self.inputs.source
        if not self.absent.any():
            return 0.0
        in_points = 10 * np.linalg.norm(source.p[self.absent]) / np.linalg.norm(source.p)
        unknown = source.through_p(2 * self.of_symbols.max() * self.absent)
        return max(float(in_points), self._relative(unknown, self.term_in_p).in_p)

    @cached_property
    def term_in_p(self) -> float:
        """The size of the power's gradient through p, which the scale must cancel."""
        return float(np.linalg.norm(self.inputs.source.through_p(self.filled)))

    def through_x(self, weights: Array, directions: Array | None = None) -> Array:
        """By one sample of each symbol, since a long sum loses digits in half precision."""
        sent = self.inputs.source.sent
        present, first = np.unique(sent, return_index=True)
        v = np.zeros((len(sent), self.points.shape[1]))
        along = self.points if directions is None else directions
        v[first] = 2 * weights[present, None] * along[present]
        return self.inputs.through_x(v)

    @cached_property
    def _typical_in_points(self) -> float:
        """With random signs; or in random directions, for points that each have a fixed energy."""
        rng, source = np.random.default_rng(4), self.inputs.source
        turned = rng.standard_normal(self.points.shape) * np.sqrt(self.of_symbols)[:, None] / 4
        signed = self.through_x(source.p * rng.choice([-1.0, 1.0], len(source.p)))
        sizes = [
            np.linalg.norm(it[~source.own]) for it in (signed, self.through_x(source.p, turned))
        ]
        return float(max(sizes)) or np.inf

    def in_points(self, gradient: Array) -> float:
        return float(np.linalg.norm(gradient[~self.inputs.source.own])) / self._typical_in_points

    @cached_property
    def least_in_p(self) -> float:
        """A smaller gradient in the parameters of p may be rounding."""
        size = self.inputs.source.typical * np.sqrt((self.filled**2).mean())
        return float(LIMITS[self.inputs.precision].gradient * size)

    def change(self, mean: Mean) -> Change:
        return self._relative(*self._gradient(mean, 1.0))

    @cached_property
    def rounding(self) -> float:
        """What the graph's own rounding may add to a change: a linear one would ignore a factor."""
        under_p = Mean(self.inputs.source.p, self.filled)
        plain, lost = self._gradient(under_p, 1.0)
        others = [self._gradient(under_p, factor)[0] for factor in (1.3, 1.7)]
        return 5 * max(max(self._relative(it - plain, lost)) for it in others)

    def _gradient(self, mean: Mean, factor: float) -> tuple[Array, float]:
        """With the size of its part through p. Unlike factors make each row's power count."""
        source = self.inputs.source
        rows = source.for_each_symbol(factor * np.linspace(1, 0.2, len(source.shares)))
        through_p = source.through_p(rows * mean.in_p) / factor
        gradient = self.through_x(rows * mean.weights) / factor + through_p - mean.due
        return gradient, float(np.linalg.norm(through_p))

    def _relative(self, gradient: Array, lost: float) -> Change:
        typical = lost + self.least_in_p / LIMITS[self.inputs.precision].power
        in_p = float(np.linalg.norm(gradient[self.inputs.source.own])) / (typical or np.inf)
        return Change(in_p, self.in_points(gradient))
