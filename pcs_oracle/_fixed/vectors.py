"""Test vectors for other languages, and the judging of their answers."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcs_core.constellation import coordinates, from_rows
from pcs_core.matlab import read_matlab
from pcs_core.validation import as_array, file_content
from pcs_oracle._cases import Case
from pcs_oracle._fixed.answers import KINDS, Answer, answer_to
from pcs_oracle._fixed.cases import fixed_cases
from pcs_oracle._fixed.comparison import held_against
from pcs_oracle._fixed.trial import Trial, trial_of
from pcs_oracle._fixed.verdict import judge
from pcs_oracle._report import Report
from pcs_oracle._settings import CHOICES, OWN_POINT, Settings, settings_from, tolerance_from

VERSION = 1

Entry = Mapping[str, Any]  # one of the answers in a file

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


def _stated(settings: Settings) -> Settings:
    """Vectors state their method and their precision, since they hold the expected numbers."""
    return replace(
        settings, method=settings.method or "weighted", precision=settings.precision or "float64"
    )


def vectors(**settings: Any) -> dict[str, Any]:
    """The cases of `check` for these settings, with expected answers, as lists and numbers.

    Here the method is "weighted" and the precision "float64", unless they are given.
    """
    chosen, cases = _stated(settings_from(settings, (*CHOICES, *OWN_POINT))), []
    for case in fixed_cases(chosen):
        trial = trial_of(case, chosen)
        right, tolerance, _ = trial.reference(trial.estimators[0], in_points=True)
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
    entries = {key: getattr(settings, key) for key in (*CHOICES, "snr_db", "sigma1", "sigma2", "p")}
    if (c := settings.constellation) is not None:
        entries |= {"points": coordinates(c), "labels": c.labels}
    return _as_lists(entries)


def _settings_in(written: Any) -> Settings:
    known = {*CHOICES, "snr_db", "sigma1", "sigma2", "p", "points", "labels"}
    if not isinstance(written, Mapping) or written.keys() - known:
        raise ValueError("its settings are missing or unknown; copy them from the vectors")
    keywords = dict(written)
    for key in keywords.keys() & {"dimensions", "extremes"}:  # MATLAB keeps them as doubles
        if np.ndim(keywords[key]) == 0 and keywords[key] in range(5):
            keywords[key] = int(keywords[key])
    points, labels = keywords.pop("points", None), keywords.pop("labels", None)
    if points is not None:
        keywords["constellation"] = from_rows(points, labels)
    return _stated(settings_from(keywords))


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
        settings, entries = _validate(path if isinstance(path, Mapping) else _load(Path(path)))
        settings = replace(settings, tolerance=tolerance)
        answers = _answers(fixed_cases(settings), entries, settings)
    except OSError as error:
        raise ValueError(f"{source}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    return judge(answers)


def _answers(
    cases: list[Case], entries: dict[str, list[Entry]], settings: Settings
) -> list[Answer]:
    trials: dict[str, list[Trial]] = {}
    for case in cases:
        trials.setdefault(case.name, []).append(trial_of(case, settings))
    if unknown := entries.keys() - trials.keys():
        raise ValueError(f"the case {min(unknown)} is unknown; copy settings from the vectors")
    return [it for name in trials for it in _of_one_name(trials[name], entries.get(name, []))]


def _of_one_name(trials: list[Trial], entries: list[Entry]) -> list[Answer]:
    """The cases of one name take its entries in their order, unless the reverse is right."""
    name = trials[0].name
    if len(entries) < len(trials):
        which = "the answer" if len(trials) == 1 else "one of the two answers"
        raise ValueError(f"{which} to the case {name} is missing")
    if len(entries) > len(trials):
        often = "twice" if len(entries) == 2 else "too often"
        raise ValueError(f"the case {name} is answered {often}")

    def begins_right(answer: Answer) -> bool:
        """The first kind of number decides, which is the value if there is one."""
        if answer.problem:
            return False
        return (
            next(iter(answer.found)) not in held_against(answer, answer.trial.estimators[0]).wrong
        )

    if len(trials) > 1:
        turned = list(map(_answer, trials, entries[::-1]))
        if all(map(begins_right, turned)):
            return turned
    return list(map(_answer, trials, entries))


def _answer(trial: Trial, entry: Entry) -> Answer:
    parts = {kind: _numbers(entry, kind, trial.shapes[kind]) for kind in KINDS if kind in entry}
    if not parts:
        raise ValueError(f"the case {entry['name']} has no value and no gradient")
    return answer_to(trial, parts)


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
    """Return a value of MATLAB's without its empty fields, which JSON would leave out."""
    if isinstance(value, dict):
        return {key: _like_json(it) for key, it in value.items() if getattr(it, "size", 1)}
    return [_like_json(it) for it in value] if isinstance(value, list) else value


def _validate(document: Any) -> tuple[Settings, dict[str, list[Entry]]]:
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
    named: dict[str, list[Entry]] = {}
    for answer in answers:
        named.setdefault(str(answer["name"]), []).append(answer)
    return settings, named


def _numbers(answer: Entry, key: str, shape: tuple[int, ...]) -> Any:
    """null, which MATLAB and Julia write for NaN, is a wrong answer and not a malformed one."""
    try:
        values = as_array(answer[key])
        values = values if values.dtype.kind == "c" else values.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"the case {answer['name']} has no {key} made of numbers") from None
    if len(shape) == 2:
        return values.squeeze()  # its shape is checked later, where a transpose shows
    if values.size != np.prod(shape):
        raise ValueError(
            f"the {key} of the case {answer['name']} has length {values.size}, not "
            f"{np.prod(shape):.0f}"
        )
    return values.reshape(shape)
