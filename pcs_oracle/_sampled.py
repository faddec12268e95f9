"""A statistical check, for code that is right on average only."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy

from pcs_oracle._answers import Function, NoAnswer, ask
from pcs_oracle._cases import Case, changed, fixed_cases
from pcs_oracle._diagnosis import may_be_straight_through
from pcs_oracle._estimators import examine, findings
from pcs_oracle._report import Report, adding, judge
from pcs_oracle._settings import KEYWORDS, Settings, settings_from
from pcs_oracle._trial import Numbers, Outcome, Reading, conjugated, passes, reading_of, trial_of

OFTEN = 12  # a symbol's mean score can be judged if a batch drawn from p holds it so often
LARGEST = 2**15  # samples in a fresh batch, unless the points need more
RARE_LOSS = 30.0  # bit; what an event that no call met may have cost, times the odds against it

STRAIGHT_THROUGH = (
    "The gradient is biased. That is typical of a straight-through estimator, such as "
    "Gumbel-softmax. Detach the draw, and add each symbol's mean score to its entry of the "
    "gradient; or use importance weights."
)


_OWN_NOISE = (
    "The code draws the same noise in every call, which no average removes. Use case.noise, or "
    "seed the generator outside the function."
)
_OWN_DRAWS = (
    "Each call was judged on the code's own symbols, as check does, and the sampler by its counts. "
    "So there is no smallest bias to state."
)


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
    return replace(
        readings[0],
        found=found,
        right=right,
        tolerance=tolerance,
        terms=terms,
        directions=_mean_if_given([it.directions for it in readings]),
        conjugate=_mean_if_given([it.conjugate for it in readings]),
    )


def _mean_if_given(arrays: list[Any]) -> Any:
    return None if arrays[0] is None else np.mean(arrays, axis=0)


def _against_exact(
    function: Function, case: Case, settings: Settings, calls: int, chance: float
) -> Reading:
    """chance is the false-alarm rate for each point of the constellation."""
    batches, often = _fresh(case, settings, LARGEST)
    readings: list[Reading] = []
    exact = None
    for fresh in islice(batches, calls):
        trial = replace(trial_of(fresh, settings), judged=often)
        answer = ask(function, fresh, trial)
        if "scores" in answer or "indices" in answer:  # no exact rate goes with those
            readings.append(examine(function, fresh, trial, answer, on_average=True))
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
    if not isinstance(false_alarm, float | np.floating) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; pass a probability between 0 and 1")
    cases = fixed_cases(chosen, sampled=True)
    chance = false_alarm / sum(len(case.p) + 1 for case in cases)
    outcomes: list[Outcome] = []
    readings = {}
    for case in cases:
        try:
            readings[case] = _against_exact(function, case, chosen, calls, chance)
            outcomes.append(readings[case])
        except NoAnswer as error:
            outcomes.append(error.at(trial_of(case, chosen)))

    means, lines = list(readings.values()), []
    if not passes(means) and len(means) == len(cases) and chosen.method != "exact":
        lines = _ignored_samples(function, cases[0], chosen)
    report = judge([*outcomes, *findings(function, readings)], first=lines)
    if len(means) < len(cases):
        return report
    if not (report.mistakes or lines) and _only_the_gradient_is_off(means):
        report = adding(report, STRAIGHT_THROUGH)
    if any(it.own_draws for it in means):
        return adding(report, _OWN_DRAWS)
    return _with_detectable_biases(
        report, means, f"{calls} calls a case and a false-alarm rate of {false_alarm:g}"
    )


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


def _ignored_samples(function: Function, case: Case, settings: Settings) -> list[str]:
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
        "error as tolerance. If it draws its own samples, seed the generator outside the function."
    ]


def _only_the_gradient_is_off(readings: list[Reading]) -> bool:
    return not any("value" in it.wrong for it in readings) and may_be_straight_through(readings)


def advice_from_averages(function: Function, readings: dict[Case, Reading]) -> list[str]:
    """For a `check` that failed without a name: is the code right on average, or biased?"""
    failed = sorted((case for case in readings if readings[case].wrong), key=lambda it: len(it.p))
    if not failed:
        return []
    settings, own_draws = readings[failed[0]].trial.settings, readings[failed[0]].own_draws
    values_differ = any("value" in it.wrong for it in readings.values())
    if ignored := _ignored_samples(function, failed[0], settings):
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
            f"Over fresh batches the code's {what} is right on average. It may be another "
            'estimator, or draw its own samples: return those as "indices", or use check_sampled.'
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
    batches, often = _fresh(case, settings, 2**11)
    readings: list[Reading] = []
    for calls in (10, 40):
        for fresh in islice(batches, calls - len(readings)):
            trial = replace(trial_of(fresh, settings), judged=often)
            readings.append(examine(function, fresh, trial, ask(function, fresh, trial)))
        mean = _averaged(readings, 1e-3 / (len(case.p) + 1))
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
