"""The verdict on some cases: what differs, where and by how much, or what a pass has not shown."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcs_oracle._answer.diagnosis.explanation import Explanation, explain
from pcs_oracle._answer.diagnosis.flaws import TERMS
from pcs_oracle._answer.readings import Broken, Outcome, Reading, have_own_scores, passes
from pcs_oracle._answer.visibility import invisible
from pcs_oracle._common.arrays import quietly
from pcs_oracle._common.ending import cures, not_given, wrapped
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.mistakes import UNNORMALIZED_P
from pcs_oracle._common.unjudged import in_order, passed, too_small
from pcs_oracle._report import Report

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
    verdicts = [it.verdict for it in faults]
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
        return [UNNORMALIZED_P]
    return []


def _scope(readings: list[Reading]) -> list[str]:
    """What the verdict does not cover."""
    names = {
        "value": "the value",
        "gradient": "the gradient in p",
        "points_gradient": "the points' gradient",
    }
    lines = not_given({names[kind]: all(kind in it.found for it in readings) for kind in names})
    if have_own_scores(readings):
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
    along = "along a few directions" if have_own_scores(wrong) else "in p, along the simplex"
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
        lines.append("The right gradient is that of the nearest right form, with its baseline.")
    return lines


def _worst(wrong: list[Reading], kind: str) -> list[Reading]:
    failing = [it for it in wrong if kind in it.wrong]
    return sorted(failing, key=lambda it: -it.excess(kind).max())[:SHOWN]


def _line(reading: Reading, where: str, found: Any, right: Any, tolerance: Any) -> str:
    return f"  {reading.trial.name:<24}{where:<22}{found:>15.9g}{right:>15.9g}{tolerance:>11.1e}"
