"""Ask the code under test, and hold its answer against the reference.

An estimator without importance weights is right only on draws from p, so the draws are tested too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._answer.calls import Function, NoAnswer, ask, ask_for_samples, read
from pcs_oracle._answer.forms import nearest_form
from pcs_oracle._answer.own_scores import read_with_scores
from pcs_oracle._answer.posterior_sums import transmitter_findings
from pcs_oracle._answer.trial import (
    Finding,
    Numbers,
    Outcome,
    Reading,
    Trial,
    composition,
    reading_of,
    trial_of,
)
from pcs_oracle._cases import Case, lengthened
from pcs_oracle._common.counts import largest_deviation, not_from
from pcs_oracle._settings import Settings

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
    return nearest_form(reading)


def findings(function: Function, readings: dict[Case, Reading]) -> Iterator[Finding]:
    """On what an answer takes for granted: the code's own scores, and its own draws."""
    if scored := {case: it for case, it in readings.items() if it.terms is not None}:
        yield from transmitter_findings(function, scored)
    drawn = {case: it for case, it in readings.items() if it.own_draws}
    if drawn and all(it.trial.estimator != "weighted" for it in drawn.values()):
        yield from _sampler_findings(function, drawn)


def examine(function: Function, case: Case, trial: Trial, answer: Numbers) -> Reading:
    """Beside the reference, or beside what follows from the code's own scores and symbols."""
    own = [key for key in ("scores", "indices") if key in answer]
    if own and trial.settings.method == "exact":
        raise NoAnswer(f'it gave {own[0]}, but method="exact" has no samples; leave out either')
    trials = [trial]
    if "indices" in answer:
        trials = _on_draws(trial, pr.Batch(answer["indices"], case.noise))
    readings = []
    for each in trials:
        if "scores" in answer:
            reading = read_with_scores(function, case, each, answer)
        else:
            reading = reading_of(each, {kind: it for kind, it in answer.items() if kind not in own})
        reading = replace(reading, own_draws="indices" in answer)
        readings.append(nearest_form(reading))
        if not readings[-1].wrong:
            return readings[-1]
    return min(readings, key=lambda it: "value" in it.wrong)


def _on_draws(trial: Trial, batch: pr.Batch) -> list[Trial]:
    """On the code's own symbols: a trial for the method's estimator, or for both."""
    trial = replace(trial, q=composition(batch.indices, len(trial.p)), batch=batch)
    estimators = ["aref", "weighted"] if trial.settings.takes_any_estimator else [trial.estimator]
    if not trial.q[trial.p > 0].all():
        estimators = [it for it in estimators if it != "weighted"]
    if not estimators:
        raise NoAnswer("its indices lack a symbol, and importance weights need every one")
    return [replace(trial, estimator=estimator) for estimator in estimators]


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
        line = f"The sampler is not judged. Asked for {len(long.indices)} draws, {error}."
        yield Finding([line], unjudged=("sampler",))

    for p, indices in draws:
        counts = np.bincount(indices, minlength=len(p))
        if not_from(counts, p, COUNTS_CHANCE):
            lines = [largest_deviation(counts, p)]
            yield Finding(lines, "its indices are not drawn from p", ("wrong_sampler",))
            return
