"""The checks of code that is given its samples, or that integrates."""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import pcs_ref as pr
from pcs_core import validation
from pcs_core.link import make_link
from pcs_core.sampling import composition_of
from pcs_oracle._fixed.answers import Function, answer_to, call, parts_of, with_precision
from pcs_oracle._fixed.cases import fixed_cases
from pcs_oracle._fixed.trial import Trial, trial_of
from pcs_oracle._fixed.verdict import judge
from pcs_oracle._report import Report
from pcs_oracle._settings import Settings, refuse_unknown, settings_from


def check(function: Function, **settings: Any) -> Report:
    """Run function(case) on fixed cases, and compare with the reference.

    It returns a value; (value, gradient); or a dict with any of "value", "gradient" and
    "points_gradient". The settings say what it is meant to compute; the default comes first:

        parameter       "probabilities", "weights", "logits"       what case.parameters holds
        metric          "mi", "bmi" (or "gmi")
        method          None, "weighted", "aref", "any", "exact"   None takes any right estimator
        channel         "awgn", "imdd", "fiber"
        constraint      "average", "peak", "none"                  for AWGN
        dimensions      None (1 and 2), 1, 2, 3, 4
        precision       None, "float64", "float32"                 None takes that of the answers
        extremes        False, True                                adds zeros in p, and high SNRs
        constellation   None, or the one of every case
        snr_db          None, or the one of every case
        sigma1, sigma2  None, or the IM/DD channel of every case
        p               None, "uniform", or one distribution for that constellation
        tolerance       0, or a further error that you accept, in bit
    """
    chosen = settings_from(settings)
    returned = {case: call(function, case) for case in fixed_cases(chosen)}
    chosen = with_precision(chosen, returned.values())
    return judge([answer_to(trial_of(case, chosen), parts) for case, parts in returned.items()])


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
    method: str | None = None,
    metric: str = "mi",
    precision: str | None = None,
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
    settings = settings_from(
        {
            "parameter": parameter,
            "method": method,
            "metric": metric,
            "precision": precision,
            "tolerance": tolerance,
        }
    )
    parts = parts_of({"value": value, "gradient": gradient, "points_gradient": points_gradient})
    trial = own_trial(with_precision(settings, [parts]), constellation, channel, p, batch, demapper)
    if method == "any" and not np.allclose(trial.q, trial.p, 0, 1e-12):
        raise ValueError('method="any" needs a batch whose composition is p; leave out method')
    return judge([answer_to(trial, parts)])


def own_trial(
    settings: Settings,
    constellation: pr.Constellation,
    channel: Any,
    p: Any,
    batch: pr.Batch | None = None,
    demapper: pr.Demapper | None = None,
) -> Trial:
    """Return the trial of a caller's own inputs, which are refused if they do not fit together."""
    link = make_link(constellation, channel, settings.metric, demapper)
    p = validation.distribution(p, link.size)
    if batch is not None:
        composition_of(batch, link, weighted_by=p if settings.method == "weighted" else None)
    settings = replace(settings, constellation=constellation)
    return Trial("yours", settings, constellation, channel, p, batch, demapper)
