"""Hold the step's gradients against those of each form.

The gradient in p is T, plus the transmitter's normalisation and noise terms. That in the logits is
p times that, less its mean under p.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.arrays import Array, Sum, over_p
from pcs_oracle._common.baselines import fitted_baseline, largest_baseline, usual_baselines
from pcs_oracle._common.findings import Fault, Faults
from pcs_oracle._common.mistakes import ENTROPY_COUNTS, MISSING_PRIOR
from pcs_oracle._common.precision import MARGIN, points_allowance
from pcs_oracle._common.terms import Factors, Terms, all_terms, parts, right_factors
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss
from pcs_oracle._step.transmitter import Transmitter

PARTLY_NORMALIZED = Fault("partly_normalized", "gradient")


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
    if "points_gradient" not in step.gradients:
        return None
    found = step.gradients["points_gradient"] / loss.unit
    right, size = (
        transmitter.in_points.value / loss.unit,
        transmitter.in_points.size / abs(loss.unit),
    )
    accepted = step.tolerance * LN2 * points_allowance(right / LN2, step.points, step.p)
    least = step.rounding**2 / np.abs(step.points).max()  # far smaller numbers underflow
    return _worst(found, right, step.rounding * (size + size.mean()) + least + accepted)


@dataclass(frozen=True, eq=False)
class Table:
    """The ways to write T for one loss, with a row of M numbers for each in the arrays.

    per_sample: the size of what autodiff adds up sample by sample. kappa: the baseline's factor.
    mean_scores: of each symbol, as the loss counts them.
    """

    rows: list[Terms]
    total: Sum
    per_sample: Array
    kappa: Array
    mean_scores: Array


def table_for(step: Step, loss: Loss, prior: Sum, *, needs_prior: bool) -> Table:
    rows = all_terms(
        list(right_factors(len(step.sent))),
        on_entropy=ENTROPY_COUNTS if loss.on_entropy == 1 else [(loss.on_entropy, ())],
        on_prior=[(0.0, (MISSING_PRIOR,) if needs_prior else ()), (1.0, ())],
        may_be_sampled=loss.sampled,
    )
    mean_scores, score_sizes = (loss.on_scores * step.means(it) for it in loss.scoring.scores)
    values = parts(loss.estimator, mean_scores, loss.on_scores * prior.value)
    sizes = np.abs(parts(loss.estimator, score_sizes, loss.on_scores * prior.size))
    factors = np.array([it.factors for it in rows])
    is_per_sample = Factors(through_weights=1, through_ln_p=1, sampling=1)
    return Table(
        rows=rows,
        total=Sum(factors @ values, 2 + step.surprisal + factors @ sizes),
        per_sample=(factors * is_per_sample) @ np.abs(values),
        kappa=np.outer([it.factors.sampling for it in rows], loss.estimator.kappa),
        mean_scores=mean_scores,
    )


class Fit(NamedTuple):
    """Of one way to write the gradient in p.

    fits_anything: whether the baseline would have explained any gradient, as with two points.
    """

    factors: Factors
    faults: Faults
    difference: Difference
    baseline: float
    fits_anything: bool


def p_fits(step: Step, loss: Loss, table: Table, transmitter: Transmitter) -> Iterator[Fit]:
    """Each row that fits; and the right one that is nearest, to show how far off it is."""
    p, used, kappa = step.p, step.p > 0, table.kappa

    def along_simplex(gradient: Array) -> Array:
        return used * (gradient - (gradient @ p)[..., None] / p.sum())

    if "logits_gradient" in step.gradients:
        in_p = over_p(step.gradients["logits_gradient"], p) / loss.unit
    else:
        in_p = step.gradients["p_gradient"] / loss.unit
    through_channel = transmitter.in_p.value / loss.unit
    found, plain = along_simplex(in_p), along_simplex(table.total.value + through_channel)
    effect = along_simplex(-kappa)

    def tolerances(baselines: Array) -> Array:
        subtracted = np.abs(baselines)[:, None] * kappa
        size = MARGIN * (table.total.size + subtracted + abs(p @ in_p))
        size += transmitter.in_p.size / abs(loss.unit)
        size += step.drift * (table.per_sample + subtracted + np.abs(through_channel))
        size += (size @ p)[:, None]  # the mean under p is taken off each entry
        size += over_p(np.ones(len(p)), p) + np.sqrt(len(p))  # one rounding in each logit's
        return step.rounding * size + step.tolerance * LN2

    def excess(baselines: Array) -> Array:
        errors = found - plain - baselines[:, None] * effect
        return (np.abs(errors) / tolerances(baselines)).max(axis=1)

    largest, zeros = largest_baseline(step, table.mean_scores), np.zeros(len(kappa))
    baselines = fitted_baseline(found - plain, effect, tolerances(zeros)).clip(-largest, largest)
    fits_anything = (baselines != 0) & (np.count_nonzero(used) == 2)
    for usual in usual_baselines(step, table.mean_scores) if fits_anything.any() else []:
        will_do = fits_anything & (excess(zeros + usual) <= 1)
        baselines, fits_anything = np.where(will_do, usual, baselines), fits_anything & ~will_do

    right, tolerance = plain + baselines[:, None] * effect, tolerances(baselines)
    excesses = (np.abs(found - right) / tolerance).max(axis=1)
    along_p = abs(p @ in_p) if "logits_gradient" in step.gradients else 0.0
    nearest = np.where([not it.faults for it in table.rows], excesses, np.inf).argmin()
    for k in sorted({*np.flatnonzero(excesses <= 1), nearest}):
        factors, faults = table.rows[k]
        faults += (PARTLY_NORMALIZED,) if along_p > p @ tolerance[k] else ()
        difference = _worst(found, right[k], tolerance[k])
        yield Fit(factors, faults, difference, float(baselines[k]), bool(fits_anything[k]))
