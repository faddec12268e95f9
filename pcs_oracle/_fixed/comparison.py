"""One answer beside the nearest right form of an estimator.

The forms differ in their baseline, and in whether H is exact or the weighted mean of -log2 p.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pcs_core.arrays import LN2, Array
from pcs_oracle._fixed.answers import Answer
from pcs_oracle._fixed.estimators import omega_and_kappa
from pcs_oracle._fixed.trial import Numbers, Trial


@dataclass(frozen=True, eq=False)
class Comparison:
    """The numbers that were found in one trial, beside the right ones and their tolerances."""

    trial: Trial
    estimator: str
    found: Numbers
    right: Numbers
    tolerance: Numbers
    has_baseline: bool = False

    def errors(self, kind: str) -> Array:
        """Return each number's distance from the right one. Equal infinities agree."""
        found, right = self.found[kind], self.right[kind]
        with np.errstate(all="ignore"):
            errors = np.where(found == right, 0.0, np.abs(found - right))
        return np.where(np.isnan(errors), np.inf, errors)

    def excess(self, kind: str) -> Array:
        """Return each number's error over its tolerance."""
        with np.errstate(over="ignore"):
            excess = self.errors(kind) / self.tolerance[kind]
        return excess.min() if kind == "along_p" else excess

    @property
    def wrong(self) -> list[str]:
        """The kinds of number that differ."""
        return [kind for kind in self.found if self.excess(kind).max() > 1]


def held_against(answer: Answer, estimator: str) -> Comparison:
    """Compare the answer with a form of the estimator that fits, or else with its plain form."""
    trial, found = answer.trial, answer.found
    reference = trial.reference(estimator, in_points="points_gradient" in found)
    if "gradient" in found and "gradient" not in reference.right:
        trial.solve(estimator, in_points=True)  # this names the method that the channel lacks
    plain = Comparison(trial, estimator, found, reference.right, reference.tolerance)
    if reference.mean_scores is None:
        return plain

    nearest, omega = plain, omega_and_kappa(estimator, trial.p, trial.q)[0]
    if "value" in plain.wrong and _may_sample_entropy(trial):
        sampled = plain.right["value"] + (omega - trial.p) @ trial.surprisal
        other = replace(plain, right=plain.right | {"value": sampled})
        nearest = plain if "value" in other.wrong else other
    if "gradient" in plain.wrong:
        forms = [it for it in _forms(nearest, reference.mean_scores) if "gradient" not in it.wrong]
        nearest = min(forms, key=lambda it: len(it.wrong), default=nearest)
    return nearest


def _may_sample_entropy(trial: Trial) -> bool:
    """Gradient addition, if it is asked for by name, has the exact entropy."""
    return trial.settings.method != "aref"


def _forms(plain: Comparison, mean_scores: Array) -> Iterator[Comparison]:
    """Yield the comparison with each right form of the gradient that comes near the answer."""
    trial = plain.trial
    kappa = omega_and_kappa(plain.estimator, trial.p, trial.q)[1]
    mean_score = float(trial.q @ mean_scores)
    usual = [0.0, mean_score, mean_score + float(trial.q @ trial.surprisal)]
    # With two points alone, some baseline explains any gradient.
    may_fit = trial.settings.constellation is None or np.count_nonzero(trial.p) > 2

    for change, factor in _changes(plain, mean_scores):
        effect = -factor * kappa  # of a baseline of one bit
        fitted = _best_baseline(_changed(plain, change), trial.along_simplex(effect))
        with_fitted = _changed(plain, change + fitted * effect, has_baseline=True)
        if with_fitted.excess("gradient").max() < 10:
            for baseline in usual:
                yield _changed(plain, change + baseline * effect, has_baseline=baseline != 0)
            if may_fit:
                yield with_fitted


def _changes(plain: Comparison, mean_scores: Array) -> Iterator[tuple[Array, float]]:
    """Yield what each form adds to the plain gradient in p, and its factor on the sampling term."""
    trial = plain.trial
    assert trial.batch is not None
    omega, kappa = omega_and_kappa(plain.estimator, trial.p, trial.q)
    exact_entropy = trial.surprisal - 1 / LN2
    through_log_p = -omega / np.where(trial.p > 0, trial.p, np.inf) / LN2

    # The mean of the other samples' scores acts as the batch's mean, with this factor.
    samples = len(trial.batch.indices)
    for factor in (1.0, samples / max(samples - 1, 1)):
        sampling = (factor - 1) * kappa * mean_scores
        yield sampling, factor
        if _may_sample_entropy(trial):
            for on_entropy in {1.0, factor}:
                through_weights = on_entropy * kappa * trial.surprisal
                yield sampling + through_weights - exact_entropy, factor
                yield sampling + through_weights + through_log_p - exact_entropy, factor


@np.errstate(all="ignore")
def _best_baseline(comparison: Comparison, effect: Array) -> float:
    """Return the multiple of the effect that is nearest to the error; 0 if none would show."""
    error = comparison.found["gradient"] - comparison.right["gradient"]
    used = np.isfinite(error)
    if np.abs(effect[used]).max(initial=0) < 1e-9:
        return 0.0
    weighted = (effect / comparison.tolerance["gradient"] ** 2)[used]
    return float(error[used] @ weighted / (effect[used] @ weighted))


@np.errstate(all="ignore")
def _changed(plain: Comparison, change: Array, *, has_baseline: bool = False) -> Comparison:
    """Return the comparison with this change to the right gradient in p."""
    right = dict(plain.right)
    right["gradient"] = right["gradient"] + plain.trial.along_simplex(change)
    right["along_p"] = np.append(0.0, right["along_p"][1:] + plain.trial.along_p(change))
    return replace(plain, right=right, has_baseline=has_baseline)
