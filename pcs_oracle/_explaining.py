"""Say why answers are wrong: the names of the mistakes with their cures, or else clues."""

from dataclasses import replace
from decimal import ROUND_UP, Context
from typing import NamedTuple

import numpy as np

from pcs_oracle._clues import clues, multiple
from pcs_oracle._diagnosis import SLACK, Fit, diagnose, informative
from pcs_oracle._mistakes import CURES, TERMS
from pcs_oracle._trial import Broken, Reading


class Explanation(NamedTuple):
    mistakes: list[str]
    paragraphs: list[str]


def explain(readings: list[Reading], broken: list[Broken]) -> Explanation:
    wrong = {kind for reading in readings for kind in reading.wrong}
    names, lines = _explain_terms(readings, wrong) if wrong & TERMS.keys() else ([], [])
    further = [it.mistake for it in broken if it.mistake]
    if "scores" in wrong:
        reading = max(readings, key=lambda it: it.advantage)
        lines.append(
            f"In {reading.trial.name} the scores beat the matched demapper's, at odds of "
            f"1e{reading.advantage / np.log(10):.0f} to 1 against chance."
        )
        further.append("unnormalized_scores")
    if not names and _is_partly_normalized(readings):
        further.append("partly_normalized")
    elif wrong == {"along_p"}:
        lines.append(_small_errors(readings))
    further = list(dict.fromkeys(further))
    return Explanation(names + further, lines + _cures(further))


def _is_partly_normalized(readings: list[Reading]) -> bool:
    """Whether the part along p is off by far more than the rest of the gradient."""
    graded = [it for it in readings if "along_p" in it.found]
    along_p = [it.errors("along_p").min() for it in graded if "along_p" in it.wrong]
    rest = [it.errors("gradient").max() for it in graded if "gradient" in it.wrong]
    return bool(along_p) and max(along_p) > max([SLACK, *(10 * it for it in rest)])


def _cures(names: list[str]) -> list[str]:
    return [f"Mistake {name}: {CURES[name]}" for name in names]


def _explain_terms(readings: list[Reading], wrong: set[str]) -> Explanation:
    """Mistakes that explain every answer; or else those of each kind of number by itself."""
    names: list[str] = []
    lines = []
    if any(it.wrong and informative(it) != it.found.keys() & TERMS.keys() for it in readings):
        lines.append("A gradient is 0 throughout. If your code has none, return None in its place.")
    if fits := diagnose(readings):
        names, found = _stated(fits, readings)
        return Explanation(names, lines + found)

    lines.append("None of the known mistakes fits every answer.")
    given = {kind for reading in readings for kind in informative(reading)}
    for kind in (it for it in TERMS if it in wrong):
        alone = [replace(it, found={kind: it.found[kind]}) for it in readings if kind in it.found]
        fits = diagnose(alone) if len(given) > 1 else []
        factor = multiple(alone, kind) if kind != "value" else None
        lines += [factor] if factor else []
        if any(fit.names for fit in fits):
            own, found = _stated(fits, alone)
            if not own or set(own) - set(names):
                lines += [f"The {kind} alone is explained.", *found]
            names += [name for name in own if name not in names]
        elif not factor:
            lines += clues(alone, kind)
    return Explanation(names, lines)


def _stated(fits: list[Fit], readings: list[Reading]) -> Explanation:
    if len(fits) > 1:
        listed = "; ".join(" with ".join(fit.names) for fit in fits)
        return Explanation([], [f"These fit equally well: {listed}."])
    (fit,) = fits
    if not fit.names:
        small = any(kind in informative(it) for it in readings for kind in it.wrong)
        return Explanation([], [_small_errors(readings)] if small else [])
    lines = _cures(list(fit.names))
    if fit.misfit:
        lines.append(f"Small errors remain, some {fit.misfit:.0e} bit. {_SMALL_CAUSES}")
    return Explanation(list(fit.names), lines)


_SMALL_CAUSES = (
    "Look for an epsilon, a clip or a coarse quadrature. If the code is float32, pass "
    'precision="float32".'
)


def _small_errors(readings: list[Reading]) -> str:
    needed = max(_tolerance_needed(it, kind) for it in readings for kind in it.found)
    rounded = f"{float(Context(prec=1, rounding=ROUND_UP).create_decimal(needed)):g}"
    return (
        f"None of the known mistakes fits. The errors are small. {_SMALL_CAUSES} To accept them, "
        f"pass tolerance={rounded}, or --tolerance {rounded} to the command."
    )


def _tolerance_needed(reading: Reading, kind: str) -> float:
    """In bit: the `tolerance` with which these numbers would pass."""
    beyond = reading.errors(kind) - reading.tolerance[kind]
    needed = beyond.min() if kind == "along_p" else beyond.max()
    if kind == "points_gradient" and reading.terms is None:
        needed /= reading.trial.points_allowance(reading.right[kind])
    return float(reading.trial.settings.tolerance + needed)
