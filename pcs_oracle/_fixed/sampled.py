"""A statistical check, for code that is right on average only."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy

from pcs_core.arrays import Array
from pcs_oracle._cases import Case
from pcs_oracle._fixed.answers import KINDS, Answer, Function, answer_to, call, with_precision
from pcs_oracle._fixed.cases import changed, fixed_cases
from pcs_oracle._fixed.comparison import Comparison, held_against
from pcs_oracle._fixed.estimators import EXACT
from pcs_oracle._fixed.trial import trial_of
from pcs_oracle._fixed.verdict import report_on
from pcs_oracle._report import Report, listed, wrapped
from pcs_oracle._settings import KEYWORDS, Settings, settings_from

OFTEN = 12  # a symbol's mean score can be judged if a batch drawn from p holds it so often
LARGEST = 2**15  # samples in a fresh batch, unless the points need more
RARE_LOSS = 30.0  # bit; what an event that no call met may have cost, times the odds against it


def check_sampled(
    function: Function, *, calls: int = 200, false_alarm: float = 1e-3, **settings: Any
) -> Report:
    """Compare the mean of repeated calls of function(case) with the exact rate and gradients.

    Every call gets a fresh batch; code that draws its own should draw as many samples. The
    settings are those of `check`; with no method, the batches have the composition p. Right code
    fails with a probability of at most about `false_alarm`: each number gets Student's t-test, and
    the tests share that rate.
    """
    chosen = settings_from(settings, (*KEYWORDS, "calls", "false_alarm"))
    if chosen.extremes:
        raise ValueError("extremes is for check; a t-test cannot judge symbols that are never sent")
    if not isinstance(calls, int | np.integer) or calls < 10:
        raise ValueError(f"calls is {calls!r}; pass a whole number of at least 10")
    if not isinstance(false_alarm, float | np.floating) or not 0 < false_alarm < 1:
        raise ValueError(f"false_alarm is {false_alarm!r}; pass a probability between 0 and 1")
    chosen = replace(chosen, method=chosen.method or "any")

    cases = fixed_cases(chosen, sampled=True)
    chance = false_alarm / sum(len(case.p) + 1 for case in cases)
    means, broken = [], []
    for case in cases:
        answers = _repeated(function, case, chosen, calls)
        chosen = answers[0].trial.settings  # the first answer settles the precision
        if answers[-1].problem:
            broken.append(answers[-1])
        else:
            means.append(_mean_against_exact(answers, chance * (len(case.p) + 1)))

    report = report_on(means, broken)
    if report.passed and (noisy := _too_noisy(means)):
        lines = wrapped(
            "FAILED: the answers are too noisy to judge.",
            f"The {' and the '.join(noisy)} scatter so widely that a bias as large as the right "
            "answer would not show. Raise calls, or draw as many samples as case.indices has.",
        )
        words = sorted({"value" if kind == "value" else "gradient" for kind in noisy})
        report = Report(False, [], "\n".join(lines), unjudged=words)
    effort = f"{calls} calls a case and a false-alarm rate of {false_alarm:g}"
    return _with_detectable_biases(report, means, effort)


def _repeated(function: Function, case: Case, settings: Settings, calls: int) -> list[Answer]:
    """Return the answers on fresh batches, up to the first that cannot be judged."""
    batches, often = _fresh_batches(case, settings)
    answers: list[Answer] = []
    for fresh in islice(batches, calls):
        parts = call(function, fresh)
        settings = with_precision(settings, [parts])
        answer = answer_to(replace(trial_of(fresh, settings), judged=often), parts)
        if answers and not answer.problem and answer.found.keys() != answers[0].found.keys():
            answer = Answer(answer.trial, {}, "it gave other parts in one call than in another")
        answers.append(answer)
        if answer.problem:
            break
    return answers


def _fresh_batches(case: Case, settings: Settings) -> tuple[Iterator[Case], Array]:
    """Return the case with one new batch after another, and the symbols that are sent often.

    For gradient addition, a symbol's count is N p on average, and as near to it as can be. Any
    other method keeps the case's composition.
    """
    p, rng = case.p, np.random.default_rng(len(case.p))
    size = max(1024, len(case.indices), min(int(np.ceil(OFTEN / p[p > 0].min())), LARGEST))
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


@np.errstate(all="ignore")  # a wrong answer may be of any size
def _mean_against_exact(answers: list[Answer], chance: float) -> Comparison:
    """Give each number a t-test. Together they have this false-alarm rate."""
    trial, calls = answers[0].trial, len(answers)
    assert trial.batch is not None
    samples = {kind: np.array([it.found[kind] for it in answers]) for kind in answers[0].found}
    means = {kind: np.array(numbers.mean(axis=0)) for kind, numbers in samples.items()}
    comparison = held_against(Answer(replace(trial, is_averaged=True), means), EXACT)

    # At a caller's own point, errors may be too rare for a t-test to meet.
    unseen = RARE_LOSS / (calls * len(trial.batch.indices)) if trial.settings.own_point else 0.0
    per_unseen_bit: dict[str, Any] = {
        "gradient": trial.judged / np.where(trial.judged, trial.p, 1),
        "points_gradient": len(trial.p) / (np.ptp(trial.points) or 1),  # over two points' distance
    }
    numbers = sum(it.size for it in means.values())
    threshold = -scipy.special.stdtrit(calls - 1, chance / numbers / 2)
    tolerance = dict(comparison.tolerance)
    for kind in means:
        standard_error = samples[kind].std(axis=0, ddof=1) / calls**0.5
        widening = threshold * standard_error + unseen * per_unseen_bit.get(kind, 1)
        tolerance[kind] = np.array(tolerance[kind] + widening)
    return replace(comparison, tolerance=tolerance)


def _too_noisy(means: list[Comparison]) -> list[str]:
    """Return the kinds of number in which a bias as large as the right answer would not show.

    A gradient vanishes at an optimum, so it counts at least as what one bit in a score makes.
    """

    def would_show(mean: Comparison, kind: str) -> bool:
        trial = mean.trial
        least = {"value": 0, "gradient": 1, "points_gradient": trial.points_allowance(np.zeros(1))}
        is_seen = mean.tolerance[kind] < np.maximum(np.abs(mean.right[kind]), least[kind])
        return bool((is_seen & trial.judged if kind == "gradient" else is_seen).any())

    given = [kind for kind in KINDS if all(kind in it.found for it in means)]
    return [kind for kind in given if not any(would_show(it, kind) for it in means)]


def _with_detectable_biases(report: Report, means: list[Comparison], effort: str) -> Report:
    biases = {}
    for kind in ("value", "gradient"):
        if tolerances := [it.tolerance[kind].max() for it in means if kind in it.found]:
            biases[kind] = float(max(tolerances))
    paragraphs = []
    if biases:
        sizes = listed([f"{bias:.2g} bit in the {kind}" for kind, bias in biases.items()])
        paragraphs.append(
            f"With {effort}, the smallest bias that would show in every case is {sizes}."
        )
    if "gradient" in biases and not all(np.all(it.trial.judged) for it in means):
        paragraphs.append("The gradient's entries for symbols that are seldom sent are not judged.")
    return replace(
        report,
        text="\n".join([report.text, *wrapped(*paragraphs)]),
        detectable_value_bias=biases.get("value"),
        detectable_gradient_bias=biases.get("gradient"),
    )
