"""One operating point, with its right answer and its tolerances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2
from pcs_core.constellation import coordinates, energies, from_rows
from pcs_core.protocols import NoiseGradients, log_sigma_gradients, memoryless
from pcs_core.scaling import scale
from pcs_oracle._cases import Case, channel_of
from pcs_oracle._common.arrays import Array, surprisal
from pcs_oracle._common.estimators import ADDITION, UNIFORM_DRAWS, WEIGHTS, Estimator, estimators
from pcs_oracle._common.precision import ROUNDING, points_allowance
from pcs_oracle._common.symbols import Symbols
from pcs_oracle._settings import Settings

# By kind: "value", "gradient", "points_gradient", and "along_p", the gradient's part along p.
Numbers = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Trial:
    """What an answer is held against. Without a batch, that is the exact rate.

    q: the composition of the batch. chain: dp_m / d parameter_m. judged: the entries of the
    gradient that count. estimator: the name of the one that the reference takes.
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

    @cached_property
    def estimators(self) -> dict[str, Estimator]:
        """The table for this batch."""
        assert self.batch is not None
        return estimators(Symbols(self.p, self.batch.indices, self.settings.precision))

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
        options |= {"backend": "numpy", "workers": 1, "points_gradient": points}
        if self.estimator == UNIFORM_DRAWS:
            estimate = partial(pr.aref_rate, *inputs, **options)
            return _symbol_by_symbol(estimate, self.estimators[UNIFORM_DRAWS], self.batch)
        rate = pr.weighted_rate if self.estimator == WEIGHTS else pr.aref_rate
        return rate(*inputs, self.batch, **options)

    def reference(self, result: pr.ExactRate | pr.Estimate) -> tuple[Numbers, Numbers]:
        """The right numbers, with the gradient in p along the simplex; and their tolerances."""
        accepted = self.settings.tolerance
        unit = self.unit + (10 * result.error if isinstance(result, pr.ExactRate) else 0)
        right = {"value": np.array(result.value)}
        tolerance = {"value": np.array(unit * max(1, abs(result.value)) + accepted)}
        if result.gradient is not None:
            parts = [result.gradient, surprisal(self.p) / LN2]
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
        unit = ROUNDING[self.settings.precision].estimate
        unit *= 4 + min(np.abs(low + high).max() / (2 * width), 30)
        integrates = isinstance(channel, pr.IMDD) and self.settings.precision == "float64"
        return float(10 * unit if integrates else unit)

    def magnitude(self, terms: Any) -> Array:
        """Of what is added up in each entry of the gradient."""
        total = 1 + np.abs(np.where(np.isfinite(terms), terms, 0)).sum(axis=0)
        if self.estimator != WEIGHTS:
            total += self.q / np.where(self.p > 0, self.p, 1)
        return total


def _symbol_by_symbol(
    estimate: Callable[[pr.Batch], pr.Estimate], estimator: Estimator, batch: pr.Batch
) -> pr.Estimate:
    """For weights that the library lacks. All but the entropy is linear in the weights omega_m."""
    present = np.flatnonzero(estimator.symbols.counts)
    samples = (batch.indices == m for m in present)
    each = [estimate(pr.Batch(batch.indices[it], batch.noise[it])) for it in samples]

    def weighted(arrays: list[Any]) -> Array:
        return np.tensordot(estimator.omega[present], arrays, axes=1)

    mean_scores = np.sum([it.terms.sampling for it in each], axis=0)
    terms = pr.Terms(
        entropy=each[0].terms.entropy,
        sampling=estimator.kappa * mean_scores,
        prior=weighted([it.terms.prior for it in each]),
        normalization=weighted([it.terms.normalization for it in each]),
        noise=weighted([it.terms.noise for it in each]),
    )
    value = pr.entropy(estimator.symbols.p) + estimator.omega @ mean_scores
    gradient, in_points = np.sum(list(vars(terms).values()), axis=0), None
    if each[0].points_gradient is not None:
        in_points = weighted([it.points_gradient for it in each])
    return pr.Estimate(value, np.nan, gradient, estimator.symbols.q * gradient, terms, in_points)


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
        estimator=ADDITION if settings.method in ("aref", "any") else WEIGHTS,
    )


def trial_of(case: Case, settings: Settings) -> Trial:
    constellation = from_rows(case.points, case.labels)
    batch = pr.Batch(case.indices, case.noise)
    return new_trial(case.name, settings, constellation, channel_of(case), case.p, batch)
