"""A statistical check, for code that is right on average only."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy

from pcs_oracle._answers import Function, NoAnswer, ask
from pcs_oracle._cases import Case, changed, fixed_cases
from pcs_oracle._own_demapper import read_with_scores
from pcs_oracle._report import Report, adding, judge
from pcs_oracle._settings import KEYWORDS, Settings, settings_from
from pcs_oracle._trial import Broken, Numbers, Outcome, Reading, Trial, reading_of, trial_of

OFTEN = 12  # a symbol's mean score can be judged if a batch drawn from p holds it so often
LARGEST = 2**15  # samples in a fresh batch, unless the points need more
RARE_LOSS = 30.0  # bit; what an event that no call met may have cost, times the odds against it


def _fresh(case: Case, settings: Settings, largest: int) -> tuple[Iterator[Case], Any]:
    """The case with one new batch after another, and the symbols that those send often enough.

    A symbol's count is N p on average, and as near to it as can be. Weighted code keeps the
    case's composition.
    """
    p, rng = case.p, np.random.default_rng(len(case.p))
    size = max(1024, len(case.indices), min(int(np.ceil(OFTEN / p[p > 0].min())), largest))
    repeats = -(-size // len(case.indices))
    size = repeats * len(case.indices)

    def draw() -> Case:
        indices = np.tile(case.indices, repeats)
        if settings.method == "aref":
            edges = np.cumsum(p)[:-1] * size
            indices = np.searchsorted(edges, np.arange(size) + rng.random(), side="right")
            if settings.parameter == "weights":  # w needs q > 0
                indices = np.append(indices, np.setdiff1d(np.flatnonzero(p), indices))
        noise = rng.standard_normal((len(indices), case.noise.shape[1]))
        return changed(case, settings, indices=rng.permutation(indices), noise=noise)

    return iter(draw, None), size * p >= OFTEN * (1 - 1e-9)


def _mean(samples: list[Numbers]) -> Numbers:
    return {kind: np.mean([it[kind] for it in samples], axis=0) for kind in samples[0]}


def _averaged(readings: list[Reading], chance: float) -> Reading:
    """The mean of repeated readings. Each number gets a t-test at this false-alarm rate."""
    if any(it.found.keys() != readings[0].found.keys() for it in readings):
        raise NoAnswer("it gave other parts in one call than in another")
    calls, tolerance = len(readings), _mean([it.tolerance for it in readings])
    threshold = -scipy.special.stdtrit(calls - 1, chance / 2)
    for kind in readings[0].found:
        spread = np.std([it.found[kind] - it.right[kind] for it in readings], axis=0, ddof=1)
        tolerance[kind] = tolerance[kind] + threshold * spread / calls**0.5
    found, right = _mean([it.found for it in readings]), _mean([it.right for it in readings])
    terms = _mean([it.terms for it in readings if it.terms]) if readings[0].terms else None
    return Reading(readings[0].trial, found, right, tolerance, terms)


def _against_exact(
    function: Function, case: Case, settings: Settings, calls: int, chance: float
) -> Reading:
    """chance is the false-alarm rate for each point of the constellation."""
    batches, often = _fresh(case, settings, LARGEST)
    readings: list[Reading] = []
    exact = None
    for fresh in islice(batches, calls):
        trial = replace(trial_of(fresh, settings), batch=None, judged=often)
        answer = ask(function, fresh, trial)
        if "scores" in answer:
            readings.append(read_with_scores(function, fresh, trial, answer))
            continue
        if exact is None:
            exact = reading_of(trial, answer)
            if settings.own_point:  # errors may be too rare there for a t-test to meet
                unseen = RARE_LOSS / (calls * len(fresh.indices))
                exact.tolerance["value"] += unseen
                exact.tolerance["gradient"] += unseen * often / np.where(often, case.p, 1)
                if "points_gradient" in answer:  # over about the distance between two points
                    exact.tolerance["points_gradient"] += unseen * len(case.p) / np.ptp(case.points)
        readings.append(replace(exact, found=answer))
    numbers = sum(found.size for found in readings[0].found.values())
    return _averaged(readings, chance * (len(case.p) + 1) / numbers)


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
    if not isinstance(false_alarm, float) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; pass a probability between 0 and 1")
    cases = fixed_cases(chosen, sampled=True)
    chance = false_alarm / sum(len(case.p) + 1 for case in cases)
    outcomes: list[Outcome] = []
    for case in cases:
        try:
            outcomes.append(_against_exact(function, case, chosen, calls, chance))
        except NoAnswer as error:
            outcomes.append(Broken(trial_of(case, chosen), str(error)))

    report, readings = judge(outcomes), [it for it in outcomes if isinstance(it, Reading)]
    if len(readings) < len(outcomes):
        return report
    value, gradient = (
        max((float(it.tolerance[kind].max()) for it in readings if kind in it.found), default=None)
        for kind in ("value", "gradient")
    )
    lines = [
        f"With {calls} calls a case and a false-alarm rate of {false_alarm:g}, the smallest bias "
        f"that would show in every case is {value:.2g} bit in the value"
        + ("." if gradient is None else f" and {gradient:.2g} bit in the gradient.")
    ]
    if gradient is not None and not all(np.all(it.trial.judged) for it in readings):
        lines.append("The gradient's entries for symbols that are seldom sent are not judged.")
    if (
        not report.passed
        and chosen.method != "exact"
        and _ignores_batch(function, cases[0], chosen)
    ):
        lines.append(_IGNORES_BATCH)
    report = replace(report, detectable_value_bias=value, detectable_gradient_bias=gradient)
    return adding(report, *lines)


_IGNORES_BATCH = (
    'Two batches gave the same answer. If the code integrates, pass method="exact", with its '
    "error as tolerance. If it draws its own samples, seed the generator outside the function."
)


def _ignores_batch(function: Function, case: Case, settings: Settings) -> bool:
    batches = islice(_fresh(case, settings, 0)[0], 2)
    try:
        first, second = (ask(function, it, trial_of(it, settings))["value"] for it in batches)
    except NoAnswer:
        return False
    return bool(first == second)


def advice_from_averages(function: Function, failed: list[tuple[Case, Reading]]) -> list[str]:
    """For cases that `check` failed without a name: is the code right on average?

    Each answer is held against the reference for the same fresh batch, so that a small bias shows
    in a few calls.
    """
    cases = sorted((case for case, _ in failed), key=lambda case: len(case.p))
    settings = failed[0][1].trial.settings
    values_differ = any("value" in reading.wrong for _, reading in failed)
    if values_differ and _ignores_batch(function, cases[0], settings):
        return [_IGNORES_BATCH]
    means, ever_differs = [], False
    for case in dict.fromkeys([*cases[:2], cases[len(cases) // 2]]):
        batches, often = _fresh(case, settings, 2**11)
        readings: list[Reading] = []
        try:
            for calls in (10, 40):
                for fresh in islice(batches, calls - len(readings)):
                    trial = replace(trial_of(fresh, settings), judged=often)
                    readings.append(examine(function, fresh, trial))
                mean = _averaged(readings, 1e-3 / (len(case.p) + 1))
                if "value" in mean.wrong or (mean.wrong and not values_differ):
                    return []
        except NoAnswer:
            return []
        means.append(mean)
        ever_differs |= any(reading.wrong for reading in readings)
    what = "value, though not its gradient," if any(mean.wrong for mean in means) else "answer"
    margin = max(float(mean.tolerance["value"]) for mean in means)
    advice = (
        f"Over fresh batches the code's {what} is right on average (the value within {margin:.1g} "
        "bit). It may be another estimator, or draw its own samples: use check_sampled."
    )
    return [advice] if ever_differs else []  # else only small batches bring the fault out


def examine(function: Function, case: Case, trial: Trial) -> Reading:
    """Ask, and set the answer beside the reference, or beside what follows from its own scores."""
    answer = ask(function, case, trial)
    if "scores" in answer:
        return read_with_scores(function, case, trial, answer)
    return reading_of(trial, answer)
