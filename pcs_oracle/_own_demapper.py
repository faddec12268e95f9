"""Judge code whose demapper is its own, from the scores that it gave the samples.

The value, the entropy term and the sampling term follow from the scores. The rest of a gradient
is the derivative of the scores themselves, which differences measure along a few directions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_oracle._answers import Function, NoAnswer, ask
from pcs_oracle._cases import Case, changed, scale_of
from pcs_oracle._mistakes import LN2
from pcs_oracle._settings import Array
from pcs_oracle._trial import Numbers, Reading, Trial, trial_of


class _Step(NamedTuple):
    """Of a difference, relative; and the relative rounding of a score that it allows for."""

    size: float
    rounding: float


FINE, COARSE = _Step(1e-7, 1e-15), _Step(1e-3, 2e-7)
BLURRED = 0.2  # bit; a slope that is less certain is of no use


@dataclass(frozen=True)
class _Probe:
    """The code under test near one case. omega weighs its scores, in bit."""

    function: Function
    case: Case
    trial: Trial
    omega: Array
    scores: Array

    def _scores(self, case: Case) -> Array:
        return _checked_scores(ask(self.function, case, self.trial), self.omega)

    def _same_outputs(self, case: Case) -> Case:
        """With the noise that undoes what the change does to y through the scale."""
        if case.snr_db is None:
            return case
        new, old = (scale_of(it.points, it.constraint, it.p) for it in (case, self.case))
        sigma = trial_of(case, self.trial.settings).memoryless.output_window(case.points)[2]
        return replace(case, noise=case.noise + (old - new) / sigma * case.points[case.indices])

    def _difference(self, ends: list[Case], step: _Step) -> tuple[float, float]:
        """Of sum omega g, with its error: even at a kink, the slope is between the two sides'."""
        above, below = map(self._scores, ends)
        doubt = np.abs(above - 2 * self.scores + below) + step.rounding * (1 + np.abs(self.scores))
        slope, error = self.omega @ (above - below) / 2, self.omega @ doubt
        return float(slope / step.size), float(error / step.size)

    def slope(self, field: str, direction: Array) -> tuple[float, float, float]:
        """Of sum omega g: the part at fixed scale, the part through it, and their sum's error."""
        start, settings = getattr(self.case, field), self.trial.settings

        def ends(step: _Step) -> list[Case]:
            moved = (start + sign * step.size * direction for sign in (1, -1))
            return [changed(self.case, settings, **{field: it}) for it in moved]

        step, (total, error) = COARSE, self._difference(ends(COARSE), COARSE)
        if error > BLURRED:
            raise NoAnswer(
                "its scores jump between nearly equal cases; use the case's noise, and keep the "
                "demapper the same in every call (seed it, and turn dropout off)"
            )
        if settings.precision == "float64":  # though a part may be float32 all the same
            finer, doubt = self._difference(ends(FINE), FINE)
            if doubt < error and abs(finer - total) <= error + doubt:
                step, total, error = FINE, finer, doubt
        fixed = self._difference([self._same_outputs(end) for end in ends(step)], step)[0]
        return fixed, total - fixed, error


def _checked_scores(answer: Numbers, omega: Array) -> Array:
    if "scores" not in answer:
        raise NoAnswer("it gave scores in one call and none in the next")
    scores = np.where(omega > 0, answer["scores"], 0.0)
    if not np.isfinite(scores).all() or scores.max() > 1e-3:
        raise NoAnswer(
            f"its scores run from {scores.min():.3g} to {scores.max():.3g}; a score is the finite "
            "logarithm of a probability, the negative of a cross-entropy"
        )
    return scores


def _simplex_directions(p: Array, *leads: Array) -> Array:
    """Changes of p that keep its sum: along each of some gradients, and one at random."""
    rows = np.array([*leads, np.random.default_rng(len(p)).standard_normal(len(p))])
    rows = np.where(p > 0, rows - (rows @ p)[:, None], 0.0)
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    return p * rows / np.where(sizes > 1e-9, sizes, np.inf)


def _points_direction(case: Case) -> Array:
    c, energy = case.points, (case.points**2).sum(axis=1)
    direction = np.random.default_rng(len(c)).standard_normal(c.shape) * np.sqrt(energy.mean())
    if case.constraint == "peak":  # the scale has a kink where several points tie for the peak
        direction[energy > 0.99 * energy.max()] = 0.0
    return direction


def read_with_scores(function: Function, case: Case, trial: Trial, answer: Numbers) -> Reading:
    if trial.settings.method == "exact":
        raise NoAnswer('it gave scores, but method="exact" has no samples; leave out one of them')
    p, sent = case.p, case.indices
    counts = np.maximum(np.bincount(sent, minlength=len(p)), 1)
    omega = p / counts if trial.settings.method == "weighted" else (p > 0) / len(sent)
    scores = _checked_scores(answer, omega[sent])
    probe = _Probe(function, case, trial, omega[sent] / LN2, scores)
    found, errors = {"value": answer["value"]}, {"value": np.array(0.0)}
    terms = {"value": np.array([pr.entropy(p), probe.omega @ scores])}

    if "gradient" in answer:
        entropy = -np.log2(np.where(p > 0, p, 1))
        sampling = np.bincount(sent, scores, len(p)) / counts / LN2
        ways = _simplex_directions(p * trial.judged / (p * trial.judged).sum(), sampling, entropy)
        prior, scale, errors["gradient"] = np.transpose([probe.slope("p", way) for way in ways])
        found["gradient"] = ways @ np.where(p > 0, answer["gradient"], 0.0)
        terms["gradient"] = np.array([ways @ entropy, ways @ sampling, prior, scale, 0 * scale])
    if "points_gradient" in answer:
        way = _points_direction(case)
        direct, scale, errors["points_gradient"] = np.transpose([probe.slope("points", way)])
        found["points_gradient"] = np.array([(way * answer["points_gradient"]).sum()])
        terms["points_gradient"] = np.array([direct, scale, 0 * scale])

    unit, accepted = trial.unit, trial.settings.tolerance
    right = {kind: parts.sum(axis=0) for kind, parts in terms.items()}
    tolerance = {
        kind: unit * (1 + np.abs(parts).sum(axis=0)) + errors[kind] + accepted
        for kind, parts in terms.items()
    }
    return Reading(trial, found, right, tolerance, terms)
