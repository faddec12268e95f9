"""Hold the step's gradients against those of each form. In nats, the gradient in p is

    T_m = -ln p_m + kappa_m (gbar_m - b) + prior_m + normalization_m + noise_m,

and that in the logits is p_m (T_m - sum_j p_j T_j). Only the baseline b is fitted.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._answer.trial import points_allowance
from pcs_oracle._common.baselines import fitted_baseline
from pcs_oracle._common.estimators import Fault
from pcs_oracle._common.scores import Sum
from pcs_oracle._settings import Array
from pcs_oracle._step.inputs import MARGIN, Step
from pcs_oracle._step.losses import DOUBLED_ENTROPY, MISSING_ENTROPY, Faults, Loss
from pcs_oracle._step.transmitter import Transmitter

MISSING_SAMPLING = Fault("missing_sampling_term", "sampling_term")
MISSING_PRIOR = Fault("missing_prior_term", "prior_term")
PARTLY_NORMALIZED = Fault("partly_normalized", "gradient")
LARGEST_BASELINE = 10  # times the largest score and surprisal; more would only fit rounding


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
class Terms:
    """One way to write the parts of T that do not pass through the channel, and their sum.

    mean_scores: of each symbol, as the loss counts them. kappa: the factor on the baseline.
    per_sample: the size of what autodiff adds up sample by sample.
    """

    total: Sum
    per_sample: Array
    mean_scores: Array
    kappa: Array
    has_prior: bool
    faults: Faults


def terms(step: Step, loss: Loss, prior: Sum, *, needs_prior: bool) -> Iterator[Terms]:
    """Right and wrong. Where several fit a step, the first stands."""
    estimator, on_scores = loss.estimator, loss.on_scores
    mean_scores, score_sizes = (on_scores * step.means(it) for it in loss.scoring.scores)
    counted: list[tuple[int, Faults]] = [(loss.on_entropy, ())]
    if loss.on_entropy == 1:
        counted += [(0, (MISSING_ENTROPY,)), (2, (DOUBLED_ENTROPY,))]

    for has_sampling, has_prior in product((True, False), (False, True)):
        kappa = has_sampling * estimator.factor * estimator.kappa
        faults: Faults = () if has_sampling else (MISSING_SAMPLING,)
        faults += (MISSING_PRIOR,) if needs_prior and not has_prior else ()
        sampling = kappa * mean_scores
        entropies = _entropy_terms(step, loss, has_sampling=has_sampling)
        for (entropy, is_sampled), (times, miscounted) in product(entropies, counted):
            value = times * entropy + sampling + has_prior * on_scores * prior.value
            size = 1 + step.surprisal + np.abs(entropy) + kappa * score_sizes
            yield Terms(
                total=Sum(value, size + has_prior * on_scores * prior.size),
                per_sample=np.abs(sampling) + is_sampled * np.abs(entropy),
                mean_scores=mean_scores,
                kappa=kappa,
                has_prior=has_prior,
                faults=faults + miscounted,
            )


def _entropy_terms(step: Step, loss: Loss, *, has_sampling: bool) -> list[tuple[Array, bool]]:
    """The gradient of H, and whether it is summed over the samples.

    As the weighted mean of -ln p, H has a part through the weights, and one through ln p itself.
    """
    estimator, exact = loss.estimator, (step.surprisal, False)
    through_ln_p = -step.over_p(estimator.omega)
    if not has_sampling:
        return [exact, (through_ln_p, True)] if loss.sampled else [exact]
    through_weights = estimator.kappa * step.surprisal
    sampled = [through_weights, through_weights + through_ln_p]
    if estimator.factor != 1:
        sampled.append(estimator.factor * through_weights)
    return [exact, *((it, True) for it in sampled)]


class Fit(NamedTuple):
    """Of the gradient in p.

    fits_anything: whether the baseline would have explained any gradient, as with two points.
    """

    difference: Difference
    baseline: float
    fits_anything: bool
    faults: Faults


def p_fit(step: Step, loss: Loss, own: Terms, transmitter: Transmitter) -> Fit:
    p, used = step.p, step.p > 0

    def along_simplex(gradient: Array) -> Array:
        return used * (gradient - p @ gradient / p.sum())

    if "logits_gradient" in step.gradients:
        in_p = step.over_p(step.gradients["logits_gradient"]) / loss.unit
    else:
        in_p = step.gradients["p_gradient"] / loss.unit
    through_channel = transmitter.in_p.value / loss.unit
    found, right = along_simplex(in_p), along_simplex(own.total.value + through_channel)
    effect = along_simplex(-own.kappa)

    def tolerance(baseline: float) -> Array:
        size = MARGIN * (own.total.size + abs(baseline) * own.kappa + abs(p @ in_p))
        size += transmitter.in_p.size / abs(loss.unit)
        per_sample = own.per_sample + abs(baseline) * own.kappa + np.abs(through_channel)
        size += step.drift * per_sample
        size += p @ size  # the mean under p is taken off each entry
        size += step.over_p(np.ones(len(p))) + np.sqrt(len(p))  # one rounding in each logit's
        return step.rounding * size + step.tolerance * LN2

    def difference(baseline: float) -> Difference:
        return _worst(found, right + baseline * effect, tolerance(baseline))

    largest = LARGEST_BASELINE * (1 + np.abs(own.mean_scores).max() + step.surprisal.max())
    fitted = float(np.clip(fitted_baseline(found - right, effect, tolerance(0)), -largest, largest))
    baseline, fits_anything = fitted, False
    if np.count_nonzero(used) == 2 and fitted:
        mean_score = float(step.q @ own.mean_scores)
        usual = [0.0, mean_score, mean_score + float(step.q @ step.surprisal)]
        baseline = next((it for it in usual if difference(it).excess <= 1), fitted)
        fits_anything = baseline is fitted

    along_p = abs(p @ in_p) if "logits_gradient" in step.gradients else 0.0
    faults = (PARTLY_NORMALIZED,) if along_p > p @ tolerance(baseline) else ()
    return Fit(difference(baseline), baseline, fits_anything, faults)
