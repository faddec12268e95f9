"""Call the code under test, and turn what it returns into checked arrays."""

import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pcs_core.arrays import Array
from pcs_core.validation import as_array
from pcs_oracle._cases import Case
from pcs_oracle._fixed.trial import Numbers, Trial
from pcs_oracle._settings import Settings

Function = Callable[[Case], Any]
KINDS = ("value", "gradient", "points_gradient")


class NoAnswer(Exception):
    """The code under test gave nothing that can be judged."""


class Answer(NamedTuple):
    """found: the numbers that the code gave in a trial. If there are none, problem says why."""

    trial: Trial
    found: Numbers
    problem: str = ""


Parts = dict[str, Any] | NoAnswer  # what the code returned, by kind and not yet checked


def call(function: Function, case: Case) -> Parts:
    """Run the code on a copy of the case."""
    if not callable(function):
        raise ValueError(f"function is {function!r:.40}; pass one that takes a case")
    copies: Any = {key: it.copy() for key, it in vars(case).items() if isinstance(it, np.ndarray)}
    try:
        result = function(replace(case, **copies))
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__, limit=2)[-1]
        where = f"{type(error).__name__} in {frame.name}, line {frame.lineno}"
        return NoAnswer(f"it raised {where}: {error}")
    return parts_of(result)


def parts_of(result: Any) -> Parts:
    """Sort a value, a pair or a dict by kind, and leave out what is None."""
    if isinstance(result, tuple | list) and len(result) == 2:
        result = {"value": result[0], "gradient": result[1]}
    elif isinstance(result, tuple | list) or result is None:
        what = "None" if result is None else f"{len(result)} things"
        return NoAnswer(f"it returned {what}, not a value, (value, gradient) or a dict of {KINDS}")
    elif not isinstance(result, Mapping):
        result = {"value": result}
    if own := result.keys() & {"scores", "indices"}:
        raise ValueError(
            f'the answer has the key "{min(own)}"; for a demapper or draws of your own, use '
            "check_loss, which judges the model as it is"
        )
    if unknown := [key for key in result if key not in KINDS]:
        return NoAnswer(f"it returned the unknown key {unknown[0]!r}; choose from {KINDS}")
    parts = {kind: result[kind] for kind in KINDS if result.get(kind) is not None}
    return parts or NoAnswer(f"it returned no value and no gradient; give at least one of {KINDS}")


def with_precision(settings: Settings, returned: Iterable[Parts]) -> Settings:
    """Return the settings with the answers' own precision, unless they state one."""
    if settings.precision is not None:
        return settings
    parts = [part for it in returned if isinstance(it, dict) for part in it.values()]
    return replace(settings, precision="float32" if any(map(_is_single, parts)) else "float64")


def _is_single(part: Any) -> bool:
    """Tell whether the type is float32 or narrower. Python's numbers, as from item(), have none."""
    if hasattr(part, "dtype"):
        return any(name in str(part.dtype) for name in ("float32", "float16", "complex64"))
    try:
        numbers = as_array(part)
        return numbers.dtype == np.float32 or holds_float32(numbers.astype(float))
    except (ValueError, TypeError, OverflowError):
        return False


def holds_float32(numbers: Array) -> bool:
    """Tell whether all fit into the 24 bits of float32, and are not merely round, as 0.5 is."""
    mantissas = np.frexp(numbers[np.isfinite(numbers)])[0]
    return not (mantissas * 2**24 % 1).any() and bool((mantissas * 2**12 % 1).any())


def answer_to(trial: Trial, parts: Parts) -> Answer:
    """Check what the code returned."""
    if isinstance(parts, NoAnswer):
        return Answer(trial, {}, str(parts))
    try:
        return Answer(trial, _numbers(trial, parts))
    except NoAnswer as error:
        return Answer(trial, {}, str(error))


@np.errstate(all="ignore")  # a wrong answer may be of any size
def _numbers(trial: Trial, parts: dict[str, Any]) -> Numbers:
    """The gradient is carried over to p, and split into its parts along the simplex and along p."""
    found = {kind: _array(kind, part, trial.shapes[kind]) for kind, part in parts.items()}
    for kind, numbers in found.items():
        if np.isnan(numbers).any():
            raise NoAnswer(f"the {kind} holds NaN")
        if np.isinf(numbers[trial.p > 0] if kind == "gradient" else numbers).any():
            raise NoAnswer(f"the {kind} is infinite")
    if "gradient" in found:
        gradient, chain = found["gradient"], trial.chain
        if (chain == 0).any() and np.abs(gradient[chain == 0]).max() > trial.unit:
            raise NoAnswer("the gradient is not 0 in a parameter that cannot move p from 0")
        in_p = gradient / np.where(chain > 0, chain, 1)
        found["gradient"] = trial.along_simplex(in_p)
        if trial.settings.parameter != "probabilities":  # no optimiser steps p off the simplex
            found["along_p"] = trial.along_p(in_p)
    return found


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
