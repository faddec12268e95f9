"""Judge the answers, and say what differs, where, by how much, why, and how to mend it."""

import textwrap
from dataclasses import dataclass, replace

import numpy as np

from pcs_oracle._clues import clues, what_they_share
from pcs_oracle._diagnosis import Fit, diagnose, informative
from pcs_oracle._mistakes import CURES, TERMS
from pcs_oracle._trial import Broken, Outcome, Reading

SHOWN = 3


@dataclass(frozen=True)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: those that together explain every answer; empty if none do.
    detectable_value_bias, detectable_gradient_bias: from `check_sampled`, in bit. A bias of this
        size in the value, or in any entry of the gradient in p, fails at least half of the time.
    rate, gap: from `check_result`, in bit. The exact rate of p, and the best known rate less that.
    """

    passed: bool
    mistakes: list[str]
    text: str
    detectable_value_bias: float | None = None
    detectable_gradient_bias: float | None = None
    rate: float | None = None
    gap: float | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.text


def wrapped(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, 96, subsequent_indent="  ")]


def adding(report: Report, *paragraphs: str) -> Report:
    return replace(report, text="\n".join([report.text, *wrapped(*paragraphs)]))


def judge(outcomes: list[Outcome]) -> Report:
    broken = [it for it in outcomes if isinstance(it, Broken)]
    readings = [it for it in outcomes if isinstance(it, Reading)]
    wrong = [it for it in readings if it.wrong]
    settings, total = outcomes[0].trial.settings, len(outcomes)
    subject = [settings.metric.upper(), settings.precision]
    if any("gradient" in it.found for it in readings):
        subject.insert(1, f"gradient in the {settings.parameter}")
    if not broken and not wrong:
        worst = max(it.excess(kind).max() for it in readings for kind in it.found)
        lines = [
            f"PASSED: {total} of {total} cases agree ({', '.join(subject)}).",
            f"The largest error is {worst:.2g} of its tolerance.",
        ]
        return Report(True, [], "\n".join(lines + wrapped(*_scope(readings))))

    lines = [f"FAILED: {len(broken) + len(wrong)} of {total} cases differ ({', '.join(subject)})."]
    lines += [f"  {it.trial.name}: {it.reason}" for it in broken[:SHOWN]]
    if len(broken) > SHOWN:
        lines.append(f"  and {len(broken) - SHOWN} more cases have no answer")
    if agreeing := [it.trial for it in readings if not it.wrong]:
        others = [it.trial for it in outcomes if it.trial not in agreeing]
        lines += wrapped(f"What agrees: {what_they_share(agreeing, others)}.")
    fits = diagnose(readings) if wrong else []
    if wrong:
        if all("value" not in it.wrong for it in wrong):
            lines.append("The values are right; the gradients are not.")
        lines += _table(wrong) + wrapped(*_explanation(readings, fits))
    mistakes = list(fits[0].names) if len(fits) == 1 else []
    return Report(False, mistakes, "\n".join(lines + wrapped(*_scope(readings))))


def _explanation(readings: list[Reading], fits: list[Fit]) -> list[str]:
    lines = []
    if any(informative(it) != it.found.keys() and it.wrong for it in readings):
        lines.append("A gradient is 0 throughout. If your code has none, return None in its place.")
    if len(fits) > 1:
        listed = "; ".join(" with ".join(fit.names) for fit in fits)
        return [*lines, f"These fit equally well: {listed}."]
    if not fits:
        return [*lines, "None of the known mistakes fits every answer.", *clues(readings)]
    (fit,) = fits
    lines += [f"Mistake {name}: {CURES[name]}" for name in fit.names]
    if fit.misfit or not lines:
        first = (
            "Small errors remain"
            if fit.names
            else "None of the known mistakes fits. The errors are small"
        )
        lines.append(
            f"{first}, some {fit.misfit:.0e} bit. Look for an epsilon or a clip. If the code is "
            'float32, pass precision="float32"; to accept such errors, pass tolerance.'
        )
    return lines


def _scope(readings: list[Reading]) -> list[str]:
    """What the verdict does not cover."""
    lines, names = [], {"gradient": "the gradient in p", "points_gradient": "the points' gradient"}
    absent = [names[kind] for kind in names if any(kind not in it.found for it in readings)]
    if absent:
        lines.append(f"Not given, so not judged: {' and '.join(absent)}.")
    if any(it.terms is not None for it in readings):
        lines.append("Your scores were taken as given, so the channel and demapper are not judged.")
    return lines


def _table(wrong: list[Reading]) -> list[str]:
    """The worst few of each kind of number."""
    along = "along a few directions" if wrong[0].terms else "in p, along the simplex"
    lines = [
        f"Largest differences, in bit; gradients {along}:",
        f"  {'case':<24}{'where':<22}{'yours':>15}{'right':>15}{'tolerance':>11}",
    ]
    for kind in TERMS:
        failing = [it for it in wrong if kind in it.wrong]
        for it in sorted(failing, key=lambda it: -it.excess(kind).max())[:SHOWN]:
            k = np.unravel_index(it.excess(kind).argmax(), it.found[kind].shape)
            where = kind + (str([int(index) for index in k]) if k else "")
            lines.append(
                f"  {it.trial.name:<24}{where:<22}{it.found[kind][k]:>15.9g}"
                f"{it.right[kind][k]:>15.9g}{it.tolerance[kind][k]:>11.1e}"
            )
    return lines
