"""Call the code under test, and turn what it returns into checked arrays."""

import traceback
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from pcs_oracle._cases import Case
from pcs_oracle._settings import Array, plain
from pcs_oracle._trial import Numbers, Trial

Function = Callable[[Case], Any]
KEYS = ("value", "gradient", "points_gradient", "scores")


class NoAnswer(Exception):
    """The code under test gave nothing that can be judged."""


def ask(function: Function, case: Case, trial: Trial) -> Numbers:
    if not callable(function):
        raise ValueError(f"function is {function!r:.40}; pass one that takes a case")
    try:
        result = function(deepcopy(case))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__, limit=2)[-1]
        where = f"{type(error).__name__} in {frame.name}, line {frame.lineno}"
        raise NoAnswer(f"it raised {where}: {error}") from error
    return read(result, trial, len(case.indices))


def read(result: Any, trial: Trial, samples: int = 0) -> Numbers:
    """What is there, with the gradient carried from the parameters to p, along the simplex."""
    if isinstance(result, tuple | list) and len(result) == 2:
        result = dict(zip(KEYS, result, strict=False))
    elif isinstance(result, tuple | list) or result is None:
        what = "None" if result is None else f"{len(result)} things"
        raise NoAnswer(f"it returned {what}, not a value, (value, gradient) or a dict of {KEYS}")
    elif not isinstance(result, Mapping):
        result = {"value": result}
    for key in (key for key in result if key not in KEYS):
        raise NoAnswer(f"it returned the unknown key {key!r}; choose from {KEYS}")
    if result.get("value") is None:
        raise NoAnswer(f"it returned no value; of {KEYS}, only the first is required")
    shapes = dict(zip(KEYS, [(), trial.p.shape, trial.points.shape, (samples,)], strict=True))
    answer = {
        key: _array(key, result[key], shapes[key]) for key in KEYS if result.get(key) is not None
    }
    for key in answer.keys() - {"scores"}:
        if np.isinf(answer[key][trial.p > 0] if key == "gradient" else answer[key]).any():
            raise NoAnswer(f"the {key} is infinite")
    if "gradient" in answer:
        gradient, chain = answer["gradient"], trial.chain
        if (chain == 0).any() and np.abs(gradient[chain == 0]).max() > trial.unit:
            raise NoAnswer("the gradient is not 0 in a parameter that cannot move p from 0")
        answer["gradient"] = trial.along_simplex(gradient / np.where(chain > 0, chain, 1))
    return answer


def _array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = plain(value)
    except (ValueError, TypeError) as error:
        raise NoAnswer(f"the {name} is no array of shape {shape}: {error}") from error
    if array.dtype.kind == "c" and shape[1:] == (2,) and array.shape == shape[:1]:
        array = np.column_stack([array.real, array.imag])
    if array.dtype.kind not in "iuf":
        raise NoAnswer(f"the {name} is {value!r:.60}, not real numbers of shape {shape}")
    if array.shape != shape and (*array.shape, 1) != shape and (array.shape, shape) != ((1,), ()):
        raise NoAnswer(f"the {name} has shape {array.shape}, not {shape}")
    if np.isnan(array).any():
        raise NoAnswer(f"the {name} holds NaN")
    return array.astype(float).reshape(shape)
