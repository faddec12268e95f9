"""Hold the step's gradients against those of each form.

The gradient in p is T, plus the transmitter's normalisation and noise terms. That in the logits is
p times that, less its mean under p.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.arrays import Array, least_squares, over_p
from pcs_oracle._common.baselines import largest_baseline, usual_baselines
from pcs_oracle._common.findings import Fault, Faults
from pcs_oracle._common.mistakes import MISSING_SAMPLING
from pcs_oracle._common.precision import MARGIN, points_allowance
from pcs_oracle._common.terms import Factors
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss
from pcs_oracle._step.table import Table
from pcs_oracle._step.transmitter import Transmitter

PARTLY_NORMALIZED = Fault("partly_normalized", "gradient")
# With two points the gradient is one number, and some wrong form may be within its tolerance by
# chance. The form that the code has leaves far less than this share of it.
CLOSE = 0.1


class Difference(NamedTuple):
    """The entry of a gradient that is furthest off beside its tolerance, in bit."""

    symbol: int
    found: float
    right: float
    tolerance: float

    @property
    def excess(self) -> float:
        return abs(self.found - self.right) / self.tolerance


def _worst(found: Array, right: Array, tolerance: Array) -> Difference:
    """Of numbers in nats."""
    k = np.unravel_index((np.abs(found - right) / tolerance).argmax(), found.shape)
    return Difference(int(k[0]), *(float(it[k]) / LN2 for it in (found, right, tolerance)))


def points_difference(step: Step, loss: Loss, transmitter: Transmitter) -> Difference | None:
    if not step.trains_points:
        return None
    found = step.gradients["points_gradient"] / loss.unit
    right, size = (
        transmitter.in_points.value / loss.unit,
        transmitter.in_points.size / abs(loss.unit),
    )
    accepted = step.tolerance * LN2 * points_allowance(right / LN2, step.points, step.p)
    least = step.rounding**2 / np.abs(step.points).max()  # far smaller numbers underflow
    return _worst(found, right, step.rounding * (size + size.mean()) + least + accepted)


class Fit(NamedTuple):
    """Of one way to write the gradient in p.

    factor: on all gradients, beside the loss's own unit.
    fits_anything: whether a baseline or a factor would explain any gradient, as with two points.
    """

    factors: Factors
    faults: Faults
    difference: Difference
    baseline: float
    factor: float
    fits_anything: bool


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The step's gradient in p beside each row of a table. units has one for each row, (R, 1)."""

    step: Step
    table: Table
    transmitter: Transmitter
    units: Array

    @cached_property
    def in_p(self) -> Array:
        gradients = self.step.gradients
        if "logits_gradient" in gradients:
            return over_p(gradients["logits_gradient"], self.step.p) / self.units
        return gradients["p_gradient"] / self.units

    @cached_property
    def through_channel(self) -> Array:
        return self.transmitter.in_p.value / self.units

    @cached_property
    def effect(self) -> Array:
        """Of a baseline of 1."""
        return self.along_simplex(-self.table.kappa)

    def along_simplex(self, gradients: Array) -> Array:
        p = self.step.p
        return (p > 0) * (gradients - (gradients @ p)[:, None] / p.sum())

    def right(self, baselines: Array) -> Array:
        plain = self.along_simplex(self.table.total.value + self.through_channel)
        return plain + baselines[:, None] * self.effect

    def tolerances(self, baselines: Array) -> Array:
        step, table, p = self.step, self.table, self.step.p
        subtracted = np.abs(baselines)[:, None] * table.kappa
        per_sample = table.per_sample + subtracted + np.abs(self.through_channel)
        size = MARGIN * (table.total.size + subtracted + np.abs(self.in_p @ p)[:, None])
        size += self.transmitter.in_p.size / np.abs(self.units)
        size += (step.drift + step.weights_rounding / step.rounding) * per_sample
        size += (size @ p)[:, None]  # the mean under p is taken off each entry
        size += over_p(np.ones(len(p)), p) + np.sqrt(len(p))  # one rounding in each logit's
        return step.rounding * size + step.tolerance * LN2

    def excess(self, baselines: Array) -> Array:
        errors = self.along_simplex(self.in_p) - self.right(baselines)
        return (np.abs(errors) / self.tolerances(baselines)).max(axis=1)

    def baselines(self) -> tuple[Array, Array]:
        """The best for each row, and whether it would have explained any gradient."""
        step, scores, zeros = self.step, self.table.mean_scores, np.zeros(len(self.units))
        errors, largest = (
            self.along_simplex(self.in_p) - self.right(zeros),
            largest_baseline(step, scores),
        )
        best = least_squares(errors, self.effect, self.tolerances(zeros)).clip(-largest, largest)
        # There are so many wrong forms that one lies near any gradient of three points too.
        fewest = np.array([4 if it.faults else 3 for it in self.table.rows])
        fits_anything = (best != 0) & (np.count_nonzero(step.p) < fewest)
        for usual in usual_baselines(step, scores) if fits_anything.any() else []:
            will_do = fits_anything & (self.excess(zeros + usual) <= 1)
            best, fits_anything = np.where(will_do, usual, best), fits_anything & ~will_do
        return best, fits_anything

    @property
    def freedom(self) -> Array:
        """The numbers that are left to test each row, if a factor and a baseline are fitted."""
        return np.count_nonzero(self.step.p) - 2 - (np.abs(self.effect).max(axis=1) >= 1e-9)

    def factors(self, loss: Loss) -> Array:
        """The one on all gradients that suits each row best; 1 where none would show.

        With two points some factor explains any gradient. It must then be a whole number or
        the inverse of one, beside the loss's unit.
        """
        found = self.along_simplex(self.in_p - self.through_channel)
        own, zeros = self.along_simplex(self.table.total.value), np.zeros(len(self.units))
        tolerances = self.tolerances(zeros)
        like_a_baseline = least_squares(own, self.effect, tolerances) * (self.freedom >= 0)
        own = own - like_a_baseline[:, None] * self.effect
        factors = least_squares(found, own, tolerances)
        factors = np.where(factors == 0, 1.0, factors)

        whole = np.array([it * _whole_or_inverse(factors / it) for it in _usual_factors(loss)])
        whole = np.choose(np.abs(whole / factors - 1).argmin(axis=0), whole)
        factors = np.where(self.freedom < 1, whole, factors)
        scaled = replace(self, units=self.units * factors[:, None])
        shows = (np.abs(own) > 10 * scaled.tolerances(zeros)).any(axis=1)
        return np.where(shows, factors, 1.0)


def _whole_or_inverse(factors: Array) -> Array:
    sizes = np.abs(factors)
    return np.where(sizes >= 1, np.round(sizes), 1 / np.round(np.maximum(1 / sizes, 1)))


def p_fits(
    step: Step, loss: Loss, table: Table, transmitter: Transmitter, *, with_factor: bool
) -> Iterator[Fit]:
    """Each row that fits; and the right one that is nearest, to show how far off it is."""
    comparison = _Comparison(step, table, transmitter, np.full((len(table.rows), 1), loss.unit))
    factors = np.ones(len(table.rows))
    if with_factor:
        factors = _credible(comparison.factors(loss), loss, table)
        comparison = replace(comparison, units=loss.unit * factors[:, None])
    baselines, fits_anything = comparison.baselines()
    fits_anything |= (comparison.freedom < 1) & ~is_usual(factors, loss)
    if with_factor:  # among so many wrong forms, one lies near any two numbers
        faults = transmitter.faults + (loss.faults if loss.is_free else ())
        has_others = [bool({*it.faults, *faults} - {MISSING_SAMPLING}) for it in table.rows]
        fits_anything |= (comparison.freedom < 2) & has_others
    found, right = comparison.along_simplex(comparison.in_p), comparison.right(baselines)
    tolerances = comparison.tolerances(baselines)
    excess = (np.abs(found - right) / tolerances).max(axis=1)
    if np.count_nonzero(step.p) == 2:
        is_wrong = [bool(it.faults + transmitter.faults + loss.faults) for it in table.rows]
        fits_anything |= (excess > CLOSE) & is_wrong
    is_along_p = np.abs(comparison.in_p @ step.p) > tolerances @ step.p

    nearest = np.where([not it.faults for it in table.rows], excess, np.inf).argmin()
    for k in sorted({*np.flatnonzero(excess <= 1), nearest}):
        partly = (
            (PARTLY_NORMALIZED,) if is_along_p[k] and "logits_gradient" in step.gradients else ()
        )
        yield Fit(
            factors=table.rows[k].factors,
            faults=table.rows[k].faults + partly,
            difference=_worst(found[k], right[k], tolerances[k]),
            baseline=float(baselines[k]),
            factor=float(factors[k]),
            fits_anything=bool(fits_anything[k]),
        )


def _usual_factors(loss: Loss) -> list[float]:
    return [1.0, -1.0, 1 / LN2, -1 / LN2] if loss.is_free else [1.0]


def is_usual(factors: Array | float, loss: Loss, tolerance: float = 0.01) -> Array:
    """Whether each is no factor at all, but the loss's unit."""
    ratios = np.divide.outer(factors, _usual_factors(loss))
    return np.abs(ratios - 1).min(axis=-1) <= tolerance


def _credible(factors: Array, loss: Loss, table: Table) -> Array:
    """1 in place of a factor that would only fit an error.

    Half a sampling term is half of all gradients with a doubled entropy term, but has no name.
    """
    on_entropy = np.array([it.factors.on_entropy for it in table.rows]) / (loss.on_entropy or 1)
    is_of_one_term = is_usual(factors * on_entropy, loss) & ~is_usual(factors, loss)
    is_none = is_usual(factors, loss) & (not loss.is_free)
    return np.where(is_of_one_term | is_none, 1.0, factors)
