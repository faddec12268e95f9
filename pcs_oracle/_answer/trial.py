"""One operating point, with its right answer and its tolerances."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.constellation import coordinates, energies, from_rows
from pcs_core.protocols import NoiseGradients, log_sigma_gradients, memoryless
from pcs_core.scaling import scale
from pcs_oracle._cases import Case, channel_of
from pcs_oracle._settings import Array, Settings

UNIT = {"float64": 1e-11, "float32": 2e-6}  # the relative error that rounding may cause

# A wrong answer may be of any size. What overflows with it is wrong too, and needs no warning.
quietly = np.errstate(all="ignore")

# By kind: "value", "gradient", "points_gradient", and "along_p", the gradient's part along p.
Numbers = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Trial:
    """What an answer is held against. Without a batch, that is the exact rate.

    q: the composition of the batch. chain: dp_m / d parameter_m. judged: the entries of the
    gradient that count. estimator: "weighted", or "aref" for the plain mean.
    """

    name: str
    settings: Settings
    constellation: pr.Constellation
    channel: Any
    p: Array
    q: Array
    chain: Array
    batch: pr.Batch | None
    estimator: str
    demapper: Any = None
    judged: Array | bool = True

    @property
    def points(self) -> Array:
        return coordinates(self.constellation)

    @property
    def scale(self) -> float:
        return scale(energies(self.constellation), self.channel.constraint, self.p)

    @property
    def sent_shares(self) -> Array | None:
        return None if self.batch is None else self.q

    @property
    def memoryless(self) -> Any:
        """The channel that the samples pass. The fibre's depends on what is sent."""
        return memoryless(self.channel, self.constellation, self.p, self.sent_shares)

    @property
    def log_sigma(self) -> NoiseGradients | None:
        """The derivatives of the fibre's ln sigma; None on any other channel."""
        return log_sigma_gradients(self.channel, self.constellation, self.p, self.sent_shares)

    @property
    def over_p(self) -> Array:
        """q / p: how much more often than p says each symbol is sent."""
        return self.q / np.where(self.p > 0, self.p, 1)

    @property
    def surprisal(self) -> Array:
        """-log2 p, and 0 where p is 0."""
        return -np.log2(np.where(self.p > 0, self.p, 1))

    def along_simplex(self, gradient: Array) -> Array:
        """Less its mean under p, which is all that renormalising p changes; 0 where not judged."""
        used = (self.p > 0) & self.judged
        mean = gradient[..., used] @ self.p[used] / self.p[used].sum()
        return np.where((self.chain > 0) & self.judged, gradient - np.expand_dims(mean, -1), 0.0)

    def along_p(self, gradient: Array) -> Array:
        """The mean of a gradient in p under p."""
        return np.array(gradient[self.p > 0] @ self.p[self.p > 0])

    def solve(self, *, points: bool = False) -> pr.ExactRate | pr.Estimate:
        inputs = self.constellation, self.channel, self.p
        options: Any = {"metric": self.settings.metric, "demapper": self.demapper}
        if self.batch is None:
            return pr.exact_rate(*inputs, points_gradient=points, **options)
        estimator = pr.weighted_rate if self.estimator == "weighted" else pr.aref_rate
        options |= {"backend": "numpy", "workers": 1}
        return estimator(*inputs, self.batch, points_gradient=points, **options)

    def reference(self, result: pr.ExactRate | pr.Estimate) -> tuple[Numbers, Numbers]:
        """The right numbers, with the gradient in p along the simplex; and their tolerances."""
        accepted = self.settings.tolerance
        unit = self.unit + (10 * result.error if isinstance(result, pr.ExactRate) else 0)
        right = {"value": np.array(result.value)}
        tolerance = {"value": np.array(unit * max(1, abs(result.value)) + accepted)}
        if result.gradient is not None:
            parts = [result.gradient, self.surprisal]
            if isinstance(result, pr.Estimate):
                parts = list(vars(result.terms).values())
            right |= {"gradient": self.along_simplex(result.gradient), "along_p": np.zeros(1)}
            if self.settings.parameter == "weights":  # the paper's (3) is right too
                right["along_p"] = np.array([0.0, self.along_p(result.gradient)])
            tolerance["gradient"] = unit * self.magnitude(parts) + accepted
            tolerance["along_p"] = self.along_p(tolerance["gradient"])
        if (gradient := result.points_gradient) is not None:
            margin = unit * (np.abs(gradient).max() + 1 / np.abs(self.points).max())
            margin += accepted * self.points_allowance(gradient)
            right["points_gradient"] = gradient
            tolerance["points_gradient"] = np.full(gradient.shape, margin)
        return right, tolerance

    def points_allowance(self, gradient: Array) -> float:
        return points_allowance(gradient, self.points, self.p)

    @property
    def unit(self) -> float:
        """y - x loses digits as the outputs outgrow the noise, and on IM/DD code must integrate."""
        channel = self.memoryless
        low, high, width = channel.output_window(self.scale * self.points)
        unit = UNIT[self.settings.precision] * (4 + min(np.abs(low + high).max() / (2 * width), 30))
        integrates = isinstance(channel, pr.IMDD) and self.settings.precision == "float64"
        return float(10 * unit if integrates else unit)

    def magnitude(self, terms: Any) -> Array:
        """Of what is added up in each entry of the gradient."""
        total = 1 + np.abs(np.where(np.isfinite(terms), terms, 0)).sum(axis=0)
        if self.estimator != "weighted":
            total += self.over_p
        return total


def points_allowance(gradient: Array, points: Array, p: Array) -> float:
    """The error that one accepted bit allows in the points' gradient, which is of any size.

    It is ten times the largest entry; and, since that vanishes at an optimum, what one bit in the
    score of a symbol makes over the extent of the constellation.
    """
    return float(10 * np.abs(gradient).max() + p.max() / np.abs(points).max())


def composition(indices: Array, size: int) -> Array:
    return np.bincount(indices, minlength=size) / len(indices)


def new_trial(
    name: str,
    settings: Settings,
    constellation: pr.Constellation,
    channel: Any,
    p: Array,
    batch: pr.Batch | None,
) -> Trial:
    q = p if batch is None else composition(batch.indices, len(p))
    chains = {"probabilities": np.ones(len(p)), "weights": q, "logits": p}
    return Trial(
        name=name,
        settings=settings,
        constellation=constellation,
        channel=channel,
        p=p,
        q=q,
        chain=chains[settings.parameter],
        batch=None if settings.method == "exact" else batch,
        estimator="aref" if settings.method in ("aref", "any") else "weighted",
    )


def trial_of(case: Case, settings: Settings) -> Trial:
    constellation = from_rows(case.points, case.labels)
    batch = pr.Batch(case.indices, case.noise)
    return new_trial(case.name, settings, constellation, channel_of(case), case.p, batch)


@dataclass(frozen=True, eq=False)
class Reading:
    """The numbers that the code under test gave in one trial, beside the right ones.

    right["along_p"] lists every value that a right graph can give, with 0 first.
    mean_scores: of each symbol's samples, in bit; None for an exact rate.
    terms, directions: only with its own scores. Then each gradient is held along a few directions,
        not entry by entry, and terms has the measured parts of every number.
    conjugate: what the points' gradient would give if it were conjugated.
    own_draws: whether the code drew the symbols itself.
    uses_prior: whether its own scores were seen to depend on p, other than through y.
    plain, baseline: where right is that of another estimator, the plain mean's; and its baseline.
    calls, threshold: the readings of which this one is the mean, and the t of their test.
    """

    trial: Trial
    found: Numbers
    right: Numbers
    tolerance: Numbers
    mean_scores: Array | None = None
    terms: Numbers | None = None
    directions: Array | None = None
    conjugate: Array | None = None
    own_draws: bool = False
    uses_prior: bool = False
    plain: Numbers | None = None
    baseline: float | None = None
    calls: tuple["Reading", ...] = ()
    threshold: float = 0.0

    def as_judged(self, gradient: Array) -> Array:
        """A gradient in p, in the form in which it is held against the right one."""
        if self.directions is None:
            return self.trial.along_simplex(gradient)
        return self.directions @ gradient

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


@dataclass(frozen=True)
class Broken:
    """A trial that has no answer, why, and the name of the mistake if the reason is one."""

    trial: Trial
    reason: str
    mistake: str | None = None


@dataclass(frozen=True)
class Finding:
    """On a part of the code that no single answer shows: that it is wrong, or was not judged."""

    lines: list[str]
    fault: str = ""  # the verdict, if it is wrong
    mistakes: tuple[str, ...] = ()
    unjudged: tuple[str, ...] = ()

    @property
    def wrong(self) -> bool:
        return bool(self.fault)


Outcome = Reading | Broken | Finding


def passes(outcomes: Iterable[Outcome]) -> bool:
    """It stops at the first that fails."""
    return not any(isinstance(it, Broken) or it.wrong for it in outcomes)


def conjugated(points_gradient: Array) -> Array:
    """Every second coordinate is an imaginary part."""
    return points_gradient * (-1.0) ** np.arange(points_gradient.shape[1])


def reading_of(trial: Trial, answer: Numbers) -> Reading:
    in_points = answer.get("points_gradient")
    result = trial.solve(points=in_points is not None)
    if result.gradient is None and "gradient" in answer:
        result = trial.solve(points=True)  # it names the method that the channel lacks
    return Reading(
        trial,
        answer,
        *trial.reference(result),
        mean_scores=result.terms.sampling if isinstance(result, pr.Estimate) else None,
        conjugate=None if in_points is None else conjugated(in_points),
    )
