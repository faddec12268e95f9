"""Test vectors for other languages, and the judging of their answers."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcs_core.arrays import ignoring_underflow
from pcs_core.constellation import coordinates, from_rows
from pcs_core.matlab import read_matlab
from pcs_core.validation import as_array, file_content
from pcs_oracle._answer.advice import with_another_method
from pcs_oracle._answer.calls import JUDGED
from pcs_oracle._answer.outcomes import outcome_of_numbers
from pcs_oracle._answer.readings import Outcome, Reading, passes
from pcs_oracle._answer.trial import Trial, trial_of
from pcs_oracle._answer.verdict import judge
from pcs_oracle._cases import Case, fixed_cases
from pcs_oracle._common.ending import adding
from pcs_oracle._common.precision import tolerance_from
from pcs_oracle._report import Report
from pcs_oracle._settings import CHOICES, OWN_POINT, Settings, settings_from

VERSION = 1

Answer = Mapping[str, Any]

CONVENTIONS = {
    "units": "Rates and gradients are in bit. Indices count from 0: add 1 in MATLAB and Julia.",
    "shapes": "points is M x D, labels M x K, and noise has one row for each of the N indices.",
    "scale": "x = s points; s^-2 is sum p |c|^2 (average), max |c|^2 (peak) or 1 (none, IM/DD).",
    "awgn": "y = x[index] + sqrt(10^(-snr_db / 10) / D) noise.",
    "imdd": "y = (x[index] + sigma1 noise[0])^2 + sigma2 noise[1].",
    "fiber": "As awgn, at the SNR 10^(snr_db / 10) (1 + eta_ratio Phi)^(-1/3), where "
    "Phi = sum p |c|^4 / (sum p |c|^2)^2 - 2.",
    "score": "g is ln of the posterior, with the prior p, of the sent symbol (mi), or the sum of "
    "that over the sent bits (bmi).",
    "value": "(-sum p ln p + sum omega g) / ln 2. omega is p[index] / count[index] (weighted) or "
    "1 / N (aref); aref adds each symbol's mean g / ln 2 to its gradient in p. For the "
    "method any, count is N p, so that both are the same. For the method exact, the value is the "
    "expectation of that, and the samples are not used.",
    "parameters": "p (probabilities), p N / count (weights) or ln p (logits).",
    "gradient": "In the parameters, through a normalisation of p. In the probabilities, yours may "
    "differ by a constant. In the weights, it may also be that of p = w q throughout.",
    "points_gradient": "M x D, in the points before scaling. Points that tie for the peak share "
    "the derivative of the scale equally.",
    "tolerance": "Divide both gradients by 1, count / N or p, to get them in p. Their difference, "
    "less its mean under p, must be within gradient_tolerance.",
    "answers": "For `pcs-ref check`, save version, settings (both copied from here) and answers: "
    "a list with the name of each case and any of its value, gradient and points_gradient. Keep "
    "their order, since a name can occur twice. JSON or .mat.",
}
_TRY_ANY = "If the code is another estimator, answer vectors that were written with --method any."


@ignoring_underflow
def vectors(**settings: Any) -> dict[str, Any]:
    """The cases of `check` for these settings, with expected answers, as lists and numbers."""
    chosen, cases = settings_from(settings, (*CHOICES, *OWN_POINT)), []
    for case in fixed_cases(chosen):
        trial = trial_of(case, chosen)
        right, tolerance = trial.reference(trial.solve(points=True))
        entries = asdict(case) | {
            "value": right["value"],
            "gradient": trial.chain * right["gradient"],
            "value_tolerance": tolerance["value"],
            "gradient_tolerance": tolerance["gradient"],
            "points_gradient": right["points_gradient"],
            "points_gradient_tolerance": tolerance["points_gradient"].max(),
        }
        cases.append(_as_lists(entries))
    return {
        "format": "pcs-ref-vectors",
        "version": VERSION,
        "settings": _written(chosen),
        "conventions": dict(CONVENTIONS),
        "cases": cases,
    }


def _as_lists(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: np.asarray(it).tolist() for key, it in entries.items() if it is not None}


def _written(settings: Settings) -> dict[str, Any]:
    """A constellation stands in the settings as its points and labels."""
    entries = {key: getattr(settings, key) for key in (*CHOICES, "snr_db", "p")}
    if (c := settings.constellation) is not None:
        entries |= {"points": coordinates(c), "labels": c.labels}
    return _as_lists(entries)


def _settings_in(written: Any) -> Settings:
    known = {*CHOICES, "snr_db", "p", "points", "labels"}
    if not isinstance(written, Mapping) or written.keys() - known:
        raise ValueError("its settings are missing or unknown; copy them from the vectors")
    keywords = dict(written)
    for key in keywords.keys() & {"dimensions", "extremes"}:  # MATLAB keeps them as doubles
        if np.ndim(keywords[key]) == 0 and keywords[key] in range(5):
            keywords[key] = int(keywords[key])
    points, labels = keywords.pop("points", None), keywords.pop("labels", None)
    if points is not None:
        keywords["constellation"] = from_rows(points, labels)
    return settings_from(keywords)


@ignoring_underflow
def check_answers(
    path: str | os.PathLike[str] | Mapping[str, Any], *, tolerance: float = 0.0
) -> Report:
    """Judge answers to `vectors`: a JSON or .mat file, or a dict. Malformed ones raise ValueError.

    tolerance: a further error that you accept, in bit.
    """
    if not isinstance(path, str | os.PathLike | Mapping):
        raise ValueError(f"path is {path!r:.40}; pass the name of a file, or a dict")
    tolerance, source = tolerance_from(tolerance), "answers" if isinstance(path, Mapping) else path
    try:
        settings, answers = _validate(path if isinstance(path, Mapping) else _load(Path(path)))
        settings = replace(settings, tolerance=tolerance)
        cases = fixed_cases(settings)
        outcomes = _outcomes(cases, answers, settings)
    except OSError as error:
        raise ValueError(f"{source}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    if passes(outcomes):
        return judge(outcomes)

    def outcomes_with(other: Settings) -> Iterator[Outcome]:
        if other.method == "any":
            raise ValueError("that method has cases of its own")
        for name in answers:
            yield from _outcomes(
                [it for it in cases if it.name == name], {name: answers[name]}, other
            )

    if (report := with_another_method(outcomes, outcomes_with, settings)) is not None:
        return report
    report = judge(outcomes)
    explained = report.mistakes or settings.method in ("any", "exact")
    return report if explained else adding(report, _TRY_ANY)


def _outcomes(
    cases: list[Case], answers: dict[str, list[Answer]], settings: Settings
) -> list[Outcome]:
    trials: dict[str, list[Trial]] = {}
    for case in cases:
        trials.setdefault(case.name, []).append(trial_of(case, settings))
    if unknown := answers.keys() - trials.keys():
        raise ValueError(f"the case {min(unknown)} is unknown; copy settings from the vectors")
    return [it for name in trials for it in _namesakes(trials[name], answers.get(name, []))]


def _namesakes(trials: list[Trial], answers: list[Answer]) -> list[Outcome]:
    """The cases of one name take its answers in their order, unless the reverse is right."""
    name = trials[0].name
    if len(answers) < len(trials):
        which = "the answer" if len(trials) == 1 else "one of the two answers"
        raise ValueError(f"{which} to the case {name} is missing")
    if len(answers) > len(trials):
        raise ValueError(
            f"the case {name} is answered {'twice' if len(answers) == 2 else 'too often'}"
        )
    if len(trials) > 1:
        turned = list(map(_outcome, trials, answers[::-1]))
        if all(isinstance(it, Reading) and next(iter(it.found)) not in it.wrong for it in turned):
            return turned  # the first kind of number, the value if there is one, decides
    return list(map(_outcome, trials, answers))


def _outcome(trial: Trial, answer: Answer) -> Outcome:
    shapes = {"value": (), "gradient": trial.p.shape, "points_gradient": trial.points.shape}
    result = {key: _numbers(answer, key, shapes[key]) for key in JUDGED if key in answer}
    if not result:
        raise ValueError(f"the case {answer['name']} has no value and no gradient")
    return outcome_of_numbers(trial, result)


def _load(path: Path) -> Any:
    with path.open("rb") as stream:
        data = file_content(stream)
    if data.startswith((b"# Created by Octave", b"# name:")):
        raise ValueError("it is in Octave's text format; save it with save -v7")
    if (variables := read_matlab(data)) is not None:
        return _like_json(variables)
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is neither JSON nor a .mat file: {error}") from error


def _like_json(value: Any) -> Any:
    """A value of MATLAB's without its empty fields and its axes of length 1."""
    if isinstance(value, dict):
        return {key: _like_json(it) for key, it in value.items() if it is not None}
    if isinstance(value, list | tuple):
        return [_like_json(it) for it in value]
    if isinstance(value, np.ndarray):
        return value.item() if value.size == 1 else value.squeeze()
    return value


def _validate(document: Any) -> tuple[Settings, dict[str, list[Answer]]]:
    if not isinstance(document, Mapping) or "version" not in document:
        raise ValueError("it has no version; save version, settings and answers")
    if not np.array_equal(document["version"], VERSION):
        raise ValueError(
            f"its version, {document['version']!r}, is unknown; this release reads {VERSION}"
        )
    settings, answers = _settings_in(document.get("settings")), document.get("answers")
    answers = answers if isinstance(answers, list | tuple) else [answers]
    if not all(isinstance(answer, Mapping) and "name" in answer for answer in answers):
        raise ValueError("it needs answers: a list with the name, value and gradient of each case")
    named: dict[str, list[Answer]] = {}
    for answer in answers:
        named.setdefault(str(answer["name"]), []).append(answer)
    return settings, named


def _numbers(answer: Answer, key: str, shape: tuple[int, ...]) -> Any:
    """null, which MATLAB and Julia write for NaN, is a wrong answer and not a malformed one."""
    try:
        values = as_array(answer[key])
        values = values if values.dtype.kind == "c" else values.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"the case {answer['name']} has no {key} made of numbers") from None
    if len(shape) == 2:
        return values.squeeze()  # `read` tells (M, D) from its transpose
    if values.size != np.prod(shape):
        raise ValueError(
            f"the {key} of the case {answer['name']} has length {values.size}, not "
            f"{np.prod(shape):.0f}"
        )
    return values.reshape(shape)
