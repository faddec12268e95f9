"""Hold an answer against the right form of its estimator that is nearest to it.

Forms differ in their baseline. Where the settings accept any estimator, they also differ in how
they take the entropy, and the plain mean may be the score function's.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._answer.readings import Reading
from pcs_oracle._common.arrays import Array, least_squares, quietly, surprisal
from pcs_oracle._common.baselines import usual_baselines
from pcs_oracle._common.estimators import ADDITION, SCORE_FUNCTION, WEIGHTS, Estimator
from pcs_oracle._common.terms import parts, right_factors


@quietly
def nearest_form(reading: Reading) -> Reading:
    trial = reading.trial
    if trial.batch is None or not reading.wrong:
        return reading
    reading, estimator = replace(reading, plain=reading.right), trial.estimators[trial.estimator]
    takes_any = trial.settings.takes_any_estimator and estimator.name != WEIGHTS
    if "value" in reading.wrong and takes_any:  # H(p) may be the weighted mean of -log2 p
        sampled = _shifted(reading, value=(estimator.omega - trial.p) @ surprisal(trial.p) / LN2)
        reading = reading if "value" in sampled.wrong else sampled
    if "gradient" not in reading.wrong:
        return reading
    forms = [reading, *_right_forms(reading, estimator)]
    if fitting := [it for it in forms if "gradient" not in it.wrong]:
        return min(fitting, key=lambda it: len(it.wrong))
    if not takes_any or estimator.symbols.composition_is_p:  # few baselines show, or none
        return reading
    return min(forms, key=lambda it: (it.excess("gradient") ** 2).sum())


def _right_forms(reading: Reading, reference: Estimator) -> Iterator[Reading]:
    trial, symbols = reading.trial, reference.symbols
    sampling = np.nan_to_num(np.asarray(reading.sampling), posinf=0, neginf=0)
    mean_scores = LN2 * sampling / np.where(reference.kappa > 0, reference.kappa, 1)
    plain, *_ = rows = list(right_factors(len(symbols.sent)))
    candidates = [reference]
    if reference.name == ADDITION and trial.settings.takes_any_estimator:
        candidates.append(trial.estimators[SCORE_FUNCTION])
    elif reference.name == ADDITION:
        rows = [it for it in rows if it.exact_entropy]

    no_prior = np.zeros(len(trial.p))  # that term is the same in all
    right = plain @ parts(reference, mean_scores, no_prior)
    usual = [it / LN2 for it in usual_baselines(symbols, mean_scores)]
    for estimator, factors in product(candidates, rows):
        change = factors @ parts(estimator, mean_scores, no_prior) - right
        without, effect = _changed(reading, change / LN2), -factors.sampling * estimator.kappa
        fitted = [_with_baseline(without, it, effect) for it in _fitted_baseline(without, effect)]
        if not fitted or fitted[0].excess("gradient").max() < 10:  # or else none comes near
            yield from (_with_baseline(without, it, effect) for it in usual)
        yield from fitted


def _with_baseline(reading: Reading, baseline: float, effect: Array) -> Reading:
    return replace(_changed(reading, baseline * effect), baseline=baseline)


def _fitted_baseline(reading: Reading, effect: Array) -> list[float]:
    """None for two points alone, where some baseline explains any gradient."""
    trial = reading.trial
    if trial.settings.constellation is not None and np.count_nonzero(trial.p) < 3:
        return []
    error = reading.found["gradient"] - reading.right["gradient"]
    return [float(least_squares(error, reading.as_judged(effect), reading.tolerance["gradient"]))]


def _changed(reading: Reading, change: Array) -> Reading:
    """With a change to the right gradient in p."""
    shifted = _shifted(reading, gradient=reading.as_judged(change))
    if "along_p" not in reading.right:
        return shifted
    unnormalized = np.arange(len(reading.right["along_p"])) > 0
    return _shifted(shifted, along_p=reading.trial.along_p(change) * unnormalized)


def _shifted(reading: Reading, **changes: Array) -> Reading:
    right = {kind: reading.right[kind] + change for kind, change in changes.items()}
    return replace(reading, right=reading.right | right)
