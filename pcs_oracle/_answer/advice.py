"""For code that failed: the way out, if it is right code that was asked in the wrong way."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pcs_oracle._answer.calls import Function, NoAnswer, ask
from pcs_oracle._answer.diagnosis.factors import may_be_straight_through
from pcs_oracle._answer.readings import Outcome, Reading, passes
from pcs_oracle._answer.trial import trial_of
from pcs_oracle._answer.verdict import judge
from pcs_oracle._cases import Case
from pcs_oracle._common.ending import adding
from pcs_oracle._report import Report
from pcs_oracle._settings import Settings

OutcomesWith = Callable[[Settings], Iterable[Outcome]]  # it may raise a ValueError

# In the order in which they are tried; a pass with "any" says least.
_METHODS = {
    "weighted": "which is for code that weights each score by p / q",
    "aref": (
        "which takes the plain mean of the scores. That is right only for batches drawn from p, "
        "and it does not look at weights"
    ),
    "exact": "which is for code that integrates, and does not look at samples",
    "any": (
        "but only batches whose composition is p are tried there. That does not look at the "
        "weights, which are all 1, nor at a symbol that a batch lacks"
    ),
}
_STRAIGHT_THROUGH = (
    "A gradient that is off in this way may come from a straight-through estimator, such as "
    "Gumbel-softmax, which is biased. If so, detach the draw, and add each symbol's mean score to "
    "its entry of the gradient; or use importance weights."
)
_SCORE_FUNCTION = (
    'Use method="any", or --method any for vectors. The code is right on draws from p: it is the '
    "score function or its like, as from weights p[i] / p[i].detach(). The other methods are for "
    "weights p / q and for gradient addition."
)
_CENTRED = (
    "The code centres its points, and the cases are not centred, so it may be right. check_loss "
    "and check_step take centred points. To use this check, leave out the centring."
)
_OTHER_CHECKS = (
    'If the code draws its own symbols, return them as "indices". If it draws its own noise, use '
    "check_loss or check_step; or check_sampled, if the noise is new in each call. If it "
    'integrates, pass method="exact", with its error as tolerance.'
)


def in_float32(outcomes: list[Outcome], outcomes_with: OutcomesWith, settings: Settings) -> Report:
    """The report on float32 answers that failed the tolerances of float64."""
    advice = 'The answers are float32, so pass precision="float32".'
    again = list(outcomes_with(replace(settings, precision="float32")))
    if passes(again):
        return judge(outcomes, [f"{advice} With that, the code passes."], explained=True)
    return judge(again, [f"{advice} It fails with that too, as follows."])


def with_another_method(
    outcomes: list[Outcome], outcomes_with: OutcomesWith, settings: Settings
) -> Report | None:
    """The report on failed code, if it would pass with one."""

    def passes_with(**changes: Any) -> bool:
        try:
            return passes(outcomes_with(replace(settings, **changes)))
        except ValueError:
            return False

    for method in (it for it in _METHODS if it != settings.method):
        if method == "any" and passes_with(method="aref", on_average=True):
            return judge(outcomes, [_SCORE_FUNCTION], explained=True)
        if passes_with(method=method):
            advice = (
                f'If it is meant as method="{settings.method}", the code is wrong. '
                f'It passes with method="{method}", {_METHODS[method]}.'
            )
            return judge(outcomes, [advice])
    return None


def centring(function: Function, cases: list[Case], settings: Settings) -> list[str]:
    """A sentence, if the answer follows the points' shape, but not their place or their size."""
    off_centre = [it for it in cases if np.abs(it.p @ it.points).max() > 1e-9 * np.ptp(it.points)]
    if not off_centre or off_centre[0].constraint not in ("average", "peak"):
        return []
    case = off_centre[0]
    trial, extent = trial_of(case, settings), np.abs(case.points).max()

    def answer_for(points: np.ndarray) -> np.ndarray:
        answer = ask(function, replace(case, points=points), trial)
        kind = next(it for it in ("scores", "value", "gradient", "points_gradient") if it in answer)
        return answer[kind] * (np.ptp(points) if kind == "points_gradient" else 1)

    try:
        first = answer_for(case.points)
        moved = np.abs(answer_for(2 * case.points + extent) - first).max()
        bent = np.abs(answer_for(case.points[::-1] ** 3) - first).max()
    except NoAnswer:
        return []
    return [_CENTRED] if moved < bent / 1000 else []


def with_advice(report: Report, readings: list[Reading]) -> Report:
    """For code that failed on given samples without a name."""
    if report.mistakes or passes(readings) or readings[0].trial.settings.method == "exact":
        return report
    biased = [_STRAIGHT_THROUGH] if may_be_straight_through(readings) else []
    return adding(report, *biased, _OTHER_CHECKS)
