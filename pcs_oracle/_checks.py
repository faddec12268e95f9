"""The checks of code that is given its samples or that integrates, and of a learned p."""

import inspect
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import pcs_ref as pr
from pcs_core import validation
from pcs_core.arrays import ignoring_underflow
from pcs_core.link import checked_metric, make_link
from pcs_core.sampling import composition_of
from pcs_oracle._answer.advice import centring, in_float32, with_advice, with_another_method
from pcs_oracle._answer.calls import Function, NoAnswer, answers_in_float32, holds_float32, read
from pcs_oracle._answer.diagnosis.fits import diagnose
from pcs_oracle._answer.outcomes import outcome_of_numbers, outcomes_of
from pcs_oracle._answer.readings import Outcome, Reading, passes, reading_of
from pcs_oracle._answer.trial import Trial, new_trial
from pcs_oracle._answer.verdict import judge
from pcs_oracle._cases import fixed_cases
from pcs_oracle._common.ending import wrapped
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import tolerance_from
from pcs_oracle._mistakes import CURES
from pcs_oracle._report import Report
from pcs_oracle._settings import Settings, refuse_unknown, settings_from


@ignoring_underflow
def check(function: Function, **settings: Any) -> Report:
    """Run function(case) on fixed cases, and compare with the reference.

    It returns a value; (value, gradient); or a dict with any of "value", "gradient",
    "points_gradient", "scores" and "indices". The settings say what it is meant to compute; the
    default comes first:

        parameter      "probabilities", "weights", "logits"   what case.parameters holds
        method         "weighted", "aref", "exact", "any"     try "any" first
        metric         "mi", "bmi" (or "gmi")
        channel        "awgn", "imdd", "fiber"
        constraint     "average", "peak", "none"              for AWGN
        dimensions     None (1 and 2), 1, 2, 3, 4
        precision      "float64", "float32"                   sets the tolerances
        extremes       False, True                            adds zeros in p, and very high SNR
        constellation  None, or the one of every case
        snr_db         None, or the one of every case
        p              None, "uniform", or one distribution for that constellation
        tolerance      0, or a further error that you accept, in bit
    """
    chosen = settings_from(settings)
    cases = fixed_cases(chosen)
    outcomes = list(outcomes_of(function, cases, chosen))
    if passes(outcomes):
        return judge(outcomes)

    def outcomes_with(other: Settings) -> Iterator[Outcome]:
        return outcomes_of(function, fixed_cases(other), other)

    if answers_in_float32(function, cases[0], chosen):
        return in_float32(outcomes, outcomes_with, chosen)
    if advice := centring(function, cases, chosen):
        return judge(outcomes, advice, explained=True)
    if any(isinstance(it, Finding) and it.wrong for it in outcomes):
        return judge(outcomes)
    if (report := with_another_method(outcomes, outcomes_with, chosen)) is not None:
        return report
    return with_advice(judge(outcomes), [it for it in outcomes if isinstance(it, Reading)])


def assert_matches(function: Function, **settings: Any) -> None:
    """As `check`, but raise AssertionError with the report unless it passes.

    A partial pass gives a UserWarning with the report, whose text begins with PASSED.
    """
    __tracebackhide__ = True  # pytest then points at the caller
    report = check(function, **settings)
    if not report.passed:
        raise AssertionError(report.text)
    if report.unjudged:
        warnings.warn(report.text, UserWarning, stacklevel=2)


@ignoring_underflow
def compare(
    value: Any,
    gradient: Any,
    constellation: pr.Constellation,
    channel: Any,
    p: Any,
    batch: pr.Batch | None = None,
    *,
    points_gradient: Any = None,
    parameter: str = "probabilities",
    method: str = "weighted",
    metric: str = "mi",
    precision: str = "float64",
    demapper: pr.Demapper | None = None,
    tolerance: float = 0.0,
    **unknown: Any,
) -> Report:
    """Judge one answer, from your own batch; without one, against the exact rate.

    The value or the gradient may be None. points_gradient: (M, D), or complex as d/dI + j d/dQ.
    The gradient in weights or logits is taken at w = p / q or at normalised logits.
    """
    arguments = inspect.signature(compare).parameters.values()
    refuse_unknown(unknown, [it.name for it in arguments if it.kind is it.KEYWORD_ONLY])
    if parameter == "weights" and batch is None:
        raise ValueError('parameter="weights" needs the batch, for its composition q')
    settings = _settings_for(
        channel,
        parameter=parameter,
        method=method,
        metric=metric,
        precision=precision,
        tolerance=tolerance,
    )
    answer = {"value": value, "gradient": gradient, "points_gradient": points_gradient}

    def outcomes_with(chosen: Settings) -> list[Outcome]:
        trial = replace(_own_trial(chosen, constellation, channel, p, batch), demapper=demapper)
        if chosen.method == "any" and not np.allclose(trial.q, trial.p, 0, 1e-12):
            raise ValueError('method="any" needs a batch whose composition is p; name your method')
        return [outcome_of_numbers(trial, answer)]

    outcomes = outcomes_with(settings)
    if passes(outcomes):
        return judge(outcomes)
    if holds_float32(answer, settings):
        return in_float32(outcomes, outcomes_with, settings)
    report = with_another_method(outcomes, outcomes_with, settings)
    return judge(outcomes) if report is None else report


def _settings_for(channel: Any, **keywords: Any) -> Settings:
    kind = "imdd" if isinstance(channel, pr.IMDD) else "awgn"
    constraint = getattr(channel, "constraint", "none")
    return settings_from(keywords | {"channel": kind, "constraint": constraint})


def _own_trial(
    settings: Settings,
    constellation: pr.Constellation,
    channel: Any,
    p: Any,
    batch: pr.Batch | None = None,
) -> Trial:
    """Of a caller's own inputs, which are refused if they do not fit together."""
    link = make_link(constellation, channel, settings.metric)
    p = validation.distribution(p, link.size)
    if batch is not None:
        composition_of(batch, link, weighted_by=p if settings.method == "weighted" else None)
    return new_trial("yours", settings, constellation, channel, p, batch)


_RESCALED = (
    "Each p is rated at unit power, so the best one may rescale the points. If your code keeps "
    'their scale, pass them as sent, with constraint="none".'
)


class _Claim(NamedTuple):
    """The verdict on a claimed rate. One number cannot choose among the mistakes that give it."""

    true: bool
    mistakes: list[str]
    lines: list[str]


@ignoring_underflow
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
    metric, tolerance = checked_metric(metric), tolerance_from(tolerance)
    settings = _settings_for(channel, method="exact", metric=metric, tolerance=tolerance)
    trial = _own_trial(settings, constellation, channel, p)
    trial = replace(trial, p=trial.p / trial.p.sum())  # float32 leaves the sum 1e-7 off
    rate = trial.solve().value
    claim = (
        _Claim(True, [], []) if claimed is None else _judge_claim(trial, claimed, rate, tolerance)
    )
    best = max(pr.optimize(constellation, channel, metric=metric, rng=0).rate, rate)
    uniform = pr.exact_rate(constellation, channel, metric=metric).value
    near = best - rate <= tolerance
    verdict = "PASSED" if near and claim.true else "FAILED"
    other = "" if near else _best_for_the_other_metric(trial, tolerance)
    lead = f"{other} The" if other else "the"
    lines = wrapped(
        f"{verdict}: {lead} exact {metric.upper()} of your p is {rate:.6f} bit; the best known is "
        f"{best:.6f}, and uniform p has {uniform:.6f}.",
        f"The gap of {best - rate:.2g} bit is {'within' if near else 'beyond'} the tolerance of "
        f"{tolerance:g}.",
        *([_RESCALED] if channel.constraint == "average" else []),
        *claim.lines,
        "The points and the labels were taken as given, so how good they are was not judged.",
    )
    return Report(near and claim.true, claim.mistakes, "\n".join(lines), rate=rate, gap=best - rate)


def _best_for_the_other_metric(trial: Trial, tolerance: float) -> str:
    """`optimize` takes the BMI by default, and `learn` the MI."""
    if trial.constellation.labels is None:
        return ""
    inputs, other = (
        (trial.constellation, trial.channel),
        {"mi": "bmi", "bmi": "mi"}[trial.settings.metric],
    )
    rate = pr.exact_rate(*inputs, trial.p, metric=other).value
    if pr.optimize(*inputs, metric=other, rng=0).rate - rate > tolerance:
        return ""
    return f'your p is optimal for the {other.upper()}; if that is meant, pass metric="{other}".'


def _judge_claim(trial: Trial, claimed: Any, rate: float, tolerance: float) -> _Claim:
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
        lines = [f"{claim} is {-excess:.2g} bit too low."]
    lines.append("If it is an estimate from samples, pass its error as the tolerance.")
    names = [name for fit in diagnose([reading_of(trial, answer)]) for name in fit.names]
    lines += [f"It is what the mistake {name} would give: {CURES[name]}" for name in names]
    return _Claim(False, names, lines)
