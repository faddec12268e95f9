"""Test vectors for other languages, and the judging of their answers."""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pcs_oracle._answers import NoAnswer, read
from pcs_oracle._cases import fixed_cases
from pcs_oracle._report import Report, judge
from pcs_oracle._settings import CHOICES, Settings, settings_from
from pcs_oracle._trial import Broken, Outcome, Reading, Trial, reading_of, trial_of

VERSION = 1
MAX_BYTES = 64 * 2**20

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
    "method exact, the value is the expectation of that, and the samples are not used.",
    "parameters": "p (probabilities), p N / count (weights) or ln p (logits).",
    "gradient": "In the parameters, through a renormalisation of p; yours need not renormalise.",
    "tolerance": "Divide both gradients by 1, count / N or p, to get them in p. Their difference, "
    "less its mean under p, must be within gradient_tolerance.",
    "answers": "For `pcs-ref check`, save version, settings (both copied from here) and answers: "
    "a list with the name, value and gradient of each case, in their order, since a name can "
    "occur twice. The gradient may be left out. JSON or .mat.",
}


def vectors(**settings: Any) -> dict[str, Any]:
    """The cases of `check` for these settings, with expected answers, as lists and numbers."""
    chosen, cases = settings_from(settings, tuple(CHOICES)), []
    for case in fixed_cases(chosen):
        trial = trial_of(case, chosen)
        right, tolerance = trial.reference()
        entries = asdict(case) | {
            "value": right["value"],
            "gradient": trial.chain * right["gradient"],
            "value_tolerance": tolerance["value"],
            "gradient_tolerance": tolerance["gradient"],
        }
        cases.append({k: np.asarray(v).tolist() for k, v in entries.items() if v is not None})
    return {
        "format": "pcs-ref-vectors",
        "version": VERSION,
        "settings": {k: v for k, v in vars(chosen).items() if k in CHOICES and v is not None},
        "conventions": dict(CONVENTIONS),
        "cases": cases,
    }


def check_answers(path: str | os.PathLike[str]) -> Report:
    """Judge a JSON or .mat file of answers to `vectors`. A malformed file raises ValueError."""
    try:
        settings, answers = _validate(_load(Path(path)))
        trials: dict[str, list[Trial]] = {}
        for case in fixed_cases(settings):
            trials.setdefault(case.name, []).append(trial_of(case, settings))
        if unknown := answers.keys() - trials.keys():
            raise ValueError(f"the case {min(unknown)} is unknown; copy settings from the vectors")
        outcomes = [it for name in trials for it in _namesakes(trials[name], answers.get(name, []))]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return judge(outcomes)


def _namesakes(trials: list[Trial], answers: list[dict[str, Any]]) -> list[Outcome]:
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
        if all(isinstance(it, Reading) and "value" not in it.wrong for it in turned):
            return turned
    return list(map(_outcome, trials, answers))


def _outcome(trial: Trial, answer: dict[str, Any]) -> Outcome:
    result = {"value": _numbers(answer, "value", 1)}
    if "gradient" in answer:
        result["gradient"] = _numbers(answer, "gradient", len(trial.p))
    try:
        return reading_of(trial, read(result, trial))
    except NoAnswer as error:
        return Broken(trial, str(error))


def _load(path: Path) -> Any:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError("it is larger than 64 MB, which is the limit")
    data = path.read_bytes()
    if data.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b", b"\x89HDF")):
        raise ValueError("it is packed, HDF5 or in a format of Octave's own; save it with save -v7")
    if data.startswith(b"MATLAB"):  # in a process of its own: a damaged file can crash SciPy
        script = Path(__file__).with_name("_mat_to_json.py")
        command = [sys.executable, str(script), str(MAX_BYTES)]
        done = subprocess.run(command, input=data, capture_output=True)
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
    answers = answers if isinstance(answers, list) else [answers]
    if not all(isinstance(answer, dict) and "name" in answer for answer in answers):
        raise ValueError("it needs answers: a list with the name, value and gradient of each case")
    named: dict[str, Any] = {}
    for answer in answers:
        named.setdefault(str(answer["name"]), []).append(answer)
    return settings_from({k: int(v) if v in (0, 1, 2) else v for k, v in settings.items()}), named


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
