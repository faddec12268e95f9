"""The check of a learned p, and of the rate that is claimed for it."""

from dataclasses import replace
from typing import Any

import pcs_ref as pr
from pcs_oracle._fixed.answers import answer_to, parts_of
from pcs_oracle._fixed.checks import own_trial
from pcs_oracle._fixed.comparison import held_against
from pcs_oracle._fixed.diagnosis import diagnose
from pcs_oracle._fixed.estimators import EXACT
from pcs_oracle._fixed.trial import Trial
from pcs_oracle._mistakes import CURES
from pcs_oracle._report import Report, listed, wrapped
from pcs_oracle._settings import refuse_unknown, settings_from

RESCALED = (
    "Each p is rated at unit power, so the best one may rescale the points. If your code keeps "
    'their scale, pass them as sent, with constraint="none".'
)


def check_result(
    constellation: pr.Constellation,
    channel: Any,
    p: Any,
    metric: str = "mi",
    claimed: Any = None,
    tolerance: float = 1e-3,
    **unknown: Any,
) -> Report:
    """Is p within `tolerance` bit of the best known rate, and is the `claimed` rate its own?

    The rates are exact, with the matched demapper. The best known is that of `optimize` for these
    points, or that of p itself if it is higher. Under the average constraint each p has its own
    scale, so the optimum may send the points further apart or closer together than your p does.
    """
    refuse_unknown(unknown, ("metric", "claimed", "tolerance"))
    settings = settings_from({"method": "exact", "metric": metric, "tolerance": tolerance})
    metric, tolerance = settings.metric, settings.tolerance
    trial = own_trial(settings, constellation, channel, p)
    trial = replace(trial, p=trial.p / trial.p.sum())  # float32 leaves the sum 1e-7 off
    rate = trial.solve(EXACT).value
    claim = Report(True, [], "") if claimed is None else _judge_claim(trial, claimed, rate)

    best = max(pr.optimize(constellation, channel, metric=metric, rng=0).rate, rate)
    uniform = pr.exact_rate(constellation, channel, metric=metric).value
    is_near = best - rate <= tolerance
    passed = is_near and claim.passed
    other = "" if is_near else _best_for_the_other_metric(trial)
    lead = f"{other} The" if other else "the"
    lines = wrapped(
        f"{'PASSED' if passed else 'FAILED'}: {lead} exact {metric.upper()} of your p is "
        f"{rate:.6f} bit; the best known is {best:.6f}, and uniform p has {uniform:.6f}.",
        f"The gap of {best - rate:.2g} bit is {'within' if is_near else 'beyond'} the tolerance "
        f"of {tolerance:g}.",
        RESCALED if channel.constraint == "average" else "",
        claim.text,
        "The points and the labels were taken as given, so how good they are was not judged.",
    )
    return Report(passed, claim.mistakes, "\n".join(lines), rate=rate, gap=best - rate)


def _best_for_the_other_metric(trial: Trial) -> str:
    """Return a sentence if p is optimal there. `optimize` takes the BMI, and `learn` the MI."""
    if trial.constellation.labels is None:
        return ""
    inputs = trial.constellation, trial.channel
    other = "bmi" if trial.settings.metric == "mi" else "mi"
    rate = pr.exact_rate(*inputs, trial.p, metric=other).value
    if pr.optimize(*inputs, metric=other, rng=0).rate - rate > trial.settings.tolerance:
        return ""
    return f'your p is optimal for the {other.upper()}; if that is meant, pass metric="{other}".'


def _judge_claim(trial: Trial, claimed: Any, rate: float) -> Report:
    """Return the verdict on the claimed rate alone, with its text as one paragraph."""
    answer = answer_to(trial, parts_of({"value": claimed}))
    if answer.problem:
        return Report(False, [], f"The claimed rate cannot be true: {answer.problem}.")
    excess = float(answer.found["value"]) - rate
    claim = f"The claimed rate, {float(answer.found['value']):.6f},"
    if abs(excess) <= trial.settings.tolerance:
        return Report(True, [], f"{claim} is true within the tolerance.")

    text = f"{claim} is {-excess:.2g} bit too low."
    if excess > 0:
        text = f"{claim} is {excess:.2g} bit too high: no demapper reaches it with this p."
    text += " If it is an estimate from samples, pass its error as the tolerance."
    names = [name for it in diagnose([held_against(answer, EXACT)]).candidates for name in it]
    if len(names) == 1:
        return Report(False, names, f"{text} The mistake {names[0]} gives it: {CURES[names[0]]}")
    return Report(False, [], f"{text} It fits {listed(names)} alike." if names else text)
