"""Ask the code under test, and hold its answer against the right estimator that is nearest.

Where a batch's composition q is not p, right estimators differ. The plain mean takes the sampling
term from each symbol's mean score g_m. The score function takes (q_m / p_m) (g_m - b), for any
baseline b. Both are right only if the symbols are drawn from p, so the draws are tested too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._answers import Function, NoAnswer, ask, ask_for_samples, read
from pcs_oracle._baselines import fitted_baseline, others_mean_factor
from pcs_oracle._cases import Case, lengthened
from pcs_oracle._own_scores import read_with_scores
from pcs_oracle._sampler import largest_deviation, not_from
from pcs_oracle._settings import Array, Settings
from pcs_oracle._transmitter import transmitter_findings
from pcs_oracle._trial import (
    Finding,
    Numbers,
    Outcome,
    Reading,
    Trial,
    composition,
    reading_of,
    trial_of,
)

DRAWS = 2**15  # in the batch that tests a sampler, unless that makes an N x M array ...
ENTRIES = 2**22  # ... of more entries than this
COUNTS_CHANCE = 2e-8  # of each test of the counts; a check makes fewer than 20


def outcomes_of(function: Function, cases: Iterable[Case], settings: Settings) -> Iterator[Outcome]:
    """One for each case, and then the findings on the code as a whole."""
    readings = {}
    for case in cases:
        trial = trial_of(case, settings)
        try:
            readings[case] = examine(function, case, trial, ask(function, case, trial))
        except NoAnswer as error:
            yield error.at(trial)
        else:
            yield readings[case]
    yield from findings(function, readings)


def outcome_of_numbers(trial: Trial, result: Any) -> Outcome:
    """Of a value and gradients that were computed elsewhere."""
    try:
        reading = reading_of(trial, read(result, trial))
    except NoAnswer as error:
        return error.at(trial)
    return _nearest_form(reading) if trial.settings.method == "any" else reading


def findings(function: Function, readings: dict[Case, Reading]) -> Iterator[Finding]:
    """On what an answer takes for granted: the code's own scores, and its own draws."""
    if scored := {case: it for case, it in readings.items() if it.terms is not None}:
        yield from transmitter_findings(function, scored)
    drawn = {case: it for case, it in readings.items() if it.own_draws}
    if drawn and all(it.trial.estimator != "weighted" for it in drawn.values()):
        yield from _sampler_findings(function, drawn)


def examine(
    function: Function, case: Case, trial: Trial, answer: Numbers, *, on_average: bool = False
) -> Reading:
    """Beside the reference, or beside what follows from the code's own scores and symbols.

    on_average: accept every estimator that is right on average, whatever the method.
    """
    own = [key for key in ("scores", "indices") if key in answer]
    if own and trial.settings.method == "exact":
        raise NoAnswer(f'it gave {own[0]}, but method="exact" has no samples; leave out either')
    any_estimator = on_average or trial.settings.method == "any"
    trials = [trial]
    if "indices" in answer:
        trials = _on_draws(trial, pr.Batch(answer["indices"], case.noise), both=any_estimator)
    readings = []
    for each in trials:
        if "scores" in answer:
            reading = read_with_scores(function, case, each, answer)
        else:
            reading = reading_of(each, {kind: it for kind, it in answer.items() if kind not in own})
        reading = replace(reading, own_draws="indices" in answer)
        readings.append(_nearest_form(reading) if any_estimator else reading)
        if not readings[-1].wrong:
            return readings[-1]
    return min(readings, key=lambda it: "value" in it.wrong)


def _on_draws(trial: Trial, batch: pr.Batch, *, both: bool) -> list[Trial]:
    """On the code's own symbols: a trial for the method's estimator, or for both."""
    trial = replace(trial, q=composition(batch.indices, len(trial.p)), batch=batch)
    estimators = ["aref", "weighted"] if both else [trial.estimator]
    if not trial.q[trial.p > 0].all():
        estimators = [it for it in estimators if it != "weighted"]
    if not estimators:
        raise NoAnswer("its indices lack a symbol, and importance weights need every one")
    return [replace(trial, estimator=estimator) for estimator in estimators]


def _nearest_form(reading: Reading) -> Reading:
    """Beside the form of the plain mean that the code computes, if it computes one."""
    trial = reading.trial
    if trial.estimator == "weighted" or trial.batch is None or not reading.wrong:
        return reading
    if "value" in reading.wrong:  # H(p) may be estimated too, as the mean of -log2 p
        sampled = _shifted(reading, value=(trial.q - trial.p) @ trial.surprisal)
        reading = reading if "value" in sampled.wrong else sampled
    if "gradient" not in reading.wrong:
        return reading
    forms = (it for it in _score_functions(reading) if "gradient" not in it.wrong)
    return next(forms, reading)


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
            yield _changed(without, -baseline * trial.over_p)


def _fitted_baseline(reading: Reading) -> list[float]:
    """None for two points alone, where some baseline explains any gradient."""
    trial = reading.trial
    if trial.settings.constellation is not None and np.count_nonzero(trial.p) < 3:
        return []
    with np.errstate(invalid="ignore"):  # both are infinite where p is 0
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


def _sampler_findings(function: Function, readings: dict[Case, Reading]) -> Iterator[Finding]:
    """Test the counts of each case, and of one long batch. Importance weights need no such test."""
    case = min(readings, key=lambda it: (np.count_nonzero(it.p) < 4, len(it.p)))
    settings = readings[case].trial.settings
    draws = [(it.trial.p, it.trial.batch.indices) for it in readings.values() if it.trial.batch]

    p = case.p
    if settings.p is None:  # many wrong samplers are nearly right where all p are small
        p = (p + (np.arange(len(p)) == p.argmax())) / 2
    long = lengthened(case, settings, p, min(DRAWS, ENTRIES // len(p)))
    try:
        draws.insert(0, (p, ask_for_samples(function, long)["indices"]))
    except NoAnswer as error:
        yield Finding([f"The sampler is not judged. Asked for {len(long.indices)} draws, {error}."])

    for p, indices in draws:
        counts = np.bincount(indices, minlength=len(p))
        if not_from(counts, p, COUNTS_CHANCE):
            lines = [largest_deviation(counts, p)]
            yield Finding(lines, "its indices are not drawn from p", ("wrong_sampler",))
            return
