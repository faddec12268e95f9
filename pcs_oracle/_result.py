"""Judge where a training loop ended, whatever it did on the way."""

from dataclasses import replace
from typing import Any

import pcs_ref as pr
from pcs_oracle._answers import NoAnswer, read
from pcs_oracle._checks import own_trial
from pcs_oracle._diagnosis import diagnose
from pcs_oracle._report import Report, wrapped
from pcs_oracle._settings import refuse_unknown, tolerance_from
from pcs_oracle._trial import Trial, reading_of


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
    points, or that of p itself if it is higher.
    """
    refuse_unknown(unknown, ("metric", "claimed", "tolerance"))
    tolerance = tolerance_from(tolerance)
    trial = own_trial(constellation, channel, p, method="exact", metric=metric)
    trial = replace(trial, p=trial.p / trial.p.sum())  # float32 leaves the sum 1e-7 off
    rate = trial.solve().value
    true, on_claim = (
        (True, []) if claimed is None else _judge_claim(trial, claimed, rate, tolerance)
    )
    best = max(pr.optimize(constellation, channel, metric=metric, rng=0).rate, rate)
    uniform = pr.exact_rate(constellation, channel, metric=metric).value
    near = best - rate <= tolerance
    lines = wrapped(
        f"{'PASSED' if near and true else 'FAILED'}: the exact {metric.upper()} of your p is "
        f"{rate:.6f} bit; the best known is {best:.6f}, and uniform p has {uniform:.6f}.",
        f"The gap of {best - rate:.2g} bit is {'within' if near else 'beyond'} the tolerance of "
        f"{tolerance:g}.",
        *on_claim,
    )
    return Report(near and true, [], "\n".join(lines), rate=rate, gap=best - rate)


def _judge_claim(
    trial: Trial, claimed: Any, rate: float, tolerance: float
) -> tuple[bool, list[str]]:
    try:
        answer = read({"value": claimed}, trial)
    except NoAnswer as error:
        return False, [f"The claimed rate cannot be true: {error}."]
    excess = float(answer["value"]) - rate
    claim = f"The claimed rate, {float(answer['value']):.6f},"
    if abs(excess) <= tolerance:
        return True, [f"{claim} is true within the tolerance."]
    if excess > 0:
        lines = [f"{claim} is {excess:.2g} bit too high: no demapper reaches it with this p."]
    else:
        lines = [f"{claim} is {-excess:.2g} bit too low, as from a demapper that is not matched."]
    lines.append("If it is an estimate from samples, pass its error as the tolerance.")
    if names := [name for fit in diagnose([reading_of(trial, answer)]) for name in fit.names]:
        lines.append(f"It is also what this mistake would give: {' or '.join(names)}.")
    return False, lines
