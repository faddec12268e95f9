"""Call the code under test, and turn what it returns into checked arrays."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pcs_core.validation import as_array
from pcs_oracle._answer.readings import Broken
from pcs_oracle._answer.trial import Numbers, Trial
from pcs_oracle._cases import Case
from pcs_oracle._common.arrays import Array, quietly
from pcs_oracle._common.precision import is_single
from pcs_oracle._settings import Settings

Function = Callable[[Case], Any]
JUDGED = ("value", "gradient", "points_gradient")
KEYS = (*JUDGED, "scores", "indices")


class NoAnswer(Exception):
    """The code under test gave nothing that can be judged."""

    def __init__(self, reason: str, mistake: str | None = None) -> None:
        super().__init__(reason)
        self.mistake = mistake

    def at(self, trial: Trial) -> Broken:
        return Broken(trial, str(self), self.mistake)


def ask(function: Function, case: Case, trial: Trial) -> Numbers:
    return read(_call(function, case), trial, len(case.indices))


def ask_for_samples(function: Function, case: Case) -> Numbers:
    """The "scores" and the "indices" alone. In a case made to test those, the rest may overflow."""
    parts, shape = _parts(_call(function, case)), case.indices.shape
    samples = {key: _array(key, parts[key], shape) for key in parts.keys() - set(JUDGED)}
    own = "indices" in samples
    return samples | {"indices": _symbols(samples["indices"], case.p) if own else case.indices}


def answers_in_float32(function: Function, case: Case, settings: Settings) -> bool:
    """Whether it does, although the settings say float64."""
    try:
        return holds_float32(_call(function, case), settings)
    except NoAnswer:
        return False


def holds_float32(result: Any, settings: Settings) -> bool:
    """The same of one answer."""
    try:
        parts = [as_array(part) for part in _parts(result).values()]
    except (NoAnswer, ValueError, TypeError):
        return False
    floats = [part.real for part in parts if part.dtype.kind in "fc"]
    single = any(it.dtype == np.float32 or is_single(it.astype(float).ravel()) for it in floats)
    return single and settings.precision == "float64"


def _call(function: Function, case: Case) -> Any:
    if not callable(function):
        raise ValueError(f"function is {function!r:.40}; pass one that takes a case")
    copies: Any = {key: it.copy() for key, it in vars(case).items() if isinstance(it, np.ndarray)}
    try:
        return function(replace(case, **copies))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__, limit=2)[-1]
        where = f"{type(error).__name__} in {frame.name}, line {frame.lineno}"
        raise NoAnswer(f"it raised {where}: {error}") from error


@quietly
def read(result: Any, trial: Trial, samples: int = 0) -> Numbers:
    """What is there. The gradient is carried to p, and split: along the simplex, and along p."""
    parts = _parts(result)
    shapes = {
        "value": (),
        "gradient": trial.p.shape,
        "points_gradient": trial.points.shape,
        "scores": (samples,),
        "indices": (samples,),
    }
    answer = {key: _array(key, parts[key], shapes[key]) for key in KEYS if key in parts}
    for key, part in answer.items():
        if np.isnan(part).any():
            raise NoAnswer(f"the {key} holds NaN")
        if key != "scores" and np.isinf(part[trial.p > 0] if key == "gradient" else part).any():
            raise NoAnswer(f"the {key} is infinite")
    if "indices" in answer:
        answer["indices"] = _symbols(answer["indices"], trial.p)
    if "gradient" in answer:
        gradient, chain = answer["gradient"], trial.chain
        if (chain == 0).any() and np.abs(gradient[chain == 0]).max() > trial.unit:
            raise NoAnswer("the gradient is not 0 in a parameter that cannot move p from 0")
        in_p = gradient / np.where(chain > 0, chain, 1)
        answer["gradient"] = trial.along_simplex(in_p)
        if trial.settings.parameter != "probabilities":  # no optimiser steps p off the simplex
            answer["along_p"] = trial.along_p(in_p)
    return answer


def _symbols(indices: Array, p: Array) -> Array:
    if not np.isin(indices, np.flatnonzero(p)).all():
        raise NoAnswer("its indices must count from 0, and name only symbols with p > 0")
    return indices.astype(np.int64)


def _parts(result: Any) -> dict[str, Any]:
    """By their keys, and without those that are None."""
    if isinstance(result, tuple | list) and len(result) == 2:
        result = {"value": result[0], "gradient": result[1]}
    elif isinstance(result, tuple | list) or result is None:
        what = "None" if result is None else f"{len(result)} things"
        raise NoAnswer(f"it returned {what}, not a value, (value, gradient) or a dict of {KEYS}")
    elif not isinstance(result, Mapping):
        result = {"value": result}
    if unknown := [key for key in result if key not in KEYS]:
        raise NoAnswer(f"it returned the unknown key {unknown[0]!r}; choose from {KEYS}")
    if all(result.get(key) is None for key in JUDGED):
        raise NoAnswer(f"it returned no value and no gradient; give at least one of {JUDGED}")
    return {key: part for key, part in result.items() if part is not None}


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = as_array(value)
    except (ValueError, TypeError) as error:
        raise NoAnswer(f"the {name} is no array of shape {shape}: {error}") from error
    if array.dtype.kind == "c" and len(shape) == 2 and 2 * array.size == np.prod(shape):
        array = np.stack([array.real, array.imag], axis=-1).reshape(len(array), -1)
    if array.dtype.kind not in "iuf":
        raise NoAnswer(f"the {name} is {value!r:.60}, not real numbers of shape {shape}")
    if array.shape != shape and (*array.shape, 1) != shape and (array.shape, shape) != ((1,), ()):
        raise NoAnswer(f"the {name} has shape {array.shape}, not {shape}")
    return array.astype(float).reshape(shape)
