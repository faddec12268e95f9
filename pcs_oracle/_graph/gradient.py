"""Test 2: the gradient that does not pass through the demapper's output must be u VJP(p: T).

The prior, normalisation and noise terms do pass through it, and autodiff has them wherever the
graph is whole. T is linear in a few parts, so only those are carried to the parameters.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pcs_oracle._common.arrays import Array, over_p
from pcs_oracle._common.baselines import largest_baseline, usual_baselines
from pcs_oracle._common.estimators import WEIGHTS
from pcs_oracle._common.findings import Faults
from pcs_oracle._common.mistakes import entropy_factors
from pcs_oracle._common.precision import MARGIN, ROUNDING
from pcs_oracle._common.terms import Factors, Terms, all_terms, parts, right_factors
from pcs_oracle._graph.inputs import Inputs
from pcs_oracle._graph.limits import AS_GOOD, EPSILON, LIMITS
from pcs_oracle._graph.source import Source
from pcs_oracle._graph.weights import Weighting, Weights

PROBES = 4  # random products, which measure a typical term and count the parameters' directions
MOST_BASELINES = 16  # with more rows of p than this, one baseline is fitted for all
BY_CHANCE = 3e-4  # a mistake is named only if any gradient would come so near to it less often


@dataclass(frozen=True, eq=False)
class Carried:
    """For one estimator: vectors in the parameters of p, as rows, in units of a typical term.

    found: the rest of the gradient, over u. usual: what each of the usual baselines takes off.
    each_row: the same for a baseline of 1 in each row of p. limit: on a residual.
    """

    weighting: Weighting
    found: Array
    parts: Array
    usual: list[tuple[float, Array]]
    each_row: Array
    probes: Array
    limit: float
    largest_baseline: float

    @cached_property
    def directions(self) -> Array:
        """Those in which a baseline shows."""
        _, sizes, directions = np.linalg.svd(self.each_row, full_matrices=False)
        return directions[sizes * self.largest_baseline > self.limit]

    @cached_property
    def inverse(self) -> Array:
        """From an error to the baselines that explain the most of it."""
        return np.linalg.pinv(self.each_row @ self.directions.T @ self.directions, rtol=1e-9)

    @cached_property
    def freedom(self) -> tuple[int, int]:
        """The directions that test a form, up to PROBES: in all, and beside a fitted baseline."""
        across = self.probes - self.probes @ self.directions.T @ self.directions
        in_all, beside = (int(np.linalg.matrix_rank(it, tol=3e-3)) for it in (self.probes, across))
        return in_all, beside


class Form(NamedTuple):
    """One way to write T. freedom: the directions in which it was tested."""

    carried: Carried
    factors: Factors
    mistakes: Faults
    baseline: float
    residual: float
    freedom: int

    @property
    def faults(self) -> Faults:
        return self.carried.weighting.estimator.faults + self.mistakes


def all_forms(inputs: Inputs, weights: Weights) -> list[Form]:
    samples, bits = len(inputs.source.sent), weights.output.scoring.bits
    forms: list[Form] = []
    for weighting in weights.fitting:
        carried = _carry(inputs, weights, weighting)
        for terms in all_terms(
            list(right_factors(*{samples, samples // len(inputs.source.groups)})),
            on_entropy=entropy_factors(None if bits is None else bits.shape[1]),
            on_prior=[(0.0, ()), (1.0, ())] if weights.with_prior else [(0.0, ())],
            may_be_sampled=weighting.estimator.name != WEIGHTS,
        ):
            forms += _with_baselines(carried, terms)
    return forms


def fitting_forms(forms: list[Form], precision: str) -> list[Form]:
    """The best first. With few parameters, some wrong form lies near any gradient."""
    alike = Counter((it.faults, it.freedom) for it in forms)

    def is_credible(form: Form) -> bool:
        """Gradients spread over about a tenth of a typical term."""
        chance = alike[form.faults, form.freedom] * (10 * form.residual) ** form.freedom
        return not form.mistakes or chance <= BY_CHANCE

    within = [it for it in forms if it.residual <= it.carried.limit]
    if not (tested := [it for it in within if it.freedom and is_credible(it)]):
        return list(filter(is_credible, within))
    fewest = min(len(it.faults) for it in tested)
    best = min(it.residual for it in tested if len(it.faults) <= fewest + 1)
    rounding = ROUNDING["float64" if precision == "float64" else "float32"].operation
    bound = max(AS_GOOD * best, MARGIN * rounding)
    near = [it for it in within if it.freedom and it.residual <= bound]
    return sorted(near, key=lambda it: (not is_credible(it), len(it.faults)))


def _with_baselines(carried: Carried, terms: Terms) -> Iterator[Form]:
    def form(baseline: float, left: Array, freedom: int) -> Form:
        residual = float(np.sqrt(left @ left)) / size
        return Form(carried, *terms, baseline, residual, freedom)

    due, (in_all, beside) = terms.factors @ carried.parts, carried.freedom
    error, size = carried.found - due, max(1.0, float(np.sqrt(due @ due)))
    yield form(0.0, error, in_all)
    if not terms.factors.sampling or not len(carried.directions):
        return
    for baseline, taken in carried.usual:
        yield form(baseline, error + terms.factors.sampling * taken, in_all)
    fitted = (-error @ carried.inverse).clip(-carried.largest_baseline, carried.largest_baseline)
    yield form(float(fitted.mean()), error + fitted @ carried.each_row, beside)


def _carry(inputs: Inputs, weights: Weights, weighting: Weighting) -> Carried:
    source, kappa, rng = inputs.source, weighting.estimator.kappa, np.random.default_rng(1)
    mean_scores = source.means(weights.output.scoring.scores.value)
    prior = weights.with_prior.prior_term(source) if weights.with_prior else 0 * source.p
    size = 1 + source.surprisal + kappa * np.abs(mean_scores)

    # An epsilon beside p changes the entropy's gradient, and the score function's weights.
    beside_p = over_p(EPSILON * source.for_each_symbol(source.shares), source.p)
    doubt = np.log1p(beside_p**2) + kappa * size * beside_p / (1 + beside_p)
    doubt += kappa * source.means(weights.doubts)

    rows, usual = len(source.shares), _usual_baselines(source, mean_scores)
    each_row = np.eye(rows) if rows <= MOST_BASELINES else np.ones((1, rows))
    in_p = [
        parts(weighting.estimator, mean_scores, prior / weighting.u),
        kappa * usual,
        kappa * np.array([source.for_each_symbol(it) for it in each_row]),
        size * rng.standard_normal((PROBES, len(size))),
        doubt * rng.standard_normal((PROBES, len(size))),
    ]
    vectors = [source.through_p(v)[source.own] for v in np.vstack(in_p)]
    vectors.append(inputs.backward.rest[source.own] / weighting.u)

    # In a basis of the few directions that they span, each takes a few numbers.
    coordinates = np.asarray(np.linalg.qr(np.transpose(vectors), mode="r")).T
    *groups, (found,) = np.split(coordinates, np.cumsum([len(it) for it in in_p]))
    typical = np.linalg.norm(groups[3]) / np.sqrt(PROBES)
    carried_parts, carried_usual, carried_rows, probes, doubts = (it / typical for it in groups)
    limit = LIMITS[inputs.precision].gradient + np.linalg.norm(doubts)
    return Carried(
        weighting=weighting,
        found=found / typical,
        parts=carried_parts,
        usual=list(zip(usual.mean(axis=1), carried_usual, strict=True)),
        each_row=carried_rows,
        probes=probes,
        limit=float(limit + weighting.noise * np.linalg.norm(found) / typical),
        largest_baseline=largest_baseline(source, mean_scores),
    )


def _usual_baselines(source: Source, mean_scores: Array) -> Array:
    """With one number for each symbol: means over the batch, and over each row's part of it.

    The mean of a single sample is no baseline, as it takes the whole term away.
    """
    usual = [np.full(len(source.p), it) for it in usual_baselines(source, mean_scores) if it]
    if len(source.shares) > 1 and source.by_row(source.counts).sum(axis=1).min() > 1:
        for reward in mean_scores, mean_scores + source.surprisal:
            means = source.by_row(source.q * reward).sum(axis=1) / source.shares
            usual.append(source.for_each_symbol(means))
    return np.reshape(usual, (-1, len(source.p)))
