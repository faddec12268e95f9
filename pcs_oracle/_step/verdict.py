"""`check_step`, and the words of its report."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcs_core.arrays import LN2, ignoring_underflow
from pcs_oracle._common.ending import not_given, report_on_a_step
from pcs_oracle._common.estimators import name_of
from pcs_oracle._common.findings import Finding, finding_of
from pcs_oracle._report import Report
from pcs_oracle._step.channel import cut_channel, reception
from pcs_oracle._step.doubts import doubts
from pcs_oracle._step.failures import nearest_form, unknown_gradients, unknown_loss
from pcs_oracle._step.forms import Form
from pcs_oracle._step.inputs import Step, read_step
from pcs_oracle._step.losses import Loss
from pcs_oracle._step.passes import Explanation, explain
from pcs_oracle._step.scalings import scalings, unknown_scale


class _NotGiven:
    """Unlike None, which is what an empty .grad holds."""

    def __repr__(self) -> str:
        return "<not given>"


_NOT_GIVEN: Any = _NotGiven()


@ignoring_underflow
def check_step(
    *,
    points: Any,
    indices: Any,
    x: Any,
    demapped: Any,
    loss: Any,
    p: Any = None,
    labels: Any = None,
    logits_gradient: Any = _NOT_GIVEN,
    p_gradient: Any = _NOT_GIVEN,
    points_gradient: Any = _NOT_GIVEN,
    x_gradient: Any = _NOT_GIVEN,
    scaled_points_gradient: Any = _NOT_GIVEN,
    y: Any = None,
    channel: Any = None,
    constraint: str | None = None,
    power: float = 1.0,
    tolerance: float = 0.0,
) -> Report:
    """Judge one training step. Call it after backward(), and before the optimiser's step.

    In PyTorch, prefer `check_loss`. Here arrays and tensors of any framework will do. Every
    gradient is that of `loss`.

        points                   the M points before scaling, or a Constellation
        indices, x               the N sent symbols, and the samples that went into the channel
        demapped                 logits or probabilities: (N, M) of symbols, or (N, K) of bits
        loss                     the rate or its negative, in bit or in nats
        p, labels                the probabilities, of which None is uniform; (M, K) bits
        logits_gradient          or p_gradient: to judge the gradient in p
        points_gradient          to judge that
        x_gradient               needed with a gradient that has a part through the channel
        scaled_points_gradient   in the M points as sent; needed if the demapper uses them
        y, channel               to judge the noise
        constraint, power        "average" (or the channel's), "peak" or "none"; and its value
        tolerance                a further error that you accept, in bit
    """
    tensors = {
        "points": points,
        "x": x,
        "demapped": demapped,
        "loss": loss,
        "p": p,
        "y": y,
        "logits_gradient": logits_gradient,
        "p_gradient": p_gradient,
        "points_gradient": points_gradient,
        "x_gradient": x_gradient,
        "scaled_points_gradient": scaled_points_gradient,
    }
    step = read_step(
        {name: tensor for name, tensor in tensors.items() if not isinstance(tensor, _NotGiven)},
        indices=indices,
        labels=labels,
        channel=channel,
        constraint=constraint,
        power=power,
        tolerance=tolerance,
    )
    return _judge(explain(step), step)


def _judge(explanation: Explanation, given: Step) -> Report:
    step, rate = explanation.step, None
    fitting, findings = _explained(explanation)
    subject = [step.precision]
    if fitting:
        form = fitting[0]
        findings += (cut := list(cut_channel(form)))
        if form.excess <= 1 and not form.faults and not cut:
            findings += doubts(fitting)
        if form.shows_the_scores:
            subject = [*_what_was_seen(fitting), *subject]
        on_y, rate = reception(form)
        findings += [Finding(_how_it_was_read(form)), *on_y]
    if step is not given:
        line = "It fits only to float32's rounding, as with a float32 constant like bincount / N."
        findings.append(Finding([line]))
    claim = "the step is right"
    if not (step.trains_p or step.trains_points):
        claim = "only the value was judged, and it is right"
    return report_on_a_step([*findings, Finding(_not_judged(step))], subject, rate, claim)


def _explained(explanation: Explanation) -> tuple[list[Form], list[Finding]]:
    """The forms that explain the most of the step, the best first; and what is wrong with it."""
    step = explanation.step
    if fitting := explanation.of_all:
        return fitting, list(map(finding_of, fitting[0].faults))
    if forms := explanation.with_the_rate:
        return _unexplained(forms)

    nearest = min(explanation.losses, key=lambda it: (not it.fits, it.error))
    if not any(any(scalings(step, it)) for it in explanation.estimators):
        scale = Finding(
            [unknown_scale(step, nearest.estimator)], "the points are not scaled as due"
        )
        return [], [scale] if nearest.fits else [scale, unknown_loss(step, explanation.losses)]
    on_the_loss = unknown_loss(step, explanation.losses)
    if fitting := explanation.of_the_gradients:
        if not fitting[0].faults:
            line = "The gradients are right. Pass the rate itself as loss, and nothing else."
            on_the_loss = replace(on_the_loss, lines=[line, *on_the_loss.lines])
        return fitting, [on_the_loss, *map(finding_of, fitting[0].faults)]
    if (forms := explanation.without_the_loss) and all(it.excess > 1 for it in forms):
        fitting, findings = _unexplained(forms)
        return fitting, [on_the_loss, *findings]
    return [], [on_the_loss]


def _unexplained(forms: list[Form]) -> tuple[list[Form], list[Finding]]:
    """No form fits all gradients. A fault is named if x, the loss or the gradient in p shows it."""
    form = nearest_form(forms)
    faults = form.transmitter.scaling.faults + (() if form.loss.is_free else form.loss.faults)
    if form.in_p and form.in_p.difference.excess <= 1:
        faults = form.faults
    rivals = [it for it in forms if it.loss.scoring is form.loss.scoring]
    return [form, *rivals], [unknown_gradients(form, forms), *map(finding_of, faults)]


def _what_was_seen(fitting: list[Form]) -> list[str]:
    """The metric, and the estimator."""
    form = fitting[0]
    fits = form.excess <= 1
    if form.loss.is_free and not fits:
        return []
    names = [it.loss.estimator.name for it in fitting if it.cost == form.cost or not fits]
    has_sampling = fits and form.has_sampling and not form.fits_anything
    return [
        "MI" if form.loss.scoring.bits is None else "BMI",
        name_of(names, has_sampling=has_sampling),
    ]


def _how_it_was_read(form: Form) -> list[str]:
    loss, fits, sentences = form.loss, form.excess <= 1, []
    if not loss.is_free:
        parts = [loss.scoring.description]
        if fits and form.in_p is not None:
            parts.append("with p as its prior" if form.has_prior else "without p in its graph")
        sentences += [
            f"The rate on this batch is {loss.rate:.6f} bit, and the loss is {_kind_of(loss)}.",
            f"The demapper gives {', '.join(parts)}.",
        ]
    if fits and form.factor != 1:
        sentences.append(
            f"All gradients are {form.factor:.5g} times those of the loss, as from accumulation or "
            "loss scaling."
        )
    if fits and form.transmitter.scaling.centre is not None:
        sentences.append("The points are centred.")
    if fits and form.step.is_conjugated:
        sentences.append(
            "The complex gradients are conjugated, as JAX gives them: conjugate before a step."
        )
    return sentences


def _kind_of(loss: Loss) -> str:
    if not loss.is_the_rate:
        return "not that"
    what = "the rate" if loss.on_entropy else "the mean score"
    what = what if loss.unit > 0 else f"the negative of {what}"
    if loss.on_scores != 1 or not np.isclose(abs(loss.unit), [1, 1 / LN2]).any():
        return f"{what}, with a mean over the bits"
    return f"{what}, in {'nats' if abs(loss.unit) == 1 else 'bit'}"


def _not_judged(step: Step) -> list[str]:
    given = {
        "the gradient in p": step.trains_p,
        "the points' gradient": step.trains_points,
        "the noise (y and channel)": step.y is not None and step.channel is not None,
    }
    if "p_gradient" in step.gradients:
        return [*not_given(given), "What reaches the parameters from p_gradient was not judged."]
    return not_given(given)
