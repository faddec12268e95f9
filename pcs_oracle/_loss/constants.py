"""Test 3, of sums and parameters: what is constant in the system has no gradient in the graph.

The reverse is tested too, since what is detached looks like what is fixed.
"""

from collections.abc import Iterator

import numpy as np

from pcs_core.arrays import Array
from pcs_oracle._loss.draws import are_drawn_from
from pcs_oracle._loss.findings import Finding
from pcs_oracle._loss.step import STILL, Step, norm, ratio
from pcs_oracle._loss.weights import Fit

SUM_OF_P = 0.02  # how far from 1 a softmax in half precision may sum

P_MAY_BE_TRAINED = Finding(
    "The symbols are not uniform, and the loss has a term that bypasses demapped, as the entropy "
    "of a trained p does. Pass p attached; or if it is fixed, check the loss without that term.",
    unjudged="gradient",
)


def judge_sum_of_p(step: Step) -> Iterator[Finding]:
    """p sums to 1, so VJP(p: 1) must vanish."""
    along_p = step.vjp(p=step.for_each_symbol(step.random_signs(len(step.rows))))
    sums = step.rows.sum(axis=1)
    worst = sums[np.abs(sums - 1).argmax()]
    if ratio(along_p, step.typical_through_p) > STILL / 2:
        yield Finding(
            "In the graph, the parameters can change the sum of p. The gradient then has a part "
            "along p, which an optimiser follows unless you project its step. Divide p by its "
            "sum, with nothing detached, as in p = w q / sum(w q).",
            unjudged="gradient",
        )
    elif abs(worst - 1) > SUM_OF_P:
        raise ValueError(f"p sums to {worst:.8g}, not 1; pass the probabilities, one p a row")


def judge_sum_of_posteriors(step: Step, fit: Fit) -> Iterator[Finding]:
    """The posteriors sum to 1, so the part of A that test 1 took off must have no gradient."""
    if fit.reading.of == "bits":
        return
    classes = step.size if fit.reading.of == "symbols" else 2
    output = step.output.reshape(step.samples, -1, classes)
    gradient = step.in_output.reshape(output.shape)
    in_logits = gradient if fit.reading.holds == "logits" else gradient * output
    sums = in_logits.sum(axis=2, keepdims=True)
    if ratio(sums[step.trial], in_logits[step.trial]) <= 1e-4 + 10 * step.rounding:
        return  # the loss normalises the output itself

    # This is the gradient of the logarithm of the posteriors' sum, times those sums.
    if fit.reading.holds == "logits":
        unused = np.exp(output - output.max(axis=2, keepdims=True))
        unused *= sums / unused.sum(axis=2, keepdims=True)
    else:
        totals = output.sum(axis=2, keepdims=True)
        unused = np.broadcast_to(sums / np.where(totals > 0, totals, np.inf), output.shape)
    v = step.half_signs * unused.reshape(step.output.shape)
    found, typical = step.vjp(demapped=v), step.through_output[0]
    if ratio(found, typical) <= STILL:
        return
    if norm(found) <= 10 * norm(step.rounding_of(found, demapped=v)):
        text = "Rounding hides whether the posteriors sum to 1. Check a step in float32 or float64."
        yield Finding(text, unjudged="value")
    elif (fit.sign * gradient <= 0).all() and ratio(typical - found, typical) > STILL:
        text = "The loss takes demapped as a distribution, but in the graph its sum can change."
        yield Finding(text, mistake="unnormalized_scores")
    else:
        text = (
            "The loss has a gradient that changes no posterior, since it moves all logits of a "
            "sample alike. Look for a detach among the logits, or a penalty on them."
        )
        yield Finding(text, unjudged="value")


def judge_idle_parameters(step: Step, by_hand: Array) -> Iterator[Finding]:
    """Unused layers are common. But beside a fixed p or fixed points, they may be the detached."""
    is_reached = (step.bypass != 0) | (step.through_output[0] != 0) | (by_hand != 0)
    idle = [k for k, entries in enumerate(step.tensors) if not is_reached[entries].any()]
    fixed = ["p"] if step.knows_p and not step.trains_p else []
    if "x" in step.layouts and not step.trains_points:
        fixed.append("the points")
    if idle and fixed:
        yield Finding(
            f"A parameter of shape {step.graph.parameters[idle[0]].shape} gets no gradient, and "
            f"nothing trains {' or '.join(fixed)}. Look for a detach. If that is meant, pass only "
            "the parameters that are trained.",
            unjudged="gradient",
        )


def judge_further_term(step: Step, constraint: str) -> Iterator[Finding]:
    """Outside p's parameters, what bypasses the demapper is a penalty, or the entropy of a p.

    It is no entropy if the symbols are uniform. Nor is it one if it acts on the demapper alone,
    where any p would set the scale of x.
    """
    others = ~step.moves_p
    rounding = (1e-4 + 10 * step.rounding) * norm(step.through_output[0][others])
    if norm(step.bypass[others]) <= rounding:
        return
    if "x" in step.layouts and constraint == "average":
        others = others & ~step.moves_only_output
    if step.trains_p or is_uniform(step) or norm(step.bypass[others]) <= rounding:
        yield Finding("The loss has a further term, such as a penalty, which is not judged.")
    else:
        yield P_MAY_BE_TRAINED


def is_uniform(step: Step) -> bool:
    """Tell whether p is uniform; or if it was not given, whether the counts allow that."""
    if step.knows_p:
        return bool(np.ptp(step.p) <= 1e-6 * step.p.max())
    return are_drawn_from(step.counts, step.p)
