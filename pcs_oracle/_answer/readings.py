"""An answer beside the right numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

import pcs_ref as pr
from pcs_oracle._answer.trial import Numbers, Trial
from pcs_oracle._common.arrays import Array, conjugated, quietly
from pcs_oracle._common.findings import Finding


@dataclass(frozen=True, eq=False)
class Reading:
    """The numbers that the code under test gave in one trial, beside the right ones.

    right["along_p"] lists every value that a right graph can give, with 0 first.
    sampling: the right gradient's sampling term, in bit; None for an exact rate.
    conjugate: what the points' gradient would give if it were conjugated.
    own_draws: whether the code drew the symbols itself.
    plain, baseline: where right is that of another form, the reference's; and that form's baseline.
    calls, threshold: the readings of which this one is the mean, and the t of their test.
    """

    trial: Trial
    found: Numbers
    right: Numbers
    tolerance: Numbers
    sampling: Array | None = None
    conjugate: Array | None = None
    own_draws: bool = False
    plain: Numbers | None = None
    baseline: float | None = None
    calls: tuple["Reading", ...] = ()
    threshold: float = 0.0

    def as_judged(self, gradient: Array) -> Array:
        """A gradient in p, in the form in which it is held against the right one."""
        return self.trial.along_simplex(gradient)

    def weights(self, kind: str) -> Array:
        """With these on the numbers, a norm is a typical size in bit. One not judged has 0."""
        trial, ones = self.trial, np.ones_like(self.found[kind])
        if kind == "points_gradient":
            return ones * np.sqrt((trial.points**2).sum(axis=1).mean())
        return np.sqrt(trial.p) * trial.judged if kind == "gradient" else ones

    def allowance(self, kind: str) -> float:
        """The error that one accepted bit allows."""
        return self.trial.points_allowance(self.right[kind]) if kind == "points_gradient" else 1.0

    @property
    def has_prior_term(self) -> bool:
        """The term's mean is 0, so only a single batch has it."""
        is_one_batch = self.trial.batch is not None and not self.calls
        return is_one_batch and getattr(self.trial.demapper, "uses_prior", True)

    @quietly
    def errors(self, kind: str) -> Array:
        """Each number's distance from the right one."""
        found, right = self.found[kind], self.right[kind]
        errors = np.where(found == right, 0.0, np.abs(found - right))
        return np.where(np.isnan(errors), np.inf, errors)

    @quietly
    def excess(self, kind: str) -> Array:
        """Each number's error over its tolerance."""
        excess = self.errors(kind) / self.tolerance[kind]
        return excess.min() if kind == "along_p" else excess

    @property
    def wrong(self) -> list[str]:
        return [kind for kind in self.found if self.excess(kind).max() > 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredReading(Reading):
    """Of code that gave its own scores. Each gradient is held along a few directions.

    terms: the measured parts of every number. directions: those of the gradient in p.
    uses_prior: whether the scores were seen to depend on p, other than through y.
    """

    terms: Numbers
    directions: Array
    uses_prior: bool

    def as_judged(self, gradient: Array) -> Array:
        return self.directions @ gradient

    def weights(self, kind: str) -> Array:
        return np.ones_like(self.found[kind])

    def allowance(self, kind: str) -> float:
        return 1.0

    @property
    def has_prior_term(self) -> bool:
        return self.uses_prior and not self.calls


def have_own_scores(readings: Iterable[Reading]) -> bool:
    return any(isinstance(it, ScoredReading) for it in readings)


@dataclass(frozen=True)
class Broken:
    """A trial that has no answer, why, and the name of the mistake if the reason is one."""

    trial: Trial
    reason: str
    mistake: str | None = None


Outcome = Reading | Broken | Finding


def passes(outcomes: Iterable[Outcome]) -> bool:
    """It stops at the first that fails."""
    return not any(isinstance(it, Broken) or it.wrong for it in outcomes)


def reading_of(trial: Trial, answer: Numbers) -> Reading:
    in_points = answer.get("points_gradient")
    result = trial.solve(points=in_points is not None)
    if result.gradient is None and "gradient" in answer:
        result = trial.solve(points=True)  # it names the method that the channel lacks
    return Reading(
        trial,
        answer,
        *trial.reference(result),
        sampling=result.terms.sampling if isinstance(result, pr.Estimate) else None,
        conjugate=None if in_points is None else conjugated(in_points),
    )
