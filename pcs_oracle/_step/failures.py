"""What was seen in a step that no form explains. It lists possible causes, and names none."""

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.estimators import WEIGHTS
from pcs_oracle._common.scores import BitScoring
from pcs_oracle._step.forms import Form
from pcs_oracle._step.gradients import Difference
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss


def unknown_loss(step: Step, tried: list[Loss]) -> list[str]:
    nearest = min((it for it in tried if it.is_the_rate), key=lambda it: it.error)
    lines = [
        f"The loss, {step.loss:.9g}, is no rate that follows from demapped, indices and p, so the "
        f"gradients are not judged. The nearest is that of {nearest.estimator.name}, "
        f"{nearest.error:.2g} bit away, where the tolerance is {nearest.tolerance:.1g}.",
        "Possible causes: stale weights, from an earlier p or an earlier batch; tensors of "
        "different steps; a further term in the loss, or a factor on it; an epsilon or a clip. To "
        "accept a small error, pass tolerance, in bit.",
    ]
    if step.labels is None:
        lines.append("If the loss is a BMI, pass labels.")
    return lines


def unknown_gradients(form: Form) -> list[str]:
    """form is the nearest one whose graph is right."""
    step, lines = form.step, []
    causes = ["a gradient that was left over from an earlier backward(), or clipped"]
    if form.in_points and form.in_points.excess > 1:
        lines.append(f"The gradient in the points {_differs(form.in_points)}.")
    if form.in_p and form.in_p.difference.excess > 1:
        baseline = ""
        if form.in_p.baseline:
            baseline = f", with the baseline {form.in_p.baseline / LN2:.4g} that fits best"
        lines.append(f"The gradient in p {_differs(form.in_p.difference)}{baseline}.")
        if isinstance(form.loss.scoring, BitScoring):
            lines.append(
                "If the demapper uses p, other than by adding each bit's prior, the code may be "
                "right: its prior term cannot be judged from the logits of the bits. Pass the "
                "logits of the symbols as demapped, with labels."
            )
        causes.insert(0, _of_the_sampling_term(form))
        if step.channel is None:
            causes.append("noise that depends on p (for the fibre, pass y and channel)")
    if "scaled_points_gradient" not in step.gradients:
        causes.append("a demapper that uses the points (pass scaled_points_gradient too)")
    return [*lines, f"No known mistake explains that. Possible causes: {'; '.join(causes)}."]


def _differs(difference: Difference) -> str:
    return (
        f"is {difference.found:.6g} bit at symbol {difference.symbol}, where the step's own "
        f"tensors give {difference.right:.6g} within {difference.tolerance:.1g}"
    )


def _of_the_sampling_term(form: Form) -> str:
    if form.loss.estimator.name == WEIGHTS and not np.allclose(form.step.q, form.step.p):
        return "stale weights, whose graph is not that of p / q"
    return (
        "a straight-through estimator such as Gumbel-softmax, which is biased (detach the draw, "
        "and weight each score by p[i] / p[i].detach())"
    )
