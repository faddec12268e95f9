"""A statistical check, for code that is right on average only."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pcs_core.arrays import ignoring_underflow
from pcs_oracle._answer.advice import centring, in_float32, with_advice
from pcs_oracle._answer.averages import averaged, fresh_batches, threshold_for
from pcs_oracle._answer.calls import Function, NoAnswer, answers_in_float32, ask
from pcs_oracle._answer.diagnosis.flaws import TERMS
from pcs_oracle._answer.outcomes import examine, findings
from pcs_oracle._answer.readings import Outcome, Reading, have_own_scores, passes, reading_of
from pcs_oracle._answer.trial import trial_of
from pcs_oracle._answer.verdict import judge
from pcs_oracle._cases import Case, fixed_cases
from pcs_oracle._common.arrays import conjugated
from pcs_oracle._common.ending import adding
from pcs_oracle._common.findings import Finding
from pcs_oracle._report import Report
from pcs_oracle._settings import KEYWORDS, Settings, settings_from

RARE_LOSS = 30.0  # bit; what an event that no call met may have cost, times the odds against it

_OWN_DRAWS = (
    "Each call was judged on the code's own symbols, as check does, and the sampler by its counts. "
    "So there is no smallest bias to state."
)


def _against_exact(
    function: Function, case: Case, settings: Settings, calls: int, chance: float
) -> Reading:
    """chance is the false-alarm rate for each point of the constellation."""
    batches, often = fresh_batches(case, settings)
    readings: list[Reading] = []
    exact = None
    for fresh in islice(batches, calls):
        trial = replace(trial_of(fresh, settings), judged=often)
        answer = ask(function, fresh, trial)
        if "scores" in answer or "indices" in answer:  # no exact rate goes with those
            readings.append(examine(function, fresh, trial, answer))
            continue
        if exact is None:
            exact = reading_of(replace(trial, batch=None), answer)
            if settings.own_point:  # errors may be too rare there for a t-test to meet
                unseen = RARE_LOSS / (calls * len(fresh.indices))
                exact.tolerance["value"] += unseen
                exact.tolerance["along_p"] += unseen
                exact.tolerance["gradient"] += unseen * often / np.where(often, case.p, 1)
                if "points_gradient" in answer:  # over about the distance between two points
                    exact.tolerance["points_gradient"] += unseen * len(case.p) / np.ptp(case.points)
        in_points = answer.get("points_gradient")
        conjugate = None if in_points is None else conjugated(in_points)
        readings.append(replace(exact, found=answer, conjugate=conjugate))
    numbers = sum(found.size for found in readings[0].found.values())
    return averaged(readings, threshold_for(calls, chance * (len(case.p) + 1) / numbers))


@ignoring_underflow
def check_sampled(
    function: Function, *, calls: int = 200, false_alarm: float = 1e-3, **settings: Any
) -> Report:
    """Compare the mean of repeated calls of function(case) with the exact rate and gradients.

    Every call gets a fresh batch; code that draws its own should draw as many samples. The
    settings are those of `check`. Right code fails with a probability of at most about
    `false_alarm`: each number gets Student's t-test, and the tests share that rate.
    """
    chosen = settings_from(settings, (*KEYWORDS, "calls", "false_alarm"))
    if chosen.extremes:
        raise ValueError("extremes is for check; a t-test cannot judge symbols that are never sent")
    if not isinstance(calls, int | np.integer) or calls < 10:
        raise ValueError(f"calls is {calls!r}; pass a whole number of at least 10")
    if not isinstance(false_alarm, float | np.floating) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; pass a probability between 0 and 1")
    chosen = replace(chosen, on_average=True)
    cases = fixed_cases(chosen, sampled=True)

    def outcomes_with(settings: Settings) -> list[Outcome]:
        return _outcomes(function, cases, settings, calls=calls, false_alarm=false_alarm)

    outcomes = outcomes_with(chosen)
    means = [it for it in outcomes if isinstance(it, Reading)]
    if passes(outcomes):
        report = judge([*outcomes, *_too_noisy(means)])
    elif have_own_scores(means) and answers_in_float32(function, cases[0], chosen):
        return in_float32(outcomes, outcomes_with, chosen)
    elif advice := centring(function, cases, chosen):
        return judge(outcomes, advice, explained=True)
    elif len(means) < len(cases):
        return judge(outcomes)
    else:
        report = with_advice(judge(outcomes), means)
    if any(it.own_draws for it in means):
        return adding(report, _OWN_DRAWS)
    return _with_detectable_biases(
        report, means, f"{calls} calls a case and a false-alarm rate of {false_alarm:g}"
    )


def _outcomes(
    function: Function, cases: list[Case], settings: Settings, *, calls: int, false_alarm: float
) -> list[Outcome]:
    chance = false_alarm / sum(len(case.p) + 1 for case in cases)
    outcomes: list[Outcome] = []
    readings = {}
    for case in cases:
        try:
            readings[case] = _against_exact(function, case, settings, calls, chance)
            outcomes.append(readings[case])
        except NoAnswer as error:
            outcomes.append(error.at(trial_of(case, settings)))
    return [*outcomes, *findings(function, readings)]


def _too_noisy(means: list[Reading]) -> list[Finding]:
    """A test that would miss a bias as large as the right answer gives no pass.

    A gradient vanishes at an optimum, so it counts at least as what one bit in a score makes.
    """

    def is_blind(reading: Reading, kind: str) -> bool:
        trial, right = reading.trial, reading.right[kind]
        least = {"value": 0, "gradient": 1, "points_gradient": trial.points_allowance(np.zeros(1))}
        is_seen = reading.tolerance[kind] < np.maximum(np.abs(right), least[kind])
        return not is_seen[reading.weights(kind) > 0].any()

    blind = [it for it in TERMS if it in means[0].found and all(is_blind(m, it) for m in means)]
    if not blind:
        return []
    line = (
        f"The {' and the '.join(blind)} scatter so widely that a bias as large as the right answer "
        "would not show. Raise calls, or draw as many samples as case.indices has."
    )
    words = tuple({"value" if kind == "value" else "gradient" for kind in blind})
    return [Finding([line], "the answers are too noisy to judge", unjudged=words)]


def _with_detectable_biases(report: Report, means: list[Reading], effort: str) -> Report:
    value, gradient = (
        max((float(it.tolerance[kind].max()) for it in means if kind in it.found), default=None)
        for kind in ("value", "gradient")
    )
    biases = {"value": value, "gradient": gradient}
    listed = [f"{bias:.2g} bit in the {kind}" for kind, bias in biases.items() if bias is not None]
    lines = []
    if listed:
        lines.append(
            f"With {effort}, the smallest bias that would show in every case is "
            f"{' and '.join(listed)}."
        )
    if gradient is not None and not all(np.all(it.trial.judged) for it in means):
        lines.append("The gradient's entries for symbols that are seldom sent are not judged.")
    report = replace(report, detectable_value_bias=value, detectable_gradient_bias=gradient)
    return adding(report, *lines)
