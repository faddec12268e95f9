"""A statistical check, for code that draws its own symbols and noise."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from pcs_oracle._cases import Settings, fixed_cases
from pcs_oracle._checks import Function, ask
from pcs_oracle._report import Report, judge
from pcs_oracle._trial import Answer, Trial, trial_of


def check_sampled(
    function: Function, *, calls: int = 200, false_alarm: float = 1e-3, **settings: Any
) -> Report:
    """Compare the mean of repeated calls of function(case) with the exact rate and gradient.

    Every call must draw fresh samples, best as many as case.indices holds. The settings are those
    of `check`. Right code fails with a probability of at most about `false_alarm`: each number
    gets Student's t-test, and the tests share that rate equally.
    """
    chosen = Settings(**settings)
    if chosen.extremes:
        raise ValueError("extremes is for check; a t-test cannot judge symbols that are never sent")
    if not isinstance(calls, int | np.integer) or calls < 10:
        raise ValueError(f"calls is {calls!r}; pass a whole number of at least 10")
    if not isinstance(false_alarm, float) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; pass a probability between 0 and 1")
    cases = fixed_cases(chosen, sampled=True)
    tests = sum(len(case.p) + 1 for case in cases)
    threshold = -stdtrit(calls - 1, false_alarm / (2 * tests))

    outcomes: list[tuple[Trial, Answer | str]] = []
    repeats = False
    for case in cases:
        trial = trial_of(case, chosen, exact=True)
        rows: list[list[float]] = []
        while len(rows) < calls and isinstance(answer := ask(function, case, trial), Answer):
            rows.append([answer.value, *trial.along_simplex(answer.gradient)])
        if isinstance(answer, str):
            outcomes.append((trial, answer))
            continue
        mean, margin = np.mean(rows, axis=0), threshold * np.std(rows, axis=0, ddof=1) / calls**0.5
        rounding = trial.tolerance
        tolerance = Answer(margin[0] + rounding.value, margin[1:] + rounding.gradient)
        outcomes.append((replace(trial, tolerance=tolerance), Answer(mean[0], mean[1:])))
        repeats |= rows[0] == rows[1]

    report = judge(outcomes, sampled=True)
    if any(isinstance(answer, str) for _, answer in outcomes):
        return report
    value = float(max(trial.tolerance.value for trial, _ in outcomes))
    gradient = float(max(trial.tolerance.gradient.max() for trial, _ in outcomes))
    text = (
        f"{report.text}\nWith {calls} calls a case and a false-alarm rate of {false_alarm:g}, the "
        f"smallest bias that would show\nin every case is {value:.2g} bit in the value and "
        f"{gradient:.2g} bit in the gradient."
    )
    if repeats and not report.passed:
        text += "\nTwo calls gave the same answer: seed the generator outside the function."
    return Report(report.passed, report.mistakes, text, value, gradient)
