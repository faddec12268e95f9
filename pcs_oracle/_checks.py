"""Checks of code that is given its samples, or that integrates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core import validation
from pcs_core.link import make_link
from pcs_core.sampling import composition_of
from pcs_oracle._answers import Function, NoAnswer, read
from pcs_oracle._cases import fixed_cases
from pcs_oracle._examining import outcome_of
from pcs_oracle._methods import another_method, passes
from pcs_oracle._report import Report, adding, judge
from pcs_oracle._sampled import advice_from_averages
from pcs_oracle._settings import Settings, refuse_unknown, settings_from
from pcs_oracle._trial import Outcome, Reading, Trial, new_trial, reading_of


def check(function: Function, **settings: Any) -> Report:
    """Run function(case) on fixed cases, and compare with the reference.

    It returns a value; (value, gradient); or a dict with any of "value", "gradient",
    "points_gradient", "scores" and "indices". The settings say what it is meant to compute; the
    default comes first:

        parameter      "probabilities", "weights", "logits"   what case.parameters holds
        method         "weighted", "aref", "exact", "any"     try "any" first
        metric         "mi", "bmi"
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
    outcomes = [outcome_of(function, case, chosen) for case in cases]
    if passes(outcomes):
        report = judge(outcomes)
        if chosen.own_point and all(map(_too_clean, outcomes)):
            return adding(
                report, "Hardly a symbol is mistaken here, so most mistakes would not show."
            )
        return report

    def outcomes_with(other: Settings) -> Iterator[Outcome]:
        return (outcome_of(function, case, other) for case in fixed_cases(other))

    if advice := another_method(chosen, outcomes_with):
        return judge(outcomes, advice)
    report = judge(outcomes)
    if report.mistakes or chosen.method == "exact":
        return report
    readings = {
        case: it for case, it in zip(cases, outcomes, strict=True) if isinstance(it, Reading)
    }
    return adding(report, *advice_from_averages(function, readings))


def _too_clean(reading: Outcome) -> bool:
    if not isinstance(reading, Reading) or "value" not in reading.right:
        return False
    loss = pr.entropy(reading.trial.p) - reading.right["value"]
    return bool(loss < 10 * reading.tolerance["value"])


def assert_matches(function: Function, **settings: Any) -> None:
    """As `check`, but raise AssertionError with the report unless it passes."""
    __tracebackhide__ = True  # pytest then points at the caller
    report = check(function, **settings)
    if not report.passed:
        raise AssertionError(report.text)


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
    refuse_unknown(unknown, list(compare.__kwdefaults__ or ()))
    if parameter == "weights" and batch is None:
        raise ValueError('parameter="weights" needs the batch, for its composition q')
    settings = settings_for(
        channel,
        parameter=parameter,
        method=method,
        metric=metric,
        precision=precision,
        tolerance=tolerance,
    )
    answer = {"value": value, "gradient": gradient, "points_gradient": points_gradient}

    def outcomes_with(chosen: Settings) -> list[Outcome]:
        trial = replace(own_trial(chosen, constellation, channel, p, batch), demapper=demapper)
        if chosen.method == "any" and not np.allclose(trial.q, trial.p, 0, 1e-12):
            raise ValueError('method="any" needs a batch whose composition is p; name your method')
        try:
            return [reading_of(trial, read(answer, trial))]
        except NoAnswer as error:
            return [error.at(trial)]

    outcomes = outcomes_with(settings)
    return judge(outcomes, [] if passes(outcomes) else another_method(settings, outcomes_with))


def settings_for(channel: Any, **keywords: Any) -> Settings:
    kind = "imdd" if isinstance(channel, pr.IMDD) else "awgn"
    constraint = getattr(channel, "constraint", "none")
    return settings_from(keywords | {"channel": kind, "constraint": constraint})


def own_trial(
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
