"""`check_loss`, and the words of its report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcs_core import validation as check
from pcs_core.arrays import ignoring_underflow
from pcs_oracle._common.ending import not_given, report_on_a_step
from pcs_oracle._common.estimators import (
    SCORE_FUNCTION,
    Estimator,
    estimators,
    name_of,
    on_absent_symbols,
    sampler_doubts,
)
from pcs_oracle._common.findings import Finding, finding_of
from pcs_oracle._common.precision import ROUNDING
from pcs_oracle._common.reception import checked_constraint
from pcs_oracle._graph.autograd import Graph
from pcs_oracle._graph.channel import CUT_CHANNEL, UNKNOWN_POWER, reception
from pcs_oracle._graph.draw import Draw, judge_draw, on_the_draw
from pcs_oracle._graph.inputs import Inputs, read_inputs
from pcs_oracle._graph.power import Power, judge_power
from pcs_oracle._graph.readings import best_readings
from pcs_oracle._report import Report


@ignoring_underflow
def check_loss(
    loss: Any,
    parameters: Any,
    *,
    indices: Any,
    demapped: Any,
    x: Any = None,
    p: Any = None,
    labels: Any = None,
    y: Any = None,
    channel: Any = None,
    constraint: str | None = None,
    use_grad: bool = False,
) -> Report:
    """Judge a PyTorch loss by its own graph. Call it before backward(); it changes nothing.

    loss         the tensor that the loop differentiates; several entries stand for their sum
    parameters   what is trained: an optimiser, a module, or an iterable of tensors
    indices      the sent symbols: integers, one-hot rows or rows of bits
    demapped     the very tensor that the loss was computed from: logits, log-probabilities or
                 probabilities, of the symbols or of the bits
    x            the samples that went into the channel, to judge the transmitter
    p            (M,); or (G, M), for G equal and contiguous parts of the samples. None is uniform
    labels       (M, K) bits or a Constellation, for the BMI
    y, channel   to judge the noise. The SNR is relative to the power that x has
    constraint   "average" (or the channel's), "peak" or "none". Any constant power is right
    use_grad     judge the parameters' .grad, after backward(retain_graph=True) and whatever is
                 added by hand
    """
    graph = Graph(loss, parameters, indices=indices, demapped=demapped, x=x, p=p, y=y)
    constraint = checked_constraint(channel, constraint)
    use_grad = check.choice("use_grad", use_grad, (False, True))
    with graph.leaving_no_trace():
        return _judge(read_inputs(graph, labels, use_grad=use_grad), channel, constraint)


def _judge(inputs: Inputs, channel: Any, constraint: str) -> Report:
    source, draw = inputs.source, judge_draw(inputs)
    best, *equals = best_readings(inputs, draw)
    weights, forms, findings = best.weights, best.forms, list(best.findings)

    subject = [inputs.precision]
    if weights:
        fitting = [it.carried.weighting for it in forms] or weights.fitting
        used = list(dict.fromkeys(it.estimator for it in fitting))
        sampled = [it for it in forms[:1] if it.factors.sampling]
        name = name_of([it.name for it in used], has_sampling=bool(sampled))
        metric = "MI" if weights.output.scoring.bits is None else "BMI"
        subject = ["MI or BMI" if equals else metric, name, *subject]
        findings += _on_the_batch(used)
        for form in sampled:
            findings += on_absent_symbols(
                used[0], form.baseline, weights.output.scoring.scores.value.mean()
            )
    else:
        used = list(estimators(source, trains_p=source.is_trained).values())

    trained = _what_is_trained(inputs, draw)
    findings += [trained, *on_the_draw(draw)]
    if weights and draw.moves and not inputs.backward.reaches_x:
        findings.append(CUT_CHANNEL)
    rate, knows_y = None, inputs.y is not None and channel is not None
    if draw.points is not None:
        power = _on_the_power(inputs, draw, used, constraint)
        if not trained.unjudged or inputs.graph.tensors["p"] is None:  # or x may follow another p
            findings += power.findings
        if knows_y and power.weights is not None:
            known = None if equals else weights  # a rate needs its metric
            on_y, rate = reception(inputs, known, draw.points, channel, constraint, power.weights)
            findings += on_y
        elif knows_y:
            findings.append(UNKNOWN_POWER)
    findings.append(Finding(not_given({"the noise (y and channel)": knows_y})))
    return report_on_a_step(findings, subject, rate, claim="the step is right")


def _on_the_power(inputs: Inputs, draw: Draw, used: list[Estimator], constraint: str) -> Power:
    if not draw.is_soft:
        return judge_power(inputs, draw, used, constraint)
    with inputs.graph.without_draws(inputs.soft_draws):
        without = judge_draw(inputs)
        return judge_power(inputs, draw if without.points is None else without, used, constraint)


def _on_the_batch(used: list[Estimator]) -> Iterator[Finding]:
    """used: the estimators that fit, of which the first has the fewest faults."""
    yield from map(finding_of, used[0].faults)
    if not used[0].faults:
        is_certain = all(it.name == SCORE_FUNCTION for it in used)
        yield from sampler_doubts(used[0], may_be_score_function=is_certain)


def _what_is_trained(inputs: Inputs, draw: Draw) -> Finding:
    """What was detached looks like what is not trained, so the report says what it found."""
    trains_p, backward, others = inputs.source.is_trained, inputs.backward, ~inputs.source.own
    rounding = ROUNDING["float32"].estimate * np.linalg.norm(backward.total[others])
    has_penalty = np.linalg.norm(backward.rest[others]) > rounding
    if not trains_p and (has_penalty or not draw.trains_points):
        seen = "Neither p nor the points were found to be trained."
        if has_penalty:
            seen = "The loss has a further term, such as a penalty, and p is not trained."
        line = f"Not judged: the gradient. {seen} Pass p and x attached, and all that is trained."
        return Finding([line], unjudged=("gradient",))
    if draw.trains_points:
        line = "Both p and the points are trained." if trains_p else "Only the points are trained."
    else:
        line = (
            "The step trains p." if inputs.x is None else "The step trains p, and not the points."
        )
    penalty = ["A penalty acts on other parameters than p's."] if has_penalty else []
    return Finding([line, *penalty])
