"""One operating point, with its right answer and the tolerances of docs/oracle.md."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._cases import Case, channel_of, scale_of
from pcs_oracle._settings import Array, Settings, coordinates

UNIT = {"float64": 1e-11, "float32": 2e-6}

Numbers = dict[str, Array]  # by kind: "value", "gradient" and "points_gradient"


@dataclass(frozen=True, eq=False)
class Trial:
    """Without a batch, the rate is the exact one.

    q is the composition that weights refer to. judged marks the gradient's entries that count.
    """

    name: str
    settings: Settings
    constellation: pr.Constellation
    channel: Any
    p: Array
    q: Array
    batch: pr.Batch | None
    demapper: Any = None
    judged: Array | bool = True

    @property
    def points(self) -> Array:
        return coordinates(self.constellation)

    @property
    def chain(self) -> Array:
        """dp_m / d parameter_m."""
        chains = {"probabilities": np.ones(len(self.p)), "weights": self.q, "logits": self.p}
        return chains[self.settings.parameter]

    @property
    def memoryless(self) -> Any:
        """The channel that the samples pass. The fibre's depends on what is sent."""
        if not hasattr(self.channel, "given"):
            return self.channel
        follows_batch = self.batch is not None and self.channel.follows == "batch"
        return self.channel.given(self.constellation, self.q if follows_batch else self.p)

    def along_simplex(self, gradient: Array) -> Array:
        """Less its mean under p, which is all that renormalising p changes; 0 where not judged."""
        used = (self.p > 0) & self.judged
        mean = gradient[..., used] @ self.p[used] / self.p[used].sum()
        return np.where((self.chain > 0) & self.judged, gradient - np.expand_dims(mean, -1), 0.0)

    def solve(self, *, points: bool = False) -> pr.ExactRate | pr.Estimate:
        inputs = self.constellation, self.channel, self.p
        options: Any = {"metric": self.settings.metric, "demapper": self.demapper}
        if self.batch is None:
            return pr.exact_rate(*inputs, points_gradient=points, **options)
        estimator = pr.weighted_rate if self.settings.method == "weighted" else pr.aref_rate
        options |= {"backend": "numpy", "workers": 1}
        return estimator(*inputs, self.batch, points_gradient=points, **options)

    def reference(self, *, points: bool = False) -> tuple[Numbers, Numbers]:
        """The right numbers, with the gradient in p along the simplex; and their tolerances."""
        result, c, accepted = self.solve(points=points), self.points, self.settings.tolerance
        if isinstance(result, pr.ExactRate):
            unit = self.unit + 10 * result.error
            parts = [result.gradient, np.log2(np.where(self.p > 0, self.p, 1))]
        else:
            unit, parts = self.unit, list(vars(result.terms).values())
        right = {"value": np.array(result.value), "gradient": self.along_simplex(result.gradient)}
        tolerance = {
            "value": np.array(unit * max(1, abs(result.value)) + accepted),
            "gradient": unit * self.magnitude(parts) + accepted,
        }
        if result.points_gradient is not None:
            right["points_gradient"], per_length = result.points_gradient, 1 / np.abs(c).max()
            margin = unit * (np.abs(result.points_gradient).max() + per_length)
            tolerance["points_gradient"] = np.full(c.shape, margin + accepted * max(per_length, 1))
        return right, tolerance

    @property
    def unit(self) -> float:
        c, channel = self.points, self.memoryless
        low, high, width = channel.output_window(scale_of(c, channel.constraint, self.p) * c)
        unit = UNIT[self.settings.precision] * (4 + min(np.abs(low + high).max() / (2 * width), 30))
        integrates = isinstance(channel, pr.IMDD) and self.settings.precision == "float64"
        return float(10 * unit if integrates else unit)

    def magnitude(self, terms: Any) -> Array:
        """Of what is added up in each entry of the gradient."""
        total = 1 + np.abs(np.where(np.isfinite(terms), terms, 0)).sum(axis=0)
        if self.settings.method == "aref":
            total += self.q / np.where(self.p > 0, self.p, 1)
        return total


def composition(indices: Array, size: int) -> Array:
    return np.bincount(indices, minlength=size) / len(indices)


def trial_of(case: Case, settings: Settings) -> Trial:
    constellation = pr.Constellation(case.points, case.labels)
    batch = None if settings.method == "exact" else pr.Batch(case.indices, case.noise)
    q = composition(case.indices, len(case.p))
    return Trial(case.name, settings, constellation, channel_of(case), case.p, q, batch)


@dataclass(frozen=True, eq=False)
class Reading:
    """The numbers that the code under test gave in one trial, beside the right ones.

    terms: only with its own scores. Then each gradient is held along a few directions, not entry
    by entry, and this has the measured parts of every number.
    """

    trial: Trial
    found: Numbers
    right: Numbers
    tolerance: Numbers
    terms: Numbers | None = None

    def excess(self, kind: str) -> Array:
        """Each number's error over its tolerance."""
        found, right = self.found[kind], self.right[kind]
        with np.errstate(invalid="ignore"):
            excess = np.where(found == right, 0.0, np.abs(found - right) / self.tolerance[kind])
        return np.where(np.isnan(excess), np.inf, excess)

    @property
    def wrong(self) -> list[str]:
        return [kind for kind in self.found if self.excess(kind).max() > 1]


@dataclass(frozen=True)
class Broken:
    """A trial that has no answer, and why."""

    trial: Trial
    reason: str


Outcome = Reading | Broken


def reading_of(trial: Trial, answer: Numbers) -> Reading:
    return Reading(trial, answer, *trial.reference(points="points_gradient" in answer))
