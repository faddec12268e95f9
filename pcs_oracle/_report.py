"""Judge the answers, and say what differs, where, by how much, why, and how to mend it."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcs_oracle._clues import what_they_share
from pcs_oracle._explaining import explain
from pcs_oracle._mistakes import TERMS
from pcs_oracle._trial import Broken, Outcome, Reading

SHOWN = 3


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: those that explain the answers, or else the values or a gradient alone.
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

    def __repr__(self) -> str:
        return self.text


def wrapped(*paragraphs: str) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, 96, subsequent_indent="  ")]


def adding(report: Report, *paragraphs: str) -> Report:
    return replace(report, text="\n".join([report.text, *wrapped(*paragraphs)]))


def judge(outcomes: list[Outcome], first: Sequence[str] = ()) -> Report:
    """first is what a failure should say before all else."""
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
        return Report(True, [], "\n".join(lines + wrapped(*_cautions(readings), *_scope(readings))))

    lines = [f"FAILED: {len(broken) + len(wrong)} of {total} cases differ ({', '.join(subject)})."]
    lines += wrapped(*first)
    lines += [f"  {it.trial.name}: {it.reason}" for it in broken[:SHOWN]]
    if len(broken) > SHOWN:
        lines.append(f"  and {len(broken) - SHOWN} more cases have no answer")
    if agreeing := [it.trial for it in readings if not it.wrong]:
        others = [it.trial for it in outcomes if it.trial not in agreeing]
        lines += wrapped(f"What agrees: {what_they_share(agreeing, others)}.")
    if any(kind in it.wrong for it in wrong for kind in (*TERMS, "along_p")):
        if all("value" in it.found and not {"value", "scores"} & {*it.wrong} for it in wrong):
            lines.append("The values are right; the gradients are not.")
        lines += _table(wrong)
    mistakes, explanation = explain(readings, broken)
    return Report(False, mistakes, "\n".join(lines + wrapped(*explanation, *_scope(readings))))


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
        lines.append("Your scores were taken as given, so the channel and demapper are not judged.")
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
