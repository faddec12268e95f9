"""Checks of code that is given its samples, or that integrates."""

from dataclasses import replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_oracle._answers import Function, NoAnswer, read
from pcs_oracle._cases import fixed_cases
from pcs_oracle._report import Report, adding, judge
from pcs_oracle._sampled import advice_from_averages, examine
from pcs_oracle._settings import plain, refuse_unknown, settings_from
from pcs_oracle._trial import Broken, Outcome, Reading, Trial, composition, reading_of, trial_of


def check(function: Function, **settings: Any) -> Report:
    """Run function(case) on fixed cases, and compare with the reference.

    It returns a value; (value, gradient); or a dict of "value" and any of "gradient",
    "points_gradient" and "scores". The settings say what it is meant to compute; the default
    comes first:

        parameter      "probabilities", "weights", "logits"   what case.parameters holds
        method         "weighted", "aref", "exact"
        metric         "mi", "bmi"
        channel        "awgn", "imdd", "fiber"
        constraint     "average", "peak", "none"              for AWGN
        dimensions     None (both), 1, 2
        precision      "float64", "float32"                   sets the tolerances
        extremes       False, True                            adds zeros in p, and very high SNR
        constellation  None, or the one of every case
        snr_db         None, or the one of every case
        p              None, "uniform", or one distribution for that constellation
        tolerance      0, or a further error that you accept, in bit
    """
    chosen = settings_from(settings)
    cases = fixed_cases(chosen)
    outcomes: list[Outcome] = []
    for case in cases:
        trial = trial_of(case, chosen)
        try:
            outcomes.append(examine(function, case, trial))
        except NoAnswer as error:
            outcomes.append(Broken(trial, str(error)))
    report = judge(outcomes)
    readings = [
        (case, it) for case, it in zip(cases, outcomes, strict=True) if isinstance(it, Reading)
    ]
    if report.passed and chosen.own_point and all(_too_clean(it) for _, it in readings):
        return adding(report, "Hardly a symbol is mistaken here, so most mistakes would not show.")
    failed = [(case, reading) for case, reading in readings if reading.wrong]
    if failed and not report.mistakes and chosen.method != "exact":
        return adding(report, *advice_from_averages(function, failed))
    return report


def _too_clean(reading: Reading) -> bool:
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

    gradient may be None. points_gradient: (M, D), or complex (M,) as d/dI + j d/dQ. The gradient
    in weights or logits is taken at w = p / q or at normalised logits.
    """
    refuse_unknown(unknown, list(compare.__kwdefaults__ or ()))
    if parameter == "weights" and batch is None:
        raise ValueError('parameter="weights" needs the batch, for its composition q')
    trial = own_trial(
        constellation, channel, p, batch, demapper,
        parameter=parameter, method=method, metric=metric, precision=precision, tolerance=tolerance,
    )  # fmt: skip
    answer = {"value": value, "gradient": gradient, "points_gradient": points_gradient}
    try:
        return judge([reading_of(trial, read(answer, trial))])
    except NoAnswer as error:
        return judge([Broken(trial, str(error))])


def own_trial(
    constellation: pr.Constellation, channel: Any, p: Any, batch: pr.Batch | None = None,
    demapper: Any = None, **keywords: Any,
) -> Trial:  # fmt: skip
    kind = "imdd" if isinstance(channel, pr.IMDD) else "awgn"
    constraint = getattr(channel, "constraint", "none")
    settings = settings_from(keywords | {"channel": kind, "constraint": constraint})
    given = None if settings.method == "exact" else batch
    trial = Trial("yours", settings, constellation, channel, p, p, given, demapper)
    size = len(trial.solve().gradient)  # it refuses inputs that do not fit together
    p = np.full(size, 1 / size) if p is None else plain(p).astype(float)
    return replace(trial, p=p, q=p if batch is None else composition(batch.indices, size))
