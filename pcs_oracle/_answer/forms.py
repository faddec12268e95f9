"""Hold an answer against the right estimator that is nearest to it.

Where a batch's composition q is not p, right estimators differ. The plain mean takes the sampling
term from each symbol's mean score g_m. The score function takes (q_m / p_m) (g_m - b), for any
baseline b.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from pcs_oracle._answer.trial import Reading, quietly
from pcs_oracle._common.baselines import fitted_baseline, others_mean_factor
from pcs_oracle._settings import Array


@quietly
def nearest_form(reading: Reading) -> Reading:
    """The reading as it is, unless its settings accept any estimator."""
    trial = reading.trial
    is_plain_mean = trial.estimator != "weighted" and trial.batch is not None
    if not (trial.settings.takes_any_estimator and is_plain_mean and reading.wrong):
        return reading
    reading = replace(reading, plain=reading.right)
    if "value" in reading.wrong:  # H(p) may be estimated too, as the mean of -log2 p
        sampled = _shifted(reading, value=(trial.q - trial.p) @ trial.surprisal)
        reading = reading if "value" in sampled.wrong else sampled
    if "gradient" not in reading.wrong:
        return reading
    forms = [reading]
    for form in _score_functions(reading):
        if "gradient" not in form.wrong:
            return form
        forms.append(form)
    if np.allclose(trial.q, trial.p, 0, 1e-12):  # no baseline shows
        return reading
    return min(forms, key=lambda it: (it.excess("gradient") ** 2).sum())


def _score_functions(reading: Reading) -> Iterator[Reading]:
    """With the entropy's gradient exact or sampled too, and with each kind of baseline.

    The mean of the other samples' scores is the batch's mean, with a factor of N / (N - 1).
    """
    trial, mean_scores = reading.trial, np.asarray(reading.mean_scores)
    assert trial.batch is not None
    rewards = mean_scores, mean_scores + trial.surprisal
    for reward, factor in product(rewards, (1, others_mean_factor(len(trial.batch.indices)))):
        without = _changed(reading, (factor * trial.over_p - 1) * reward)
        for baseline in (0.0, factor * trial.q @ reward, *_fitted_baseline(without)):
            yield replace(_changed(without, -baseline * trial.over_p), baseline=baseline)


def _fitted_baseline(reading: Reading) -> list[float]:
    """None for two points alone, where some baseline explains any gradient."""
    trial = reading.trial
    if trial.settings.constellation is not None and np.count_nonzero(trial.p) < 3:
        return []
    error = reading.found["gradient"] - reading.right["gradient"]
    return [fitted_baseline(error, reading.as_judged(-trial.over_p), reading.tolerance["gradient"])]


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
