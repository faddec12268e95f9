"""`check_step`, and the words of its report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcs_core.arrays import LN2
from pcs_oracle._common.ending import not_given, report_on_a_step
from pcs_oracle._common.findings import Finding, finding_of
from pcs_oracle._report import Report
from pcs_oracle._step.channel import cut_channel, reception
from pcs_oracle._step.doubts import doubts
from pcs_oracle._step.failures import unknown_gradients, unknown_loss
from pcs_oracle._step.forms import Form, best_first, search
from pcs_oracle._step.inputs import Step, read_step
from pcs_oracle._step.losses import Loss
from pcs_oracle._step.scalings import scalings, unknown_scale


class _NotGiven:
    """Unlike None, which is what an empty .grad holds."""

    def __repr__(self) -> str:
        return "<not given>"


_NOT_GIVEN: Any = _NotGiven()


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

    Arrays and tensors of any framework will do. Every gradient is that of `loss`.

        points                   the M points before scaling, or a Constellation
        indices, x               the N sent symbols, and the samples that went into the channel
        demapped                 logits: (N, M) of the symbols, or (N, K) of the bits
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
    tried, forms = search(step)
    if not forms:
        return _report(step, None, list(_why_no_form(step, tried)))

    if fitting := best_first(forms):
        form, faults, findings = fitting[0], fitting[0].faults, []
    else:
        form = min(forms, key=lambda it: (it.cost, it.excess))
        faults = form.loss.faults + form.transmitter.scaling.faults
        findings = [Finding(unknown_gradients(form), "a gradient is not the right one")]
    findings += map(finding_of, faults)
    findings += cut_channel(form)
    if not any(it.wrong for it in findings):
        findings += doubts(fitting)
    on_y, rate = reception(form)
    return _report(step, form, findings + on_y, rate)


def _why_no_form(step: Step, tried: list[Loss]) -> Iterator[Finding]:
    """Its loss is unknown, or its sent samples are, or both."""
    nearest = min(tried, key=lambda it: (not it.fits, it.error))
    if not any(scalings(step, nearest.estimator)):
        yield Finding([unknown_scale(step, nearest.estimator)], "the points are not scaled as due")
    if not nearest.fits:
        yield Finding(unknown_loss(step, tried), "the loss is not the rate")


def _report(
    step: Step, form: Form | None, findings: list[Finding], rate: float | None = None
) -> Report:
    subject = [step.precision]
    if form is not None:
        metric = "MI" if form.loss.scoring.bits is None else "BMI"
        subject = [metric, form.loss.estimator.name, step.precision]
        findings = [Finding([_how_it_was_read(form)]), *findings]
    findings = [*findings, Finding(_not_given(step))]
    return report_on_a_step(findings, subject, rate, claim="the step is right")


def _how_it_was_read(form: Form) -> str:
    loss, parts = form.loss, []
    if form.excess <= 1 and form.in_p is not None:
        parts.append("with p as its prior" if form.has_prior else "without p in its graph")
    sentences = [
        f"The rate on this batch is {loss.rate:.6f} bit, and the loss is {_kind_of(loss)}.",
        f"The demapper gives {', '.join([loss.scoring.description, *parts])}.",
    ]
    if form.excess <= 1 and form.transmitter.scaling.centre is not None:
        sentences.append("The points are centred.")
    if form.excess <= 1 and form.step.is_conjugated:
        sentences.append(
            "The complex gradients are conjugated, as JAX gives them: conjugate before a step."
        )
    return " ".join(sentences)


def _kind_of(loss: Loss) -> str:
    if not loss.is_the_rate:
        return "not that"
    what = "the rate" if loss.on_entropy else "the mean score"
    what = what if loss.unit > 0 else f"the negative of {what}"
    if loss.on_scores != 1 or not np.isclose(abs(loss.unit), [1, 1 / LN2]).any():
        return f"{what}, with a mean over the bits"
    return f"{what}, in {'nats' if abs(loss.unit) == 1 else 'bit'}"


def _not_given(step: Step) -> list[str]:
    given = {
        "the gradient in p": step.trains_p,
        "the points' gradient": "points_gradient" in step.gradients,
        "the noise (y and channel)": step.y is not None and step.channel is not None,
    }
    return not_given(given)
