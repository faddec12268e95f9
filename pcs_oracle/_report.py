"""Judge the answers, and say what differs, where, by how much, why, and how to mend it."""

import textwrap
from dataclasses import dataclass

from pcs_oracle._diagnosis import diagnose
from pcs_oracle._mistakes import CURES
from pcs_oracle._trial import Answer, Difference, Trial

SHOWN = 3


@dataclass(frozen=True)
class Report:
    """The verdict. Print it to read it; it is true only if the check passed.

    mistakes: the one or two mistakes that reproduce every answer; empty if none do.
    detectable_value_bias, detectable_gradient_bias: from `check_sampled`, in bit. A bias of this
        size in the value, or in any entry of the gradient in p, fails at least half of the time.
    """

    passed: bool
    mistakes: list[str]
    text: str
    detectable_value_bias: float | None = None
    detectable_gradient_bias: float | None = None

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.text


def judge(outcomes: list[tuple[Trial, Answer | str]], *, sampled: bool = False) -> Report:
    """outcomes holds each trial's answer, or the reason why there is none."""
    broken = [(trial, answer) for trial, answer in outcomes if isinstance(answer, str)]
    answered = [(trial, answer) for trial, answer in outcomes if isinstance(answer, Answer)]
    rows = [
        (trial.name, difference)
        for trial, answer in answered
        for difference in trial.differences(answer, trial.right, trial.chain > 0)
    ]
    wrong = sorted((row for row in rows if row[1].excess > 1), key=lambda row: -row[1].excess)
    settings = outcomes[0][0].settings
    subject = (
        f"{settings.metric.upper()}, gradient in the {settings.parameter}, {settings.precision}"
    )
    if not broken and not wrong:
        worst = max(difference.excess for _, difference in rows)
        return Report(True, [], (
            f"PASSED: {len(outcomes)} of {len(outcomes)} cases agree ({subject}).\n"
            f"The largest error is {worst:.2g} of its tolerance."
        ))  # fmt: skip

    failed = len(broken) + len({name for name, _ in wrong})
    lines = [f"FAILED: {failed} of {len(outcomes)} cases differ ({subject})."]
    lines += [f"  {trial.name}: {reason}" for trial, reason in broken[:SHOWN]]
    lines += [f"  and {len(broken) - SHOWN} more cases have no answer"] * (len(broken) > SHOWN)
    fitting = diagnose(answered, sampled=sampled) if not broken else []
    if wrong:
        if not broken and all(difference.what != "value" for _, difference in wrong):
            lines.append("The values are right; the gradients are not.")
        lines += _table(wrong)
    if len(fitting) == 1:
        for name in fitting[0]:
            lines += textwrap.wrap(f"Mistake {name}: {CURES[name]}", 96, subsequent_indent="  ")
    elif fitting:
        lines.append("These fit equally well: " + "; ".join(map(" with ".join, fitting)) + ".")
    elif not broken:
        lines.append("None of the known mistakes fits every answer.")
        if settings.precision == "float64" and wrong[0][1].excess < 1e5:
            lines.append('The errors are small: if the code is float32, pass precision="float32".')
    return Report(False, fitting[0] if len(fitting) == 1 else [], "\n".join(lines))


def _table(wrong: list[tuple[str, Difference]]) -> list[str]:
    """The worst few of each kind of number."""
    lines = [
        "Largest differences, in bit; gradients in p, along the simplex:",
        f"  {'case':<24}{'where':<22}{'yours':>15}{'right':>15}{'tolerance':>11}",
    ]
    for kind in ("value", "gradient", "points_gradient"):
        for name, d in [row for row in wrong if row[1].what.startswith(kind)][:SHOWN]:
            lines.append(
                f"  {name:<24}{d.what:<22}{d.found:>15.9g}{d.right:>15.9g}{d.tolerance:>11.1e}"
            )
    return lines
