"""The verdict on some cases: what differs, where and by how much, or what a pass has not shown."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcs_oracle._answer.diagnosis.explanation import Explanation, explain
from pcs_oracle._answer.trial import Broken, Finding, Outcome, Reading, Trial, passes, quietly
from pcs_oracle._answer.visibility import invisible
from pcs_oracle._common.mistakes import TERMS
from pcs_oracle._common.unjudged import in_order, passed, too_small
from pcs_oracle._report import Report, cures, wrapped

SHOWN = 3


@quietly
def judge(outcomes: list[Outcome], first: Sequence[str] = (), *, explained: bool = False) -> Report:
    """first is what a failure should say before all else. If it explains all, no name follows."""
    cases = [it for it in outcomes if not isinstance(it, Finding)]
    findings = [it for it in outcomes if isinstance(it, Finding)]
    readings = [it for it in cases if isinstance(it, Reading)]
    settings, total = cases[0].trial.settings, len(cases)
    subject = [settings.metric.upper(), settings.precision]
    if any("gradient" in it.found for it in readings):
        subject.insert(1, f"gradient in the {settings.parameter}")
    unseen = [line for it in findings if not it.wrong for line in it.lines]
    unjudged = in_order(word for it in findings for word in it.unjudged)
    if passes(outcomes):
        hidden = invisible(readings)
        unjudged = in_order(unjudged + hidden)
        worst = max(it.excess(kind).max() for it in readings for kind in it.found)
        lines = wrapped(
            f"{passed(unjudged)}: {total} of {total} cases agree ({', '.join(subject)}).",
            *unseen,
            *too_small(hidden, settings.precision),
            f"The largest error is {worst:.2g} of its tolerance.",
            *_cautions(readings),
            *_scope(readings),
        )
        return Report(True, [], "\n".join(lines), unjudged=unjudged)

    faults = [it for it in findings if it.wrong]
    verdicts = [it.fault for it in faults]
    mistakes, lines = Explanation([], [])
    if differing := sum(not passes([it]) for it in cases):
        verdicts.insert(0, f"{differing} of {total} cases differ")
        mistakes, lines = _differences(cases, explained=explained)
    for fault in [] if explained else faults:
        further = [name for name in fault.mistakes if name not in mistakes]
        mistakes, lines = mistakes + further, lines + wrapped(*fault.lines, *cures(further))
    verdict = wrapped(f"FAILED: {', and '.join(verdicts)} ({', '.join(subject)}).", *first, *unseen)
    text = "\n".join(verdict + lines + wrapped(*_scope(readings)))
    return Report(False, mistakes, text, unjudged=unjudged)


def _differences(cases: list[Reading | Broken], *, explained: bool) -> Explanation:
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
    mistakes, paragraphs = Explanation([], []) if explained else explain(readings, broken)
    return Explanation(mistakes, lines + wrapped(*paragraphs))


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
    if any(it.baseline is not None for it in _worst(wrong, "gradient")):
        lines.append("The right gradient is the score function's, with the best-fitting baseline.")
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
