"""Ask the code under test about one case, and set its answer beside the right one."""

from dataclasses import replace

import numpy as np

import pcs_ref as pr
from pcs_core.distributions import contradicts
from pcs_oracle._answers import Function, NoAnswer, ask
from pcs_oracle._cases import Case
from pcs_oracle._own_demapper import read_with_scores
from pcs_oracle._settings import Array, Settings
from pcs_oracle._trial import Numbers, Outcome, Reading, Trial, composition, reading_of, trial_of

DRAWS_FALSE_ALARM = 1e-9
_NOT_FROM_P = "its indices are not drawn from p; a Gumbel sampler takes ln p, not p"


def outcome_of(function: Function, case: Case, settings: Settings) -> Outcome:
    trial = trial_of(case, settings)
    try:
        return examine(function, case, trial, ask(function, case, trial))
    except NoAnswer as error:
        return error.at(trial)


def examine(function: Function, case: Case, trial: Trial, answer: Numbers) -> Reading:
    """Beside the reference, or beside what follows from the code's own scores and symbols."""
    own = [key for key in ("scores", "indices") if key in answer]
    if own and trial.settings.method == "exact":
        raise NoAnswer(f'it gave {own[0]}, but method="exact" has no samples; leave out either')
    trials = _on_draws(trial, case, answer["indices"]) if "indices" in answer else [trial]
    numbers = {kind: it for kind, it in answer.items() if kind not in own}
    readings = []
    for each in trials:
        if "scores" in answer:
            reading = read_with_scores(function, case, each, answer)
        else:
            reading = reading_of(each, numbers)
        readings.append(replace(reading, own_draws="indices" in answer))
        if not reading.wrong:
            return readings[-1]
    if trial.settings.method == "any" and trials[0].estimator == "weighted":
        raise NoAnswer(_NOT_FROM_P)
    return readings[0]


def _on_draws(trial: Trial, case: Case, indices: Array) -> list[Trial]:
    """A trial on the code's own symbols, for each estimator that its method allows.

    Their composition is not p, so under the method "any" the right estimators differ.
    """
    q, method = composition(indices, len(case.p)), trial.settings.method
    trial = replace(trial, q=q, batch=pr.Batch(indices, case.noise))
    from_p = not contradicts(np.bincount(indices, minlength=len(q)), case.p, DRAWS_FALSE_ALARM)
    estimators = []
    if method != "weighted" and from_p:
        estimators += ["aref", "score function"] if method == "any" else ["aref"]
    if method != "aref" and q[case.p > 0].all():
        estimators.append("weighted")
    if not estimators and method == "weighted":
        raise NoAnswer("its indices lack a symbol, and importance weights need every one")
    if not estimators:
        raise NoAnswer(_NOT_FROM_P)
    return [replace(trial, estimator=estimator) for estimator in estimators]
