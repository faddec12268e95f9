"""Ask the code under test, and hold its answer against the reference.

An estimator without importance weights is right only on draws from p, so the draws are tested too.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core.arrays import LN2
from pcs_oracle._answer.calls import Function, NoAnswer, ask, ask_for_samples, read
from pcs_oracle._answer.forms import nearest_form
from pcs_oracle._answer.own_scores import read_with_scores
from pcs_oracle._answer.posterior_sums import transmitter_findings
from pcs_oracle._answer.readings import Outcome, Reading, ScoredReading, reading_of
from pcs_oracle._answer.trial import Numbers, Trial, composition, trial_of
from pcs_oracle._cases import Case, lengthened
from pcs_oracle._common.estimators import ADDITION, UNIFORM_DRAWS, WEIGHTS, estimators
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.mistakes import MIXED_UNITS
from pcs_oracle._common.symbols import Symbols
from pcs_oracle._settings import Settings

DRAWS = 2**15  # in the batch that tests a sampler, unless that makes an N x M array ...
ENTRIES = 2**22  # ... of more entries than this
SAMPLER_CHANCE = 2e-8  # of each test of the counts; a check makes fewer than 20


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
    if scored := {case: it for case, it in readings.items() if isinstance(it, ScoredReading)}:
        yield from transmitter_findings(function, scored)
    drawn = {case: it for case, it in readings.items() if it.own_draws}
    if drawn and all(map(_needs_its_sampler, drawn.values())):
        yield from _sampler_findings(function, drawn)


def _needs_its_sampler(reading: Reading) -> bool:
    """Weights p / q make any sampler right, so they must have been ruled out."""
    is_known = not reading.trial.settings.takes_any_estimator or _shows_its_weights(reading)
    return is_known and reading.trial.estimator != WEIGHTS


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
    return min(readings, key=lambda it: ("value" in it.wrong, not _shows_its_weights(it)))


def _shows_its_weights(reading: Reading) -> bool:
    """Whether the value is the estimator's, but for the factors of a wrong unit or sign."""
    if "value" not in reading.wrong:
        return True
    entropy, labels = pr.entropy(reading.trial.p), np.asarray(reading.trial.constellation.labels)
    mean_score, found = reading.right["value"] - entropy, abs(reading.found["value"])
    units = product([(1, 1), (LN2, LN2), *MIXED_UNITS], [1, labels.shape[1]])
    values = [on_h * entropy + on_scores * mean_score / bits for (on_h, on_scores), bits in units]
    return bool(np.abs(np.abs(values) - found).min() <= 2 * reading.tolerance["value"])


def _on_draws(trial: Trial, batch: pr.Batch) -> list[Trial]:
    """On the code's own symbols: a trial for the method's estimator, or for each weighting."""
    trial = replace(trial, q=composition(batch.indices, len(trial.p)), batch=batch)
    names = [trial.estimator]
    if trial.settings.takes_any_estimator:
        names = [it for it in (ADDITION, WEIGHTS, UNIFORM_DRAWS) if it in trial.estimators]
    if not trial.q[trial.p > 0].all():
        names = [it for it in names if it != WEIGHTS]
    if not names:
        raise NoAnswer("its indices lack a symbol, and importance weights need every one")
    return [replace(trial, estimator=name) for name in names]


def _sampler_findings(function: Function, readings: dict[Case, Reading]) -> Iterator[Finding]:
    """Test the counts of each case, and of one long batch."""
    case = min(readings, key=lambda it: (np.count_nonzero(it.p) < 4, len(it.p)))
    settings = readings[case].trial.settings
    used = [it.trial.estimators[it.trial.estimator] for it in readings.values()]
    name = UNIFORM_DRAWS if any(it.name == UNIFORM_DRAWS for it in used) else ADDITION

    p = case.p
    if settings.p is None:  # many wrong samplers are nearly right where all p are small
        p = (p + (np.arange(len(p)) == p.argmax())) / 2
    long = lengthened(case, settings, p, min(DRAWS, ENTRIES // len(p)))
    try:
        symbols = Symbols(p, ask_for_samples(function, long)["indices"], settings.precision)
        used.insert(0, estimators(symbols)[name])
    except NoAnswer as error:
        line = f"The sampler is not judged. Asked for {len(long.indices)} draws, {error}."
        yield Finding([line], unjudged=("sampler",))

    for estimator in used:
        for fault in estimator.wrong_sampler(SAMPLER_CHANCE):
            source = "uniformly" if estimator.name == UNIFORM_DRAWS else "from p"
            yield Finding([fault.line], f"its indices are not drawn {source}", (fault.mistake,))
            return
