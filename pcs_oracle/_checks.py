"""Checks of code that is given its samples."""

import traceback
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import pcs_ref as pr
from pcs_oracle._cases import Case, Settings, fixed_cases
from pcs_oracle._report import Report, judge
from pcs_oracle._trial import Answer, Trial, make_trial, trial_of

Function = Callable[[Case], Any]


def ask(function: Function, case: Case, trial: Trial) -> Answer | str:
    """The function's answer, or why there is none."""
    if not callable(function):
        raise ValueError(f"function is {function!r:.40}; pass one that takes a case")
    try:
        result = function(deepcopy(case))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__, limit=2)[-1]
        return f"it raised {type(error).__name__} in {frame.name}, line {frame.lineno}: {error}"
    return read(trial, result)


def read(trial: Trial, result: Any, points_gradient: Any = None) -> Answer | str:
    try:
        return trial.read(result, points_gradient)
    except (ValueError, TypeError) as error:
        return str(error)


def check(function: Function, **settings: Any) -> Report:
    """Run function(case) -> (value, gradient) on fixed cases, and compare with the reference.

    The settings say what the function is meant to compute; the default comes first:

        parameter   "probabilities", "weights", "logits"    what case.parameters holds
        method      "weighted", "aref"
        metric      "mi", "bmi"
        channel     "awgn", "imdd"
        constraint  "average", "peak", "none"               for AWGN
        dimensions  None (both), 1, 2
        precision   "float64", "float32"                    sets the tolerances
        extremes    False, True                             adds zeros in p, and very high SNR
    """
    chosen = Settings(**settings)
    trials = [(case, trial_of(case, chosen)) for case in fixed_cases(chosen)]
    return judge([(trial, ask(function, case, trial)) for case, trial in trials])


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
    channel: pr.Channel,
    p: Any,
    batch: pr.Batch | None = None,
    *,
    points_gradient: Any = None,
    parameter: str = "probabilities",
    method: str = "weighted",
    metric: str = "mi",
    precision: str = "float64",
    demapper: pr.Demapper | None = None,
) -> Report:
    """Judge one value and gradient, from your own batch; without one, against the exact rate.

    points_gradient: (M, D), or complex (M,) as d/dI + j d/dQ. The gradient in weights or logits
    is taken at w = p / q or at normalised logits. Without a batch, only the mistakes "nats" and
    "negated" can be named.
    """
    if parameter == "weights" and batch is None:
        raise ValueError('parameter="weights" needs the batch, for its composition q')
    kind = "imdd" if isinstance(channel, pr.IMDD) else "awgn"
    constraint = getattr(channel, "constraint", "none")
    settings = Settings(parameter, method, metric, kind, constraint, precision=precision)
    trial = make_trial(
        "yours", settings, constellation, channel, p, batch,
        demapper=demapper, points=points_gradient is not None,
    )  # fmt: skip
    return judge([(trial, read(trial, (value, gradient), points_gradient))])
