"""The verdict, and its words: what differs, where, by how much, why, and how to mend it."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_UP, Context
from typing import Any, NamedTuple

import numpy as np

from pcs_oracle._diagnosis import SLACK, Fit, clues, diagnose, informative, is_conjugate, multiple
from pcs_oracle._mistakes import CURES, TERMS
from pcs_oracle._settings import Settings
from pcs_oracle._trial import Broken, Finding, Numbers, Outcome, Reading, Trial, passes

SHOWN = 3

# In the order in which they are tried; a pass with "any" says least.
_METHODS = {
    "weighted": "which is for code that weights each score by p / q",
    "aref": (
        "which takes the plain mean of the scores. That is right only for batches drawn from p, "
        "and it does not look at weights"
    ),
    "exact": "which is for code that integrates, and does not look at samples",
    "any": (
        "but only batches whose composition is p are tried there. That does not look at the "
        "weights, which are all 1, nor at a symbol that a batch lacks"
    ),
}


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: those that explain the answers, or else the values or a gradient alone.
    detectable_value_bias, detectable_gradient_bias: from `check_sampled`, in bit. A bias of this
        size in the value, or in any entry of the gradient in p, fails at least half of the time.
    rate, gap: from `check_result`, in bit. The exact rate of p, and the best known rate less that.
        `check_step` gives the rate where it knows the channel.
    unjudged: what the answer claims, but the check could not tell from a mistake: any of "value",
        "gradient", "entropy_term", "sampling_term", "prior_term", "normalization_term",
        "noise_term", "transmitter" and "sampler". A pass is partial unless this is empty.
    """

    passed: bool
    mistakes: list[str]
    text: str
    detectable_value_bias: float | None = None
    detectable_gradient_bias: float | None = None
    rate: float | None = None
    gap: float | None = None
    unjudged: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"unjudged": []} | state)  # the pickles of releases up to 1.2 lack it

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.text


def wrapped(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, 96, subsequent_indent="  ")]


def adding(report: Report, *paragraphs: str) -> Report:
    return replace(report, text="\n".join([report.text, *wrapped(*paragraphs)]))


def judge(outcomes: list[Outcome], first: Sequence[str] = ()) -> Report:
    """first is what a failure should say before all else."""
    cases = [it for it in outcomes if not isinstance(it, Finding)]
    findings = [it for it in outcomes if isinstance(it, Finding)]
    readings = [it for it in cases if isinstance(it, Reading)]
    settings, total = cases[0].trial.settings, len(cases)
    subject = [settings.metric.upper(), settings.precision]
    if any("gradient" in it.found for it in readings):
        subject.insert(1, f"gradient in the {settings.parameter}")
    unseen = wrapped(*(line for it in findings if not it.wrong for line in it.lines))
    if passes(outcomes):
        worst = max(it.excess(kind).max() for it in readings for kind in it.found)
        lines = [
            f"PASSED: {total} of {total} cases agree ({', '.join(subject)}).",
            *unseen,
            f"The largest error is {worst:.2g} of its tolerance.",
        ]
        return Report(True, [], "\n".join(lines + wrapped(*_cautions(readings), *_scope(readings))))

    faults = [it for it in findings if it.wrong]
    verdicts = [it.fault for it in faults]
    mistakes, lines = _Explanation([], [])
    if differing := sum(not passes([it]) for it in cases):
        verdicts.insert(0, f"{differing} of {total} cases differ")
        mistakes, lines = _differences(cases)
    for fault in faults:
        further = [name for name in fault.mistakes if name not in mistakes]
        mistakes, lines = mistakes + further, lines + wrapped(*fault.lines, *cures(further))
    verdict = wrapped(f"FAILED: {', and '.join(verdicts)} ({', '.join(subject)}).", *first)
    return Report(False, mistakes, "\n".join(verdict + unseen + lines + wrapped(*_scope(readings))))


def _differences(cases: list[Reading | Broken]) -> "_Explanation":
    broken = [it for it in cases if isinstance(it, Broken)]
    readings = [it for it in cases if isinstance(it, Reading)]
    lines = [f"  {it.trial.name}: {it.reason}" for it in broken[:SHOWN]]
    if len(broken) > SHOWN:
        lines.append(f"  and {len(broken) - SHOWN} more cases have no answer")
    if agreeing := [it.trial for it in readings if not it.wrong]:
        others = [it.trial for it in cases if it.trial not in agreeing]
        lines += wrapped(f"What agrees: {_what_they_share(agreeing, others)}.")
    if wrong := [it for it in readings if it.wrong]:
        if all("value" in it.found and "value" not in it.wrong for it in wrong):
            lines.append("The values are right; the gradients are not.")
        lines += _table(wrong)
    mistakes, paragraphs = _explain(readings, broken)
    return _Explanation(mistakes, lines + wrapped(*paragraphs))


def another_method(
    settings: Settings, outcomes_with: Callable[[Settings], Iterable[Outcome]]
) -> list[str]:
    """What to say if failed code would pass with one. outcomes_with may raise a ValueError."""
    for method in (it for it in _METHODS if it != settings.method):
        try:
            if passes(outcomes_with(replace(settings, method=method))):
                return [
                    f'If it is meant as method="{settings.method}", the code is wrong. '
                    f'It passes with method="{method}", {_METHODS[method]}.'
                ]
        except ValueError:
            continue
    return []


def _cautions(readings: list[Reading]) -> list[str]:
    """What right code must still mind."""
    along_p = [it for it in readings if "along_p" in it.found]
    if any((it.errors("along_p") > it.tolerance["along_p"])[0] for it in along_p):
        return [
            "This is the paper's (3), with p = w q not normalised. It has a part along p: remove "
            "that before a step, as gradient - q * (w @ gradient), or normalise p in the graph."
        ]
    return []


def _scope(readings: list[Reading]) -> list[str]:
    """What the verdict does not cover."""
    names = {
        "value": "the value",
        "gradient": "the gradient in p",
        "points_gradient": "the points' gradient",
    }
    lines = []
    if absent := [names[kind] for kind in names if any(kind not in it.found for it in readings)]:
        lines.append(f"Not given, so not judged: {' and '.join(absent)}.")
    if any(it.terms is not None for it in readings):
        lines.append("Your demapper was taken as given, so how good it is was not judged.")
    for reading in readings[:1]:
        settings, p = reading.trial.settings, reading.trial.p
        if settings.method == "any" and not reading.own_draws:
            lines.append("Each batch had the composition p, so no other composition is judged.")
        if isinstance(settings.p, np.ndarray) and not np.allclose(settings.p, p, 0, 1e-12):
            lines.append("Your p was rounded to the composition of a batch.")
    return lines


def _table(wrong: list[Reading]) -> list[str]:
    """The worst few of each kind of number."""
    along = "along a few directions" if wrong[0].terms else "in p, along the simplex"
    lines = [
        f"Largest differences, in bit; gradients {along}:",
        f"  {'case':<24}{'where':<22}{'yours':>15}{'right':>15}{'tolerance':>11}",
    ]
    for kind in TERMS:
        for it in _worst(wrong, kind):
            k = np.unravel_index(it.excess(kind).argmax(), it.found[kind].shape)
            where = kind + (str([int(index) for index in k]) if k else "")
            lines.append(
                _line(it, where, it.found[kind][k], it.right[kind][k], it.tolerance[kind][k])
            )
    if not any("gradient" in it.wrong for it in wrong):
        for it in _worst(wrong, "along_p"):
            tolerance = np.ravel(it.tolerance["along_p"])[0]
            lines.append(_line(it, "its part along p", it.found["along_p"], 0.0, tolerance))
    return lines


def _worst(wrong: list[Reading], kind: str) -> list[Reading]:
    failing = [it for it in wrong if kind in it.wrong]
    return sorted(failing, key=lambda it: -it.excess(kind).max())[:SHOWN]


def _line(reading: Reading, where: str, found: Any, right: Any, tolerance: Any) -> str:
    return f"  {reading.trial.name:<24}{where:<22}{found:>15.9g}{right:>15.9g}{tolerance:>11.1e}"


def _traits(trial: Trial) -> dict[str, bool]:
    energy = (trial.points**2).sum(axis=1)
    real = trial.points.shape[1] == 1
    return {
        "uniform p": np.ptp(trial.p) < 1e-12,
        "real points": real,
        "complex points": trial.points.shape[1] == 2,
        "points of equal energy": np.ptp(energy) <= 1e-9 * energy.max(),
        "a batch whose composition is p": np.abs(trial.p - trial.q).max() < 1e-12,
        "no zeros in p": bool(trial.p.all()),
        f"{len(trial.p)} points": True,
    }


def _what_they_share(agreeing: list[Trial], others: list[Trial]) -> str:
    """Describe the agreeing cases by traits that the others lack, and the rest by name."""
    largest = max(len(trial.p) for trial in agreeing)
    if len(agreeing) > 1 and largest < min(len(trial.p) for trial in others):
        return f"the cases with at most {largest} points"
    common = {trait for trial in others for trait, holds in _traits(trial).items() if holds}
    groups: dict[str, set[Trial]] = {}
    for trial in agreeing:
        for trait, holds in _traits(trial).items():
            if holds and trait not in common:
                groups.setdefault(trait, set()).add(trial)
    parts, left = [], set(agreeing)
    for trait, group in sorted(groups.items(), key=lambda it: (-len(it[1]), it[0][0].isdigit())):
        if group & left:
            parts.append(f"the case{'s' if len(group) > 1 else ''} with {trait}")
            left -= group
    return " and ".join(parts + [trial.name for trial in agreeing if trial in left])


# Why the answers are wrong


class _Explanation(NamedTuple):
    mistakes: list[str]
    paragraphs: list[str]


def _explain(readings: list[Reading], broken: list[Broken]) -> _Explanation:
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
    return _Explanation(names + further, lines + cures(further))


def _without(numbers: Numbers, kind: str) -> Numbers:
    return {key: it for key, it in numbers.items() if key != kind}


def _is_partly_normalized(readings: list[Reading]) -> bool:
    """Whether the part along p is off by far more than the rest of the gradient."""
    graded = [it for it in readings if "along_p" in it.found]
    along_p = [it.errors("along_p").min() for it in graded if "along_p" in it.wrong]
    rest = [it.errors("gradient").max() for it in graded if "gradient" in it.wrong]
    return bool(along_p) and max(along_p) > max([SLACK, *(10 * it for it in rest)])


def cures(names: list[str]) -> list[str]:
    return [f"Mistake {name}: {CURES[name]}" for name in names]


def _explain_terms(readings: list[Reading], wrong: set[str]) -> _Explanation:
    """Mistakes that explain every answer; or else those of each kind of number by itself."""
    names: list[str] = []
    lines = []
    if any(it.wrong and informative(it) != it.found.keys() & TERMS.keys() for it in readings):
        lines.append("A gradient is 0 throughout. If your code has none, return None in its place.")
    if fits := diagnose(readings):
        names, found = _stated(fits, readings)
        return _Explanation(names, lines + found)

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
    return _Explanation(names, lines)


def _stated(fits: list[Fit], readings: list[Reading]) -> _Explanation:
    if len(fits) > 1:
        listed = "; ".join(" with ".join(fit.names) for fit in fits)
        return _Explanation([], [f"These fit equally well: {listed}."])
    (fit,) = fits
    if not fit.names:
        small = any(kind in informative(it) for it in readings for kind in it.wrong)
        return _Explanation([], [_small_errors(readings)] if small else [])
    lines = cures(list(fit.names))
    if fit.misfit:
        lines.append(f"Small errors remain, some {fit.misfit:.0e} bit. {_SMALL_CAUSES}")
    return _Explanation(list(fit.names), lines)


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
