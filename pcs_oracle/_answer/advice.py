"""For code that failed: the way out, if it is right code that was asked in the wrong way."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pcs_oracle._answer.averages import LARGEST, OFTEN, averaged, fresh_batches, threshold_for
from pcs_oracle._answer.calls import Function, NoAnswer, ask
from pcs_oracle._answer.diagnosis.factors import may_be_straight_through
from pcs_oracle._answer.outcomes import examine
from pcs_oracle._answer.trial import Outcome, Reading, passes, trial_of
from pcs_oracle._answer.verdict import judge
from pcs_oracle._cases import Case, changed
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
STRAIGHT_THROUGH = (
    "The gradient is biased. That is typical of a straight-through estimator, such as "
    "Gumbel-softmax. Detach the draw, and add each symbol's mean score to its entry of the "
    "gradient; or use importance weights."
)
_SCORE_FUNCTION = (
    'Use method="any", or --method any for vectors. The code is right on draws from p: it is the '
    "score function or its like, as from weights p[i] / p[i].detach(). The other methods are for "
    "weights p / q and for gradient addition."
)
_CENTRED = (
    "The code centres its points, and the cases are not centred, so it may be right. check_step "
    "takes centred points. To use this check, leave out the centring."
)
_OWN_NOISE = (
    "The code draws the same noise in every call, which no average removes. check_step judges it "
    "as it is. To use this check, add case.noise."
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


def ignored_samples(function: Function, case: Case, settings: Settings) -> list[str]:
    """A sentence, if the answer stays the same for other noise, or for other symbols."""
    trial = trial_of(case, settings)

    def ignores(**fields: Any) -> bool:
        other = ask(function, replace(case, **fields), trial)
        return all(np.array_equal(first[kind], other.get(kind, np.nan)) for kind in first)

    try:
        first = ask(function, case, trial)
        own_noise = "scores" not in first and ignores(noise=-case.noise)
        if "indices" in first or not ignores(indices=np.roll(case.indices, 1)):
            return [_OWN_NOISE] if own_noise else []
        if not own_noise:
            return ['The code does not use case.indices. Return its own symbols as "indices".']
    except NoAnswer:
        return []
    return [
        'Two batches gave the same answer. If the code integrates, pass method="exact", with its '
        "error as tolerance. If it draws its own samples, use check_step."
    ]


def advice_from_averages(function: Function, readings: dict[Case, Reading]) -> list[str]:
    """For a `check` that failed without a name: is the code right on average, or biased?"""
    failed = sorted((case for case in readings if readings[case].wrong), key=lambda it: len(it.p))
    if not failed:
        return []
    settings, own_draws = readings[failed[0]].trial.settings, readings[failed[0]].own_draws
    values_differ = any("value" in it.wrong for it in readings.values())
    if ignored := ignored_samples(function, failed[0], settings):
        return ignored
    means = []
    for case in dict.fromkeys([*failed[:2], failed[len(failed) // 2]]):
        try:
            mean = (_on_a_long_batch if own_draws else _on_fresh_batches)(function, case, settings)
        except NoAnswer:
            return []
        if mean is not None and "value" in mean.wrong:
            return []
        means += [] if mean is None else [mean]
    biased = any(mean.wrong for mean in means)
    advice = []
    if means and (values_differ or not biased):
        what = "value, though not its gradient," if biased else "answer"
        advice.append(
            f"Over fresh batches the code's {what} is right on average. It may draw its own "
            "noise, which check_step takes as it is; or its own symbols, which it can return as "
            '"indices"; or it may be another estimator, for check_sampled.'
        )
    if any("gradient" in mean.wrong for mean in means):
        evidence = means if values_differ else list(readings.values())
        advice += [STRAIGHT_THROUGH] if may_be_straight_through(evidence) else []
    return advice


def _on_fresh_batches(function: Function, case: Case, settings: Settings) -> Reading | None:
    """The mean reading; None if each is right, so that only short batches bring the fault out.

    Each answer is held against the reference for the same batch, so that a small bias shows in a
    few calls.
    """
    batches, often = fresh_batches(case, settings, 2**11)
    readings: list[Reading] = []
    for calls in (10, 40):
        for fresh in islice(batches, calls - len(readings)):
            trial = replace(trial_of(fresh, settings), judged=often)
            readings.append(examine(function, fresh, trial, ask(function, fresh, trial)))
        mean = averaged(readings, threshold_for(calls, 1e-3 / (len(case.p) + 1)))
        if mean.wrong:
            break
    return mean if any(reading.wrong for reading in readings) else None


def _on_a_long_batch(function: Function, case: Case, settings: Settings) -> Reading:
    """For code that draws its symbols from a fixed seed, so that no average can change them.

    Right estimators differ by terms of a few bit times q / p - 1, which a long batch makes small.
    """
    indices = np.resize(case.indices, LARGEST)
    noise = np.random.default_rng(0).standard_normal((LARGEST, case.noise.shape[1]))
    long = changed(case, settings, indices=indices, noise=noise)
    trial = replace(trial_of(long, settings), judged=LARGEST * case.p >= OFTEN)
    reading = examine(function, long, trial, ask(function, long, trial))
    q, p = reading.trial.q[trial.judged], case.p[trial.judged]
    spread = 2 * np.abs(q - p).sum() * (1 + np.log2(len(case.p)))
    if reading.terms is None:  # entry by entry, and not along directions of the size of p
        spread = 2 * np.abs(q / p - 1).max() * (1 + np.log2(len(case.p)))
    return replace(reading, tolerance={k: it + spread for k, it in reading.tolerance.items()})
