"""Why some answers are wrong, and how to mend them, in words."""

from dataclasses import replace
from decimal import ROUND_UP, Context
from typing import NamedTuple

from pcs_oracle._answer.diagnosis.factors import SMALL, clues, is_conjugate, misfit, multiple
from pcs_oracle._answer.diagnosis.fits import Fit, diagnose
from pcs_oracle._answer.diagnosis.flaws import TERMS
from pcs_oracle._answer.diagnosis.predictions import informative
from pcs_oracle._answer.readings import Broken, Reading
from pcs_oracle._answer.trial import Numbers
from pcs_oracle._common.ending import cures


class Explanation(NamedTuple):
    mistakes: list[str]
    paragraphs: list[str]


def explain(readings: list[Reading], broken: list[Broken]) -> Explanation:
    wrong = {kind for reading in readings for kind in reading.wrong}
    conjugate = is_conjugate(readings)
    if conjugate:
        wrong.remove("points_gradient")
        readings = [replace(it, found=_without(it.found, "points_gradient")) for it in readings]
    names, lines = _explain_terms(readings, wrong) if wrong & TERMS.keys() else ([], [])
    lines += [_CONJUGATE] if conjugate else []
    further = [it.mistake for it in broken if it.mistake]
    if not names and _is_partly_normalized(readings):
        further.append("partly_normalized")
    elif wrong == {"along_p"}:
        lines.append(_small_errors(readings))
    further = list(dict.fromkeys(further))
    return Explanation(names + further, lines + cures(further))


def _without(numbers: Numbers, kind: str) -> Numbers:
    return {key: it for key, it in numbers.items() if key != kind}


def _is_partly_normalized(readings: list[Reading]) -> bool:
    """Whether the part along p is off by far more than the rest of the gradient."""
    graded = [it for it in readings if "along_p" in it.found]
    along_p = [it.errors("along_p").min() for it in graded if "along_p" in it.wrong]
    rest = [it.errors("gradient").max() for it in graded if "gradient" in it.wrong]
    return bool(along_p) and max(along_p) > max([SMALL, *(10 * it for it in rest)])


def _explain_terms(readings: list[Reading], wrong: set[str]) -> Explanation:
    """Mistakes that explain every answer; or else those of each kind of number by itself."""
    names: list[str] = []
    lines = []
    if any(it.wrong and informative(it) != it.found.keys() & TERMS.keys() for it in readings):
        lines.append("A gradient is 0 throughout. If your code has none, return None in its place.")
    if fits := diagnose(readings):
        names, found = _stated(fits)
        return Explanation(names, lines + found)

    given = {kind for reading in readings for kind in informative(reading)}
    small: list[Reading] = []
    for kind in (it for it in TERMS if it in wrong):
        alone = [replace(it, found={kind: it.found[kind]}) for it in readings if kind in it.found]
        fits = diagnose(alone) if len(given) > 1 else []
        factor = multiple(alone, kind) if kind != "value" else None
        if fits:
            own, found = _stated(fits)
            lines += [factor] if factor else []
            if not own or set(own) - set(names):
                lines += [f"The {kind} alone is explained.", *found]
            names += [name for name in own if name not in names]
        elif kind in given and misfit(alone, kind) <= SMALL:
            small += alone
        else:
            lines += [factor] if factor else clues(alone, kind)
    lines += [_small_errors(small)] if small else []
    return Explanation(names, ["None of the known mistakes fits every answer.", *lines])


def _stated(fits: list[Fit]) -> Explanation:
    if len(fits) > 1:
        listed = "; ".join(" with ".join(fit.names) for fit in fits)
        return Explanation([], [f"These fit equally well: {listed}."])
    (fit,) = fits
    lines = cures(list(fit.names))
    if fit.misfit:
        causes = f" {_SMALL_CAUSES}" if fit.misfit <= SMALL else ""
        lines.append(f"Smaller errors remain, some {fit.misfit:.0e} bit.{causes}")
    return Explanation(list(fit.names), lines)


_CONJUGATE = (
    "The points_gradient is the complex conjugate of the right one, as JAX returns it for complex "
    "points. Conjugate it, before a step too: uphill is d/dI + j d/dQ."
)
_SMALL_CAUSES = (
    "Look for an epsilon, a clip or a coarse quadrature. If the code is float32, pass "
    'precision="float32".'
)


def _small_errors(readings: list[Reading]) -> str:
    needed = max(_tolerance_needed(it, kind) for it in readings for kind in it.found)
    rounded = f"{float(Context(prec=1, rounding=ROUND_UP).create_decimal(needed)):g}"
    return (
        f"The errors are small. {_SMALL_CAUSES} To accept them, "
        f"pass tolerance={rounded}, or --tolerance {rounded} to the command."
    )


def _tolerance_needed(reading: Reading, kind: str) -> float:
    """In bit: the `tolerance` with which these numbers would pass."""
    beyond = reading.errors(kind) - reading.tolerance[kind]
    needed = beyond.min() if kind == "along_p" else beyond.max()
    return float(reading.trial.settings.tolerance + needed / reading.allowance(kind))
