"""Test vectors for other languages, and the judging of their answers."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pcs_oracle._cases import CHOICES, Settings, fixed_cases
from pcs_oracle._checks import read
from pcs_oracle._report import Report, judge
from pcs_oracle._trial import trial_of

VERSION = 1
MAX_BYTES = 64 * 2**20

CONVENTIONS = {
    "units": "Rates and gradients are in bit. Indices count from 0: add 1 in MATLAB and Julia.",
    "shapes": "points is M x D, labels M x K, and noise has one row for each of the N indices.",
    "scale": "x = s points; s^-2 is sum p |c|^2 (average), max |c|^2 (peak) or 1 (none, IM/DD).",
    "awgn": "y = x[index] + sqrt(10^(-snr_db / 10) / D) noise.",
    "imdd": "y = (x[index] + sigma1 noise[0])^2 + sigma2 noise[1].",
    "score": "g is ln of the posterior, with the prior p, of the sent symbol (mi), or the sum of "
    "that over the sent bits (bmi).",
    "value": "(-sum p ln p + sum omega g) / ln 2. omega is p[index] / count[index] (weighted) or "
    "1 / N (aref); aref adds each symbol's mean g / ln 2 to its gradient in p.",
    "parameters": "p (probabilities), p N / count (weights) or ln p (logits).",
    "gradient": "In the parameters, through a renormalisation of p; yours need not renormalise.",
    "tolerance": "Divide both gradients by 1, count / N or p, to get them in p. Their difference, "
    "less its mean under p, must be within gradient_tolerance.",
    "answers": "For `pcs-ref check`, save version, settings (both copied from here) and answers: "
    "a list with the name, value and gradient of each case. JSON or .mat.",
}


def vectors(**settings: Any) -> dict[str, Any]:
    """The cases of `check` for these settings, with expected answers, as lists and numbers."""
    chosen, cases = Settings(**settings), []
    for case in fixed_cases(chosen):
        trial = trial_of(case, chosen)
        entries = asdict(case) | {
            "value": trial.right.value,
            "gradient": trial.in_parameters(trial.right.gradient),
            "value_tolerance": trial.tolerance.value,
            "gradient_tolerance": trial.tolerance.gradient,
        }
        cases.append({k: np.asarray(v).tolist() for k, v in entries.items() if v is not None})
    return {
        "format": "pcs-ref-vectors",
        "version": VERSION,
        "settings": {name: value for name, value in asdict(chosen).items() if value is not None},
        "conventions": dict(CONVENTIONS),
        "cases": cases,
    }


def check_answers(path: str | os.PathLike[str]) -> Report:
    """Judge a JSON or .mat file of answers to `vectors`. A malformed file raises ValueError."""
    try:
        settings, answers = _validate(_load(Path(path)))
        cases = fixed_cases(settings)
        if unknown := answers.keys() - {case.name for case in cases}:
            raise ValueError(f"the case {min(unknown)} is unknown; copy settings from the vectors")
        outcomes = []
        for case in cases:
            if case.name not in answers:
                raise ValueError(f"the answer to the case {case.name} is missing")
            result = [
                _numbers(answers[case.name], *it)
                for it in (("value", 1), ("gradient", len(case.p)))
            ]
            trial = trial_of(case, settings)
            outcomes.append((trial, read(trial, result)))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return judge(outcomes)


def _load(path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError("it is larger than 64 MB, which is the limit")
    data = path.read_bytes()
    if data.startswith(b"MATLAB"):  # in a process of its own: a damaged file can crash SciPy
        script = Path(__file__).with_name("_mat_to_json.py")
        done = subprocess.run(
            [sys.executable, script, str(MAX_BYTES)], input=data, capture_output=True
        )
        if done.returncode:
            cause = done.stdout.decode().strip() if done.returncode == 2 else ""
            raise ValueError(cause or "it is a damaged or truncated .mat file; save it again")
        data = done.stdout
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is neither JSON nor a .mat file: {error}") from error


def _validate(document: Any) -> tuple[Settings, dict[str, Any]]:
    if not isinstance(document, dict) or "version" not in document:
        raise ValueError("it has no version; save version, settings and answers")
    if document["version"] != VERSION:
        raise ValueError(
            f"its version, {document['version']!r}, is unknown; this release reads {VERSION}"
        )
    settings, answers = document.get("settings"), document.get("answers")
    if not isinstance(settings, dict) or settings.keys() - CHOICES.keys():
        raise ValueError("its settings are missing or unknown; copy them from the vectors")
    answers = [answers] if isinstance(answers, dict) else answers
    if not isinstance(answers, list) or not all(
        isinstance(a, dict) and "name" in a for a in answers
    ):
        raise ValueError("it needs answers: a list with the name, value and gradient of each case")
    named: dict[str, Any] = {}
    for answer in answers:
        if named.setdefault(str(answer["name"]), answer) is not answer:
            raise ValueError(f"the case {answer['name']} is answered twice")
    whole: Any = {
        k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in settings.items()
    }
    return Settings(**whole), named


def _numbers(answer: dict[str, Any], key: str, size: int) -> Any:
    """null, which MATLAB and Julia write for NaN, is a wrong answer and not a malformed one."""
    try:
        values = np.array(answer[key], dtype=float).ravel()
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError(f"the case {answer['name']} has no {key} made of numbers") from None
    if len(values) != size:
        raise ValueError(
            f"the {key} of the case {answer['name']} has length {len(values)}, not {size}"
        )
    return values
