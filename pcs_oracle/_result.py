"""Judge where a training loop ended, whatever it did on the way."""

from dataclasses import replace
from typing import Any, NamedTuple

import pcs_ref as pr
from pcs_oracle._answers import NoAnswer, read
from pcs_oracle._checks import own_trial, settings_for
from pcs_oracle._diagnosis import diagnose
from pcs_oracle._mistakes import CURES
from pcs_oracle._report import Report, wrapped
from pcs_oracle._settings import refuse_unknown, tolerance_from
from pcs_oracle._trial import Trial, reading_of

_RESCALED = (
    "Each p is rated at unit power, so the best one may rescale the points. If your code keeps "
    'their scale, pass them as sent, with constraint="none".'
)


class _Claim(NamedTuple):
    """The verdict on a claimed rate. One number cannot choose among the mistakes that give it."""

    true: bool
    mistakes: list[str]
    lines: list[str]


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
    tolerance = tolerance_from(tolerance)
    trial = own_trial(
        settings_for(channel, method="exact", metric=metric), constellation, channel, p
    )
    trial = replace(trial, p=trial.p / trial.p.sum())  # float32 leaves the sum 1e-7 off
    rate = trial.solve().value
    claim = _Claim(True, [], []) if claimed is None else _judge(trial, claimed, rate, tolerance)
    best = max(pr.optimize(constellation, channel, metric=metric, rng=0).rate, rate)
    uniform = pr.exact_rate(constellation, channel, metric=metric).value
    near = best - rate <= tolerance
    lines = wrapped(
        f"{'PASSED' if near and claim.true else 'FAILED'}: the exact {metric.upper()} of your p is "
        f"{rate:.6f} bit; the best known is {best:.6f}, and uniform p has {uniform:.6f}.",
        f"The gap of {best - rate:.2g} bit is {'within' if near else 'beyond'} the tolerance of "
        f"{tolerance:g}.",
        *([_RESCALED] if channel.constraint == "average" else []),
        *claim.lines,
    )
    return Report(near and claim.true, claim.mistakes, "\n".join(lines), rate=rate, gap=best - rate)


def _judge(trial: Trial, claimed: Any, rate: float, tolerance: float) -> _Claim:
    try:
        answer = read({"value": claimed}, trial)
    except NoAnswer as error:
        return _Claim(False, [], [f"The claimed rate cannot be true: {error}."])
    excess = float(answer["value"]) - rate
    claim = f"The claimed rate, {float(answer['value']):.6f},"
    if abs(excess) <= tolerance:
        return _Claim(True, [], [f"{claim} is true within the tolerance."])
    if excess > 0:
        lines = [f"{claim} is {excess:.2g} bit too high: no demapper reaches it with this p."]
    else:
        lines = [f"{claim} is {-excess:.2g} bit too low, as from a demapper that is not matched."]
    lines.append("If it is an estimate from samples, pass its error as the tolerance.")
    names = [name for fit in diagnose([reading_of(trial, answer)]) for name in fit.names]
    lines += [f"It is what the mistake {name} would give: {CURES[name]}" for name in names]
    return _Claim(False, names, lines)
