"""What was seen in a step that no form explains. It lists possible causes, and names none."""

import numpy as np

from pcs_oracle._common.estimators import WEIGHTS
from pcs_oracle._common.findings import Finding
from pcs_oracle._common.precision import TF32, TF32_ERROR
from pcs_oracle._common.scores import BitScoring
from pcs_oracle._step.forms import Form
from pcs_oracle._step.gradients import Difference
from pcs_oracle._step.inputs import Step
from pcs_oracle._step.losses import Loss

NEAR = 0.02  # bit; a loss that is further from every rate says nothing about its estimator

UNKNOWN_FORM = (
    "The code may also be right, in a form that check_step does not know. In PyTorch, use "
    "check_loss, which needs no model of the code."
)


def unknown_loss(step: Step, tried: list[Loss]) -> Finding:
    nearest = min((it for it in tried if it.is_the_rate), key=lambda it: it.error)
    line = f"The loss, {step.loss:.9g}, is no rate that follows from demapped, indices and p."
    causes = (
        "a constant, a factor or a further term in the loss; stale weights, from an earlier p or "
        "an earlier batch; tensors of different steps"
    )
    lines = [f"{line} Possible causes: {causes}."]
    if nearest.error <= NEAR:
        lines = [
            f"{line} It is {nearest.error:.2g} bit from one, where the tolerance is "
            f"{nearest.tolerance:.1g}. Possible causes: an epsilon or a clip; {causes}. To accept "
            "a small error, pass tolerance, in bit."
        ]
    if step.precision == "float32" and nearest.error <= TF32_ERROR * (1 + np.log2(len(step.p))):
        lines.append(TF32)
    if step.labels is None and nearest.error > NEAR:
        lines.append("If the loss is a BMI, pass labels.")
    return Finding(lines, "the loss is not the rate")


def nearest_form(forms: list[Form]) -> Form:
    """One whose gradient in p fits, if there is one; or else one whose points' gradient does."""

    def distance(form: Form) -> tuple[bool, bool, float, float, float]:
        in_p = form.in_p.difference.excess if form.in_p else 0.0
        in_points = form.in_points.excess if form.in_points else 0.0
        return in_p > 1, in_points > 1, form.cost, in_p, in_points

    return min(
        (it for it in forms if not (it.fits_anything and it.faults)), key=distance, default=forms[0]
    )


def unknown_gradients(form: Form, forms: list[Form]) -> Finding:
    """form is the nearest of the forms. A gradient is blamed only if it fits none of them."""
    step, lines = form.step, []
    causes = ["a gradient that was left over from an earlier backward(), or clipped"]
    if form.in_points and all(it.in_points and it.in_points.excess > 1 for it in forms):
        lines.append(f"The gradient in the points {_differs(form.in_points)}.")
    if form.in_p and form.in_p.difference.excess > 1:
        seen = "fits no known form" if form.loss.is_free else _differs(form.in_p.difference)
        lines.append(f"The gradient in p {seen}.")
        if isinstance(form.loss.scoring, BitScoring):
            lines.append(
                "If the demapper uses p, as matched LLRs do, the code may be right: such a prior "
                "term cannot be judged from the bits. Pass the logits of the symbols as demapped, "
                "with labels."
            )
        causes.insert(0, _of_the_sampling_term(form))
        if step.channel is None:
            causes.append("noise that depends on p (for the fibre, pass y and channel)")
    if "scaled_points_gradient" not in step.gradients:
        causes.append("a demapper that uses the points (pass scaled_points_gradient too)")
    lines = lines or ["No one form gives both gradients."]
    lines.append(f"No known mistake explains that. Possible causes: {'; '.join(causes)}.")
    return Finding([*lines, UNKNOWN_FORM], "a gradient is not the right one")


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
