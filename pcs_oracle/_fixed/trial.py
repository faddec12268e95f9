"""One operating point, with its right numbers and their tolerances."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2, Array
from pcs_core.constellation import coordinates, energies, from_rows
from pcs_core.link import scale
from pcs_core.protocols import memoryless
from pcs_oracle._cases import Case
from pcs_oracle._fixed.cases import channel_of
from pcs_oracle._fixed.estimators import (
    EXACT,
    OF_METHOD,
    SCORE_FUNCTION,
    UNIFORM_DRAWS,
    WEIGHTS,
    omega_and_kappa,
)
from pcs_oracle._settings import Settings

# The relative error of a whole estimate, with its N x M sums. Vectors state what follows from it.
ROUNDING = {"float64": 1e-11, "float32": 2e-6}

# By kind: "value", "gradient", "points_gradient", and "along_p", the gradient's part along p.
Numbers = dict[str, Array]


class Reference(NamedTuple):
    """right: the numbers, with the gradient in p along the simplex. right["along_p"] lists every
    value that a right graph can give, with 0 first.

    mean_scores: of each symbol, in bit; None for an exact rate.
    """

    right: Numbers
    tolerance: Numbers
    mean_scores: Array | None


@dataclass(frozen=True, eq=False)
class Trial:
    """What an answer is held against. With method="exact" or no batch, that is the exact rate.

    judged: the entries of the gradient that count.
    is_averaged: whether the answer is a mean over many batches like this one, and so exact too.
    """

    name: str
    settings: Settings
    constellation: pr.Constellation
    channel: Any
    p: Array
    batch: pr.Batch | None
    demapper: Any = None
    judged: Array | bool = True
    is_averaged: bool = False

    @property
    def points(self) -> Array:
        return coordinates(self.constellation)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"value": (), "gradient": self.p.shape, "points_gradient": self.points.shape}

    @property
    def has_samples(self) -> bool:
        return self.batch is not None and self.settings.method != "exact"

    @property
    def is_exact(self) -> bool:
        return self.is_averaged or not self.has_samples

    @cached_property
    def q(self) -> Array:
        """The composition of the batch, or p if there is none."""
        if self.batch is None:
            return self.p
        return np.bincount(self.batch.indices, minlength=len(self.p)) / len(self.batch.indices)

    @cached_property
    def chain(self) -> Array:
        """dp_m / d parameter_m."""
        chains = {"probabilities": np.ones(len(self.p)), "weights": self.q, "logits": self.p}
        return chains[self.settings.parameter]

    @property
    def surprisal(self) -> Array:
        """-log2 p, and 0 where p is 0."""
        return -np.log(np.where(self.p > 0, self.p, 1)) / LN2

    @property
    def estimators(self) -> tuple[str, ...]:
        """Those that the settings accept. Weights p / q need every symbol in the batch."""
        if self.is_exact:
            return (EXACT,)
        names = OF_METHOD[self.settings.method]
        return names if self.q[self.p > 0].all() else tuple(it for it in names if it != WEIGHTS)

    @cached_property
    def memoryless(self) -> Any:
        """The channel that the samples pass. The fibre's depends on what is sent."""
        return memoryless(
            self.channel, self.constellation, self.p, None if self.is_exact else self.q
        )

    @property
    def sent_points(self) -> Array:
        return scale(energies(self.constellation), self.channel.constraint, self.p) * self.points

    def along_simplex(self, gradient: Array) -> Array:
        """Take off its mean under p, which is all that renormalising p changes; 0 if not judged."""
        used = (self.p > 0) & self.judged
        mean = gradient[..., used] @ self.p[used] / self.p[used].sum()
        return np.where((self.chain > 0) & self.judged, gradient - np.expand_dims(mean, -1), 0.0)

    def along_p(self, gradient: Array) -> Array:
        """Return the mean of a gradient in p under p."""
        return np.array(gradient[..., self.p > 0] @ self.p[self.p > 0])

    def solve(self, estimator: str, *, in_points: bool = False) -> pr.ExactRate | pr.Estimate:
        """Return the library's result, with its hand-derived gradients."""
        inputs = self.constellation, self.channel, self.p
        options: Any = {
            "metric": self.settings.metric,
            "demapper": self.demapper,
            "points_gradient": in_points,
        }
        if estimator == EXACT or self.batch is None:
            return pr.exact_rate(*inputs, **options)
        options |= {"backend": "numpy", "workers": 1}
        if estimator == WEIGHTS:
            return pr.weighted_rate(*inputs, self.batch, **options)
        if estimator != UNIFORM_DRAWS:
            return pr.aref_rate(*inputs, self.batch, **options)

        # The library lacks weights M p. But all except the entropy is linear in the weights.
        omega, each = omega_and_kappa(estimator, self.p, self.q)[0], []
        for m in np.flatnonzero(self.q):
            own = self.batch.indices == m
            batch = pr.Batch(self.batch.indices[own], self.batch.noise[own])
            each.append(pr.aref_rate(*inputs, batch, **options))
        return _weighted_sum(each, omega[self.q > 0], pr.entropy(self.p))

    def reference(self, estimator: str, *, in_points: bool = False) -> Reference:
        """Return the right numbers of this estimator, and their tolerances."""
        result = self.solve(estimator, in_points=in_points)
        accepted, unit, gradient = self.settings.tolerance, self.unit, result.gradient
        if isinstance(result, pr.ExactRate):
            unit += 10 * result.error
            parts, mean_scores = [gradient, self.surprisal], None
        else:
            parts, mean_scores = list(vars(result.terms).values()), _finite(result.terms.sampling)
            kappa = omega_and_kappa(estimator, self.p, self.q)[1]
            if estimator != WEIGHTS:
                parts.append(self.q / np.where(self.p > 0, self.p, 1))
            if estimator in (SCORE_FUNCTION, UNIFORM_DRAWS):  # the library's kappa is 1
                gradient = result.gradient + (kappa - 1) * mean_scores
                parts.append(kappa * (np.abs(mean_scores) + self.surprisal))

        right = {"value": np.array(result.value)}
        tolerance = {"value": np.array(unit * max(1, abs(result.value)) + accepted)}
        if gradient is not None:
            right |= {"gradient": self.along_simplex(gradient), "along_p": np.zeros(1)}
            if self.settings.parameter == "weights":  # the paper's (3) is right too
                right["along_p"] = np.array([0.0, self.along_p(gradient)])
            # The rounding of an entry follows the size of what is added up in it.
            tolerance["gradient"] = unit * (1 + np.abs(_finite(parts)).sum(axis=0)) + accepted
            tolerance["along_p"] = self.along_p(tolerance["gradient"])
        if (in_c := result.points_gradient) is not None:
            margin = unit * (np.abs(in_c).max() + 1 / np.abs(self.points).max())
            margin += accepted * self.points_allowance(in_c)
            right["points_gradient"] = in_c
            tolerance["points_gradient"] = np.full(in_c.shape, margin)
        return Reference(right, tolerance, mean_scores)

    def points_allowance(self, gradient: Array) -> float:
        """Return the error that one accepted bit allows in the points' gradient.

        It is ten times the largest entry; and, since that vanishes at an optimum, what one bit in
        the score of a symbol makes over the extent of the constellation.
        """
        return float(10 * np.abs(gradient).max() + self.p.max() / np.abs(self.points).max())

    @cached_property
    def unit(self) -> float:
        """The relative tolerance.

        y - x loses digits as the outputs outgrow the noise, and on IM/DD code must integrate.
        """
        low, high, width = self.memoryless.output_window(self.sent_points)
        unit = ROUNDING[self.settings.precision or "float64"]
        unit *= 4 + min(np.abs(low + high).max() / (2 * width), 30)
        integrates = isinstance(self.channel, pr.IMDD) and self.settings.precision != "float32"
        return float(10 * unit if integrates else unit)


def _finite(numbers: Any) -> Array:
    """Return them with 0 for the infinite limits at p = 0."""
    return np.where(np.isfinite(numbers), numbers, 0.0)


def _weighted_sum(each: list[pr.Estimate], omega: Array, entropy: float) -> pr.Estimate:
    """Join the estimates from each symbol's own samples into one with these weights."""

    def weighted(arrays: list[Any]) -> Array:
        return np.tensordot(omega, arrays, axes=1)

    terms = pr.Terms(
        entropy=each[0].terms.entropy,
        sampling=np.sum([it.terms.sampling for it in each], axis=0),
        prior=weighted([it.terms.prior for it in each]),
        normalization=weighted([it.terms.normalization for it in each]),
        noise=weighted([it.terms.noise for it in each]),
    )
    in_points = [it.points_gradient for it in each]
    return replace(
        each[0],
        value=entropy + float(weighted([it.value - entropy for it in each])),
        gradient=np.sum(list(vars(terms).values()), axis=0),
        terms=terms,
        points_gradient=None if in_points[0] is None else weighted(in_points),
    )


def trial_of(case: Case, settings: Settings) -> Trial:
    constellation = from_rows(case.points, case.labels)
    batch = pr.Batch(case.indices, case.noise)
    return Trial(case.name, settings, constellation, channel_of(case), case.p, batch)
